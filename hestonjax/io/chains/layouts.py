"""Brings each layout of a table to one quote in each row, with a column for each field."""

import itertools
import re
from dataclasses import replace

from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.grid import Row
from hestonjax.io.cells.number_cells import rough_number
from hestonjax.io.chains.coded_cells import decoded
from hestonjax.io.chains.column_names import LAST_RANK, Heading, interpret
from hestonjax.io.chains.contract_symbols import Contract, parse_symbol
from hestonjax.io.chains.matrices import is_matrix, melted
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.table_text import check_alignment
from hestonjax.io.chains.titles import expiry_in, kind_in, under_labels

QUOTES = {"bid-ask": ("bid", "ask"), "volatility": ("implied_vol",), "price": ("price",)}
"""What a fit can use, best first, and the fields that each needs."""

_TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "-1"), False),
}
_OTHER = {"call": "put", "put": "call"}
_SIDED = ("bid", "ask", "price", "implied_vol", "bid_vol", "ask_vol")
# As pandas renames the second of two equal headings.
_COPY = re.compile(r"(\.1|_[xy])$")
_SAMPLE = 20


def one_quote_a_row(
    table: Table, use: str | None, ragged: bool, by_delta: bool, notes: list[str]
) -> Table:
    """``ragged`` rows may lack their last cells, as those of a workbook do."""
    if is_matrix(table):
        return decoded(melted(table, by_delta, notes), notes)
    if not ragged:
        check_alignment(table)
    table = _with_sides(_by_content(table), notes)
    sided = {meaning.field for meaning in table.meanings if meaning and meaning.side}
    wanted = {*QUOTES[use or "bid-ask"]}
    if sided >= wanted or (sided and not any(map(table.has, _SIDED))):
        table = _stacked(table)
    if symbols := next((c for c in table.columns("symbol") if any(c.cells)), None):
        contracts = [parse_symbol(cell) or Contract() for cell in symbols.cells]
        meanings = [Heading(name, LAST_RANK - 1) for name in Contract._fields]
        table = table.with_columns(symbols.heading, meanings, contracts)
    for name, read in (("kind", kind_in), ("maturity", expiry_in)):
        if any(cells := under_labels(table, read)):
            table = table.with_column(f"the title's {name}", Heading(name, LAST_RANK - 2), cells)
    return decoded(table, notes)


def _by_content(table: Table) -> Table:
    """A column "Call" may hold prices, symbols or truths, and "Symbol" may hold a ticker."""
    meanings, flags = list(table.meanings), []
    for at, meaning in enumerate(meanings):
        rows = table.rows[:: len(table.rows) // _SAMPLE + 1]
        if any(parse_symbol(row.cells[at]) for row in rows if at < len(row.cells)):
            meanings[at] = Heading("symbol", at, None, meaning and meaning.side)
        elif meaning and meaning.field == "symbol":
            meanings[at] = meaning._replace(field="ticker")
        elif meaning and meaning.side and meaning.field in ("price", "kind"):
            cells = [cell.lower() for cell in table.column_at(at).cells]
            if {*cells} <= _TRUTHS.keys():
                kinds = [meaning.side if _TRUTHS[c] else _OTHER[meaning.side] for c in cells]
                meanings[at], flags = None, [(table.header.cells[at], kinds)]
    table = replace(table, meanings=meanings)
    for heading, kinds in flags:
        table = table.with_column(heading, Heading("kind", LAST_RANK - 3), kinds)
    return table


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
    first_side = _first_side(table, pairs)
    if first_side is None:
        return table
    notes.append(Routine(f"of two equal headings, the first is the {first_side}s'"))
    meanings = list(table.meanings)
    for first, second, meaning in pairs:
        meanings[first] = meaning._replace(side=first_side)
        meanings[second] = meaning._replace(side=_OTHER[first_side])
    return replace(table, meanings=meanings)


def _first_side(table: Table, pairs: list[tuple]) -> str | None:
    """As the strike rises a call gets cheaper, and a put dearer. Failing that, a label tells."""
    strikes = [at for at, m in enumerate(table.meanings) if m and m.field == "strike"]
    votes = 0
    for first, second, meaning in pairs:
        if strikes and meaning.field in ("bid", "ask", "price"):
            columns = (table.column_at(at).cells[:2000] for at in (strikes[0], first, second))
            rows = [tuple(map(rough_number, cells)) for cells in zip(*columns, strict=True)]
            for before, after in itertools.pairwise(rows):
                change = (after[0] - before[0]) * (after[1] - before[1] - after[2] + before[2])
                votes += (change < 0) - (change > 0)
    if votes:
        return "call" if votes > 0 else "put"
    title = [row for row in table.remarks if row.line < table.header.line][-1:]
    labels = (interpret(cell) for row in (*title, table.header) for cell in row.cells)
    return next((label.side for label in labels if label and label.side), None)


def _stacked(table: Table) -> Table:
    """A row for each side of each row. A side's best column for a field stands for it."""
    best: dict[tuple[str, str | None], tuple[int, int]] = {}
    for at, meaning in enumerate(table.meanings):
        if meaning and meaning.side:
            key = (meaning.field, meaning.side)
            best[key] = min(best.get(key, (meaning.rank, at)), (meaning.rank, at))
    sides = [side for side in _OTHER if any((name, side) in best for name in _SIDED)]
    names = list(dict.fromkeys(name for name, _ in best))
    # What is quoted comes from the sides alone.
    shared = [at for at, m in enumerate(table.meanings) if m and not (m.side or m.field in _SIDED)]
    places = [[*shared, *(best.get((name, side), (0, -1))[1] for name in names)] for side in sides]
    rows = [
        Row(row.line, [*(row.cells[at] if 0 <= at < len(row.cells) else "" for at in own), side])
        for row in table.rows
        for side, own in zip(sides, places, strict=True)
    ]
    headings, meanings = [], []
    for sources in zip(*places, strict=True):
        found = [at for at in sources if at >= 0] or [0]
        headings.append(" or ".join(dict.fromkeys(table.header.cells[at] for at in found)))
        meaning = table.meanings[found[0]] if max(sources) >= 0 else None
        meanings.append(meaning and meaning._replace(side=None))
    unread = [cell for cell, m in zip(table.header.cells, table.meanings, strict=True) if not m]
    header = Row(table.header.line, [*headings, "the headings", *unread])
    meanings += [Heading("kind", -2), *[None] * len(unread)]
    return replace(table, header=header, meanings=meanings, rows=rows)
