"""The component for a random short rate. docs/rates.md derives its step.

Paths with a ``horizon`` have the law under which the bond that matures then is the numeraire. A
payment there is discounted by today's curve, so an estimator need not know that rates are random.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.component import Component, Property
from hestonjax.dynamics.move import Increment, Move
from hestonjax.dynamics.root_integral import root_share
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.uniforms import Stream
from hestonjax.support.elementary import mean_decay, mean_filling, safe_sqrt, unevenness
from hestonjax.support.fusion import materialize

_OWN_STREAM = 9
# In years. A time that is so little past the horizon has met it, but for rounding.
_AT_THE_HORIZON = 1e-4


class RateState(NamedTuple):
    """By path: the short rate less today's forward rate, and the log of the discount over today's
    curve. Then for all paths, the rate's variance and the duration of the horizon's bond."""

    departure: Array
    log_ratio: Array
    variance: Array
    duration: Array


class ShortRate(Component):
    field = "short_rate"
    takes_away = Property.FIXED_RATES | Property.FIXED_CARRY | Property.FOURIER

    def factors(self, zeros: Array) -> RateState:
        by_path, zero = zeros[(0,) * (zeros.ndim - 1)], zeros[(0,) * zeros.ndim]
        return RateState(by_path, by_path, zero, zero)

    def advanced(self, increment: Increment, move: Move, path: Any) -> tuple[Increment, RateState]:
        return rate_step(increment, move, path.factors[self.field], path.variance, path.horizon)

    def log_offset(self, path: Any) -> Array:
        own = path.factors[self.field]
        if path.horizon is None:
            return own.log_ratio
        return own.duration * (own.departure + own.duration * own.variance / 2)


class RateInTheForward(Component):
    """For paths that are seen only at their horizon. The noise of the bond joins that of the spot,
    and none is drawn. The factor is what their correlation has added to the variance."""

    field = ShortRate.field

    def factors(self, zeros: Array) -> Array:
        return zeros

    def advanced(self, increment: Increment, move: Move, path: Any) -> tuple[Increment, Array]:
        first, second = materialize(_Gaussian.of(move, path.horizon).means)
        cross = -2 * first * _covariance(increment, move, path.variance)
        increment = increment.with_variance(cross + first**2 + second**2)
        return increment, path.factors[self.field] + cross


class _Gaussian(NamedTuple):
    """A step of the rate. Each pair has an entry for the change in Z, and one for a normal that is
    independent of it. Their ``means`` are minus their loadings in the horizon's bond."""

    decay: Array
    duration: Array
    of_integral: tuple[Array, Array]
    of_rate: tuple[Array, Array]
    means: tuple[Array, ...]
    volatility: Array
    later: Array
    """The duration of that bond after the step."""

    @classmethod
    def of(cls, move: Move, horizon: Array | None) -> "_Gaussian":
        terms: Any = move.terms.others
        reversion, volatility = (
            terms[f"short_rate_{x}"].mean() for x in ("reversion", "volatility")
        )
        dt = move.dt.ravel()[0]
        x, scale = reversion * dt, volatility * safe_sqrt(dt)
        of_integral = scale * dt * mean_filling(x), scale * dt * jnp.sqrt(unevenness(x))
        of_rate = scale * mean_decay(x), -reversion * of_integral[1]
        found = cls(
            jnp.exp(-x), dt * mean_decay(x), of_integral, of_rate, (0 * dt,) * 2, volatility, 0 * dt
        )
        if horizon is None:
            return found
        left = horizon - move.terms.time
        left = jnp.where(left > -_AT_THE_HORIZON, left, 0)
        later = left * mean_decay(reversion * left)
        means = tuple(-(x + later * y) for x, y in zip(of_integral, of_rate, strict=True))
        return found._replace(means=means, later=later)


def rate_step(
    increment: Increment, move: Any, own: RateState, variance: Array, horizon: Array | None
) -> tuple[Increment, RateState]:
    decay, duration, of_integral, of_rate, means, volatility, later = _Gaussian.of(move, horizon)
    rises = decay * duration * own.variance + (volatility * duration) ** 2 / 2
    gains = (duration**2 * own.variance + of_integral[0] ** 2 + of_integral[1] ** 2) / 2
    decay, duration, of_integral, of_rate, means, rises, gains = materialize(
        (decay, duration, of_integral, of_rate, means, rises, gains)
    )

    first, second = _normals(move.stream)
    covariance = _covariance(increment, move, variance)
    increment, first = move.with_motion(increment, covariance, first, means[0])
    second += means[1]
    integral = duration * own.departure + gains + of_integral[0] * first + of_integral[1] * second
    departure = decay * own.departure + rises + of_rate[0] * first + of_rate[1] * second
    spread = decay**2 * own.variance + of_rate[0] ** 2 + of_rate[1] ** 2
    drift = jnp.add(*jnp.broadcast_arrays(increment.drift, integral))
    after = RateState(departure, own.log_ratio - integral, spread, later)
    return increment._replace(drift=drift), after


def _covariance(increment: Increment, move: Any, variance: Array) -> Array:
    """That of each log return with the change in Z, scaled to a variance of 1."""
    root = root_share(move, variance) * safe_sqrt(increment.diffusion)
    return move.by_asset(move.terms.others["short_rate_correlation"]) * root


def _normals(stream: Any) -> tuple[Array, Array]:
    """A bridge gives the first, if there is one."""
    own = Stream(stream.key, stream.paths, stream.step, stream.antithetic).fork(_OWN_STREAM)
    if getattr(stream, "motions", None) is not None:
        return stream.motions[-1], materialize(normal_quantile(own.uniform(1)))
    own = own.drawing(2)
    return materialize((normal_quantile(own.uniform(0)), normal_quantile(own.uniform(1))))
