"""The normal distribution function and its inverse, as polynomials that vectorise.

On a CPU they are two to three times as fast as ``lax.erfc`` and ``jax.scipy.special.ndtri``.
"""

import functools
import math
import statistics
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, chebyshev

from hestonjax.autodiff.tangents import with_derivative
from hestonjax.sampling.cell_layout import LARGEST_SCORE
from hestonjax.sampling.surface import score
from hestonjax.support.elementary import horner, is_double
from hestonjax.support.fusion import materialize

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# Both smooth factors below are nearly polynomial in 1 / (x + _OFFSET).
_OFFSET = 6.0
_LARGEST_DEVIATE = 36.0


@with_derivative(lambda _, z, dz: jnp.exp(-z[0] * z[0] / 2) * (1 / _ROOT_TWO_PI) * dz[0])
def normal_cdf(z: Array) -> Array:
    """The lower tail keeps its relative accuracy."""
    ratio = _approximate(_tail_ratio, jnp.abs(z), _LARGEST_DEVIATE, 22 if is_double(z) else 10)
    tail = jnp.exp(-z * z / 2) * ratio
    return materialize(jnp.where(z < 0, tail, 1 - tail))


# In both tails u falls as the signed tail probability rises.
@with_derivative(lambda z, _, du: -_ROOT_TWO_PI * jnp.exp(z * z / 2) * du[0])
def normal_quantile(uniform: Array) -> Array:
    t = score(uniform)
    ratio = _approximate(_quantile_ratio, jnp.abs(t), LARGEST_SCORE, 36 if is_double(t) else 18)
    return t * ratio


def normal_uniform(z: Array) -> Array:
    """The inverse of ``normal_quantile``: a signed tail probability."""
    tail = normal_cdf(jnp.where(z < 0, z, -z))
    tail = jnp.where(tail > 2.0**-53, tail, 2.0**-53)
    return jnp.where(z < 0, -tail, tail)


def _tail_ratio(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2 * math.exp(z * z / 2)


def _quantile_ratio(t: float) -> float:
    tail = math.exp(-t * t) / (2 + 2 * math.sqrt(-math.expm1(-t * t)))
    return -statistics.NormalDist().inv_cdf(tail) / t


def _approximate(function: Callable[[float], float], x: Array, end: float, degree: int) -> Array:
    """``function`` on [0, end], and its last value beyond."""
    shift, stretch, series = _fit(function, end, degree)
    return horner(series, shift + stretch / (jnp.minimum(x, end) + _OFFSET))


@functools.cache
def _fit(function: Callable[[float], float], end: float, degree: int) -> tuple[float, float, list]:
    sample = np.vectorize(lambda reciprocal: function(1 / reciprocal - _OFFSET))
    fitted = Chebyshev.interpolate(sample, degree, (1 / (end + _OFFSET), 1 / _OFFSET))
    shift, stretch = map(float, fitted.mapparms())
    return shift, stretch, chebyshev.cheb2poly(fitted.coef).tolist()
