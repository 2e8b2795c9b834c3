"""Rows and columns of text cells, and errors that point into them."""

from typing import NamedTuple


class Row(NamedTuple):
    line: int
    cells: list[str]


class Column(NamedTuple):
    """The cells under one heading, and their lines in the file."""

    source: str
    heading: str
    unit: str | None
    lines: list[int]
    cells: list[str]

    def place(self, cell: str) -> str:
        return f"row {self.lines[self.cells.index(cell)]}, column {self.heading!r}"

    def error(self, cell: str, problem: str) -> ValueError:
        """An error about the first row that holds ``cell``. An empty cell is its own problem."""
        if cell:
            problem = f"{shown(cell)} {problem}"
        elif any(self.cells):
            problem = "the cell is empty; fill it or delete the row"
        else:
            problem = "the whole column is empty; fill it or delete it"
        return ValueError(f"{self.source}, {self.place(cell)}: {problem}")

    def distinct(self) -> list[str]:
        return list(dict.fromkeys(self.cells))

    def filled(self) -> "Column":
        """Without its empty cells."""
        rows = [pair for pair in zip(self.lines, self.cells, strict=True) if pair[1]]
        return self._replace(lines=[line for line, _ in rows], cells=[cell for _, cell in rows])


def shown(text: str, limit: int = 40) -> str:
    return repr(text if len(text) <= limit else text[:limit] + "...")
