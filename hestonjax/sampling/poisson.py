"""The paper's Poisson sampler: a search at small means, and transformed rejection at large ones.

``jax.random.poisson`` works in float32 whatever the setting, and couples the lanes of a batch.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.sampling.logarithm import fast_log, log1p_ratio
from hestonjax.sampling.quantiles import count_near
from hestonjax.sampling.uniforms import Stream, as_probability
from hestonjax.sampling.variate import Variate
from hestonjax.sampling.worklist import run_until_done
from hestonjax.support.elementary import horner
from hestonjax.support.fusion import materialize

_SMALLEST_REJECTION_MEAN = 10
# Below that mean, a larger count has probability under 2^-53.
_LARGEST_SEARCHED_COUNT = 45
MOST_ATTEMPTS = 200
# Stirling's series is used at this much above the argument, where it is good to 1e-12.
_STIRLING_SHIFT = 9


@jax.jit
def poisson(stream: Stream, mean: Array) -> Variate:
    large = mean >= _SMALLEST_REJECTION_MEAN
    count = _search(jnp.where(large, 0, mean), stream.uniform(0))
    small = Variate(count + 0 * mean, count - mean)
    return lax.cond(jnp.any(large), lambda: _reject(stream, mean, large, small), lambda: small)


def _search(mean: Array, uniform: Array) -> Array:
    """Inversion on the upper tail, which stays accurate in float32 at tiny means."""
    upper = as_probability(-uniform)
    positive = -jnp.expm1(-mean)
    negligible = float(jnp.finfo(mean.dtype).eps) * 1e-3 * positive
    excess, mass, count = positive - upper, jnp.exp(-mean), jnp.zeros_like(mean)
    # Unrolled, this is one pass over the lanes. A loop would make one for each count.
    for k in range(1, _LARGEST_SEARCHED_COUNT + 1):
        mass *= mean * (1 / k)
        # Rounding can leave an excess that no further mass would use up.
        count = lax.select((excess > 0) & (mass > negligible), jnp.full_like(count, k), count)
        excess -= mass
    return materialize(count)


def _reject(stream: Stream, mean: Array, pending: Array, others: Variate) -> Variate:
    def attempt(lanes: Array, state: tuple[Variate, Array]) -> tuple[tuple[Variate, Array], Array]:
        tries = state[1]
        here = stream.select(lanes).at_step(tries)
        count, log_ratio = propose(mean[lanes], here.uniform(1))
        rejected = fast_log(as_probability(here.uniform(2))) > log_ratio
        return (count, tries + 1), rejected & (tries < MOST_ATTEMPTS)

    return run_until_done(attempt, (others, jnp.zeros(mean.shape, jnp.uint32)), pending)[0]


def propose(mean: Array, uniform: Array) -> tuple[Variate, Array]:
    """A count from the hat of PTRD (Hormann 1993), and the log of its acceptance probability.

    The algorithm's squeezes only save work in scalar code, so every lane takes the full test.
    """
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    inverse_alpha = 1.1239 + 1.1328 / (b - 3.4)
    tail = jnp.maximum(jnp.abs(uniform), 1e-6)  # Beyond this every proposal is rejected.
    offset = (2 * a / tail + b) * jnp.sign(uniform) * (0.5 - tail) + 0.445
    count = count_near(mean, offset)
    log_hat = fast_log(inverse_alpha / (b + a / (tail * tail)))
    log_ratio = log_mass(count.value + 1, count.deviation, mean) - log_hat
    return count, materialize(jnp.where(offset < -mean, -jnp.inf, log_ratio))


def log_mass(next_count: Array, deviation: Array, mean: Array) -> Array:
    """log(mean^k exp(-mean) / k!) for real k > -1, given k + 1 and k - mean.

    The textbook form cancels at large means. This one is Stirling's series plus the deviance,
    as in Loader (2000), taken at k + 9 and brought down to k by the recurrence.
    """
    shifted = next_count + (_STIRLING_SHIFT - 1)
    relative = (deviation + _STIRLING_SHIFT) / mean
    near = jnp.abs(relative) < 0.1
    series = horner([(-1) ** n / ((n + 1) * (n + 2)) for n in range(14)], relative)
    deviance = jnp.where(
        near,
        (deviation + _STIRLING_SHIFT) * relative * series,
        shifted * log1p_ratio(relative) - (deviation + _STIRLING_SHIFT),
    )
    stirling = horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680], 1 / shifted / shifted) / shifted
    inverse = 1 / shifted
    rising = math.prod(((next_count + j) * inverse for j in range(1, _STIRLING_SHIFT)), start=1)
    recurrence = fast_log(rising * next_count * inverse) + _STIRLING_SHIFT * log1p_ratio(relative)
    return recurrence - deviance - stirling - 0.5 * fast_log(2 * math.pi * shifted)
