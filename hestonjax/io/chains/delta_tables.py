"""Surfaces that are quoted by delta, as FX desks do, in place of a strike."""

from dataclasses import replace
from typing import Any

import numpy as np

from hestonjax.calibration.chain import Chain, filled
from hestonjax.calibration.deltas import strikes_of
from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.grid import Row
from hestonjax.io.cells.number_cells import rough_number
from hestonjax.io.chains import quote_fields as fields
from hestonjax.io.chains.column_names import Heading
from hestonjax.io.chains.delta_labels import delta_label
from hestonjax.io.chains.quote_table import Table
from hestonjax.support.checks import FINITE

SPREADS = ("risk_reversal", "butterfly")
_AT_THE_MONEY = "ATM"


def with_wings(table: Table, at: int) -> Table:
    """For a melted matrix with delta labels in the column ``at``, and volatilities in the third.

    A risk reversal and its butterfly become a call and a put, each with the volatility at the
    money and with both of those in columns of their own.
    """
    smiles: dict[tuple, dict[tuple[str, int], Row]] = {}
    for row in table.rows:
        if (label := delta_label(row.cells[at])) is None:
            raise table.error(f"{row.cells[at]!r} is no delta, such as 25DP, ATM or 10D RR", row)
        smile = smiles.setdefault((row.cells[1 - at], *row.cells[3:]), {})
        if smile.setdefault(label[:2], row) is not row:
            raise table.error(f"{row.cells[at]!r} is given twice for one maturity", row)

    def spreads(smile: dict, percent: int, row: Row) -> list[str]:
        needed = [("at the money", 0), *((name, percent) for name in SPREADS)]
        if not all(key in smile for key in needed):
            raise table.error(
                f"{row.cells[at]!r} needs the volatility at the money, and both the risk reversal "
                f"and the butterfly at {percent} delta"
            )
        cells = [smile[key].cells[2] for key in needed]
        return cells if all(map(_has_a_digit, cells)) else ["", "", ""]

    rows = []
    for smile in smiles.values():
        for (role, percent), row in smile.items():
            volatility, *rest = (
                spreads(smile, percent, row) if role in SPREADS else (row.cells[2], "", "")
            )
            cells = [*row.cells[:2], volatility, *row.cells[3:], *rest]
            sign = "-" * (role in ("put", "butterfly"))
            cells[at] = f"{sign}{percent}%" if percent else _AT_THE_MONEY
            rows.append(Row(row.line, cells))
    header = Row(table.header.line, [*table.header.cells, *SPREADS])
    meanings = [*table.meanings, *(Heading(name, 0) for name in SPREADS)]
    return replace(table, header=header, meanings=meanings, rows=rows)


def _has_a_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and cell != "-99.99"


def may_be_deltas(labels: list[str]) -> bool:
    """Bare numbers such as 10, 25, 50, 75 and 90."""
    sizes = np.abs([rough_number(label.removesuffix("%")) for label in labels])
    sizes = np.round(sizes * (100 if sizes.max() < 1 else 1), 6)
    return bool(50 in sizes and sizes.min() <= 25 and sizes.max() < 100 and not (sizes % 5).any())


def by_delta(table: Table, chain: Chain, mark: str, notes: list[str]) -> Chain:
    """With its deltas, and with any risk reversals and butterflies in its volatilities."""
    column: Any = table.column("delta")
    cells = ["" if cell.upper() == _AT_THE_MONEY else cell for cell in column.cells]
    numbered = column._replace(cells=cells).filled()
    delta = fields.each_row(column, fields.fractions(numbered, mark, FINITE))
    is_bare = np.array(["%" not in cell for cell in cells]) & (column.unit is None)
    if np.nanmax(np.abs(delta), where=is_bare, initial=0) > 1:
        delta = np.where(is_bare, delta / 100, delta)
    for at in np.flatnonzero((delta == 0) | (np.abs(delta) >= 1)):
        raise column.error(cells[at], "is not a delta, whose size is above 0 and below 100%")
    if chain.is_call is not None:
        delta = np.where(chain.is_call, np.abs(delta), -np.abs(delta))
    elif not (delta < 0).any():
        notes.append("the deltas are taken as those of calls; write a put's as 25DP or -25")
    if np.isnan(delta).any():
        notes.append(Routine("at the money is the strike at which a straddle has no delta"))
    volatility = chain.quoted_vol
    reversal, butterfly = (_spread(table, name, chain, mark) for name in SPREADS)
    if np.any(reversal) or np.any(butterfly):
        volatility = volatility + butterfly + np.sign(np.nan_to_num(delta)) * reversal / 2
        notes.append(
            "a risk reversal is taken as the call's volatility less the put's, and a butterfly as "
            "their mean less that at the money, and not as a broker's strangle"
        )
    for at in np.flatnonzero(volatility <= 0):
        raise table.error(
            "the risk reversal and butterfly make a volatility negative", table.rows[at]
        )
    return chain._replace(
        delta=np.nan_to_num(delta), implied_vol=volatility, price=None, is_call=None
    )


def _spread(table: Table, name: str, chain: Chain, mark: str) -> Any:
    """Its bare numbers have the unit of the volatility at the money."""
    column, own = table.column(name), table.column("implied_vol")
    if column is None or own is None:
        return 0.0
    values = fields.each_row(column, fields.fractions(column.filled(), mark, FINITE))
    written = fields.each_row(own, fields.fractions(own._replace(unit=None), mark, FINITE))
    in_percent = (written > 10 * chain.quoted_vol) | ["%" in cell for cell in own.cells]
    is_bare = np.array(["%" not in cell for cell in column.cells])
    return np.nan_to_num(np.where(in_percent & is_bare, values / 100, values))


def strikes_by_delta(
    table: Table, chain: Chain, spot: float, convention: str | None, notes: list[str]
) -> np.ndarray:
    if convention is None:
        notes.append(
            "the deltas are taken as forward deltas with no adjustment for the premium; "
            "pass delta='forward' to say so, or another convention"
        )
    else:
        notes.append(Routine(f"the deltas are {convention} deltas"))
    strike = strikes_of(chain, spot, convention or "forward")
    for at in np.flatnonzero(np.isnan(strike)):
        raise table.error(
            f"no strike has a {convention} delta of {filled(chain.delta)[at]:.0%} at this maturity "
            "and volatility; check the convention",
            table.rows[at],
        )
    return strike
