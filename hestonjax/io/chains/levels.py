"""The spot, and the strikes, which a file may give as shares of it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hestonjax.calibration.chain import Chain, filled
from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.column import Column, shown
from hestonjax.io.cells.numbers import parse_number, rough_number
from hestonjax.io.chains import quote_fields as fields
from hestonjax.io.chains.column_names import Heading
from hestonjax.io.chains.delta_tables import may_be_deltas
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.titles import spot_in_title
from hestonjax.support.checks import FINITE, NON_NEGATIVE, POSITIVE

# A spot may move this much while a chain is saved.
_SPOT_JITTER = 0.005
_IS_LOG = re.compile(r"(?i)log|\bln")
_OF_THE_FORWARD = re.compile(r"(?i)fwd|forward|/ ?f|f0? ?/")
_IS_INVERSE = re.compile(r"(?i)/ ?(k|strike)")


def strike_column(table: Table) -> tuple[str, Column]:
    for name in ("strike", "level", "moneyness", "delta"):
        if column := table.column(name):
            return name, column
    raise table.error("no column gives the strike; pass columns={'strike': 'its heading'}")


def with_own_row_as_spot(table: Table) -> Table:
    """Eikon lists the underlying first, as a row with a price and no strike."""
    strikes, prices = table.column("strike"), table.column("price")
    if not (strikes and prices) or table.has("spot") or not strikes.is_filled[1:].all():
        return table
    near = np.abs(strikes.rough / (prices.rough[0] or np.nan) - 1) < 0.25
    if strikes.is_filled[0] or not near.any():
        return table
    table = table.with_column("the first row", Heading("spot", 0), prices.rough[0])
    return replace(table, frame=table.frame.iloc[1:])


def find_spot(
    table: Table, years: np.ndarray, notes: list[str]
) -> tuple[Table, float | None, str | None]:
    """Also its heading. Exchanges of options on futures give each expiry's forward as its spot."""
    for at, column in zip(table.places("spot"), table.columns("spot"), strict=True):
        if not any(re.match(r"\W*\d", cell) for cell in column.sample):
            continue  # It names the underlying.
        values = fields.amounts(column, NON_NEGATIVE)
        if not len(known := np.flatnonzero(values > 0)):
            continue
        logs, times = np.log(values[known]), years[known]
        middles = pd.Series(logs).groupby(times).transform("median").to_numpy()
        within, across = np.abs(logs - middles).max(), np.ptp(middles)
        is_curve = within < min(across / 3, _SPOT_JITTER) and across < 0.03 + 0.3 * np.ptp(times)
        if is_curve and not table.has("forward") and across > 2e-4:
            notes.append(f"column {shown(column.heading)} varies with the expiry: it is a forward")
            return find_spot(table.with_meaning(at, Heading("forward", 0)), years, notes)
        if np.ptp(logs) > _SPOT_JITTER:
            raise column.error(
                known[np.abs(logs - logs[0]).argmax()],
                f"differs from {shown(column.label_at(known[0]))} in row {table.lines[known[0]]}, "
                "and all quotes share one spot; split the file, or pass spot to override it",
            )
        return table, float(np.median(values[known])), column.heading
    if title := spot_in_title(table):
        spot = float(parse_number(title, table.mark or ".") or rough_number(title))
        name, strikes = strike_column(table)
        levels = strikes.rough
        if spot > 0 and (name != "strike" or np.nanmin(levels) / 2 < spot < 2 * np.nanmax(levels)):
            return table, spot, "the title"
    return table, None, None


def read_strikes(table: Table, spot: float | None, notes: list[str]) -> np.ndarray:
    """The bare numbers on the edge of a matrix are strikes, unless the spot is nowhere near.

    Deltas get their strikes later, and shares of the forward their growth.
    """
    name, column = strike_column(table)
    if name == "delta":
        return np.full(len(column.cells), np.nan)
    if name == "level" and may_be_deltas(column.distinct):
        if spot is None or not 0.7 < spot / np.median(np.unique(column.rough)) < 1.4:
            raise table.error(
                f"the labels {', '.join(column.distinct)} look like deltas; pass delta='forward' "
                "or another convention if they are, or else write them as K=50 for strikes"
            )
        notes.append("the labels are taken as strikes; pass delta='forward' if they are deltas")
    if name != "moneyness":
        strikes = fields.amounts(column, POSITIVE)
        if name == "strike" or spot is None or strikes.min() / 2 < spot < 2 * strikes.max():
            return strikes
    if spot is None:
        raise table.error("moneyness is the strike over the spot, which is not given; pass spot")
    if is_log := bool(_IS_LOG.search(column.heading)):
        ratios = np.exp(np.clip(fields.fractions(column, FINITE), -99, 99))
        column.refuse(np.abs(np.log(ratios)) > 9, "is too large for the log of a moneyness")
    else:
        column.refuse(column.rough <= 0, "is no moneyness; if it is a log, head it 'log moneyness'")
        ratios, bare = fields.fractions(column, POSITIVE), ~column.has_percent_sign
        if column.unit is None and bare.any() and np.median(ratios[bare]) > 10:
            ratios[bare] /= 100
    if not ratios.min() / 2 < 1 < 2 * ratios.max():
        raise column.error(0, f"is neither a strike near {spot:g} nor its moneyness")
    is_inverse = bool(_IS_INVERSE.search(column.heading))
    base = "forward" if _OF_THE_FORWARD.search(column.heading) else "spot"
    ratio = f"{base} over the strike" if is_inverse else f"strike over the {base}"
    said = f"the moneyness is {'the log of ' * is_log}the {ratio}"
    if base == "spot" and not re.search(r"(?i)spot|/", column.heading):
        said += "; for that over the forward, head it 'forward moneyness' or 'log(K/F)'"
    # A log is as often taken over the forward.
    notes.append(said if is_log and ";" in said else Routine(said))
    return spot / ratios if is_inverse else spot * ratios


def over_the_forward(table: Table, chain: Chain) -> Chain:
    """Once the curves are known, with the true strikes of a moneyness over the forward."""
    name, column = strike_column(table)
    if name != "moneyness" or not _OF_THE_FORWARD.search(column.heading):
        return chain
    if chain.is_call is not None and chain.price is not None:
        raise table.error("prices need their strikes, and not shares of the forward; add them")
    curves = chain.with_zero_rates()
    carry = filled(curves.rate) - filled(curves.dividend)
    return chain._replace(strike=chain.strike * np.exp(carry * chain.maturity))
