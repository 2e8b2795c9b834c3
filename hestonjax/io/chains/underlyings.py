"""A fit takes the quotes of one underlying, and a file may hold several."""

import itertools
import re

import numpy as np
import pandas as pd

from hestonjax.calibration.chain import Chain
from hestonjax.io.cells.column import Column, shown
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.vendors import INDEX_OF_ROOT

_FEWEST_QUOTES = 3
# No one chain has such a gap between two neighbouring strikes of all its expiries.
_GAP = 2.0


def of_one_underlying(table: Table) -> Table:
    """Roots such as SPX and SPXW are one. A root with a digit added, such as AAPL1, is a contract
    that a merger or a split has changed, and is left out."""
    for at in (*table.places("root"), *table.places("ticker")):
        column = table.column_at(at)
        # A column with a new value in each row is an identifier.
        if at in table.places("ticker") and 3 * column.cells.nunique() > len(column.cells) + 2:
            continue
        names = {cell: _underlying(cell) for cell in column.distinct}
        known = set(names.values())
        changed = {
            x for x in names if re.fullmatch(r".*[A-Z]\d", x) and _underlying(x[:-1]) in known
        }
        first, *others = [cell for cell in names if cell not in changed] or [""]
        for other in (other for other in others if names[other] != names[first]):
            raise _another(column, first, other)
        table = table.keeping(~column.each(changed.__contains__), "an adjusted contract")
    return table


def _underlying(root: str) -> str:
    root = root.upper().lstrip("^$._")
    return INDEX_OF_ROOT.get(root, root)


def check_unnamed(table: Table, chain: Chain, notes: list[str]) -> None:
    """A column that is not understood may still part the quotes into surfaces of their own."""
    strikes = np.unique(chain.strike)
    has_a_gap = bool((strikes[1:] > _GAP * strikes[:-1]).any())
    level = chain.strike if chain.delta is None else chain.delta
    quotes = pd.DataFrame({"maturity": chain.maturity, "level": level, "kind": chain.is_call})
    repeats = quotes.duplicated().mean()
    if not has_a_gap and repeats < 0.25:
        return
    for column in (table.column_at(at) for at, x in enumerate(table.meanings) if x is None):
        groups, names = pd.factorize(column.cells)
        if len(names) < 2 or groups.min() < 0 or np.bincount(groups).min() < _FEWEST_QUOTES:
            continue
        spans = pd.Series(chain.strike).groupby(groups).agg(["min", "max"]).sort_values("min")
        labels = [column.label_at((groups == x).argmax()) for x in spans.index[:100]]
        for at, (first, other) in enumerate(itertools.pairwise(labels)):
            if spans["min"].iloc[at + 1] > _GAP * spans["max"].iloc[at]:
                raise _another(column, first, other)
        if repeats and not quotes.assign(group=groups).duplicated().any():
            notes.append(
                f"the same options are quoted under {shown(labels[0])} and {shown(labels[1])} in "
                f"column {shown(column.heading)}, and all are fitted together; split the file if "
                "those are different underlyings"
            )
            return


def _another(column: Column, first: str, other: str) -> ValueError:
    at = column.each(other.__eq__).argmax()
    return column.error(at, f"is another underlying than {shown(first)}; split the file")
