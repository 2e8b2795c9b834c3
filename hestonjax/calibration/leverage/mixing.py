"""Lowers the mixing where the model's smile is too steep for any leverage to undo."""

from collections.abc import Callable

from hestonjax.calibration.leverage.row import MET, Fitted

_SHARES_TRIED = (0.7, 0.5, 0.35, 0.25, 0.15)
_GOOD_MISFIT, _OVER_LOCAL_VOLATILITY = 2.0, 1.5


def highest_that_fits(
    fit: Callable[[float], list[Fitted]], mixing: float
) -> tuple[float, list[Fitted]]:
    """The mixing, and its rows. A quote that local volatility misses too is itself at fault."""
    rows = fit(mixing)
    if mixing == 0 or all(row.converged and row.misfit <= _allowed(row) for row in rows):
        return mixing, rows
    local = fit(0.0)

    def is_as_good(rows: list[Fitted]) -> bool:
        return all(
            row.converged >= best.converged
            and row.misfit <= _allowed(row) + _OVER_LOCAL_VOLATILITY * best.misfit
            for row, best in zip(rows, local, strict=True)
        )

    if is_as_good(rows):
        return mixing, rows
    for share in _SHARES_TRIED:
        if is_as_good(rows := fit(share * mixing)):
            return share * mixing, rows
    return 0.0, local


def _allowed(row: Fitted) -> float:
    """A leverage on its bound is straining, and so has no benefit of the doubt."""
    return MET / 2 if row.is_on_a_bound else _GOOD_MISFIT
