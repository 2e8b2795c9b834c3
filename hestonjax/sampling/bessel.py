"""The Bessel distribution: mass proportional to (z / 2)^(2 k) / (k! Gamma(k + h))."""

import jax.numpy as jnp
from jax import Array

from hestonjax.sampling.logarithm import fast_log
from hestonjax.sampling.poisson import MOST_ATTEMPTS, log_mass
from hestonjax.sampling.quantiles import poisson_quantile
from hestonjax.sampling.uniforms import Stream, as_probability
from hestonjax.sampling.worklist import run_until_done

# A floor that keeps logs finite at h = 0 and at z = 0.
_SMALLEST = 1e-30


def bessel(stream: Stream, h: Array, z: Array) -> Array:
    """Draw at order h - 1, with no Bessel function.

    The mass is Poisson(k; m) Poisson(k + h - 1; m + h - 1), where m (m + h - 1) = z^2 / 4. Both
    factors peak at floor(m), so propose from the first and accept on the second.
    """
    order = h - 1
    larger = jnp.maximum((jnp.hypot(order, z) + jnp.abs(order)) / 2, _SMALLEST)
    smaller = z / 2 * (z / 2 / larger)
    first = jnp.where(order > 0, smaller, larger)
    second = jnp.maximum(jnp.where(order > 0, larger, smaller), _SMALLEST)
    h = jnp.maximum(h, _SMALLEST)
    mode = jnp.floor(first)
    # Rounding can put the mode one too high, which matters only next to 0.
    peak = jnp.maximum(log_mass(mode + h, mode - first, second), log_mass(h, -first, second))

    def attempt(lanes: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        tries = state[1]
        here = stream.select(lanes).at_step(tries)
        count = poisson_quantile(first[lanes], here.uniform(0))
        log_ratio = log_mass(count.value + h, count.deviation, second[lanes]) - peak[lanes]
        rejected = fast_log(as_probability(here.uniform(1))) > log_ratio
        return (count.value, tries + 1), rejected & (tries < MOST_ATTEMPTS)

    return run_until_done(attempt, (jnp.zeros_like(z), jnp.zeros(z.shape, jnp.uint32)), z > 0)[0]
