"""A table of text cells whose headings have meanings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from hestonjax.io.cells.grid import Column, Row
from hestonjax.io.cells.row_cells import without_blanks
from hestonjax.io.chains.column_names import Heading


@dataclass(frozen=True)
class Table:
    """``remarks`` are the lines above the header, and those below it that hold no quote."""

    source: str
    separator: str
    header: Row
    meanings: list[Heading | None]
    rows: list[Row]
    remarks: list[Row]
    left_out: Mapping[str, list[int]] = field(default_factory=dict)
    _read: dict[int, Column] = field(default_factory=dict, init=False)

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def columns(self, name: str, rivals: bool = False) -> Iterator[Column]:
        """Those that give a field, best heading first. Only ``rivals`` may tie for first."""
        matches = self._matches(name)
        if not rivals and len(matches) > 1 and matches[0][0] == matches[1][0]:
            first, second = (self.column_at(at) for _, at in matches[:2])
            if first.cells != second.cells:
                raise self.error(
                    f"columns {first.heading!r} and {second.heading!r} both give the {name}; "
                    f"keep only one, or pass columns={{{name!r}: {first.heading!r}}}"
                )
        return (self.column_at(at) for _, at in matches)

    def column(self, name: str) -> Column | None:
        return next(self.columns(name), None)

    def column_at(self, index: int) -> Column:
        if index not in self._read:
            cells = without_blanks(self.rows, index)
            meaning, lines = self.meanings[index], [row.line for row in self.rows]
            unit = meaning.unit if meaning else None
            self._read[index] = Column(self.source, self.header.cells[index], unit, lines, cells)
        return self._read[index]

    def with_columns(
        self, heading: str, meanings: Sequence[Heading], cells: Iterable[Sequence[str]]
    ) -> "Table":
        """``cells`` has the new ones of each row."""
        width = len(self.meanings)
        rows = [
            Row(row.line, [*row.cells[:width], *[""] * (width - len(row.cells)), *new])
            for row, new in zip(self.rows, cells, strict=True)
        ]
        header = Row(self.header.line, [*self.header.cells, *[heading] * len(meanings)])
        return replace(self, header=header, meanings=[*self.meanings, *meanings], rows=rows)

    def with_column(self, heading: str, meaning: Heading, cells: Iterable[str]) -> "Table":
        return self.with_columns(heading, [meaning], zip(cells))

    def keeping(self, keep: Iterable[object], reason: str) -> "Table":
        """The other rows are counted under ``reason``."""
        pairs = list(zip(self.rows, keep, strict=True))
        lost = [*self.left_out.get(reason, []), *(row.line for row, kept in pairs if not kept)]
        if all(kept for _, kept in pairs):
            return self
        left_out = {**self.left_out, reason: lost}
        if not (rows := [row for row, kept in pairs if kept]):
            counts = ", ".join(f"{why}: {len(lines)}" for why, lines in left_out.items())
            raise self.error(f"no quotes are left below this header ({counts})")
        return replace(self, rows=rows, left_out=left_out)

    def error(self, problem: str, row: Row | None = None) -> ValueError:
        return ValueError(f"{self.source}, row {(row or self.header).line}: {problem}")

    def _matches(self, name: str) -> list[tuple[int, int]]:
        places = enumerate(self.meanings)
        return sorted((m.rank, at) for at, m in places if m and m.field == name and not m.side)
