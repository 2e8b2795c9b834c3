"""A Gaussian leg against barriers: the chances of its three outcomes, and draws given each."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.component import Property
from hestonjax.estimators.gaussian import Lognormal, standardize
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.sampling.normal import normal_cdf, normal_quantile
from hestonjax.sampling.uniforms import as_probability
from hestonjax.support.elementary import safe_sqrt
from hestonjax.support.fusion import materialize

_SMALLEST_TAIL = 2.0**-53


class Masses(NamedTuple):
    below: Array
    inside: Array
    above: Array


def masses(low: Array | float, high: Array, law: Lognormal) -> Masses:
    """The three chances, each from the nearer tail. Touching a barrier counts as outside."""
    start = standardize(low - law.mean, law.variance)
    end = standardize(high - law.mean, law.variance, tie=-1.0)
    start_tail = normal_cdf(jnp.where(start < 0, start, -start))
    end_tail = normal_cdf(jnp.where(end < 0, end, -end))
    below = jnp.where(start < 0, start_tail, 1 - start_tail)
    above = jnp.where(end < 0, 1 - end_tail, end_tail)
    inside = jnp.where(
        start < 0, jnp.where(end < 0, end_tail, 1 - end_tail) - below, start_tail - above
    )
    return materialize(Masses(below, jnp.where(low < high, inside, 0), above))


def smoothness_of_survivors(has: Property) -> Smoothness:
    """A basket's level has kinks. So has a steered path that a dividend at its date absorbs."""
    is_smooth = Property.ONE_ASSET | Property.NO_CASH in has
    return Smoothness.SMOOTHED_JUMP if is_smooth else Smoothness.DIFFERENCED_JUMP


def scale_near(levels: Array, market: Any) -> Array:
    """Near a log level that is watched at dates, a price bends on the scale of the first leg."""
    nearest = jnp.maximum(market.first_deviation(), jnp.abs(levels).min())
    return jnp.minimum(market.deviations()[-1], 2 * nearest)


def by_share(law: Lognormal) -> Lognormal:
    """The law with the spot as numeraire."""
    return Lognormal(law.mean + law.variance, law.variance)


def noise_inside(law: Lognormal, chances: Masses, uniform: Array) -> Array:
    """The log return less its mean, given that it ends where ``chances`` calls inside."""
    lower_tail = chances.below + as_probability(uniform) * chances.inside
    upper_tail = chances.above + as_probability(-uniform) * chances.inside
    is_lower = lower_tail < upper_tail
    tail = jnp.maximum(jnp.where(is_lower, lower_tail, upper_tail), _SMALLEST_TAIL)
    z = normal_quantile(materialize(jnp.where(is_lower, -tail, tail)))
    return safe_sqrt(law.variance) * z
