"""What the lines around a table say: the spot, the date, and the kind or expiry of a section."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from hestonjax.io.cells.dates import looks_like_date
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.sheets.workbooks import SHEET

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ]?[a-z]{3,9}[-, ]*\d{2,4}\b"
    r"|[a-z]{3,9}\.? \d\d?(?:st|nd|rd|th)?,? \d{4}|\b20\d{6}\b)"
    r"((T|,? (at |@ )?)\d\d?:\d\d(:\d\d)? ?([ap]m)?(Z|[-+]\d\d:?\d\d| ?(?-i:UTC|[A-Z]{1,3}T)\b)?)?",
    re.I,
)
_EXPIRY = re.compile(rf"(?i)(\b(exp\.?|(expir|matur)[a-z]*)( date)?( on)?|{SHEET}.*?)[\s:=,]*$")
_QUOTE_DATE = re.compile(r"(?i)^date\b|\bas (of|on)\b|\b(valuation|quote|pricing|trade) date|@")
UNLABELLED = "a title"
"""The heading of a date that may only be that of the export."""
_NUMBER = r"[$€£₹]?\d(?:[\d.,']*\d)?(?![-/:%\d]|[.,]\d)"
_SPOT = re.compile(
    r"(?i)\b(?:spot|last|underlying|close|index level|stock price|s0)"
    rf"(?: (?:price|value|level|index|last|trade))?[\s:=]+(?:[a-z]+ )?({_NUMBER})"
)


def kind_in(text: str) -> str | None:
    words = {word.removesuffix("s") for word in re.findall("[a-z]+", text.lower())}
    kinds = words & {"call", "put"}
    return kinds.pop() if len(kinds) == 1 else None


def expiry_in(text: str) -> str | None:
    return next((date for date, is_expiry in _dates(text) if is_expiry), None)


def under_labels(table: Table, read: Callable[[str], str | None]) -> np.ndarray | None:
    """For each row, what the nearest remark above it says, of those that ``read`` understands."""
    found = [(row.line, label) for row in table.remarks if (label := read(row.text))]
    if not found:
        return None
    lines, labels = zip(*found, strict=True)
    return np.array(["", *labels], object)[np.searchsorted(lines, table.lines)]


def date_in_title(table: Table) -> tuple[str, str] | None:
    """A heading for it, and its text."""
    for row in table.remarks:
        if row.line < table.header.line or "as of" in row.text.lower():
            for date, is_expiry in _dates(row.text):
                if not is_expiry:
                    return "the title" if _QUOTE_DATE.search(row.text) else UNLABELLED, date
    return None


def spot_in_title(table: Table) -> str | None:
    """A labelled number, or as in CBOE's older files the one after the underlying's name."""
    title = [row for row in table.remarks if row.line < table.header.line]
    for row in title:
        text = _DATE.sub(lambda found: "," if looks_like_date(found[0]) else found[0], row.text)
        if found := _SPOT.search(text):
            return found[1]
    for row in title[:1]:
        if row.cells[1:] and row.cells[0].endswith(")") and re.fullmatch(_NUMBER, row.cells[1]):
            return row.cells[1]
    return None


def _dates(text: str) -> Iterator[tuple[str, bool]]:
    """Each date with any time, and whether it is labelled as an expiry."""
    at = 0
    while found := _DATE.search(text, at):
        is_date = looks_like_date(found[0]) and not text[: found.start()][-1:].isdigit()
        if is_date:
            yield found[0], bool(_EXPIRY.search(text[: found.start()]))
        at = found.end() if is_date else found.start() + 1
