"""Closed forms for a Gaussian log return, which is what conditioning on the variance leaves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.tangents import with_derivative
from hestonjax.dynamics.leg import NEGLIGIBLE_VARIANCE, Leg
from hestonjax.products.product import sign_of
from hestonjax.sampling.normal import normal_cdf

# The normal tail is 0 beyond this in either precision.
_CERTAIN = 40.0
FAR = 1e4  # A log return that no path reaches.


class Lognormal(NamedTuple):
    """The law of a log return given the variance path, with paths on the last axis."""

    mean: Array
    variance: Array

    @property
    def log_growth(self) -> Array:
        return self.mean + self.variance / 2

    def plus(self, leg: Leg, weight: Array | float = 1.0) -> "Lognormal":
        return Lognormal(
            self.mean + weight * leg.drift, self.variance + weight * weight * leg.noise_variance
        )

    def against(self, term: Array) -> "Lognormal":
        """At the rank of a contract term that has an axis for the paths added."""
        return Lognormal(*(across_paths(term, part)[1] for part in self))


@with_derivative(lambda root, x, dx: -0.5 * (root / x[0]) * dx[0])
def _inverse_sqrt(x: Array) -> Array:
    """Without AVX-512, ``lax.rsqrt`` in float64 keeps its whole loop from vectorising."""
    return jnp.sqrt(x) / x


def standardize(gap: Array, variance: Array, tie: float = 1.0) -> Array:
    """gap / sqrt(variance). With no variance it is +-infinity, with the sign of ``tie`` at 0."""
    noisy = variance > NEGLIGIBLE_VARIANCE
    scaled = gap * _inverse_sqrt(jnp.where(noisy, variance, 1))
    side = jnp.sign(lax.stop_gradient(jnp.where(gap == 0, tie, gap)))
    return jnp.where(noisy & (jnp.abs(scaled) < _CERTAIN), scaled, side * _CERTAIN)


def log_level(level: Array, scale: Array | float) -> Array:
    """log(level / scale), which keeps its digits near the money whatever the scale."""
    positive, near = level > 0, level > scale / 2
    from_gap = jnp.log1p(jnp.where(near, (level - scale) / scale, 0))
    from_ratio = jnp.log(jnp.where(positive, level / scale, 1))
    return jnp.where(near, from_gap, jnp.where(positive, from_ratio, -FAR))


def black(is_call: Array | bool, strike: Array, scale: Array | float, law: Lognormal) -> Array:
    """The mean of a call or put on ``scale`` * exp(a return of this law), for each path."""
    sign, law = sign_of(is_call), law.against(strike)
    gap = law.mean - log_level(strike, scale)[..., None]
    by_cash = normal_cdf(sign * standardize(gap, law.variance))
    by_share = normal_cdf(sign * standardize(gap + law.variance, law.variance))
    return sign * (scale * jnp.exp(law.log_growth) * by_share - strike[..., None] * by_cash)


def across_paths(term: Array, paths: Array) -> tuple[Array, Array]:
    """A contract term of any shape and a 1-D array over paths, at one rank."""
    return term[..., None], jnp.expand_dims(paths, tuple(range(term.ndim)))
