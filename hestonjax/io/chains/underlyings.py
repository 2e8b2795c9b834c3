"""A fit takes the quotes of one underlying, and a file may hold several."""

import itertools

import numpy as np

from hestonjax.calibration.chain import Chain
from hestonjax.io.cells.grid import Column, shown
from hestonjax.io.chains.quote_table import Table

_FEWEST_QUOTES = 3
# No one chain has such a gap between two neighbouring strikes of all its expiries.
_GAP = 2.0


def check_tickers(table: Table) -> None:
    """Roots such as SPX and SPXW are one underlying."""
    for column in table.columns("ticker", rivals=True):
        first, *others = sorted(column.filled().distinct(), key=len) or [""]
        # A column with a new value in each row is an identifier.
        if 3 * len(others) < len(column.cells):
            for other in (other for other in others if not other.startswith(first)):
                raise _another(column, first, other)


def check_unnamed(table: Table, chain: Chain, notes: list[str]) -> None:
    """A column that is not understood may still part the quotes into surfaces of their own."""
    strikes = np.unique(chain.strike)
    has_a_gap = bool((strikes[1:] > _GAP * strikes[:-1]).any())
    level = chain.strike if chain.delta is None else chain.delta
    terms = np.stack([chain.maturity, level, 0 * level if chain.is_call is None else chain.is_call])
    contracts = np.unique(terms, axis=1, return_inverse=True)[1].ravel()
    distinct = contracts.max() + 1
    if not has_a_gap and distinct > 0.75 * len(contracts):
        return
    for column in (table.column_at(at) for at, x in enumerate(table.meanings) if x is None):
        names, groups, counts = np.unique(column.cells, return_inverse=True, return_counts=True)
        if len(names) < 2 or counts.min() < _FEWEST_QUOTES or not all(names):
            continue
        spans = sorted(
            (chain.strike[groups == n].min(), chain.strike[groups == n].max(), str(name))
            for n, name in enumerate(names[:100])
        )
        for (_, top, first), (bottom, _, other) in itertools.pairwise(spans):
            if bottom > _GAP * top:
                raise _another(column, first, other)
        if len(np.unique(contracts * len(names) + groups)) == len(contracts) > distinct:
            notes.append(
                f"the same options are quoted under {shown(str(names[0]))} and "
                f"{shown(str(names[1]))} in column {column.heading!r}, and all are fitted "
                "together; split the file if those are different underlyings"
            )
            return


def _another(column: Column, first: str, other: str) -> ValueError:
    return column.error(other, f"is another underlying than {shown(first)}; split the file")
