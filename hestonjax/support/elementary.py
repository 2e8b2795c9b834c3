"""Elementary functions in forms that vectorise."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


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


@jax.jit
def mean_decay(rate: Array) -> Array:
    """(1 - exp(-rate)) / rate, with a right value and slope at 0."""
    small = jnp.abs(rate) < 0.1
    safe = jnp.where(small, 1, rate)
    factorials = [1, 2, 6, 24, 120, 720, 5040, 40320, 362880, 3628800]
    series = horner([1 / factorial for factorial in factorials], -jnp.where(small, rate, 0))
    return jnp.where(small, series, -jnp.expm1(-safe) / safe)


@jax.jit
def mean_filling(rate: Array) -> Array:
    """(1 - mean_decay(rate)) / rate, likewise."""
    small = jnp.abs(rate) < 0.5
    series = horner([1 / math.factorial(n) for n in range(2, 16)], -jnp.where(small, rate, 0))
    return jnp.where(small, series, (1 - mean_decay(rate)) / jnp.where(small, 1, rate))


@jax.jit
def unevenness(x: Array) -> Array:
    """The variance of (1 - exp(-x u)) / x, for u uniform on (0, 1)."""
    is_small = jnp.abs(x) < 0.5
    terms = [(n + 1) / 2 / math.factorial(n + 3) for n in range(14)]
    safe = jnp.where(is_small, 1, x)
    closed = ((1 + jnp.exp(-safe)) / 2 - mean_decay(safe)) / safe**2
    return mean_decay(x) * jnp.where(is_small, horner(terms, -jnp.where(is_small, x, 0)), closed)
