"""Whether the quotes are American: the caller decides, or else a label, or else the prices."""

import re

import numpy as np

from hestonjax.calibration.american_quotes import shows_early_exercise
from hestonjax.calibration.chain import Chain
from hestonjax.calibration.notes import Routine
from hestonjax.io.chains.column_names import LAST_RANK
from hestonjax.io.chains.quote_table import Table

EXERCISES = ("american", "european")

_STYLE = "(american|european)"
_KIND = "(?:style|exercise|options?|calls?|puts?)"
_CELL = re.compile(rf"{_STYLE}(?:[- ]{_KIND})*")
_SHORT = {"a": "american", "am": "american", "amer": "american"} | dict.fromkeys(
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
    labels, source = _labels(table)
    evidence = shows_early_exercise(chain, spot)
    if given is not None:
        labels, source = [given] * len(chain.row), "exercise says"
    elif not source or (evidence is False and source == "their symbols suggest"):
        labels = ["american" if evidence else "european"] * len(chain.row)
        source = "nothing shows otherwise" if evidence is None else "their prices show"
    is_american = np.array(labels) == "american"
    count = int(is_american.sum())
    which = "the options" if count in (0, len(labels)) else f"{count} of the options"
    said = f"{which} are {'American' if count else 'European'}, as {source}"
    if count:
        said += (
            ", and their prices are turned into European volatilities"
            if use in ("bid-ask", "price")
            else "; the file's volatilities are taken as European ones"
        )
    notes.append(said if count and given is None else Routine(said))
    if evidence is not None and count in (0, len(labels)) and evidence != bool(count):
        other = EXERCISES[bool(count)]
        notes.append(f"the prices look {other.title()}; pass exercise={other!r} if they are")
    return chain._replace(is_american=is_american if count else None)


def _labels(table: Table) -> tuple[list[str], str]:
    """For each row, and where they come from. A contract's symbol only suggests its style."""
    suggested: tuple[list[str], str] = [], ""
    for at, meaning in enumerate(table.meanings):
        is_style = meaning is not None and meaning.field == "style"
        sample = table.rows[:: len(table.rows) // 20 + 1]
        if not is_style and not any(
            _label("".join(row.cells[at : at + 1]), False) for row in sample
        ):
            continue
        column = table.column_at(at)
        known = {cell: _label(cell, is_style) for cell in column.distinct()}
        if not (first := next(filter(None, known.values()), None)):
            continue
        labels = [known[cell] or first for cell in column.cells]
        if meaning is None or meaning.rank != LAST_RANK - 1:
            return labels, f"column {column.heading!r} says"
        suggested = labels, "their symbols suggest"
    texts = [*(" ".join(row.cells) for row in table.remarks), *table.header.cells]
    found = {"".join(x) for text in texts for x in _IN_A_TEXT.findall(text[:1000].lower())}
    return ([*found] * len(table.rows), "a title says") if len(found) == 1 else suggested


def _label(cell: str, is_style: bool) -> str | None:
    found = _CELL.fullmatch(cell.lower())
    return found[1] if found else _SHORT.get(cell.lower()) if is_style else None
