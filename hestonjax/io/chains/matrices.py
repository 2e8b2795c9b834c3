"""A matrix of volatilities, with maturities along one edge and strikes along the other."""

import re
from dataclasses import replace

from hestonjax.io.cells.grid import Row
from hestonjax.io.cells.number_cells import rough_number
from hestonjax.io.chains.column_names import Heading, interpret
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.table_header import AXIS_LABEL, axis_places, is_maturity_label
from hestonjax.io.chains.table_text import check_alignment

_AXES = ("maturity", "strike", "moneyness")
_WIDEST_SMILE = 8.0


def is_matrix(table: Table) -> bool:
    fields = {meaning.field for meaning in table.meanings[1:] if meaning}
    quoted = fields & {"implied_vol", "price", "bid", "bid_vol"}
    return len(axis_places(table.header.cells)) >= 2 and not quoted


def melted(table: Table) -> Table:
    """A row for each cell. Other columns, such as a forward for each maturity, stay."""
    if any(any(row.cells[len(table.meanings) :]) for row in table.rows):
        check_alignment(table)
    places = axis_places(table.header.cells)
    top = [table.header.cells[at] for at in places]
    left = table.column_at(0).cells
    down, across = _axes(table, left, top)
    others = [at for at in range(1, len(table.meanings)) if at not in places]
    for at in others:
        # A mistyped strike would otherwise pass for an extra column.
        if not table.meanings[at] and at >= places[0] - 1 and _is_like(table, at, places):
            raise table.error(f"the heading {table.header.cells[at]!r} is no strike or maturity")
    rows = []
    for row, label in zip(table.rows, left, strict=True):
        cells = row.cells + [""] * (len(table.meanings) - len(row.cells))
        for at, heading in zip(places, top, strict=True):
            terms = [_bare(label), _bare(heading), cells[at], *(cells[other] for other in others)]
            rows.append(Row(row.line, terms))
    headings = [down.field, across.field, "the matrix", *(table.header.cells[at] for at in others)]
    text = " ".join(cell for row in (*table.remarks, table.header) for cell in row.cells)
    in_percent = re.search(r"(?i)(vol\w*|\biv)\W*(in )?(%|percent)", text)
    volatility = Heading("implied_vol", -1, "percent" if in_percent else None)
    meanings = [down, across, volatility, *(table.meanings[at] for at in others)]
    table = replace(table, header=Row(table.header.line, headings), meanings=meanings, rows=rows)
    _check_volatilities(table, down.field == "maturity")
    return table


def _axes(table: Table, left: list[str], top: list[str]) -> tuple[Heading, Heading]:
    """Tenors and dates show themselves. Otherwise the corner names the rows, then the columns."""
    named = [interpret(part) for part in re.split(r"[\\/]", table.header.cells[0])]
    corner = [meaning for meaning in named if meaning and meaning.field in _AXES]
    timed = [any(map(_is_time, labels)) for labels in (left, top)]
    if all(timed):
        raise table.error("both edges of this matrix hold tenors or deltas; one must hold strikes")
    if not any(timed) and not corner:
        raise table.error("name the first column 'maturity' or 'strike', to say what it holds")
    times_go_down = timed[0] if any(timed) else corner[0].field == "maturity"
    time = next((m for m in corner if m.field == "maturity"), Heading("maturity", 0))
    levels = top if times_go_down else left
    title = " ".join(cell for row in table.remarks for cell in row.cells).lower()
    relative = any(label.endswith("%") or label.lower() == "atm" for label in levels)
    relative |= "moneyness" in title or any(m.field == "moneyness" for m in corner)
    relative |= any(m.field == "strike" and m.unit == "percent" for m in corner)
    labelled = any(m.field == "strike" for m in corner) or not levels[0][:1].isdigit()
    level = Heading("moneyness", -1) if relative else Heading("strike" if labelled else "level", -1)
    time = time._replace(rank=-1, side=None)
    return (time, level) if times_go_down else (level, time)


def _is_like(table: Table, at: int, places: list[int]) -> bool:
    nearest = min(places, key=lambda place: abs(place - at))
    own, other = (map(rough_number, table.column_at(place).cells) for place in (at, nearest))
    return all(0.7 * y < x < 1.4 * y for x, y in zip(own, other, strict=True))


def _is_time(label: str) -> bool:
    prefixed = AXIS_LABEL.fullmatch(label)
    return is_maturity_label(label) or bool(prefixed and (prefixed[1] or "k")[0] in "tTmM")


def _bare(label: str) -> str:
    found = AXIS_LABEL.fullmatch(label)
    return label if not found else "100%" if found[2].lower() == "atm" else found[2]


def _check_volatilities(table: Table, times_go_down: bool) -> None:
    smiles: dict[str, list[float]] = {}
    for row in table.rows:
        if (value := rough_number(row.cells[2])) > 0:
            smiles.setdefault(row.cells[not times_go_down], []).append(value)
    wide = sum(max(smile) > _WIDEST_SMILE * min(smile) for smile in smiles.values())
    if 3 * wide > len(smiles):
        raise table.error(
            "this matrix varies too much with the strike to hold volatilities; "
            "give prices one in each row, with their kind"
        )
