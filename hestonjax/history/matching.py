"""``matched_basket``: the basket whose returns have given correlations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from hestonjax.execution.compiling import is_immediate
from hestonjax.history.correlations import past_correlation
from hestonjax.history.record import DAILY, PriceHistory
from hestonjax.models.basket import Basket, Combine, checked_model_or_basket
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import values_of
from hestonjax.simulation.return_correlation import Measured, return_correlation
from hestonjax.support.annotations import Numbers, Time
from hestonjax.support.checks import POSITIVE, Checks
from hestonjax.support.placement import follows_arguments

TOLERANCE = 0.01
# The tolerance must hold what the search leaves, and so many standard errors.
_ERRORS, _WANTED_STDERR, _CLOSE = 3, 0.0015, 0.002
_FEWEST_PATHS, _MOST_PATHS = 2**12, 2**19
_MOST_ROUNDS = 12
_SLOPES = (0.05, 10)
_SMALLEST_EIGENVALUE = 2e-4

_Measure = Callable[[np.ndarray, int], Measured]
"""From the spots' correlation and a number of paths, to the returns' correlation."""


@follows_arguments
def matched_basket(
    key: Array,
    assets: Sequence[Heston],
    correlation: Any,
    *,
    variance_correlation: Any = None,
    interval: Time | None = None,
    horizon: Time = 1.0,
    weights: Numbers = 1.0,
    combine: Combine = "sum",
    steps_per_year: int = 16,
) -> Basket:
    """The ``Basket`` whose log returns have a given correlation, or that of past prices.

    Its own ``correlation`` is searched for by simulation, until that of every pair's returns is
    within 0.01 of its target. Returns leave cash dividends out, as adjusted closes do. It cannot be
    traced or differentiated.

    Args:
        key: A JAX key, such as ``jax.random.key(0)``. The same key gives the same result.
        assets: The models, as in ``Basket``.
        correlation: The target: a matrix, one number for every pair, or a list with a
            ``PriceHistory`` for each asset. Those are read on the dates that they share.
        variance_correlation: As in ``Basket``. By default each entry is the square of the spots',
            so that assets which move together grow volatile together.
        interval: The years that one return spans. By default it is a trading day, or the usual time
            between the histories' shared dates.
        horizon: The returns are pooled from today up to this time, in years.
        weights: As in ``Basket``.
        combine: As in ``Basket``.
        steps_per_year: As in ``Basket``.

    Returns:
        A ``Basket``.

    Raises:
        ValueError: If a target cannot be reached. It names the pair, and how near they can come.

    Examples:
        >>> stock = hj.Heston(spot=50.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
        >>> pair = hj.matched_basket(jax.random.key(0), [stock, stock], 0.6, horizon=0.25)
        >>> bool(pair.correlation[0, 1] > 0.6)
        True
    """
    given = key, assets, correlation, variance_correlation, interval, horizon, weights
    if not is_immediate(jax.tree.leaves(given)):
        raise ValueError(
            "matched_basket searches by many runs, and so cannot be under jit, vmap, grad or a "
            "mesh: call it outside, and pass its basket in"
        )
    basket = Basket(
        assets=assets,
        correlation=0.0,
        variance_correlation=0.0 if variance_correlation is None else variance_correlation,
        weights=weights,
        combine=combine,
        steps_per_year=steps_per_year,
    )
    _check_all_move(checked_model_or_basket(basket, Checks()).assets)
    target, usual_interval = _target(correlation, basket)
    span = _years("interval", usual_interval if interval is None else interval)
    end = _years("horizon", horizon)
    if span > end * (1 + 1e-6):
        raise ValueError(f"horizon must be at least the interval of {span:g} years, got {end:g}")

    def built(matrix: np.ndarray) -> Basket:
        of_variances = matrix**2 if variance_correlation is None else variance_correlation
        return replace(basket, correlation=matrix, variance_correlation=of_variances)

    return built(_search(lambda x, n: return_correlation(key, built(x), span, end, n), target))


def _check_all_move(assets: Sequence[Any]) -> None:
    for number, asset in enumerate(assets):
        has_inflow = values_of(asset.kappa).any() and values_of(asset.theta).any()
        if not (asset.v0 or has_inflow):
            raise ValueError(f"assets[{number}] has no variance, so it can have no correlation")


def _years(name: str, value: Any) -> float:
    return float(Checks().years(name, value, POSITIVE, ndim=0))


def _target(given: Any, basket: Basket) -> tuple[np.ndarray, float]:
    """The whole matrix, and the default interval."""
    count, interval = len(basket.assets), DAILY
    items = given if isinstance(given, list | tuple) else [given]
    if any(isinstance(x, PriceHistory) for x in items):
        if len(items) != count or not all(isinstance(x, PriceHistory) for x in items):
            raise ValueError(f"give one history of prices for each of {count} assets")
        given, interval = past_correlation(items)
    checked = checked_model_or_basket(replace(basket, correlation=given), Checks())
    return checked.correlation.astype(float), interval


def _search(measure: _Measure, target: np.ndarray) -> np.ndarray:
    """The secant method for all pairs at once, since each depends on its own entry alone.

    It runs on few paths first, and then on as many as their noise calls for.
    """
    matrix, slopes, n_paths = _nearest_valid(target), np.ones_like(target), _FEWEST_PATHS
    found = measure(matrix, n_paths)
    while True:
        for _ in range(_MOST_ROUNDS):
            wished = matrix + (target - found.value) / slopes
            moved = _nearest_valid(wished)
            change = moved - matrix
            if abs(target - found.value).max() <= _CLOSE or abs(change).max() < _CLOSE / 20:
                break
            before, matrix, found = found, moved, measure(moved, n_paths)
            # Every entry stirs the paths of all pairs a little, which would swamp a small change.
            is_clear = abs(change) > abs(change).max() / 10
            secants = (found.value - before.value) / np.where(is_clear, change, 1)
            slopes = np.where(is_clear, np.clip(secants, *_SLOPES), slopes)
        gaps, noise = abs(target - found.value), _ERRORS * found.stderr
        needed = n_paths * (found.stderr.max() / _WANTED_STDERR) ** 2
        if needed <= n_paths or n_paths == _MOST_PATHS or (gaps - noise > TOLERANCE).any():
            break
        n_paths = min(2 ** int(np.ceil(np.log2(needed))), _MOST_PATHS)
        found = measure(matrix, n_paths)
    if (gaps + noise <= TOLERANCE).all():
        return matrix
    raise ValueError(_why_not(measure, target, wished, found, n_paths))


def _nearest_valid(matrix: np.ndarray) -> np.ndarray:
    """A correlation matrix near this one."""
    unit = np.eye(len(matrix), dtype=bool)
    matrix = np.where(unit, 1, np.clip((matrix + matrix.T) / 2, -1, 1))
    values, vectors = np.linalg.eigh(matrix)
    if values[0] > -1e-15:
        return matrix
    matrix = vectors * np.maximum(values, _SMALLEST_EIGENVALUE) @ vectors.T
    scales = np.sqrt(np.diag(matrix))
    return np.where(unit, 1, (matrix + matrix.T) / 2 / np.outer(scales, scales))


def _why_not(
    measure: _Measure, target: np.ndarray, wished: np.ndarray, found: Measured, n_paths: int
) -> str:
    def largest(matrix: np.ndarray) -> tuple[tuple[int, int], str]:
        i, j = map(int, np.unravel_index(np.triu(matrix, 1).argmax(), matrix.shape))
        return (i, j), f"the returns of assets[{i}] and assets[{j}]"

    if found.stderr.max() > TOLERANCE / (_ERRORS + 1) and n_paths == _MOST_PATHS:
        at, pair = largest(found.stderr)
        return (
            f"{pair} have tails too heavy to match within {TOLERANCE}: on {n_paths} paths their "
            f"correlation still has a standard error of {found.stderr[at]:.2g}"
        )
    at, pair = largest(abs(wished))
    alone, side = np.eye(len(target)), np.sign(target[at])
    alone[at] = alone[at[::-1]] = side
    reach = measure(alone, n_paths).value[at]
    if side * (target[at] - reach) > 0:
        return (
            f"{pair} cannot have a correlation of {target[at]:.3f}: the "
            f"{'most' if side > 0 else 'least'} that they reach is {reach:.3f}. Unlike variances, "
            "jumps and a low variance_correlation each narrow the range"
        )
    at, pair = largest(abs(target - found.value))
    return (
        "these correlations cannot be reached together, as the spots would need a matrix that is "
        f"not positive semidefinite: in the nearest basket found, {pair} have "
        f"{found.value[at]:.3f} for a target of {target[at]:.3f}. Shrink the targets towards 0"
    )
