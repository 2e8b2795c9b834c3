"""Elementary functions in forms that vectorise. XLA's float64 log on CPU is a scalar call."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hestonjax.tangents import with_derivative

_MANTISSA_BITS = 23
_ONE_BITS = 0x3F800000
_ROOT_HALF_BITS = 0x3F3504F3


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """The polynomial with these coefficients, constant term first."""
    if len(coefficients) > 6:
        # Two chains of half the length keep a CPU's pipelines fuller than one.
        square = x * x
        return horner(coefficients[::2], square) + x * horner(coefficients[1::2], square)
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def is_double(x: Array) -> bool:
    return x.dtype == jnp.float64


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


@jax.jit
def exp_and_expm1(x: Array) -> tuple[Array, Array]:
    """Both for the price of one exponential."""
    exponential = jnp.exp(x)
    series = x * horner([1 / math.factorial(n) for n in range(1, 8)], x)
    near_zero = jnp.abs(x) < (0.04 if is_double(x) else 0.4)
    return exponential, jnp.where(near_zero, series, exponential - 1)


def safe_ratio(numerator: Array, denominator: Array) -> Array:
    """The ratio, or 0 where the denominator is not positive."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 and not infinity at 0."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def materialize(values: Any) -> Any:
    """Return ``values`` unchanged, and have them computed once however many loops read them.

    XLA's CPU compiler copies cheap producers into each consumer, which can make a step ten times
    slower, and it drops optimization barriers before it does so. It never copies a division. So
    divide by ones that a barrier hides until then; the division is folded away afterwards.
    """
    return jax.tree.map(_materialize.bind, values)


def _divide_by_one(x: Array) -> Array:
    return lax.div(x, lax.optimization_barrier(jnp.ones(x.shape, x.dtype)))


_materialize = Primitive("hestonjax_materialize")
_materialize.def_impl(lambda x: x)
_materialize.def_abstract_eval(lambda x: x)
mlir.register_lowering(_materialize, lambda _, x: [x])
mlir.register_lowering(_materialize, mlir.lower_fun(_divide_by_one, False), platform="cpu")
ad.defjvp(_materialize, lambda tangent, _: tangent)
batching.defvectorized(_materialize)
