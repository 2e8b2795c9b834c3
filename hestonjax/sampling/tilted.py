"""The two families whose sum is the scaled integrated variance y.

With zeta = sqrt(b^2 + 2 s), the P family has log-transform P (log(zeta / sinh zeta) - log(b / sinh
b)) and the x family has x (b coth b - zeta coth zeta).
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.autodiff.tangents import slope_once
from hestonjax.sampling.logarithm import exponentials
from hestonjax.sampling.surface import Surface, Tables, beta_of
from hestonjax.sampling.variate import Variate
from hestonjax.support.elementary import horner, is_double
from hestonjax.support.fusion import materialize

_SERIES_TERMS = 20


class Family(NamedTuple):
    """Its tables hold log(y / mean) / s, in each precision, and the slopes of that."""

    is_x: bool

    def surface(self, reading: str) -> Surface:
        return Surface(f"tilted_{'x' if self.is_x else 'p'}_{reading}")

    def quantiles(self, double: bool) -> Surface:
        return self.surface("64" if double else "32")

    def mean(self, b: Array) -> Array:
        """The mean at shape 1."""
        return self._mean_by_square(b * b)

    def variance(self, b: Array) -> Array:
        """The variance at shape 1. Raising s by 1 raises b^2 by 2."""
        square = b * b
        return -2 * jax.jvp(self._mean_by_square, (square,), (jnp.ones_like(square),))[1]

    def quantile(self, shape: Array, b: Array, t: Array, tables: Tables | None = None) -> Variate:
        """The quantile at score ``t``."""
        return self.look_up(shape, b, self.mean(b), t, tables=tables)[0]

    def look_up(
        self,
        shape: Array,
        b: Array,
        unit_mean: Array,
        t: Array,
        known: Array | None = None,
        tables: Tables | None = None,
        coarse: bool = False,
    ) -> tuple[Variate, Array]:
        """The quantile, and the table's value, which may be ``known`` from an earlier call."""
        surface = self.quantiles(is_double(shape) and not coarse)
        size, smallest = shape * (math.pi / beta_of(b)), surface.smallest_size
        s = surface.coordinate(size)
        tabulated = surface.evaluate(s, t, beta_of(b), known, tables)
        ratio, excess = exponentials(s * tabulated)
        mean = shape * unit_mean
        # Below the table y / shape^2 has settled to its Levy limit.
        value = mean * ratio * (jnp.minimum(size, smallest) / smallest)
        return Variate(value, jnp.where(size < 1, value - mean, mean * excess)), tabulated

    @functools.partial(jax.jit, static_argnums=0)
    def _mean_by_square(self, square: Array) -> Array:
        small = square < 1
        weights = [2 * n * c if self.is_x else c for n, c in enumerate(_coth_series())][1:]
        series = horner(weights, jnp.where(small, square, 0))
        b = jnp.sqrt(jnp.where(small, 1, square))
        decay = jnp.exp(-2 * b)
        coth = (1 + decay) / (1 - decay)
        closed = coth / b - (4 * decay / (1 - decay) ** 2 if self.is_x else 1 / b / b)
        return jnp.where(small, series, closed)


@functools.cache
def _coth_series() -> list[float]:
    """b coth b in powers of b^2, by dividing cosh b by sinh b / b."""
    series: list[Fraction] = []
    for n in range(_SERIES_TERMS):
        known = sum(c / math.factorial(2 * (n - k) + 1) for k, c in enumerate(series))
        series.append(Fraction(1, math.factorial(2 * n)) - known)
    return [float(c) for c in series]


P_FAMILY, X_FAMILY = Family(is_x=False), Family(is_x=True)


def at_one_tilt(double: bool) -> list[Surface]:
    """The tables that all the lanes of a step read at the same b."""
    return [X_FAMILY.quantiles(double), P_FAMILY.quantiles(double)]


class Moments(NamedTuple):
    """Of both families at shape 1."""

    x_mean: Array
    p_mean: Array
    x_variance: Array
    p_variance: Array


@slope_once
def moments(b: Array) -> Moments:
    means = (X_FAMILY.mean(b), P_FAMILY.mean(b))
    return materialize(Moments(*means, X_FAMILY.variance(b), P_FAMILY.variance(b)))
