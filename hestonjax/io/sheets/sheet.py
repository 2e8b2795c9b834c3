"""A table as a file holds it: some rows of titles and headings, and a body of typed cells."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hestonjax.io.cells.column import Row, label
from hestonjax.io.cells.dates import looks_like_date
from hestonjax.io.cells.numbers import decimal_mark_of, is_number

HEADER_WITHIN, HEAD, MAX_COLUMNS = 100, 200, 1000
TOO_MANY_CELLS = "too many cells; put quotation marks around any value that contains the separator"
# A lone "#" starts a comment, but "#N/A" and "#12" are values. A row of totals is no data either.
_COMMENT = re.compile(r"#+(\s|$)|#\d*\.\d|(?i:tot(als?)?:?$)")


class Reader(NamedTuple):
    """What one kind of table asks of a source.

    ``find_body`` takes the first filled rows, and gives the place of the first that holds data.
    It raises ``ValueError`` if they are not of its kind.
    """

    find_body: Callable[[str, list[Row]], int]
    megabytes: int
    rows: int
    mark: str | None
    encoding: str | None

    def check_size(self, source: object, size: int, verb: str = "is larger") -> None:
        if size > self.megabytes * 10**6:
            raise ValueError(f"{source} {verb} than the limit of {self.megabytes:,} MB")

    def check_shape(self, source: object, rows: int, columns: int) -> None:
        limits = {"lines": self.rows, "columns": MAX_COLUMNS, "cells": self.megabytes * 10**6 // 4}
        for unit, count in zip(limits, (rows, columns, rows * columns), strict=True):
            if count > limits[unit]:
                raise ValueError(f"{source} is over the limit of {limits[unit]:,} {unit}")


@dataclass(frozen=True)
class Sheet:
    """The body's columns are numbered, and its index is the line in the file.

    ``mark`` is the decimal mark of the cells that are text, if that is known. ``widths`` counts
    each line's cells, for a text whose lines differ in that.
    """

    source: str
    above: list[Row]
    body: pd.DataFrame
    mark: str | None
    separator: str = ""
    widths: pd.Series | None = None

    def without_remarks(self, width: int) -> tuple[pd.DataFrame, list[Row]]:
        """The rows of data in ``width`` columns, and the comments and lines of text among them.

        Empty rows and repeated headers are neither.
        """
        body, headers = self.body, [row.cells for row in self.above[-3:]]
        is_odd = np.sum([body[at].notna().to_numpy() for at in body], axis=0) < min(2, width)
        if len(body.columns) and body[0].dtype.kind == "O":
            is_odd |= body[0].astype(str).str.startswith(("#", "Tot", "TOT", "tot")).to_numpy(bool)
        for cells in headers:
            at = max(at for at, cell in enumerate(cells) if cell)
            if at in body and body[at].dtype.kind == "O":
                is_odd |= body[at].isin([cells[at]]).to_numpy()
        dropped, remarks = np.zeros(len(body), bool), []
        for place, row in zip(np.flatnonzero(is_odd), rows_of(body[is_odd]), strict=True):
            is_repeat = any(list(filter(None, x)) == list(filter(None, row.cells)) for x in headers)
            if row.text and not is_repeat and _is_remark(row):
                remarks.append(row)
            dropped[place] = is_repeat or not row.text or _is_remark(row)
        return (body[~dropped] if dropped.any() else body), remarks


def rows_of(frame: pd.DataFrame) -> list[Row]:
    cells = frame.to_numpy(object).tolist()
    return [Row(x, list(map(label, row))) for x, row in zip(frame.index, cells, strict=True)]


def typed_sheet(source: str, headers: list[Row], frame: pd.DataFrame, reader: Reader) -> Sheet:
    """From cells that have their types already. The true header may lie further down."""
    reader.check_shape(source, *frame.shape)
    frame = frame.set_axis(range(frame.shape[1]), axis=1)
    head = [row for row in (*headers, *rows_of(frame.iloc[:HEAD])) if any(row.cells)]
    above = head[: reader.find_body(source, head)]
    body = frame[frame.index > above[-1].line] if above else frame
    texts = (label(x) for x in body.iloc[:HEAD].to_numpy(object).ravel() if isinstance(x, str))
    return Sheet(source, above, body.infer_objects(), reader.mark or decimal_mark_of(texts, True))


def _is_remark(row: Row) -> bool:
    filled = list(filter(None, row.cells))
    if len(filled) > 1:
        return bool(_COMMENT.match(row.cells[0]))
    # A row that was typed with another separator is also one cell.
    is_mistyped = sum(map(is_number, re.split(r"[,;|\t]", filled[0]))) > 1
    return not (is_mistyped or filled[0][0].isdigit() or looks_like_date(filled[0]))
