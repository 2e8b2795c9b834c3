"""From a table with one quote in each row to the numbers of a ``Chain``."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hestonjax.calibration.chain import Chain
from hestonjax.calibration.notes import Routine
from hestonjax.calibration.parity import implied_rates, pairs_of
from hestonjax.io.cells.grid import Column, shown
from hestonjax.io.cells.number_cells import find_decimal_mark, parse_number, rough_number
from hestonjax.io.chains import quote_fields as fields
from hestonjax.io.chains.delta_tables import SPREADS, by_delta, may_be_deltas
from hestonjax.io.chains.layouts import QUOTES
from hestonjax.io.chains.matrices import CELLS
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.quote_times import time_columns
from hestonjax.io.chains.titles import spot_in_title
from hestonjax.support.checks import FINITE, NON_NEGATIVE, POSITIVE

# Vendors write 1e-5 for a volatility that they could not find.
_DEAD_VOLATILITY = 1e-4
# A spot may move this much while a chain is saved.
_SPOT_JITTER = 0.005


class Reading(NamedTuple):
    """``use`` is a key of ``QUOTES``, or "vol bid-ask"."""

    use: str
    mark: str


def chosen_quotes(table: Table, use: str | None, notes: list[str]) -> str:
    def filled(name: str) -> bool:
        column = table.column(name)
        return column is not None and any(rough_number(cell) > 0 for cell in column.distinct())

    if use is not None:
        if not all(map(table.has, QUOTES[use])):
            raise table.error(f"use={use!r} needs a column for each of: {', '.join(QUOTES[use])}")
        return use
    if table.has("bid") and table.has("ask") and kind_column(table):
        if filled("bid") and filled("ask"):
            return "bid-ask"
        notes.append("no quote has a bid and an ask, as after a market's close")
    elif all(map(filled, ("bid", "ask"))) and any(map(table.has, ("implied_vol", "price"))):
        notes.append(
            "the bids and asks are not used, because no column says call or put; if they are "
            "volatilities, pass columns={'bid_vol': 'its heading'} and likewise ask_vol"
        )
    volatility = table.column("implied_vol")
    if volatility and _may_be_volume(volatility) and table.has("price"):
        if not table.has("bid"):
            raise table.error(
                f"column {volatility.heading!r} may be the volatility or the traded volume; "
                "rename it 'implied_vol' or 'volume'"
            )
        return "price"
    if volatility and (filled("implied_vol") or not table.has("price")):
        return "volatility"
    if table.has("bid_vol") and table.has("ask_vol") and not table.has("price"):
        return "vol bid-ask"
    if not table.has("price") and not (table.has("bid") and table.has("ask")):
        raise table.error("a bid needs an ask; pass columns={'ask': 'its heading'}")
    return "price" if table.has("price") else "bid-ask"


def decimal_mark_of(table: Table, use: str, given: Mapping[str, float]) -> str:
    """Only from columns that are used, so that a fault in another does not matter."""
    names = ("strike", "moneyness", "level", *fields_of(use), "spot", "rate", "dividend", "weight")
    columns = [table.column(name) for name in (*names, *SPREADS) if name not in given]
    _, times, dates_first = time_columns(table)
    used = filter(None, [*columns, None if dates_first else times])
    return find_decimal_mark(map(fields.without_tenor_units, used), table.separator)


def with_quotes(table: Table, reading: Reading) -> Table:
    """Without the rows that have no quote, or that do not say what they quote."""
    least = _DEAD_VOLATILITY if reading.use == "volatility" else 0
    quoted: Any = table.column(fields_of(reading.use)[-1])

    def is_quote(cell: str) -> bool:
        number = parse_number(cell, reading.mark)
        if number is None:
            return bool(cell)  # Its error comes later, with its place.
        value = number.value.scaleb(-2) if number.percent else number.value
        # A price of 0 in a clean surface stays, and is named as being on its bound.
        return reading.use == "price" or value > least or (value < 0 and bool(least))

    quotes = {cell: is_quote(cell) for cell in quoted.distinct()}
    table = table.keeping(map(quotes.get, quoted.cells), "no quote")
    expiries, times, dates_first = time_columns(table)
    maturities: Any = expiries if dates_first else times
    terms = zip(strike_column(table)[1].cells, maturities.cells, strict=True)
    table = table.keeping(map(all, terms), "no strike or maturity")
    # Exchanges list futures among the options, with a strike of 0.
    if kinds := kind_column(table):
        table = table.keeping(
            (cell.upper() not in ("XX", "F", "FUT") for cell in kinds.cells), "not an option"
        )
    return table


def kind_column(table: Table) -> Column | None:
    return next(filter(fields.names_kinds, table.columns("kind", rivals=True)), None)


def strike_column(table: Table) -> tuple[str, Column]:
    for name in ("strike", "level", "moneyness", "delta"):
        if column := table.column(name):
            return name, column
    raise table.error("no column gives the strike; pass columns={'strike': 'its heading'}")


def read_chain(
    table: Table,
    reading: Reading,
    years: np.ndarray,
    spot: float | None,
    volatility_unit: str | None,
    notes: list[str],
) -> Chain:
    """All but the rates, which the rest may help to read. Deltas get their strikes later."""
    use, mark = reading

    def read(name: str, reader: Any, *arguments: Any) -> np.ndarray | None:
        column = table.column(name)
        return column and fields.each_row(column, reader(column.filled(), mark, *arguments))

    def optional(name: str, reader: Any, *arguments: Any) -> np.ndarray | None:
        """A column that only adds to what is known. 0 is no value."""
        try:
            values = read(name, reader, *arguments)
        except ValueError:
            return None
        return (
            None
            if values is None or not (values > 0).any()
            else np.where(values > 0, values, np.nan)
        )

    kinds = kind_column(table)
    found: dict[str, Any] = {"is_call": None}
    if use in ("bid-ask", "price"):
        if (kinds := kinds or table.column("kind")) is None:
            field = "price" if use == "price" else "bid"
            raise table.error(
                "prices need a column 'kind' that says call or put; add one, or say what they are, "
                f"as in columns={{'call_{field}': 'its heading'}}"
                + ("" if use == "price" else ", and likewise call_ask, or bid_vol and ask_vol")
            )
        found["is_call"] = fields.calls(kinds)
    elif kinds and all(map(fields.is_kind, kinds.distinct())):
        found["is_call"], found["price"] = (
            fields.calls(kinds),
            optional("price", fields.amounts, FINITE),
        )

    is_plain = kinds is None and CELLS not in table.header.cells
    for name in ("implied_vol", "bid_vol", "ask_vol"):
        if name in fields_of(use):
            found[name] = read(name, fields.volatilities, volatility_unit, not is_plain)
        else:
            found[name] = optional(name, fields.volatilities, volatility_unit, True)
    if use == "bid-ask":
        bid, found["ask"] = (read(name, fields.amounts, FINITE) for name in ("bid", "ask"))
        found["bid"] = np.fmax(bid, 0)  # type: ignore[arg-type]
        found["price"] = (found["bid"] + found["ask"]) / 2
    elif use == "price":
        found["price"] = read("price", fields.amounts, FINITE)
    elif use == "vol bid-ask":
        found["implied_vol"] = (found["bid_vol"] + found["ask_vol"]) / 2
    if use == "price" or found["bid_vol"] is None or found["ask_vol"] is None:
        found["bid_vol"] = found["ask_vol"] = None

    weights = table.column("weight")
    weight = weights and fields.each_row(weights, fields.fractions(weights, mark, NON_NEGATIVE))
    chain = Chain(
        row=np.array([row.line for row in table.rows], np.int64),
        maturity=years,
        strike=_strikes(table, mark, spot, notes),
        weight=np.ones(len(years)) if weight is None else weight,
        forward=optional("forward", fields.amounts, NON_NEGATIVE),
        discount=_discounts(table, mark, years),
        **found,
    )
    if use in ("volatility", "vol bid-ask"):
        quoted: Any = table.column(fields_of(use)[-1])
        if np.nanmedian([*map(rough_number, quoted.cells[:100])]) > 10 * np.nanmedian(
            chain.quoted_vol[:100]
        ):
            notes.append(Routine("the volatilities are in percent"))
    if strike_column(table)[0] != "delta":
        return chain
    if use in ("bid-ask", "price"):
        raise table.error("no column gives the strike, and a delta serves only for volatilities")
    return by_delta(table, chain, mark, notes)


def with_rates(
    table: Table,
    chain: Chain,
    given: Mapping[str, float],
    mark: str,
    unit: str | None,
    notes: list[str],
) -> Chain:
    columns = {name: table.column(name) for name in ("rate", "dividend") if name not in given}
    if unit is None and (column := columns.get("rate")) and column.unit is None:
        bare = fields.each_row(column, fields.fractions(column, mark, FINITE))
        if np.abs(bare).max() > fields.LARGEST_BARE_RATE and "%" not in "".join(column.cells):
            gaps = np.abs(implied_rates(pairs_of(chain)).value - chain.medians(bare) / 100)
            if not np.isnan(gaps).all() and np.nanmedian(gaps) < 0.02:
                notes.append(f"put-call parity shows that column {column.heading!r} is in percent")
                unit = "percent"
    rates = {name: np.full(len(chain.row), given[name]) for name in given.keys() - {"spot"}}
    for name, column in columns.items():
        if column:
            rates[name] = fields.each_row(column, fields.rates(column, mark, unit))
    return chain._replace(**rates)


def find_spot(
    table: Table, years: np.ndarray, mark: str, notes: list[str]
) -> tuple[Table, float | None, str | None]:
    """Also its heading. Exchanges of options on futures give each expiry's forward as its spot."""
    for column in table.columns("spot"):
        if not any(re.match(r"\W*\d", cell) for cell in column.distinct()):
            continue  # It names the underlying.
        spots = fields.each_row(column, fields.amounts(column.filled(), mark, NON_NEGATIVE))
        known = spots > 0
        spots, times = spots[known], years[known]
        if not known.any():
            continue
        middle = Chain(times, times, times, times).medians(spots)
        within = np.abs(spots / middle[np.unique(times, return_inverse=True)[1]] - 1).max()
        across = np.ptp(np.log(middle))
        is_curve = within < min(across / 3, _SPOT_JITTER) and across < 0.03 + 0.3 * np.ptp(times)
        if is_curve and (not table.has("forward") and across > 2e-4):
            at = table.header.cells.index(column.heading)
            meanings: Any = list(table.meanings)
            meanings[at] = meanings[at]._replace(field="forward")
            notes.append(
                f"column {column.heading!r} varies with the expiry, so it is read as the forward"
            )
            return find_spot(replace(table, meanings=meanings), years, mark, notes)
        if np.ptp(np.log(spots)) > _SPOT_JITTER:
            filled = column.filled()
            raise column.error(
                np.array(column.cells)[known][np.abs(np.log(spots / spots[0])).argmax()].item(),
                f"differs from {shown(filled.cells[0])} in row {filled.lines[0]}, and all quotes "
                "share one spot; split the file, or pass spot to override the column",
            )
        return table, float(np.median(spots)), column.heading
    if title := spot_in_title(table):
        cell = title.cells[0]
        readings = [parse_number(cell, each) for each in (mark, "." if mark == "," else ",")]
        spot = next((float(number.value) for number in readings if number), 0.0)
        name, strikes = strike_column(table)
        levels = [rough_number(cell) for cell in strikes.distinct()]
        if spot > 0 and (name != "strike" or min(levels) / 2 < spot < 2 * max(levels)):
            return table, spot, title.heading
    return table, None, None


def fields_of(use: str) -> tuple[str, ...]:
    return QUOTES.get(use, ("bid_vol", "ask_vol"))


def _may_be_volume(column: Column) -> bool:
    whole = re.compile(r"\d*([,.' ]\d{3})*")
    counts = all(whole.fullmatch(cell) and not cell.startswith("0.") for cell in column.cells)
    return column.heading.lower().strip(".") == "vol" and counts


def _discounts(table: Table, mark: str, years: np.ndarray) -> np.ndarray | None:
    column = table.column("discount")
    if column is None or not any(column.cells):
        return None
    if column.heading.lower().startswith("pv"):  # It may be the option's own present value.
        pairs = {(time, cell) for time, cell in zip(years, column.cells, strict=True) if cell}
        if len(pairs) > len(set(years)) or len(set(years)) == len(years):
            return None
    values = fields.fractions(column.filled(), mark, POSITIVE)
    if not 0.01 < min(values.values()) <= max(values.values()) < 1.5 or max(values.values()) < 0.25:
        return None  # Some other discount, which the warning about unread columns then names.
    return fields.each_row(column, values)


def _strikes(table: Table, mark: str, spot: float | None, notes: list[str]) -> np.ndarray:
    """The bare numbers on the edge of a matrix are strikes, unless the spot is nowhere near."""
    name, column = strike_column(table)
    if name == "delta":
        return np.full(len(column.cells), np.nan)
    if name == "level" and may_be_deltas(column.distinct()):
        middle = np.median([*map(rough_number, column.distinct())])
        if spot is None or not 0.7 < spot / middle < 1.4:
            raise table.error(
                f"the labels {', '.join(column.distinct())} look like deltas; pass delta='forward' "
                "or another convention if they are, or else write them as K=50 for strikes"
            )
        notes.append("the labels are taken as strikes; pass delta='forward' if they are deltas")
    if name != "moneyness":
        strikes = fields.each_row(column, fields.amounts(column, mark, POSITIVE))
        if name == "strike" or spot is None or strikes.min() / 2 < spot < 2 * strikes.max():
            return strikes
    if spot is None:
        raise table.error("moneyness is the strike over the spot, which is not given; pass spot")
    ratios = fields.each_row(column, fields.fractions(column, mark, POSITIVE))
    bare = np.array(["%" not in cell and column.unit is None for cell in column.cells])
    if bare.any() and np.median(ratios[bare]) > 10:
        ratios[bare] /= 100
    if not ratios.min() / 2 < 1 < 2 * ratios.max():
        raise column.error(column.cells[0], f"is neither a strike near {spot:g} nor its moneyness")
    notes.append(Routine("the moneyness is the strike over the spot, and not over the forward"))
    return spot * ratios
