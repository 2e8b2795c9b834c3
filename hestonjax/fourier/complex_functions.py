"""Complex functions from real ones, for finite arguments of moderate size.

XLA's own guard against every overflow and infinity, which makes them slow to compile and to run.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.tangents import with_derivative
from hestonjax.support.elementary import horner, is_double
from hestonjax.support.fusion import materialize


def norm(z: Array) -> Array:
    return z.real**2 + z.imag**2


@with_derivative(lambda inverse, _, dz: -inverse * (inverse * dz[0]))
def reciprocal(z: Array) -> Array:
    scale = 1 / norm(z)
    return lax.complex(z.real * scale, -z.imag * scale)


@with_derivative(lambda root, _, dz: reciprocal(2 * root) * dz[0])
def sqrt(z: Array) -> Array:
    """The principal root of a z that is not 0."""
    x, y = jnp.abs(z.real), jnp.abs(z.imag)
    longer = jnp.maximum(x, y)
    large = jnp.sqrt((x + longer * jnp.sqrt(1 + (jnp.minimum(x, y) / longer) ** 2)) / 2)
    small = y / (2 * large)
    real, imag = jnp.where(z.real >= 0, large, small), jnp.where(z.real >= 0, small, large)
    return lax.complex(real, jnp.where(z.imag < 0, -imag, imag))


@with_derivative(lambda grown, _, dz: (1 + grown) * dz[0])
def expm1(z: Array) -> Array:
    grown, (sine, cosine) = jnp.expm1(z.real), materialize(_sine_and_cosine_of_half(z.imag))
    twice = 2 * (1 + grown) * sine
    return lax.complex(grown - twice * sine, twice * cosine)


def exp_in_parts(real: Array, imag: Array) -> tuple[Array, Array]:
    """Real arrays vectorise where complex ones do not."""
    size, (sine, cosine) = jnp.exp(real), _sine_and_cosine_of_half(imag)
    return size * (1 - 2 * sine * sine), size * (2 * sine * cosine)


def _sine_and_cosine_of_half(angle: Array) -> tuple[Array, Array]:
    """Up to a common sign, by Taylor's series. The error is about one rounding of the angle."""
    half = angle / 2 - jnp.floor(angle * (0.5 / math.pi) + 0.5) * math.pi
    # A huge angle has lost its phase already, but must keep its size.
    half = jnp.clip(half, -1.6, 1.6)
    count = 11 if is_double(angle) else 7
    sine, cosine = (
        horner([(-1) ** n / math.factorial(2 * n + odd) for n in range(count)], half * half)
        for odd in (1, 0)
    )
    return half * sine, cosine


@with_derivative(lambda _, z, dz: reciprocal(z[0]) * dz[0])
def log(z: Array) -> Array:
    return lax.complex(jnp.log(norm(z)) / 2, jnp.arctan2(z.imag, z.real))


def log1p_over(w: Array) -> Array:
    """log(1 + w) / w, by the series of artanh(w / (2 + w)) near 0."""
    small = norm(w) < 0.02
    inverse = reciprocal(jnp.where(small, 2 + w, w))
    terms = [2 / (2 * n + 1) for n in range(7 if is_double(w.real) else 3)]
    series = horner(terms, jnp.where(small, w * inverse, 0) ** 2)
    return jnp.where(small, series, log(1 + w)) * inverse
