"""A Gaussian leg against barriers: the chances of its three outcomes, and draws given each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.estimators.gaussian import Lognormal, standardize
from hestonjax.estimators.market import Market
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
    """Each from the nearer tail. Touching a barrier counts as outside."""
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


def smoothness_of_survivors(meets_dividends: bool) -> Smoothness:
    """A steered path may be absorbed by a dividend at its date, which is a kink."""
    return Smoothness.DIFFERENCED_JUMP if meets_dividends else Smoothness.SMOOTHED_JUMP


def scale_near(levels: Array, market: Market) -> Array:
    """Near a log level that is watched at dates, a price bends on the scale of the first leg."""
    nearest = jnp.maximum(market.first_deviation(), jnp.abs(levels).min())
    return jnp.minimum(market.deviations()[-1], 2 * nearest)


def by_share(law: Lognormal) -> Lognormal:
    """The law with the spot as numeraire."""
    return Lognormal(law.mean + law.variance, law.variance)


def draw_inside(law: Lognormal, chances: Masses, uniform: Array) -> Array:
    """The log return, given that it falls in the part that ``chances`` calls inside."""
    lower_tail = chances.below + as_probability(uniform) * chances.inside
    upper_tail = chances.above + as_probability(-uniform) * chances.inside
    is_lower = lower_tail < upper_tail
    tail = jnp.maximum(jnp.where(is_lower, lower_tail, upper_tail), _SMALLEST_TAIL)
    z = normal_quantile(materialize(jnp.where(is_lower, -tail, tail)))
    return law.mean + safe_sqrt(law.variance) * z
