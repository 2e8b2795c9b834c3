"""A matrix of volatilities, with maturities along one edge and strikes or deltas on the other."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.column import Row, shown
from hestonjax.io.chains.column_names import Heading, interpret
from hestonjax.io.chains.delta_labels import are_delta_labels
from hestonjax.io.chains.delta_tables import may_be_deltas, with_wings
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.table_header import AXES, AXIS_LABEL, axis_places, is_maturity_label

CELLS, TOP_ROW = "the matrix", "the top row"
"""The headings of a melted matrix's volatilities, and of what its header held."""
_WIDEST_SMILE = 8.0
_KIND_OF_MONEYNESS = re.compile(r"(?i)(?:(?:log|fwd|forward)[-_ ]?)+moneyness")
_DAYS = re.compile(r"(?i)(\d\d?) ?d")


def is_matrix(table: Table) -> bool:
    places = axis_places(table.header.cells)
    fields = {m.field for at, m in enumerate(table.meanings) if m and at and at not in places}
    return len(places) >= 2 and not fields & {"implied_vol", "price", "bid", "bid_vol"}


def melted(table: Table, by_delta: bool, notes: list[str]) -> Table:
    """A row for each cell. Other columns, such as a forward for each maturity, stay."""
    places = axis_places(table.header.cells)
    edge = _left_edge(table, places[0])
    left, top = table.column_at(edge).each(str).tolist(), [table.header.cells[at] for at in places]
    if by_delta and not are_delta_labels(top) and any(map(_is_time, left)):
        top = [found[1] if (found := _DAYS.fullmatch(label)) else label for label in top]
    down, across = _axes(table, table.header.cells[edge], left, top, by_delta)
    others = [at for at in range(len(table.meanings)) if at != edge and at not in places]
    for at in others:
        # A mistyped strike would otherwise pass for an extra column.
        if not table.meanings[at] and at >= places[0] - 1 and _is_like(table, at, places):
            heading = shown(table.header.cells[at])
            raise table.error(f"the heading {heading} is no strike or maturity")
    level = int(down.field == "maturity")
    level_field, are_labelled = (down, across)[level].field, are_delta_labels((left, top)[level])
    left, top = ([_bare(x, level_field == "delta") for x in labels] for labels in (left, top))
    rest = table.frame[others].take(np.arange(len(left)).repeat(len(top)))
    cells = np.repeat(left, len(top)), np.tile(top, len(left)), np.ravel(table.frame[places])
    frame = pd.DataFrame(dict(enumerate([*cells, *(rest[x].array for x in others)])), rest.index)
    text = " ".join(row.text for row in (*table.remarks, table.header))
    headings = [table.header.cells[edge] or down.field, TOP_ROW, CELLS]
    if level_field == "moneyness":  # Its heading tells which kind it is.
        headings[level] = next(iter(_KIND_OF_MONEYNESS.findall(text)), "the moneyness")
    header = Row(table.header.line, [*headings, *(table.header.cells[at] for at in others)])
    in_percent = re.search(r"(?i)(vol\w*|\biv)\W*(in )?(%|percent)", text)
    volatility = Heading("implied_vol", -1, "percent" if in_percent else None)
    meanings = [down, across, volatility, *(table.meanings[at] for at in others)]
    table = replace(table, header=header, meanings=meanings, frame=frame)
    table = with_wings(table, level) if are_labelled else table
    _check_volatilities(table, bool(level))
    notes.append(Routine("the matrix holds Black-Scholes volatilities"))
    return table


def _left_edge(table: Table, first_of_the_top: int) -> int:
    """The column that labels the rows. A heading says which, or else the labels do."""

    def doubt(at: int) -> tuple:
        meaning = table.meanings[at]
        if meaning and meaning.field in AXES:
            return 0, meaning.rank
        cells = table.column_at(at).distinct
        return 1, bool(meaning), not (any(map(_is_time, cells)) or are_delta_labels(cells))

    return min(range(max(first_of_the_top, 1)), key=doubt)


def _axes(
    table: Table, corner_cell: str, left: list[str], top: list[str], by_delta: bool
) -> tuple[Heading, Heading]:
    """Tenors, dates and deltas show themselves. Otherwise the corner names the rows first."""
    named = [interpret(part) for part in re.split(r"[\\/]", corner_cell)]
    corner = [meaning for meaning in named if meaning and meaning.field in AXES]
    deltas = [are_delta_labels(labels) for labels in (left, top)]
    timed = deltas[::-1] if any(deltas) else [any(map(_is_time, x)) for x in (left, top)]
    if all(timed):
        raise table.error(
            "both edges of this matrix hold tenors or deltas; one must hold strikes, or deltas "
            "written as 25DP and 25DC, or else pass delta='forward' for those of calls"
        )
    if not any(timed) and not corner:
        raise table.error("name the first column 'maturity' or 'strike', to say what it holds")
    times_go_down = timed[0] if any(timed) else corner[0].field == "maturity"
    time = next((m for m in corner if m.field == "maturity"), Heading("maturity", 0))
    time = time._replace(rank=-1, side=None)
    level = Heading(_level_field(table, corner, top if times_go_down else left, by_delta), -1)
    return (time, level) if times_go_down else (level, time)


def _level_field(table: Table, corner: list[Heading], labels: list[str], by_delta: bool) -> str:
    """A "level" is a bare number, which the spot will show to be a strike or its moneyness."""
    title = " ".join(row.text for row in table.remarks).lower()
    named = {meaning.field: meaning for meaning in corner}
    says_delta = re.search(r"\bdeltas?\b", title) and "strike" not in named
    is_delta = by_delta or "delta" in named or are_delta_labels(labels)
    if is_delta or (says_delta and may_be_deltas(labels)):
        return "delta"
    is_relative = any(label.endswith("%") or label.lower() == "atm" for label in labels)
    if is_relative or "moneyness" in title or "moneyness" in named:
        return "moneyness"
    if "strike" in named:
        return "moneyness" if named["strike"].unit == "percent" else "strike"
    return "level" if labels[0][:1].isdigit() else "strike"


def _is_like(table: Table, at: int, places: list[int]) -> bool:
    nearest = min(places, key=lambda place: abs(place - at))
    own, other = (table.column_at(place).rough for place in (at, nearest))
    return bool(((0.7 * other < own) & (own < 1.4 * other)).all())


def _is_time(label: str) -> bool:
    prefixed = AXIS_LABEL.fullmatch(label)
    return is_maturity_label(label) or bool(prefixed and (prefixed[1] or "k")[0] in "tTmM")


def _bare(label: str, by_delta: bool) -> str:
    bare = found[2] if (found := AXIS_LABEL.fullmatch(label)) else label
    return "100%" if bare.lower() == "atm" and not by_delta else bare


def _check_volatilities(table: Table, times_go_down: bool) -> None:
    values = pd.Series(table.column_at(2).rough)
    smiles = values.where(values > 0).groupby(table.frame[int(not times_go_down)].array)
    if (smiles.max() > _WIDEST_SMILE * smiles.min()).mean() > 1 / 3:
        raise table.error(
            "this matrix varies too much with the strike to hold volatilities; "
            "give prices one in each row, with their kind"
        )
