"""From a table with one quote in each row to the numbers of a ``Chain``."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hestonjax.calibration.chain import Chain
from hestonjax.calibration.notes import Routine
from hestonjax.calibration.parity import implied_rates, pairs_of
from hestonjax.io.cells.column import Column, shown
from hestonjax.io.chains import quote_fields as fields
from hestonjax.io.chains.layouts import QUOTES
from hestonjax.io.chains.levels import read_strikes, strike_column
from hestonjax.io.chains.matrices import CELLS
from hestonjax.io.chains.quote_table import Table
from hestonjax.support.checks import FINITE, NON_NEGATIVE, POSITIVE

# Vendors write 1e-5 for a volatility that they could not find.
_DEAD_VOLATILITY = 1e-4


def chosen_quotes(table: Table, use: str | None, notes: list[str]) -> str:
    """A key of ``QUOTES``, or "vol bid-ask"."""

    def filled(name: str) -> bool:
        column = table.column(name)
        return column is not None and bool((column.rough > 0).any())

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
                f"column {shown(volatility.heading)} may be the volatility or the traded volume; "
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


def fields_of(use: str) -> tuple[str, ...]:
    return QUOTES.get(use, ("bid_vol", "ask_vol"))


def with_quotes(table: Table, use: str) -> Table:
    """Without the rows that have no quote, or that do not say what they quote."""
    quoted: Any = table.column(fields_of(use)[-1])
    values = quoted.rough / np.where(quoted.has_percent_sign, 100, 1)
    # A price of 0 in a clean surface stays, and is named as being on its bound. So does a cell
    # that is wrong, whose error comes later with its place.
    is_dead = (values >= 0) & (values <= _DEAD_VOLATILITY) if use == "volatility" else values <= 0
    table = table.keeping(quoted.is_filled & ~(is_dead & (use != "price")), "no quote")
    if (maturities := table.column("maturity")) is None:
        raise table.error(
            "no column gives the maturity; for a file of one expiry pass maturity, or else pass "
            "columns={'maturity': 'its heading'}"
        )
    has_terms = strike_column(table)[1].is_filled & maturities.is_filled
    table = table.keeping(has_terms, "no strike or maturity")
    # Exchanges list futures among the options, with a strike of 0.
    if kinds := kind_column(table):
        is_option = kinds.each(lambda cell: cell.upper() not in ("XX", "F", "FUT", "0"))
        table = table.keeping(is_option, "not an option")
    return table


def kind_column(table: Table) -> Column | None:
    columns = table.columns("kind", rivals=True)
    return next((x for x in columns if any(map(fields.is_kind, x.sample))), None)


def read_chain(
    table: Table,
    use: str,
    years: np.ndarray,
    spot: float | None,
    unit: str | None,
    notes: list[str],
) -> Chain:
    """All but the rates, which the rest may help to read. ``unit`` is that of the volatilities."""

    def read(name: str, reader: Any, *arguments: Any) -> Any:
        column = table.column(name)
        return column and reader(column, *arguments)

    def optional(name: str, reader: Any, *arguments: Any) -> np.ndarray | None:
        """A column that only adds to what is known. 0 is no value."""
        with contextlib.suppress(ValueError):
            if (values := read(name, reader, *arguments)) is not None and (values > 0).any():
                return np.where(values > 0, values, np.nan)
        return None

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
    elif kinds and kinds.each(fields.is_kind).all():
        found = {"is_call": fields.calls(kinds), "price": optional("price", fields.amounts, FINITE)}

    is_plain = kinds is None and CELLS not in table.header.cells
    for name in ("implied_vol", "bid_vol", "ask_vol"):
        if name in fields_of(use):
            found[name] = read(name, fields.volatilities, unit, not is_plain)
        else:
            found[name] = optional(name, fields.volatilities, unit, True)
    if use == "bid-ask":
        bid, found["ask"] = (read(name, fields.amounts, FINITE) for name in ("bid", "ask"))
        found["bid"] = np.fmax(bid, 0)
        found["price"] = (found["bid"] + found["ask"]) / 2
    elif use == "price":
        found["price"] = read("price", fields.amounts, FINITE)
    elif use == "vol bid-ask":
        found["implied_vol"] = (found["bid_vol"] + found["ask_vol"]) / 2
    if use == "price" or found["bid_vol"] is None or found["ask_vol"] is None:
        found["bid_vol"] = found["ask_vol"] = None
    if use in ("volatility", "vol bid-ask"):
        quoted: Any = table.column(fields_of(use)[-1])
        if np.nanmedian(quoted.rough) > 10 * np.nanmedian(found["implied_vol"]):
            notes.append(Routine("the volatilities are in percent"))
    elif strike_column(table)[0] == "delta":
        raise table.error("no column gives the strike, and a delta serves only for volatilities")

    weights = table.column("weight")
    weight: Any = weights and fields.complete(weights, fields.fractions(weights, NON_NEGATIVE))
    return Chain(
        row=table.lines,
        maturity=years,
        strike=read_strikes(table, spot, notes),
        weight=np.ones(len(years)) if weight is None else weight,
        forward=optional("forward", fields.amounts, NON_NEGATIVE),
        discount=_discounts(table, years),
        **found,
    )


def with_rates(
    table: Table, chain: Chain, given: Mapping[str, float], unit: str | None, notes: list[str]
) -> Chain:
    columns = {name: table.column(name) for name in ("rate", "dividend") if name not in given}
    if unit is None and (column := columns.get("rate")) and column.unit is None:
        bare = fields.complete(column, fields.fractions(column, FINITE))
        if np.abs(bare).max() > fields.LARGEST_BARE_RATE and not column.has_percent_sign.any():
            gaps = np.abs(implied_rates(pairs_of(chain)).value - chain.medians(bare) / 100)
            if not np.isnan(gaps).all() and np.nanmedian(gaps) < 0.02:
                notes.append(f"parity shows that column {shown(column.heading)} is in percent")
                unit = "percent"
    rates = {name: np.full(len(chain.row), given[name]) for name in given.keys() - {"spot"}}
    rates |= {name: fields.rates(column, unit) for name, column in columns.items() if column}
    return chain._replace(**rates)


def _may_be_volume(column: Column) -> bool:
    whole = re.compile(r"(?!0\.)\d*([,.' ]\d{3})*")
    return column.heading.lower().strip(".") == "vol" and all(map(whole.fullmatch, column.distinct))


def _discounts(table: Table, years: np.ndarray) -> np.ndarray | None:
    column = table.column("discount")
    if column is None or not column.sample:
        return None
    if column.heading.lower().startswith("pv"):  # It may be the option's own present value.
        pairs, expiries = np.unique((years + 1j * column.rough)[column.is_filled]), np.unique(years)
        if len(pairs) > len(expiries) or len(expiries) == len(years):
            return None
    values = fields.fractions(column, POSITIVE)
    # Any other discount is named by the warning about unread columns.
    return values if np.nanmin(values) > 0.01 and 0.25 <= np.nanmax(values) < 1.5 else None
