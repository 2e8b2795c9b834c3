"""Whether the quotes are American: the caller decides, or else a label, or else the prices."""

import functools
import re
from typing import Any

import numpy as np

from hestonjax.calibration.american.evidence import shows_early_exercise
from hestonjax.calibration.chain import Chain
from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.column import shown
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.vendors import INDEX_OF_ROOT

EXERCISES = ("american", "european")

_STYLE = "(american|european)"
_KIND = "(?:style|exercise|options?|calls?|puts?)"
_CELL = re.compile(rf"{_STYLE}(?:[- ]{_KIND})*")
_SUGGESTED = "their symbols suggest"
_SHORT = dict.fromkeys(("a", "am", "amer"), "american") | dict.fromkeys(
    ("e", "eu", "euro"), "european"
)
# "American Express" is no label.
_IN_A_TEXT = re.compile(
    rf"\b{_STYLE}[- _]{_KIND}\b|\b(?:style|exercise|type)[\s:=]+{_STYLE}\b"
    rf"|\({_STYLE}\)|^\W*{_STYLE}\W*$"
)


def with_exercise(
    table: Table, chain: Chain, spot: float | None, given: str | None, use: str, notes: list[str]
) -> Chain:
    """With ``is_american`` if any quote is."""
    is_american, source = _labels(table)
    is_open = given is None and (not source or (source == _SUGGESTED and is_american))
    # A label is checked only by the plainest evidence, which is quick to find.
    evidence = shows_early_exercise(chain, spot, thorough=is_open and not source)
    if given is not None:
        is_american, source = given == "american", "exercise says"
    elif is_open and (evidence is False or not source):
        is_american = bool(evidence)
        source = "nothing shows otherwise" if evidence is None else "their prices show"
    is_american = np.broadcast_to(is_american, len(chain.row))
    count = int(is_american.sum())
    which = "the options" if count in (0, len(chain.row)) else f"{count} of the options"
    said = f"{which} are {'American' if count else 'European'}, as {source}"
    if count and use in ("bid-ask", "price"):
        said += ", and their prices are turned into European volatilities"
    elif count:
        said += "; the file's volatilities are taken as European ones"
    notes.append(said if count and given is None else Routine(said))
    if evidence is not None and count in (0, len(chain.row)) and evidence != bool(count):
        other = EXERCISES[bool(count)]
        notes.append(f"the prices look {other.title()}; pass exercise={other!r} if they are")
    return chain._replace(is_american=is_american if count else None)


def _labels(table: Table) -> tuple[Any, str]:
    """Whether each row is American, and where that comes from. A symbol only suggests its style."""
    for at, meaning in enumerate(table.meanings):
        column, is_style = table.column_at(at), meaning is not None and meaning.field == "style"
        found = () if column.is_numeric else (_label(cell, is_style) for cell in column.sample)
        if first := next(filter(None, found), None):
            labels = column.each(functools.partial(_label, is_style=is_style), object)
            is_american = np.where(labels.astype(bool), labels, first) == "american"
            return is_american, f"column {shown(column.heading)} says"
    texts = [*(row.text for row in table.remarks), *table.header.cells]
    said = {"".join(x) for text in texts for x in _IN_A_TEXT.findall(text[:1000].lower())}
    if len(said) == 1:
        return "american" in said, "a title says"
    usual, roots = table.market and table.market.exercise, table.column("root")
    if usual == "european":
        return False, "is usual in their market"
    if roots := roots or next(table.columns("ticker", rivals=True), None):
        is_index = roots.each(lambda root: root.lstrip("^$._") in INDEX_OF_ROOT)
        if is_index.any() or (usual and table.has("root")):
            return not is_index.any(), _SUGGESTED
    return False, ""


def _label(cell: str, is_style: bool) -> str | None:
    found = _CELL.fullmatch(cell.lower())
    return found[1] if found else _SHORT.get(cell.lower()) if is_style else None
