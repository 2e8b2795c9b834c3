"""A table of cells whose headings have meanings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hestonjax.calibration.market_hours import Market
from hestonjax.io.cells.column import Column, Row, shown
from hestonjax.io.chains.column_names import Heading
from hestonjax.io.vendors import Vendor


@dataclass(frozen=True)
class Table:
    """The frame's columns are numbered as the header's cells, and its index is the file's line.

    ``remarks`` are the lines above the header, and those below it that hold no quote. ``market``
    is known from the vendor or the symbols.
    """

    source: str
    header: Row
    meanings: list[Heading | None]
    frame: pd.DataFrame
    mark: str | None
    remarks: list[Row]
    vendor: Vendor
    market: Market | None
    left_out: Mapping[str, np.ndarray] = field(default_factory=dict)
    _read: dict[int, Column] = field(default_factory=dict, init=False)

    @property
    def lines(self) -> np.ndarray:
        return self.frame.index.to_numpy(np.int64)

    @property
    def hours(self) -> Market:
        return self.market or Market()

    def rank(self, at: int) -> int | None:
        return getattr(self.meanings[at], "rank", None)

    def has(self, name: str) -> bool:
        return bool(self.places(name))

    def places(self, name: str) -> list[int]:
        """Those of the columns that give a field, best heading first."""
        found = enumerate(self.meanings)
        ranked = sorted((m.rank, at) for at, m in found if m and m.field == name and not m.side)
        return [at for _, at in ranked]

    def columns(self, name: str, rivals: bool = False) -> Iterator[Column]:
        """Those that give a field, best heading first. Only ``rivals`` may tie for first."""
        places = self.places(name)
        if not rivals and len(places) > 1 and self.rank(places[0]) == self.rank(places[1]):
            first, second = map(self.column_at, places[:2])
            if (first.each(str) != second.each(str)).any():
                one, other = shown(first.heading), shown(second.heading)
                raise self.error(
                    f"columns {one} and {other} both give the {name}; keep only one, or pass "
                    f"columns={{{name!r}: {one}}}"
                )
        return map(self.column_at, places)

    def column(self, name: str) -> Column | None:
        return next(self.columns(name), None)

    def column_at(self, at: int) -> Column:
        if at not in self._read:
            unit, heading = getattr(self.meanings[at], "unit", None), self.header.cells[at]
            self._read[at] = Column(self.source, heading, self.frame[at], self.mark, unit)
        return self._read[at]

    def with_column(self, heading: str, meaning: Heading, cells: Any) -> "Table":
        header = Row(self.header.line, [*self.header.cells, heading])
        table = replace(self, header=header, meanings=[*self.meanings, meaning])
        return table.with_cells(len(self.meanings), cells)

    def with_cells(self, at: int, cells: Any) -> "Table":
        frame = self.frame.copy(deep=False)
        frame[at] = getattr(cells, "array", cells)
        return replace(self, frame=frame)

    def with_meaning(self, at: int, meaning: Heading | None) -> "Table":
        return replace(self, meanings=[*self.meanings[:at], meaning, *self.meanings[at + 1 :]])

    def keeping(self, keep: np.ndarray, reason: str) -> "Table":
        """The other rows are counted under ``reason``."""
        if keep.all():
            return self
        lost = np.append(self.left_out.get(reason, self.lines[:0]), self.lines[~keep])
        left_out = {**self.left_out, reason: lost}
        if not keep.any():
            counts = ", ".join(f"{why}: {len(lines)}" for why, lines in left_out.items())
            raise self.error(f"no quotes are left below this header ({counts})")
        return replace(self, frame=self.frame[keep], left_out=left_out)

    def error(self, problem: str, line: Any = None) -> ValueError:
        return ValueError(f"{self.source}, row {line or self.header.line}: {problem}")
