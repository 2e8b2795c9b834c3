"""Finds the header of a table of quotes, and checks that the rows below it line up with it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.column import Row, label, shown
from hestonjax.io.cells.dates import looks_like_date
from hestonjax.io.cells.numbers import is_number
from hestonjax.io.chains.column_names import CHOSEN, Heading, interpret
from hestonjax.io.chains.contract_symbols import form_of
from hestonjax.io.chains.delta_labels import are_delta_labels, delta_label
from hestonjax.io.chains.quote_fields import TENOR
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.sheets.sheet import HEADER_WITHIN, Sheet
from hestonjax.io.vendors import MARKETS, TABLE, squeezed, vendor_of

AXES = ("maturity", "strike", "moneyness", "delta")
AXIS_LABEL = re.compile(
    r"(?:(k|t|strike|maturity)[ =:_]*)?([-+]?\d[\d.,' ]*(?:%|e[-+]?\d+)?|atm)", re.I
)
_QUOTED = ("implied_vol", "price", "bid", "bid_vol")
_REQUIRED: tuple[tuple[str, ...], ...] = (("maturity",), ("strike",), _QUOTED)


def is_maturity_label(cell: str) -> bool:
    return bool(TENOR.fullmatch(cell) or (looks_like_date(cell) and not cell.isdigit()))


def axis_places(header: Sequence[str]) -> list[int]:
    """The headings that are strikes, deltas or maturities themselves, as in a matrix."""
    places = enumerate(header)
    if are_delta_labels(header):
        return [at for at, cell in places if delta_label(cell)]
    return [at for at, cell in places if AXIS_LABEL.fullmatch(cell) or is_maturity_label(cell)]


def find_body(chosen: Mapping[str, str], source: str, rows: list[Row]) -> int:
    """It follows the first row that names a maturity, a strike and a quote, or failing that, one
    with lesser evidence. ``chosen`` maps fields to the headings that the user has named."""
    headers = [row.cells for row in rows if row.line <= HEADER_WITHIN]
    belows = [*(row.cells for row in rows[1:]), []]
    named = []
    for at, cells in enumerate(headers):
        # A row such as "Strike, 100, Price, 5" has labels, but is no header.
        fields = set() if 2 * sum(map(is_number, cells)) >= len(cells) else _fields(cells, chosen)
        if not any(map(fields.isdisjoint, _REQUIRED)):
            return at + 1
        named.append(fields)
    for at, fields in enumerate(named):
        has_terms = fields & {"strike", "moneyness", "symbol"} or fields >= {"maturity", "delta"}
        if not fields.isdisjoint(_QUOTED) and (has_terms or form_of(belows[at])):
            return at + 1
    for at, cells in enumerate(headers):
        if _heads_a_matrix(cells, belows[at]):
            return at + 1
    return find_body({}, source, rows) if chosen else _explain_no_header(source, rows, named)


def table_of(sheet: Sheet, chosen: Mapping[str, str], notes: list[str]) -> Table:
    *title, header = sheet.above
    width, vendor = len(header.cells), vendor_of(header.cells)
    frame, remarks = sheet.without_remarks(width if not vendor.fill_down else 1)
    meanings, market = _meanings(header.cells, chosen), MARKETS.get(vendor.market or "")
    frame, remarks = frame.reindex(columns=range(max(width, frame.shape[1]))), title + remarks
    table = Table(sheet.source, header, meanings, frame, sheet.mark, remarks, vendor, market)
    for name, heading in chosen.items():
        if not any(_is_same(heading, cell) for cell in header.cells):
            raise table.error(
                f"the {name} is to be read from {heading!r}, which is no heading here"
            )
    _check_title(table, title)
    if not len(frame):
        raise table.error("there are no quotes below this header")
    _check_alignment(table, sheet)
    table = replace(table, frame=frame.iloc[:, :width])
    if vendor.name:
        notes.append(Routine(f"the headings are those of {vendor.name}"))
    for at, name in enumerate(map(squeezed, header.cells)):
        if name and name == squeezed(vendor.title or ""):
            table = replace(table, remarks=[Row(0, [label(frame[at].iloc[0])]), *table.remarks])
        if name and name == squeezed(vendor.fill_down or ""):
            table = table.with_cells(at, frame[at].where(table.column_at(at).is_filled).ffill())
    return table


def _heads_a_matrix(cells: list[str], below: list[str]) -> bool:
    """Its corner is no number. Either it or the row below must show which way the matrix runs."""
    places = axis_places(cells)
    if len(places) < 2 or places[0] == 0 or len(below) <= places[0]:
        return False
    labelled = any(map(is_maturity_label, [cells[places[0]], *below[: places[0]]]))
    corner = [part for cell in cells[: places[0]] for part in re.split(r"[\\/]", cell)]
    return labelled or not _fields(corner, {}).isdisjoint(AXES)


def _fields(cells: list[str], chosen: Mapping[str, str]) -> set[str]:
    return {meaning.field for meaning in _meanings(cells, chosen) if meaning}


def _meanings(cells: list[str], chosen: Mapping[str, str]) -> list[Heading | None]:
    """A chosen column is the only one for its field, which may be such as ``call_bid``."""
    vendor = vendor_of(cells)
    meanings = [interpret(cell, vendor) for cell in cells]
    for name, heading in chosen.items():
        side, _, rest = name.partition("_")
        is_sided = side in ("call", "put")
        wanted = Heading(rest, CHOSEN, None, side) if is_sided else Heading(name, CHOSEN)
        for at, (cell, old) in enumerate(zip(cells, meanings, strict=True)):
            if _is_same(cell, heading):
                meanings[at] = wanted._replace(unit=old and old.unit)
            elif old and old.field == wanted.field and wanted.side in (None, old.side):
                meanings[at] = None
    return meanings


def _is_same(first: str, second: str) -> bool:
    return label(first).strip("[] ").casefold() == label(second).strip("[] ").casefold()


def _explain_no_header(source: str, rows: list[Row], named: list[set[str]]) -> NoReturn:
    lacking = [list(filter(fields.isdisjoint, _REQUIRED)) for fields in named]
    fewest = min(lacking, key=len, default=list(_REQUIRED))
    if len(fewest) == len(_REQUIRED):
        raise ValueError(
            f"{source} has no header in its first {HEADER_WITHIN} lines; put a row such as "
            "'maturity,strike,implied_vol' above the quotes, with one quote in each row"
        )
    wanted = " and no ".join(" or ".join(choices[:2]) + " column" for choices in fewest)
    name, row = fewest[0][0], rows[lacking.index(fewest)]
    raise ValueError(
        f"{source}, row {row.line}: the header {shown(', '.join(row.cells), 200)} has no "
        f"{wanted}; pass columns={{{name!r}: 'its heading'}}, or rename a column to one of: "
        f"{TABLE['quotes'][name][0]}"
    )


def _check_title(table: Table, title: list[Row]) -> None:
    """Sorting a sheet can move its header below some of the quotes."""
    needed = ("maturity", "strike", "implied_vol", "price")
    places = [at for at, m in enumerate(table.meanings) if m and m.field in needed]
    for row in title if len(places) > 2 else ():
        if len(row.cells) == len(table.meanings) and all(
            re.fullmatch(r"[^:]*\d[^:]*|\d.*", row.cells[at][:100]) for at in places
        ):
            problem = f"this looks like a quote, but the header is in row {table.header.line}"
            raise table.error(f"{problem}; move the header above it", row.line)


def _check_alignment(table: Table, sheet: Sheet) -> None:
    """A cell too many or too few would move the later ones under the wrong headings."""
    if sheet.widths is None:
        return
    width, counts = len(table.meanings), sheet.widths[table.frame.index].to_numpy()
    is_filled = table.frame.iloc[:, width - 1 :].notna().to_numpy()
    is_long = is_filled[:, 1:].any(axis=1)
    if not is_filled.any(axis=1).all():
        is_long |= (counts > width) & is_filled[:, 0]
    late = (table.column_at(x) for x in range(width - 1, counts.min() - 1, -1))
    last = next((x for x in late if x.heading and any(map(is_number, x.sample))), None)
    needed_count = max(last.cells.name + 1 if last else 0, 2)
    is_short = counts < (width if sheet.separator == " " else needed_count)
    if len(axis_places(table.header.cells)) > 1:  # The rows of a matrix may end early.
        is_long, is_short = is_filled[:, 1:].any(axis=1), counts < 2
    for at in np.flatnonzero(is_long | is_short):
        quote = "put quotation marks around any value that contains the separator"
        raise table.error(
            f"the header has {width} cells separated by {sheet.separator!r} and this row has "
            f"{counts[at]}; {quote if is_long[at] else 'give each column a cell'}",
            table.lines[at],
        )
