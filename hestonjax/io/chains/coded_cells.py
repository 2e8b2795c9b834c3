"""Columns that hold numbers for other things: kinds as 0 and 1, and dates as Excel counts them."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

from hestonjax.io.cells.date_cells import serial_dates
from hestonjax.io.cells.grid import Column, Row
from hestonjax.io.cells.number_cells import rough_number
from hestonjax.io.chains.quote_table import Table

_CODES = {"0", "1", "2"}


def decoded(table: Table, notes: list[str]) -> Table:
    for at, meaning in enumerate(table.meanings):
        if meaning and meaning.field == "kind":
            table = _with_cells(table, at, _kinds(table, table.column_at(at), notes))
        elif meaning and meaning.field in ("maturity", "valuation_date", "last_trade"):
            table = _with_cells(table, at, serial_dates(table.column_at(at), notes))
    return table


def _with_cells(table: Table, at: int, changes: Mapping[str, str]) -> Table:
    def changed(row: Row) -> Row:
        cell = changes.get(row.cells[at]) if at < len(row.cells) else None
        return Row(row.line, [*row.cells[:at], cell, *row.cells[at + 1 :]]) if cell else row

    return replace(table, rows=list(map(changed, table.rows))) if changes else table


def _kinds(table: Table, column: Column, notes: list[str]) -> dict[str, str]:
    """As the strike rises a call gets cheaper, and a put dearer."""
    codes = column.filled().distinct()
    strikes, times = (next(table.columns(x, rivals=True), None) for x in ("strike", "maturity"))
    prices = next((c for x in ("ask", "price") for c in table.columns(x, rivals=True)), None)
    if not (strikes and prices and 0 < len(codes) <= 2):
        return {}
    if not {code.removesuffix(".0") for code in codes} <= _CODES:
        return {}
    expiries = times.cells if times else [""] * len(column.cells)
    numbers = (map(rough_number, x.cells) for x in (strikes, prices))
    quotes = sorted(
        x for x in zip(column.cells, expiries, *numbers, strict=True) if x[2] * x[3] > 0
    )
    votes: dict[str, list[bool]] = {code: [] for code in codes}
    for low, high in itertools.pairwise(quotes):
        if low[0] and low[:2] == high[:2] and low[2] < high[2] and low[3] != high[3]:
            votes[low[0]].append(high[3] < low[3])
    shares = {code: sum(own) / len(own) if own else 0.5 for code, own in votes.items()}
    kinds = {
        code: "call" if x > 0.5 else "put" for code, x in shares.items() if abs(x - 0.5) > 0.25
    }
    if len(set(kinds.values())) < len(codes):
        return {}
    listed = " and ".join(f"{code} is a {kind}" for code, kind in kinds.items())
    notes.append(f"in column {column.heading!r}, {listed}, as the prices show")
    return kinds
