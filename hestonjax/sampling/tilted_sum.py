"""The paper's S^P under the tilt exp(-b^2 S / 2), by acceptance-rejection piece by piece.

S^P is infinitely divisible and the tilt factorises, so each tabulated piece of P is proposed by
direct inversion and accepted by itself. The cost grows like log L, where the paper's grows like L.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.sampling.sum_quantile import LARGEST_EXPONENT, SMALLEST_EXPONENT, sum_quantile
from hestonjax.sampling.uniforms import Stream, as_probability
from hestonjax.sampling.worklist import run_until_done

QUANTA_PER_UNIT = 10**-SMALLEST_EXPONENT
_LARGEST_COUNT = 2e9
_MOST_PROPOSALS = 2_000_000
_POWERS = 10 ** np.arange(10, dtype=np.int32)


def tilted_sum(stream: Stream, count: Array, in_quanta: Array, b: Array) -> Array:
    """Draw at P = ``count``, a whole number, or at P = count / QUANTA_PER_UNIT if ``in_quanta``.

    A count that does not fit 32 bits gives NaN.
    """
    largest = _largest_shape(b)
    # Integer arithmetic makes the pieces add up exactly, in either precision.
    fractional = in_quanta | (largest < 1)
    units = count * jnp.where(fractional & ~in_quanta, QUANTA_PER_UNIT, 1).astype(count.dtype)
    fits = units <= _LARGEST_COUNT
    remaining = jnp.where(fits, count, 0).astype(jnp.int32)
    remaining *= jnp.where(fractional & ~in_quanta, QUANTA_PER_UNIT, 1).astype(jnp.int32)
    cap = jnp.clip(largest * jnp.where(fractional, QUANTA_PER_UNIT, 1), 1, 9 * 10**LARGEST_EXPONENT)
    first_table = jnp.where(fractional, 0, -9 * SMALLEST_EXPONENT).astype(jnp.int32)

    def propose(lanes: Array, state: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
        total, remaining, tries = state
        here = stream.select(lanes).at_step(tries)
        piece, table = next_piece(remaining, cap.astype(jnp.int32))
        proposal = sum_quantile(first_table + table, here.uniform(0))
        accepted = accept(proposal, b, here.uniform(1))
        total += jnp.where(accepted, proposal, 0)
        remaining -= jnp.where(accepted, piece, 0)
        return (total, remaining, tries + 1), (remaining > 0) & (tries < _MOST_PROPOSALS)

    start = (jnp.zeros_like(count), remaining, jnp.zeros(count.shape, jnp.uint32))
    total, remaining, _ = run_until_done(propose, start, remaining > 0)
    return jnp.where(fits & (remaining == 0), total, jnp.nan)


def accept(proposal: Array, b: Array, uniform: Array) -> Array:
    """The paper's Algorithm 1."""
    return as_probability(uniform) <= jnp.exp(-b * b / 2 * proposal)


def next_piece(remaining: Array, cap: Array) -> tuple[Array, Array]:
    """The largest d * 10^k within both limits, and its table's offset 9 k + d - 1."""
    limit = jnp.clip(remaining, 1, cap)
    power, table = jnp.ones_like(limit), jnp.zeros_like(limit)
    for k in range(1, LARGEST_EXPONENT + 1):
        power = jnp.where(limit >= _POWERS[k], _POWERS[k], power)
        table = jnp.where(limit >= _POWERS[k], 9 * k, table)
    # Comparisons vectorise; integer division does not.
    extra = sum((limit >= digit * power).astype(limit.dtype) for digit in range(2, 10))
    return (extra + 1) * power, table + extra


def _largest_shape(b: Array) -> Array:
    """About the P with log L = P log(sinh b / b) = 1, which gives most P for each proposal."""
    return 6 / (b * b) + 1 / b
