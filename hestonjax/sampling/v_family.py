"""The V family: the x family at shape m = sqrt(a^2 + 4) - 2, plus the P family at shape 2 eta.

Here eta >= 1 is a Bessel variable with the argument z = a b / sinh b. At a = 0 it is 1.
"""

import functools
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import polynomial

from hestonjax.autodiff.tangents import slope_once, stored
from hestonjax.sampling.logarithm import exponentials
from hestonjax.sampling.surface import Surface, Tables, beta_of
from hestonjax.sampling.tilted import Moments
from hestonjax.sampling.variate import Variate
from hestonjax.support.elementary import horner, is_double
from hestonjax.support.fusion import materialize

# By precision: (float32, float64).
TILTED_V = (Surface("tilted_v_32"), Surface("tilted_v_64"))
_DEPTHS, _ORDERS = (20, 28), (5, 14)
LARGE_ARGUMENT = 20.0


def bessel_moments(z_squared: Array, large_z: Array) -> tuple[Variate, Array]:
    """The mean of 2 eta, which is z I_0(z) / I_1(z), and its variance.

    The mean comes with its excess over z, which is right only from ``LARGE_ARGUMENT`` on. The
    first argument serves below that and the second above, so that neither has a singular slope.
    """
    small = z_squared < LARGE_ARGUMENT**2
    square = jnp.where(small, z_squared, 0)
    mean, excess = _mean_near(square), _excess_far(large_z)
    # Both from Riccati's equation, z d(mean) / dz = z^2 - mean^2 + 2 mean.
    variance = jnp.where(
        small, square - mean * (mean - 2), 2 * large_z * (1 - excess) + excess * (2 - excess)
    )
    return Variate(jnp.where(small, mean, large_z + excess), excess), variance


def look_up_v(
    m: Array,
    count: tuple[Array, Array],
    b: Array,
    unit: Moments,
    t: Array,
    known: Array | None = None,
    tables: Tables | None = None,
    coarse: bool = False,
) -> tuple[Variate, Array]:
    """As ``Family.look_up``. ``count`` has the mean and the variance of 2 eta."""
    mean = m * unit.x_mean + count[0] * unit.p_mean
    variance = m * unit.x_variance + count[0] * unit.p_variance + count[1] * unit.p_mean**2
    s, height = stored((6 * jnp.sqrt(jnp.sqrt(jnp.sqrt(2 / (m + 2)))), jnp.sqrt(beta_of(b))))
    tabulated = TILTED_V[is_double(m) and not coarse].evaluate(s, t, height, known, tables)
    ratio, excess = exponentials(stored(jnp.sqrt(variance) / mean * tabulated))
    return Variate(mean * ratio, mean * excess), tabulated


@slope_once
def _mean_near(z_squared: Array) -> Array:
    parts = _fraction(_DEPTHS[is_double(z_squared)])
    top, bottom = (horner(part, z_squared / LARGE_ARGUMENT**2) for part in parts)
    return 2 * top / bottom


@slope_once
def _excess_far(z: Array) -> Array:
    return materialize(horner(_asymptotic(_ORDERS[is_double(z)]), 1 / z))


@functools.cache
def _fraction(depth: int) -> tuple[list[float], list[float]]:
    """Gauss's 2 + z^2 / (4 + z^2 / (6 + ...)), over 2, as polynomials with positive terms."""
    top: np.ndarray = np.ones(1)
    bottom = top
    for n in range(depth, 0, -1):
        tail = polynomial.polymulx(bottom) * LARGE_ARGUMENT**2 / (4 * n * (n + 1))
        top, bottom = polynomial.polyadd(top, tail), top
    return top.tolist(), bottom.tolist()


@functools.cache
def _asymptotic(order: int) -> list[float]:
    terms = [Fraction(1, 2)]
    for k in range(order):
        terms.append(((k + 2) * terms[k] - sum(terms[i] * terms[k - i] for i in range(k + 1))) / 2)
    return [float(term) for term in terms]
