"""The mean of the integral of sqrt(v) over a step, given the integral of v and both its ends.

With m the mean of v over the step, that is dt sqrt(m / (1 + s)), where s is the squared spread of
sqrt(v) about its own mean. While the variance's noise is small, sqrt(v) is a Brownian bridge, and s
has a part from its two ends and a part from that noise. Each is then multiplied by a quadratic in
five bounded numbers. ``python -m benchmarks.root_integral fit`` gives the coefficients.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.autodiff.tangents import with_derivative
from hestonjax.dynamics.move import Move
from hestonjax.support.elementary import safe_sqrt
from hestonjax.support.fusion import materialize

_OF_THE_ENDS = (
    *(7.618, 1.15, -3.746, -0.164, -23.842, 7.064, -19.146, -10.455, 6.798, 7.51),
    *(-1.006, 3.408, -1.911, 23.471, -0.485, 3.11, 17.359, 0.376, -14.92, 3.734),
)
_OF_THE_NOISE = (
    *(2.614, 0.669, 1.429, -0.677, -10.293, 5.483, -5.87, -1.183, 1.198, -1.973),
    *(-1.014, -0.075, 4.297, 4.4, -0.924, 3.14, -1.688, -1.385, -9.005, 7.028),
)
_LEAST_VARIANCE = 1e-10


def root_share(move: Move, start: Array) -> Array:
    """The integral of sqrt(v), as a share of sqrt(I dt). The variance begins at ``start``."""
    step = move.by_asset(move.terms.step)
    mean = move.integral / jnp.where(step.dt > 0, step.dt, 1) + _LEAST_VARIANCE
    ends = (jnp.where(x > 0, x, 0) for x in (start, move.variance))
    amounts = jnp.broadcast_arrays(*ends, step.sigma**2 * step.dt, step.inflow * step.dt)
    scale = 1 / mean
    return _share(*(x * scale for x in amounts))


def terms_of_the_spread(start: Any, end: Any, noise: Any, inflow: Any) -> tuple[Any, Any, list]:
    """Its two parts, and the terms of their quadratics. All the arguments are shares of m."""
    floor = 0.05 * noise / (1 + noise)  # It keeps the slopes finite at a variance of 0.
    first, last = safe_sqrt(start + floor), safe_sqrt(end + floor)
    middle = (first + last) / 2
    of_ends = (first - last) ** 2 / 12 + (1 + floor / 2 - middle) ** 2 / 5
    of_noise = noise / 60 / jnp.sqrt(1 + noise / 60 + (inflow / 7.5) ** 2)
    bounded = [noise / (noise + 12), inflow / (inflow + 4), (middle - 1) / (middle + 1)]
    bounded += [of_ends / (of_ends + of_noise + 0.01), of_noise / (1 + of_noise)]
    pairs = itertools.combinations_with_replacement(bounded, 2)
    return of_ends, of_noise, [*bounded, *(x * y for x, y in pairs)]


def _fitted_share(*shares: Array) -> Array:
    *parts, terms = terms_of_the_spread(*shares)
    spread: Any = sum(
        part * sum((c * x for c, x in zip(own, terms, strict=True)), 1)
        for part, own in zip(parts, (_OF_THE_ENDS, _OF_THE_NOISE), strict=True)
    )
    whole = 1 + jnp.where(spread > 0, spread, 0)
    return materialize(jnp.sqrt(whole) / whole)


def _tangent(_: Array, shares: tuple, changes: tuple) -> Array:
    """The four slopes are stored, and serve every direction."""
    value, pull = jax.vjp(_fitted_share, *shares)
    first, *others = map(jnp.multiply, materialize(pull(jnp.ones_like(value))), changes)
    return sum(others, first)


_share = with_derivative(_tangent)(_fitted_share)
