"""Brings each layout of a table to one quote in each row, with a column for each field."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hestonjax.calibration.chain import filled
from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.column import Row, shown
from hestonjax.io.chains.column_names import CHOSEN, FROM_A_SYMBOL, FROM_A_TITLE, Heading, interpret
from hestonjax.io.chains.contract_symbols import contracts, form_of
from hestonjax.io.chains.matrices import is_matrix, melted
from hestonjax.io.chains.quote_fields import TRUTHS
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.titles import expiry_in, kind_in, under_labels
from hestonjax.io.vendors import MARKETS

QUOTES = {"bid-ask": ("bid", "ask"), "volatility": ("implied_vol",), "price": ("price",)}
"""What a fit can use, best first, and the fields that each needs."""

_OTHER = {"call": "put", "put": "call"}
_SIDED = ("bid", "ask", "price", "implied_vol", "bid_vol", "ask_vol")
# As pandas renames the second of two equal headings.
_COPY = re.compile(r"(\.1|_[xy])$")


def one_quote_a_row(table: Table, use: str | None, by_delta: bool, notes: list[str]) -> Table:
    if is_matrix(table):
        return melted(table, by_delta, notes)
    table = _with_sides(_by_content(table), notes)
    sided = {meaning.field for meaning in table.meanings if meaning and meaning.side}
    if sided >= {*QUOTES[use or "bid-ask"]} or (sided and not any(map(table.has, _SIDED))):
        table = _stacked(table)
    for symbols in table.columns("symbol", rivals=True):
        if form := form_of(symbols.sample):
            table = replace(table, market=MARKETS[form.market])
            for name, cells in contracts(symbols.cells, form, table.has("strike")).items():
                table = table.with_column(symbols.heading, Heading(name, FROM_A_SYMBOL), cells)
            break
    for name, read in (("kind", kind_in), ("maturity", expiry_in)):
        if (cells := under_labels(table, read)) is not None:
            table = table.with_column(f"the title's {name}", Heading(name, FROM_A_TITLE), cells)
    for at in table.places("kind"):
        table = _with_numbered_kinds(table, at, notes)
    return table


def _by_content(table: Table) -> Table:
    """A column "Call" may hold prices, symbols or truths, and "Symbol" may hold a ticker."""
    found = table
    for at, meaning in enumerate(table.meanings):
        column = table.column_at(at)
        if not column.is_numeric and form_of(column.sample):
            found = found.with_meaning(at, Heading("symbol", at, None, meaning and meaning.side))
        elif meaning and meaning.field == "symbol":
            found = found.with_meaning(at, meaning._replace(field="ticker"))
        elif meaning and meaning.side and meaning.field in ("price", "kind"):
            kinds = {x: meaning.side if y else _OTHER[meaning.side] for x, y in TRUTHS.items()}
            if {*map(str.lower, column.sample)} <= kinds.keys() and column.is_filled.all():
                cells = pd.Series(column.each(str.lower)).replace(kinds)
                found = found.with_cells(at, cells).with_meaning(at, Heading("kind", 0))
    return found


def _with_sides(table: Table, notes: list[str]) -> Table:
    """Where headings come twice, one set is the calls' and the other the puts'."""
    places: dict[str, list[int]] = {}
    for at, heading in enumerate(table.header.cells):
        places.setdefault(_COPY.sub("", heading).casefold(), []).append(at)
    pairs = [
        (both[0], both[1], meaning)
        for both in places.values()
        if len(both) == 2 and (meaning := table.meanings[both[0]]) and not meaning.side
    ]
    if not any(meaning.field in _SIDED for *_, meaning in pairs):
        return table
    if (first_side := _first_side(table, pairs)) is None:
        return table
    notes.append(Routine(f"of two equal headings, the first is the {first_side}s'"))
    for first, second, meaning in pairs:
        table = table.with_meaning(first, meaning._replace(side=first_side))
        table = table.with_meaning(second, meaning._replace(side=_OTHER[first_side]))
    return table


def _first_side(table: Table, pairs: list[tuple]) -> str | None:
    """As the strike rises a call gets cheaper, and a put dearer. Failing that, a label tells."""
    strikes, votes = next(table.columns("strike", rivals=True), None), 0
    for first, second, meaning in pairs:
        if strikes and meaning.field in ("bid", "ask", "price"):
            gaps = table.column_at(first).rough - table.column_at(second).rough
            votes -= np.nansum(np.sign(np.diff(strikes.rough) * np.diff(gaps)))
    if votes:
        return "call" if votes > 0 else "put"
    title = [row for row in table.remarks if row.line < table.header.line][-1:]
    labels = (interpret(cell) for row in (*title, table.header) for cell in row.cells)
    return next((label.side for label in labels if label and label.side), None)


def _stacked(table: Table) -> Table:
    """A row for each side of each row. A side's best column for a field stands for it."""
    best: dict[tuple[str, str | None], int] = {}
    ranked = sorted((m.rank, at, m) for at, m in enumerate(table.meanings) if m and m.side)
    for _, at, meaning in ranked:
        best.setdefault((meaning.field, meaning.side), at)
    sides = [side for side in _OTHER if any((name, side) in best for name in _SIDED)]
    # What is quoted comes from the sides alone, and the terms from a shared column if there is one.
    shared = [at for at, m in enumerate(table.meanings) if m and not (m.side or m.field in _SIDED)]
    names = dict.fromkeys(x for x, _ in best if x not in ("strike", "maturity") or not table.has(x))
    sources = [[at] * len(sides) for at in shared]
    sources += [own for x in names if max(own := [best.get((x, y), -1) for y in sides]) >= 0]
    count = len(table.frame)
    order = np.arange(count * len(sides)).reshape(-1, count).T.ravel()
    columns, headings, meanings = [], [], []
    for places in sources:
        parts = [table.frame.get(at, pd.Series(np.nan, table.frame.index)) for at in places]
        columns.append(pd.concat(parts, ignore_index=True).take(order))
        headings.append(" or ".join(dict.fromkeys(table.header.cells[x] for x in places if x >= 0)))
        meanings.append(filled(table.meanings[max(places)])._replace(side=None))
    frame = pd.DataFrame(dict(enumerate(x.array for x in columns)), table.lines.repeat(len(sides)))
    header = Row(table.header.line, headings)
    stacked = replace(table, header=header, meanings=list(meanings), frame=frame)
    kinds = pd.Categorical.from_codes(order // count, sides)
    return stacked.with_column("the headings", Heading("kind", CHOSEN - 1), kinds)


def _with_numbered_kinds(table: Table, at: int, notes: list[str]) -> Table:
    """For kinds written as 0, 1 or 2: as the strike rises a call gets cheaper, and a put dearer."""
    column, strikes = table.column_at(at), next(table.columns("strike", rivals=True), None)
    prices = next((c for x in ("ask", "price") for c in table.columns(x, rivals=True)), None)
    codes = set(column.rough[column.is_filled][:10_000])
    if not (strikes and prices and 0 < len(codes) <= 2 and codes <= {0, 1, 2}):
        return table
    expiries = next((x.cells.array for x in table.columns("maturity", rivals=True)), 0)
    terms = {"code": column.rough, "expiry": expiries, "strike": strikes.rough}
    quotes = pd.DataFrame(terms | {"price": prices.rough}).query("price > 0").sort_values("strike")
    changes = quotes.groupby(["code", "expiry"]).diff().prod(axis=1, skipna=False)
    trends = np.sign(changes[changes != 0]).groupby(quotes["code"]).mean()
    kinds = {code: "call" if x < 0 else "put" for code, x in trends.items() if abs(x) > 0.5}
    if len(set(kinds.values())) < len(codes):
        return table
    listed = " and ".join(f"{code:g} is a {kind}" for code, kind in kinds.items())
    notes.append(f"in column {shown(column.heading)}, {listed}, as the prices show")
    return table.with_cells(at, pd.Series(column.rough).map(kinds))
