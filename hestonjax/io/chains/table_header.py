"""Finds the header among the first lines of a file, and what its headings mean."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

from hestonjax.io.cells.grid import shown
from hestonjax.io.cells.row_cells import NUMERIC, SEPARATORS, first_cells
from hestonjax.io.chains.column_names import SYNONYMS, Heading, interpret
from hestonjax.io.chains.contract_symbols import parse_symbol
from hestonjax.io.chains.delta_labels import are_delta_labels, delta_label

HEADER_WITHIN = 100
AXES = ("maturity", "strike", "moneyness", "delta")
TENOR = re.compile(r"([\d.,]+) ?(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)", re.I)
AXIS_LABEL = re.compile(
    r"(?:(k|t|strike|maturity)[ =:_]*)?(-?\d[\d.,' ]*(?:%|e[-+]?\d+)?|atm)", re.I
)
_QUOTED = ("implied_vol", "price", "bid", "bid_vol")
_REQUIRED: tuple[tuple[str, ...], ...] = (("maturity",), ("strike",), _QUOTED)
_DATE = re.compile(
    r"\d{4}-\d\d-\d\d.*|\d\d?[-/. ]?[a-z]{3,9}[-/., ]*\d{2,4}|\d\d?([-/.])\d\d?\1\d+", re.I
)


class Header(NamedTuple):
    separator: str
    start: int
    cells: list[str]


def is_maturity_label(cell: str) -> bool:
    return bool(TENOR.fullmatch(cell) or _DATE.fullmatch(cell))


def axis_places(header: Sequence[str]) -> list[int]:
    """The headings that are strikes, deltas or maturities themselves, as in a matrix."""
    places = enumerate(header)
    if are_delta_labels(header):
        return [at for at, cell in places if delta_label(cell)]
    return [at for at, cell in places if AXIS_LABEL.fullmatch(cell) or is_maturity_label(cell)]


def find_header(lines: list[str], chosen: Mapping[str, str]) -> Header | None:
    """The first line that names a maturity, a strike and a quote. Then lesser evidence serves."""
    candidates = [(header, _fields(header.cells, chosen)) for header in _candidates(lines)]
    for header, fields in candidates:
        if not any(map(fields.isdisjoint, _REQUIRED)) and not _holds_numbers(header.cells):
            return header
    for header, fields in candidates:
        if not fields.isdisjoint(_QUOTED) and not _holds_numbers(header.cells):
            has_symbols = any(map(parse_symbol, _cells_below(header, lines)))
            if has_symbols or not fields.isdisjoint(("strike", "moneyness", "symbol")):
                return header
            if fields >= {"maturity", "delta"}:
                return header
    return next((header for header, _ in candidates if _heads_a_matrix(header, lines)), None)


def _candidates(lines: list[str]) -> list[Header]:
    starts = range(min(len(lines), HEADER_WITHIN))
    places = [(separator, start) for start in starts for separator in SEPARATORS]
    # Spaces come last, since they also separate the words of a title.
    places += [(" ", start) for start in starts if not set(lines[start]) & set(",;|")]
    return [Header(gap, at, first_cells(lines[at : at + 20], gap)) for gap, at in places]


def _cells_below(header: Header, lines: list[str]) -> list[str]:
    rows = (
        first_cells([line], header.separator) for line in lines[header.start + 1 : header.start + 4]
    )
    return next(filter(any, rows), [])


def _holds_numbers(cells: list[str]) -> bool:
    """A row such as "Strike, 100, Price, 5" has labels, but is no header."""
    return 2 * sum(bool(NUMERIC.fullmatch(cell)) for cell in cells) >= len(cells)


def _heads_a_matrix(header: Header, lines: list[str]) -> bool:
    """Its corner is no number. Either it or the row below must show which way the matrix runs."""
    cells, places = header.cells, axis_places(header.cells)
    below = _cells_below(header, lines)
    if len(places) < 2 or places[0] == 0 or len(below) <= places[0]:
        return False
    labelled = any(map(is_maturity_label, [cells[places[0]], *below[: places[0]]]))
    corner = [part for cell in cells[: places[0]] for part in re.split(r"[\\/]", cell)]
    return labelled or not _fields(corner, {}).isdisjoint(AXES)


def _fields(cells: list[str], chosen: Mapping[str, str]) -> set[str]:
    return {meaning.field for meaning in meanings_of(cells, chosen) if meaning}


def meanings_of(cells: list[str], chosen: Mapping[str, str]) -> list[Heading | None]:
    """A chosen column is the only one for its field, which may be such as ``call_bid``."""
    meanings = list(map(interpret, cells))
    for name, heading in chosen.items():
        side, _, rest = name.partition("_")
        wanted = Heading(rest, -1, None, side) if side in ("call", "put") else Heading(name, -1)
        for at, (cell, old) in enumerate(zip(cells, meanings, strict=True)):
            if same_heading(cell, heading):
                meanings[at] = wanted._replace(unit=old and old.unit)
            elif old and old.field == wanted.field and wanted.side in (None, old.side):
                meanings[at] = None
    return meanings


def same_heading(first: str, second: str) -> bool:
    return first.strip("[] ").casefold() == second.strip("[] ").casefold()


def explain_no_header(source: str, lines: list[str], chosen: Mapping[str, str]) -> NoReturn:
    fewest, nearest = list(_REQUIRED), 0
    for header in _candidates(lines):
        missing = list(filter(_fields(header.cells, chosen).isdisjoint, _REQUIRED))
        if 0 < len(missing) < len(fewest):
            fewest, nearest = missing, header.start
    if len(fewest) == len(_REQUIRED):
        raise ValueError(
            f"{source} has no header in its first {HEADER_WITHIN} lines; put a row such as "
            "'maturity,strike,implied_vol' above the quotes, with one quote in each row"
        )
    wanted = " and no ".join(" or ".join(choices[:2]) + " column" for choices in fewest)
    name = fewest[0][0]
    raise ValueError(
        f"{source}, row {nearest + 1}: the header {shown(lines[nearest].strip(), 200)} has no "
        f"{wanted}; pass columns={{{name!r}: 'its heading'}}, or rename a column to one of: "
        f"{SYNONYMS[name][0]}"
    )
