"""The component for Bates's jumps. Given their number, the log return is still Gaussian."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.component import Component, Property
from hestonjax.dynamics.leg import JumpNoise
from hestonjax.dynamics.move import Increment
from hestonjax.models.bates import Jumps
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.quantiles import gamma_quantile, poisson_quantile
from hestonjax.sampling.surface import Tables
from hestonjax.sampling.uniforms import JUMP_SLOTS, Stream, as_probability
from hestonjax.support.elementary import safe_ratio, safe_sqrt

# Up to this mean, more jumps than these are less likely than the smallest uniform.
_SMALL_MEAN, _MOST_COUNTED = 1.0, 18


class PoissonJumps(Component):
    field = "intensity"

    def applied(self, increment: Increment, move: Any, path: Any) -> Increment:
        """A basket's assets jump apart, so their jumps are no part of the noise that they share."""
        if Property.ONE_ASSET in path.dynamics.properties:
            return _in_the_noise(increment, move, path.dynamics.properties)
        sizes, weights = move.for_each_asset(log_jumps, move.terms.jumps)
        return increment._replace(drift=increment.drift + sizes, log_weight=weights.sum(axis=0))


def _in_the_noise(increment: Increment, move: Any, has: Property) -> Increment:
    """The increment with the step's jumps, whose sizes share the spot's normal."""
    jumps, stream = move.terms.jumps, move.stream
    count, log_weight = _weighted_count(jumps, stream)
    variance = increment.noise_variance + count * jumps.std**2
    # Their mean is Gaussian, and the squares about it are chi-squared (Cochran 1934). The mean
    # takes the spot's normal, unless something may read the spot together with the squares.
    score = move.normal
    if Property.IGNORES_SPOT | Property.NO_CASH not in has:
        share = safe_ratio(count * jumps.std**2, variance)
        own = normal_quantile(Stream(stream.key, stream.paths, stream.step).for_jumps(JUMP_SLOTS))
        score = safe_sqrt(share) * score + safe_sqrt(1 - share) * own
    shape = jnp.maximum(count - 1, 1) / 2
    about_mean = 2 * gamma_quantile(shape, stream.for_jumps(1), stream.tables).value
    of_mean, at_a_fixed_score = (
        (jnp.sqrt(count) * jumps.mean + jumps.std * x) ** 2 * (count > 0)
        for x in (score, lax.stop_gradient(score))
    )
    jump_noise = JumpNoise(*[jnp.zeros_like(count)] * 3)
    if Property.NO_CASH not in has:
        noise = jnp.sqrt(count) * jumps.std * lax.stop_gradient(score)
        jump_noise = JumpNoise(noise, count * jumps.std**2, at_a_fixed_score - of_mean)
    return increment._replace(
        drift=increment.drift + (count * jumps.mean - jumps.compensator),
        noise_variance=variance,
        jump_squares=of_mean + jumps.std**2 * about_mean * (count > 1),
        log_weight=log_weight,
        jump_noise=jump_noise,
    )


def log_jumps(stream: Stream, jumps: Jumps) -> tuple[Array, Array]:
    """The compensated sum of a step's jumps, with a normal of its own, and their log weight."""
    count, log_weight = _weighted_count(jumps, stream)
    noise = jnp.sqrt(count) * jumps.std * normal_quantile(stream.for_jumps(1))
    return count * jumps.mean + noise - jumps.compensator, log_weight


def _weighted_count(jumps: Jumps, stream: Stream) -> tuple[Array, Array]:
    expected = lax.stop_gradient(jumps.number)
    count = _count(expected, stream.for_jumps(0), stream.tables)
    ratio = jnp.where(expected > 0, safe_ratio(jumps.number, expected), 1)
    return count, count * jnp.log(ratio) - (jumps.number - expected)


def _count(mean: Array, uniform: Array, tables: Tables | None) -> Array:
    """The Poisson quantile. With few jumps, comparisons are several times sooner than its table."""

    def by_comparing() -> Array:
        counts = jnp.arange(1, _MOST_COUNTED + 1, dtype=mean.dtype)
        chances = jnp.exp(-mean) * jnp.cumprod(mean / counts)
        at_least, above = jnp.cumsum(chances[::-1])[::-1], as_probability(-uniform)
        passed = ((above < at_least[n]).astype(mean.dtype) for n in range(_MOST_COUNTED))
        return sum(passed, jnp.zeros_like(uniform))

    def from_the_table() -> Array:
        return poisson_quantile(jnp.broadcast_to(mean, uniform.shape), uniform, tables).value

    return lax.cond(mean <= _SMALL_MEAN, by_comparing, from_the_table)
