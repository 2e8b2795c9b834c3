"""Poisson and gamma quantiles: loop-free, and the same cost at every parameter."""

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.sampling.logarithm import exponentials, log1p_ratio
from hestonjax.sampling.surface import Surface, Tables, score
from hestonjax.sampling.uniforms import as_probability
from hestonjax.sampling.variate import Variate
from hestonjax.support.elementary import is_double
from hestonjax.support.fusion import materialize

# By precision: (float32, float64).
POISSON = (Surface("poisson_32"), Surface("poisson_64"))
GAMMA = (Surface("gamma_32"), Surface("gamma_64"))
POISSON_GAMMA = (Surface("poisson_gamma_32"), Surface("poisson_gamma_64"))


@jax.jit
def poisson_quantile(mean: Array, uniform: Array, tables: Tables | None = None) -> Variate:
    return count_near(mean, jnp.where(mean > 0, poisson_offset(mean, uniform, tables), 0))


def poisson_offset(mean: Array, uniform: Array, tables: Tables | None = None) -> Array:
    """a - mean, where Prob(Gamma(a) > mean) = u. The Poisson quantile is the whole part of a."""
    surface = POISSON[is_double(mean)]
    s = surface.coordinate(mean)
    return surface.evaluate(s, score(uniform), tables=tables) / s


def count_near(mean: Array, offset: Array) -> Variate:
    """floor(mean + offset), at least 0, without rounding the offset away at a huge mean."""
    whole = jnp.floor(mean)
    fraction = mean - whole
    steps = jnp.maximum(jnp.floor(fraction + offset), -whole)
    return Variate(whole + steps, steps - fraction)


@jax.jit
def gamma_quantile(shape: Array, uniform: Array, tables: Tables | None = None) -> Variate:
    scale, log_ratio = gamma_in_logs(shape, uniform, tables)
    ratio, excess = exponentials(log_ratio)
    return Variate(scale * ratio, jnp.where(shape < 1, scale * ratio - shape, shape * excess))


def gamma_in_logs(
    shape: Array, uniform: Array, tables: Tables | None = None
) -> tuple[Array, Array]:
    """A scale, which is the shape within the table, and the log of the quantile over it."""
    surface = GAMMA[is_double(shape)]
    s = surface.coordinate(shape)
    tabulated = surface.evaluate(s, score(uniform), tables=tables)
    log_ratio = materialize(s * tabulated - minus_log_u(uniform) / shape)
    return jnp.maximum(shape, surface.smallest_size), log_ratio


def poisson_gamma_quantile(mean: Array, uniform: Array, tables: Tables | None = None) -> Variate:
    """Of Gamma(eta), where eta is Poisson with this mean. It is 0 up to u = exp(-mean)."""
    room = mean - minus_log_u(uniform)
    alive = room > 0
    safe = jnp.where(alive, mean, 1)
    chance = -exponentials(-safe)[1]
    # The uniform given that eta is above 0, from its nearer tail.
    above = as_probability(-uniform) / chance
    below = as_probability(uniform) * -exponentials(-jnp.where(alive, room, 1))[1] / chance
    given = jnp.where(below < above, -jnp.maximum(below, 2.0**-53), jnp.minimum(above, 0.5))
    surface = POISSON_GAMMA[is_double(mean)]
    s = surface.coordinate(safe)
    ratio, excess = exponentials(s * surface.evaluate(s, score(materialize(given)), tables=tables))
    deviation = safe / chance * (excess + jnp.exp(-safe))
    return Variate(jnp.where(alive, safe / chance * ratio, 0), jnp.where(alive, deviation, -mean))


def minus_log_u(uniform: Array) -> Array:
    tail = jnp.abs(uniform)
    upper = uniform > 0
    return log1p_ratio(jnp.where(upper, tail, 1 - tail), jnp.where(upper, 1 - tail, tail))


def matched_gamma(mean: Array, scale: Array, uniform: Array) -> Variate:
    """The gamma variable with this mean, and with variance mean * scale."""
    value, deviation = gamma_quantile(mean / scale, uniform)
    return Variate(scale * value, scale * deviation)
