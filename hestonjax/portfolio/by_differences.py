"""Gives a plain run derivatives for ``jax.grad``, from central differences on the same key.

It suits a mean that jumps on each path and whose rule is fitted again, as that of an exposure is.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.models.parameters import assets_of, values_of
from hestonjax.support.checks import is_known, peek_tree

_OF_THE_VARIANCE = {"v0", "kappa", "theta", "sigma", "intensity", "jump_std", "volatility"}
_CORRELATIONS = {"rho", "correlation", "variance_correlation"}
_TIMES = {"dates", "fixings", "maturity", "reset", "knock_in_dates", "payment_lag", "ends", "times"}
_SHARE, _OF_THE_HURST, _MOST_NUMBERS = 0.1, 0.02, 64
_SECOND = "exposure has only first derivatives: difference those at a fixed key"


def with_differences(
    function: Callable[[Any], Any], results: Any, inputs: Any, horizon: float
) -> Any:
    """The ``results``, with the derivatives of ``function`` in what moves of the ``inputs``.

    Those start with a model, whose deviation up to the ``horizon`` sizes each step.
    """
    named, structure = jax.tree.flatten_with_path(inputs)
    names = [{getattr(part, "name", "") for part in path} for path, _ in named]
    leaves, assets = [peek_tree(x) for _, x in named], assets_of(peek_tree(inputs[0]))
    moving = [at for at, (_, x) in enumerate(named) if not is_known(x)]
    for name in sorted(_TIMES.intersection(set().union(*(names[at] for at in moving)))):
        raise ValueError(f"exposure has no derivative in {name}, which is a time")
    if (count := sum(np.size(leaves[at]) for at in moving)) > _MOST_NUMBERS:
        raise ValueError(
            f"each number costs exposure two runs, so the limit is {_MOST_NUMBERS}, got {count}"
        )
    variance = min(float(x.v0 + np.mean(values_of(x.theta))) / 2 for x in assets)
    deviation = min(np.sqrt(variance * horizon), 1)
    groups = _shared(names, [path for path, _ in named], assets)

    def slope(at: int, place: tuple[int, ...]) -> Any:
        value = float(np.asarray(leaves[at])[place])
        step = _step(names[at], value, deviation, horizon)
        # Next to the highest hurst, both ends move down.
        up = min((0.5 - value) / step, 1) if "hurst" in names[at] else 1
        change, group = np.zeros(np.shape(leaves[at])), next((x for x in groups if at in x), [at])
        change[place] = step
        if change.ndim == 2 and names[at] & _CORRELATIONS:  # The matrix must stay one.
            change = (change + change.T) / 2 * (place[0] != place[1])

        def moved(sign: float) -> Any:
            own = [x + sign * change if n in group else x for n, x in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, own))

        ends = moved(up), moved(up - 2)
        return jax.tree.map(lambda x, y: (x - y) / (2 * step * len(group)), *ends)

    for at in moving:
        given = refuse_derivative(jnp.asarray(named[at][1]), _SECOND, order=2)
        moves = given - jax.lax.stop_gradient(given)
        for place in np.ndindex(moves.shape):
            changes = jax.tree.map(functools.partial(jnp.multiply, moves[place]), slope(at, place))
            results = jax.tree.map(jnp.add, results, changes)
    return results


def _shared(names: list[set[str]], paths: list, assets: tuple) -> list[list[int]]:
    """The leaves that a basket's assets must keep equal. Each has an equal share of the slope."""

    def is_paying(own: set[str], path: tuple) -> bool:
        return "rate" in own and ("quanto" in own or assets[path[2].idx].quanto is None)

    shared = [at for at, own in enumerate(names) if "assets" in own and "ends" not in own]
    parts = ({"short_rate", name} for name in ("reversion", "volatility"))
    paying = [at for at in shared if is_paying(names[at], paths[at])]
    return [paying, *([at for at in shared if own <= names[at]] for own in parts)]


def _step(names: set[str], value: float, deviation: float, horizon: float) -> float:
    if names & {"rate", "dividend"}:
        return _SHARE * deviation / horizon
    if "hurst" in names:
        return min(value / 2, _OF_THE_HURST)
    if "reversion" in names:
        return _SHARE / horizon
    if names & _CORRELATIONS:
        return _SHARE * (1 - abs(value)) / 2 or _SHARE
    if names & _OF_THE_VARIANCE:
        return _SHARE * value or _SHARE
    return _SHARE * deviation * (1 if "jump_mean" in names or not value else abs(value))
