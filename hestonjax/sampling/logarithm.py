"""Logarithms that vectorise. XLA's float64 log on CPU is a scalar call."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.tangents import with_derivative
from hestonjax.support.elementary import exp_and_expm1, horner, is_double

_MANTISSA_BITS = 23
_ONE_BITS = 0x3F800000
_ROOT_HALF_BITS = 0x3F3504F3


@with_derivative(lambda _, x, dx: dx[0] / x[0])
def fast_log(x: Array) -> Array:
    """log x, for positive x within float32's range."""
    exponent, scale = _split_exponent(_bits(x), x.dtype)
    return _log_from_parts(exponent, (x * scale - 1) / (x * scale + 1))


@jax.jit
def log1p_ratio(top: Array, bottom: Array | float = 1.0) -> Array:
    """log(1 + top / bottom) in one division, for a positive argument within float32's range."""
    bits = _bits(top + bottom) - _bits(jnp.asarray(bottom)) + _ONE_BITS
    exponent, scale = _split_exponent(bits, top.dtype)
    scaled = top * scale
    return _log_from_parts(
        exponent, (scaled + bottom * (scale - 1)) / (scaled + bottom * (scale + 1))
    )


@with_derivative(lambda both, _, dx: (both[0] * dx[0],) * 2)
def exponentials(x: Array) -> tuple[Array, Array]:
    """exp and expm1, with a tangent that costs one product."""
    return exp_and_expm1(x)


def _bits(x: Array) -> Array:
    """Nearly a fixed-point log2. It goes through float32 because TPUs refuse float64 bitcasts."""
    return lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)


def _split_exponent(bits: Array, dtype: Any) -> tuple[Array, Array]:
    """The whole k nearest to the log2, and 2^-k."""
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    scale = lax.bitcast_convert_type(_ONE_BITS - (exponent << _MANTISSA_BITS), jnp.float32)
    return exponent.astype(dtype), scale.astype(dtype)


def _log_from_parts(exponent: Array, ratio: Array) -> Array:
    """k log 2 + 2 artanh(ratio), where |ratio| < 0.22."""
    terms = 11 if is_double(ratio) else 5
    series = horner([2 / (2 * n + 1) for n in range(terms)], ratio * ratio)
    return exponent * math.log(2) + ratio * series
