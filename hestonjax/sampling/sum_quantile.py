"""Direct inversion for the paper's S^P, at the tabulated P = d * 10^k with d = 1..9."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.sampling import tables
from hestonjax.sampling.logarithm import fast_log

SMALLEST_EXPONENT = -5
LARGEST_EXPONENT = 7

_HALF_BITS = 0x3F000000
_CELL_BITS = 20  # Breakpoints lie on eighths of an octave, so the bits of p name its segment.
_CENTRAL, _EXPONENTIAL_TAIL = 0, 1


def sum_quantile(index: Array, uniform: Array) -> Array:
    """The quantile of S^P, where P = d * 10^k has `index` 9 (k - SMALLEST_EXPONENT) + d - 1.

    `uniform` is a signed tail probability: -p stands for u = p and +p for u = 1 - p, with
    2^-53 <= p <= 1/2. The result has its dtype. docs/tables.md gives the errors.
    """
    guide, segments = _tables(np.dtype(uniform.dtype))
    tail = jnp.abs(uniform)
    cells = guide.shape[-1]
    bits = lax.bitcast_convert_type(tail.astype(jnp.float32), jnp.int32)
    cell = jnp.minimum((_HALF_BITS - bits) >> _CELL_BITS, cells - 1)
    half = 2 * index + (uniform > 0).astype(jnp.int32)
    segment = jnp.take(guide.ravel(), half * cells + cell, mode="clip")
    # Scalar gathers fuse into their readers. A gather of whole rows does not.
    regime, shift, centre, stretch, scale, *coefficients = (
        jnp.take(column, segment, mode="clip") for column in segments
    )

    # The paper's scaled variables: p, -log p, and log(shift - log p) for the other two regimes.
    depth = shift - fast_log(tail)
    variable = jnp.where(regime == _EXPONENTIAL_TAIL, depth, fast_log(depth))
    variable = jnp.where(regime == _CENTRAL, tail, variable)
    return scale * jnp.exp(_clenshaw(coefficients, (variable - centre) * stretch))


def _clenshaw(coefficients: list[Array], position: Array) -> Array:
    current, previous = coefficients[-1], jnp.zeros_like(position)
    for coefficient in coefficients[-2:0:-1]:
        current, previous = 2 * position * current + (coefficient - previous), current
    return position * current + (coefficients[0] - previous)


@functools.cache
def _tables(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The guide, and a row for each of the numbers that describe a segment."""
    arrays = tables.load("sums")
    guide = arrays["guide"].astype(np.int32)
    scale = np.repeat(arrays["scale"], np.ptp(guide, axis=(1, 2)) + 1)
    columns = [arrays[name] for name in ("regime", "shift", "centre", "stretch")]
    return guide, np.vstack([*columns, scale, arrays["coefficients"].T]).astype(dtype)
