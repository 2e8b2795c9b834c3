"""The modified Bessel function of the first kind, of any real order above -1. JAX has none."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from numpy.polynomial import Polynomial

from hestonjax.autodiff.tangents import with_derivative
from hestonjax.support.elementary import horner
from hestonjax.support.fusion import materialize

# Both forms are good to 1e-8 where they meet.
_SMALL_RADIUS, _SERIES_TERMS, _DEBYE_TERMS = 16.0, 30, 7


def _debye_polynomials() -> list[list[float]]:
    """U_k(p) / p^k, in powers of p^2 (DLMF 10.41.9)."""
    p, found = Polynomial([0, 1]), [Polynomial([1.0])]
    while len(found) < _DEBYE_TERMS:
        last = found[-1]
        found.append(p**2 * (1 - p**2) * last.deriv() / 2 + ((1 - 5 * p**2) * last).integ() / 8)
    return [own.coef[k::2].tolist() for k, own in enumerate(found)]


_DEBYE = _debye_polynomials()


def _tangent(_: Array, arguments: tuple, tangents: tuple) -> Array:
    """Two forward passes compile far sooner than one in reverse."""
    shape, x, first = arguments
    in_shape = jax.jacfwd(_log_sum)(shape, x, first)
    in_x = jax.jvp(lambda x: _log_sum(shape, x, first), (x,), (jnp.ones_like(x),))[1]
    return materialize(in_shape) * tangents[0] + materialize(in_x) * tangents[1]


@with_derivative(_tangent)
def log_bessel_sum(shape: Array, x: Array, first: Array) -> Array:
    """The log of the sum over k of x^k / (k! Gamma(k + shape)), for a scalar shape above 0.

    That sum is I(2 sqrt(x)) of the order shape - 1, over the power of x that it starts with.
    Its term for k = 0 has the weight ``first``, which may be 0 only for a shape below 2.
    """
    return _log_sum(shape, x, first)


def _log_sum(shape: Array, x: Array, first: Array) -> Array:
    order, counts = shape - 1, np.arange(_SERIES_TERMS, 1, -1)
    is_small = order**2 + 4 * x < _SMALL_RADIUS**2
    small, ratios = jnp.where(is_small, x, 0), 1 / (counts * (counts - 1 + shape))
    series = lax.scan(
        lambda total, ratio: (1 + total * small * ratio, None), jnp.ones_like(x), ratios
    )[0]
    series = first + series * small / shape

    # Debye's expansion (DLMF 10.41.3), in a form that also serves small orders.
    radius = jnp.sqrt(jnp.where(is_small, _SMALL_RADIUS**2, order**2 + 4 * x))
    inverse = 1 / radius
    terms = horner([horner(own, (order * inverse) ** 2) for own in _DEBYE], inverse)
    factor = jnp.where(is_small, series, terms * jnp.sqrt(inverse / (2 * math.pi)))
    large = radius - order * jnp.log((order + radius) / 2)
    return jnp.log(factor) + jnp.where(is_small, -gammaln(shape), large)
