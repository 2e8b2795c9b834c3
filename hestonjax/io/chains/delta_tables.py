"""Surfaces that are quoted by delta, as FX desks do, in place of a strike."""

from dataclasses import replace
from typing import Any

import numpy as np

from hestonjax.calibration.chain import Chain
from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.column import shown
from hestonjax.io.cells.numbers import rough_number
from hestonjax.io.chains import quote_fields as fields
from hestonjax.io.chains.column_names import Heading
from hestonjax.io.chains.delta_labels import delta_label
from hestonjax.io.chains.quote_table import Table
from hestonjax.support.checks import FINITE

BUTTERFLIES = ("smile", "broker")
_SPREADS = ("risk_reversal", "butterfly", "strangle")
_AT_THE_MONEY = "ATM"


def with_wings(table: Table, at: int) -> Table:
    """For a melted matrix with delta labels in the column ``at``, and volatilities in the third.

    A risk reversal and its butterfly become a call and a put, each with the volatility at the
    money and with both of those in columns of their own.
    """
    texts, is_filled = table.column_at(at).each(str).tolist(), table.column_at(2).is_filled
    smiles = table.frame.drop(columns=[at, 2]).astype(str).fillna("").itertuples(index=False)
    places: dict[tuple, int] = {}
    for row, (text, smile) in enumerate(zip(texts, smiles, strict=True)):
        if (label := delta_label(text)) is None:
            problem = "is no delta, such as 25DP, ATM or 10D RR"
            raise table.error(f"{shown(text)} {problem}", table.lines[row])
        if places.setdefault((smile, *label[:2]), row) != row:
            raise table.error(f"{shown(text)} is given twice for one maturity", table.lines[row])
    # For each row, the rows of its volatility and of each spread. The last cell is an empty one.
    sources, deltas = np.full((len(texts), 1 + len(_SPREADS)), -1), []
    for (smile, role, percent), row in places.items():
        sources[row, 0] = row
        if role in _SPREADS:
            keys = [("at the money", 0), *((name, percent) for name in _SPREADS)]
            own = np.array([places.get((smile, *key), -1) for key in keys])
            if own[:2].min() < 0 or (own[2:] < 0).sum() != 1:
                raise table.error(
                    f"{shown(texts[row])} needs the volatility at the money, and both the risk "
                    f"reversal and the butterfly at {percent} delta"
                )
            sources[row] = own if is_filled[own[own >= 0]].all() else -1
        sign = "-" * (role not in ("call", "risk_reversal"))
        deltas.append(f"{sign}{percent}%" if percent else _AT_THE_MONEY)
    volatility, *spreads = np.append(table.frame[2].to_numpy(object), np.nan)[sources.T]
    table = table.with_cells(at, deltas).with_cells(2, volatility)
    for name, cells in zip(_SPREADS, spreads, strict=True):
        table = table.with_column(name, Heading(name, 0), cells)
    return table


def may_be_deltas(labels: list[str]) -> bool:
    """Bare numbers such as 10, 25, 50, 75 and 90."""
    sizes = np.abs([rough_number(label) for label in labels])
    sizes = np.round(sizes * (100 if sizes.max() < 1 else 1), 6)
    return bool(50 in sizes and sizes.min() <= 25 and sizes.max() < 100 and not (sizes % 5).any())


def by_delta(table: Table, chain: Chain, butterflies: str | None, notes: list[str]) -> Chain:
    """With its deltas, and with any risk reversals and butterflies in its volatilities."""
    column: Any = table.column("delta")
    is_straddle = column.each(lambda cell: cell.upper() == _AT_THE_MONEY)
    delta = fields.fractions(column.with_cells(column.cells.mask(is_straddle).array), FINITE)
    is_bare = ~column.has_percent_sign & (column.unit is None)
    if np.nanmax(np.abs(delta), where=is_bare, initial=0) > 1:
        delta = np.where(is_bare, delta / 100, delta)
    column.refuse((delta == 0) | (np.abs(delta) >= 1), "is not a delta, above 0 and below 100%")
    if chain.is_call is not None:
        delta = np.where(chain.is_call, np.abs(delta), -np.abs(delta))
    elif not (delta < 0).any():
        notes.append("the deltas are taken as those of calls; write a put's as 25DP or -25")
    if is_straddle.any():
        notes.append(Routine("at the money is the strike at which a straddle has no delta"))
    reversal, butterfly, strangle = (_spread(table, name, chain) for name in _SPREADS)
    either = np.fmax(butterfly, strangle)
    if butterflies is None and not np.isnan(butterfly).all():
        notes.append(
            "a butterfly is taken as the mean of the call's and the put's volatility, less that at "
            "the money; pass butterfly='broker' if it is a broker's strangle, or butterfly='smile'"
        )
    strangle = {None: strangle, "broker": either, "smile": np.nan * either}[butterflies]
    if not np.isnan(strangle).all():
        notes.append(Routine("the strangles are a broker's, with one volatility for both wings"))
        chain = chain._replace(strangle=strangle)
    volatility = chain.quoted_vol + np.nan_to_num(either + np.sign(delta) * reversal / 2)
    for line in table.lines[volatility <= 0]:
        raise table.error("the risk reversal and butterfly make a volatility negative", line)
    delta = np.nan_to_num(delta)
    return chain._replace(delta=delta, implied_vol=volatility, price=None, is_call=None)


def _spread(table: Table, name: str, chain: Chain) -> np.ndarray:
    """Its bare numbers have the unit of the volatility at the money."""
    column, own = table.column(name), table.column("implied_vol")
    if column is None or own is None:
        return np.full(len(chain.row), np.nan)
    values = fields.fractions(replace(column, unit=None), FINITE)
    in_percent = (own.rough > 10 * chain.quoted_vol) & ~column.has_percent_sign
    return np.where(in_percent, values / 100, values)
