"""A column of typed cells, and errors that point into it."""

import math
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hestonjax.io.cells.numbers import Percent, decimal_mark_of, is_number, parse_number

NO_VALUE = {"-", "--", "---", "\u2014", ".", "-99.99", "#value!", "#div/0!", "#num!", "<na>"} | {
    *("n/a", "n.a.", "na", "#n/a", "#n/a n/a", "nan", "nat", "null", "none")
}
_PLAIN_SIGNS = str.maketrans(
    "\u2010\u2011\u2013\u2212\u2019", "----'", "\u200b\u200e\u200f\u2060\ufeff"
)
_SAMPLE = 50


class Row(NamedTuple):
    """A line of a file, with its cells as text."""

    line: int
    cells: list[str]

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))[:1000]


def label(cell: Any) -> str:
    """A cell as plain text. Each way of writing that there is no value gives an empty text."""
    if isinstance(cell, float | np.floating) and math.isfinite(cell):
        cell = int(cell) if cell == int(cell) else f"{cell:.15g}"
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN_SIGNS)
    text = " ".join(text.split())
    # Spreadsheets keep ="12" and '12 as text, and old Windows tools end a file with Ctrl-Z.
    text = (text[2:-1] if text[:2] == '="' and text[-1] == '"' else text).strip("' \x1a")
    return "" if text.lower() in NO_VALUE else text


def shown(text: str, limit: int = 40) -> str:
    """Text from a file, safe to print: quoted, short, and with control codes spelt out."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


@dataclass(frozen=True, eq=False)
class Column:
    """The cells under one heading, indexed by their lines in the file.

    ``mark`` is the file's decimal mark if that is known, and ``unit`` is that of the heading.
    """

    source: str
    heading: str
    cells: pd.Series
    mark: str | None = "."
    unit: str | None = None

    def with_cells(self, cells: Any) -> "Column":
        return replace(self, cells=pd.Series(cells, self.cells.index))

    def at(self, chosen: Any) -> "Column":
        return replace(self, cells=self.cells.iloc[chosen])

    @property
    def is_numeric(self) -> bool:
        return self.cells.dtype.kind in "iuf"

    @property
    def is_dated(self) -> bool:
        return self.cells.dtype.kind == "M"

    @cached_property
    def _coded(self) -> tuple[np.ndarray, list]:
        """Each row's place among the distinct cells. The last of those stands for a missing one."""
        codes, distinct = pd.factorize(self.cells)
        return codes, [*distinct.tolist(), ""]

    @cached_property
    def _labels(self) -> list[str]:
        return list(map(label, self._coded[1]))

    @property
    def distinct(self) -> list[str]:
        """The labels of its filled cells, each once."""
        return list(filter(None, dict.fromkeys(self._labels)))

    def each(self, read: Callable[[str], Any], dtype: Any = None) -> np.ndarray:
        """``read`` of every row's label. It is called once for each distinct cell."""
        return np.array(list(map(read, self._labels)), dtype)[self._coded[0]]

    @cached_property
    def sample(self) -> list[str]:
        """The labels of some filled cells from all over it, for telling what a column holds."""
        filled = self.cells.dropna() if self.cells.hasnans else self.cells
        return list(filter(None, map(label, filled.iloc[:: len(filled) // _SAMPLE + 1])))

    @property
    def is_filled(self) -> np.ndarray:
        if self.is_dated:
            return self.cells.notna().to_numpy()
        return ~np.isnan(self.rough) if self.is_numeric else self.each(bool)

    @property
    def rough(self) -> np.ndarray:
        """The numbers as they are shown, with NaN for any cell that holds none."""
        return self._parsed[0]

    @property
    def has_percent_sign(self) -> np.ndarray:
        return self._parsed[1]

    @cached_property
    def _own_mark(self) -> str | None:
        return self.mark or decimal_mark_of(self.distinct, False)

    @cached_property
    def _parsed(self) -> tuple[np.ndarray, np.ndarray]:
        if self.is_numeric:
            values = self.cells.to_numpy(np.float64, na_value=np.nan)
            # OptionMetrics writes this for no value.
            return np.where(values == -99.99, np.nan, values), np.zeros(len(values), bool)
        (codes, distinct), mark = self._coded, self._own_mark or "."
        found = [
            cell if text and isinstance(cell, Real | Percent) else parse_number(text, mark)
            for cell, text in zip(distinct, self._labels, strict=True)
        ]
        values = np.array([math.nan if x is None else float(x) for x in found])
        return values[codes], np.array([isinstance(x, Percent) for x in found])[codes]

    def numbers(self) -> np.ndarray:
        """The numbers as they are shown, with NaN for an empty cell. Any other is an error."""
        if self.is_numeric:
            return self.rough
        for at in np.flatnonzero(np.isnan(self.rough) & self.is_filled):
            if is_number(self.label_at(at)):
                problem = f"is not a number with the decimal mark {self._own_mark!r}"
                raise self.error(at, f"{problem}; use one mark throughout, or pass decimal_mark")
            raise self.error(at, "is not a number; correct it or delete the row")
        if self._own_mark is None:
            with_comma = replace(self, mark=",").rough
            for at in np.flatnonzero(np.abs(with_comma - self.rough) > 0):
                problem = f"may be {self.rough[at]:.15g} or {with_comma[at]:.15g}"
                raise self.error(at, f"{problem}; pass decimal_mark='.' or decimal_mark=','")
        return self.rough

    def label_at(self, at: Any) -> str:
        return label(self.cells.iloc[at])

    def error(self, at: Any, problem: str) -> ValueError:
        """An error about one cell. An empty cell is its own problem."""
        if cell := self.label_at(at):
            problem = f"{shown(cell)} {problem}"
        elif self.is_filled.any():
            problem = "the cell is empty; fill it or delete the row"
        else:
            problem = "the whole column is empty; fill it or delete it"
        place = f"row {self.cells.index[at]}, column {shown(self.heading, 80)}"
        return ValueError(f"{self.source}, {place}: {problem}")

    def refuse(self, is_bad: np.ndarray, problem: str) -> None:
        """Raises for the first bad row, if there is one."""
        if is_bad.any():
            raise self.error(is_bad.argmax(), problem)
