"""Maximises a smooth function in a box, given its gradient, where every evaluation is costly.

It is Newton's method with damping. The curvature comes from differences of the gradient now and
then, and from BFGS updates in between. SciPy's L-BFGS-B starts with none, and the parameters'
errors differ by up to five orders of magnitude.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

from hestonjax.support import progress

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Gives the value and the gradient. The value is NaN where it is not defined."""

_MOST_STEPS, _STEPS_A_CURVATURE = 120, 16
# What the next step may still promise, in log likelihood. A standard error is worth 0.5.
_TOLERANCE, _LOOSE_TOLERANCE = 1e-3, 0.02
_LONGEST_STEP = 1.0


class Ending(Enum):
    CONVERGED = "converged"
    OUT_OF_STEPS = (
        f"the search was still climbing after {_MOST_STEPS} steps: hold a parameter fixed, or "
        "narrow the bounds"
    )
    UNDEFINED = (
        "the likelihood was still rising where its grid can no longer resolve the model: narrow "
        "the bounds, above all those of rho"
    )
    STALLED = "the search stalled on a slope: hold a parameter fixed, or check the prices"


class Peak(NamedTuple):
    """``curvature`` is minus the Hessian."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    ending: Ending


def maximize(
    objective: Objective,
    point: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    scales: np.ndarray,
) -> Peak:
    """A move of 1 should be a large one. ``scales`` are first guesses at the standard errors."""
    value, gradient = objective(point)
    exact = curvature = _curvature(objective, point, gradient, scales, False)
    radius, age, ending, first_promise = _LONGEST_STEP, 1, Ending.OUT_OF_STEPS, 0.0
    is_defined = True
    for _ in range(_MOST_STEPS):
        is_free = np.where(gradient > 0, point < upper, point > lower)
        step, promise = _step(curvature, gradient, is_free, radius)
        first_promise = first_promise or promise
        progress.report(_share_done(first_promise, promise))
        is_stuck = radius < 1e-3
        if promise < _TOLERANCE or is_stuck or age >= _STEPS_A_CURVATURE:
            if age:
                scales = np.minimum(np.diag(_positive(curvature)) ** -0.5, 0.3)
                exact = curvature = _curvature(objective, point, gradient, scales, True)
                promise = _step(curvature, gradient, is_free, radius)[1]
            if promise < (_LOOSE_TOLERANCE if is_stuck else 3 * _TOLERANCE):
                ending = Ending.CONVERGED
                break
            if is_stuck and not age:
                ending = Ending.STALLED if is_defined else Ending.UNDEFINED
                break
            radius, age = _LONGEST_STEP / 4 if is_stuck else radius, 0
            step = _step(curvature, gradient, is_free, radius)[0]
        trial = np.clip(point + step, lower, upper)
        found, slope = objective(trial)
        step, is_defined = trial - point, bool(np.isfinite(found))
        if not found > value:
            # A step that was already short and fails shows that little is left to gain.
            radius = np.abs(step).max() / 4 if promise > _LOOSE_TOLERANCE else 0
            continue
        curvature = _updated(_positive(curvature), step, gradient - slope)
        point, value, gradient, age = trial, found, slope, age + 1
        radius = min(2 * radius, _LONGEST_STEP)
    progress.report(1.0)
    return Peak(point, value, gradient, exact, ending)


def _share_done(first_promise: float, promise: float) -> float:
    whole = np.log(max(first_promise, 2 * _TOLERANCE) / _TOLERANCE)
    return float(np.clip(1 - np.log(max(promise, _TOLERANCE) / _TOLERANCE) / whole, 0, 0.99))


def _curvature(
    objective: Objective, point: np.ndarray, gradient: np.ndarray, scales: np.ndarray, central: bool
) -> np.ndarray:
    """One-sided differences cost half as much, but can lose a long ridge in their error.

    The objective may be asked a little outside the box.
    """
    rows = []
    for size, move in zip(scales / 3, np.diag(scales / 3), strict=True):
        sides = [(gradient - objective(point + move)[1]) / size]
        if central or np.isnan(sides[0]).any():
            sides.append((objective(point - move)[1] - gradient) / size)
        rows.append(np.mean([x for x in sides if not np.isnan(x).any()] or [0 * move], axis=0))
    return (np.array(rows) + np.transpose(rows)) / 2


def _positive(curvature: np.ndarray) -> np.ndarray:
    """With the sizes of its eigenvalues, once its diagonal is scaled to 1."""
    scales = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-3))
    values, vectors = np.linalg.eigh(curvature / np.outer(scales, scales))
    return (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T * np.outer(scales, scales)


def _step(
    curvature: np.ndarray, gradient: np.ndarray, is_free: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The step, damped until no coordinate moves beyond ``radius``, and a long one's promise."""
    matrix, slope = _positive(curvature[np.ix_(is_free, is_free)]), gradient[is_free]

    def within(limit: float) -> np.ndarray:
        damping = 0.0
        while (
            np.abs(found := np.linalg.solve(matrix + damping * np.eye(len(slope)), slope)).max(
                initial=0
            )
            > limit
        ):
            damping = max(1.5 * damping, 1e-4)
        return found

    step, longest = np.zeros_like(gradient), within(_LONGEST_STEP)
    step[is_free] = within(max(radius, 1e-6))
    return step, float(longest @ (slope - matrix @ longest / 2))


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """By BFGS, with Powell's (1978) damping to keep it positive."""
    pushed = curvature @ step
    expected, found = step @ pushed, step @ change
    share = 1.0 if found >= 0.2 * expected else 0.8 * expected / (expected - found)
    change = share * change + (1 - share) * pushed
    return (
        curvature + np.outer(change, change) / (step @ change) - np.outer(pushed, pushed) / expected
    )
