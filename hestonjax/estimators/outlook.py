"""An outlook: the level at a date, as a rising function of one Gaussian that is not yet drawn.

Estimators integrate over that Gaussian, or draw it on a condition. For one asset it is the spot's
own noise, and for a basket it is the shift that all the assets share.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.dividends import ABSORBED
from hestonjax.estimators.gaussian import FAR, Lognormal, log_level
from hestonjax.estimators.survival import by_share, masses, noise_inside
from hestonjax.products.product import sign_of
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.records import Static


class OneLine(NamedTuple):
    """The level is ``scale`` exp(x) less any ``dividend``, but never below 0. ``law`` is that of
    x, and ``uniform`` would give the x that was drawn."""

    law: Lognormal
    uniform: Array
    scale: Array
    dividend: Array | None

    def threshold(self, level: Array) -> Array:
        """The x above which it exceeds ``level``. It has that shape, and an axis for the paths."""
        if self.dividend is None:
            return log_level(level, self.scale)[..., None]
        return jnp.maximum(log_level(level + self.dividend, self.scale), ABSORBED / 2)[..., None]

    def worth_between(self, low: Any, high: Array) -> Array:
        """The mean of the level times the indicator that x is from ``low`` to ``high``."""
        law = _at_rank(self.law, high.ndim)
        if self.dividend is not None:
            low = jnp.maximum(low, self.threshold(jnp.zeros([1] * (high.ndim - 1), high.dtype)))
        worth = self.scale * jnp.exp(law.log_growth) * masses(low, high, by_share(law)).inside
        if self.dividend is None:
            return worth
        return worth - self.dividend * masses(low, high, law).inside


class ManyLines(NamedTuple):
    """For a basket that pays cash. Its level is the least or the greatest of the lines ``slopes``
    exp(x) - ``dividends``, but never below 0. It has the methods of ``OneLine``."""

    law: Lognormal
    uniform: Array
    slopes: Array
    dividends: Array
    combine: Static

    @classmethod
    def of(
        cls, law: Lognormal, uniform: Array, slopes: Array, dividends: Array, combine: str
    ) -> "ManyLines":
        """From a line for each asset. A sum gets one for each too: the sum of all the assets that
        can pay their dividends if that one can pay its own."""
        lines = slopes, jnp.broadcast_to(dividends, slopes.shape)
        if combine == "sum":
            need = jnp.where(slopes > 0, safe_ratio(lines[1], slopes), jnp.inf)
            can_pay = need[None] <= need[:, None]
            lines = tuple(jnp.where(can_pay, x[None], 0).sum(axis=1) for x in lines)  # type: ignore[assignment]
        return cls(law, uniform, *lines, Static(combine))

    def threshold(self, level: Array) -> Array:
        slopes, dividends = self._lines(level.ndim)
        needed = level[..., None, None] + dividends
        is_finite = (slopes > 0) & (needed > 0)
        logs = jnp.log(jnp.where(is_finite, needed, 1) / jnp.where(is_finite, slopes, 1))
        logs = jnp.where(is_finite, logs, jnp.where(slopes > 0, -FAR, FAR))
        return logs.max(axis=-2) if self.combine.value == "worst" else logs.min(axis=-2)

    def worth_between(self, low: Any, high: Array) -> Array:
        """The level without this date's dividends has a closed form. What they take off it has
        none, so that is sampled at an x which is drawn in the range."""
        law, (slopes, dividends) = _at_rank(self.law, high.ndim), self._lines(high.ndim - 1)
        combined = jnp.min if self.combine.value == "worst" else jnp.max
        chances, slope = masses(low, high, law), combined(slopes, axis=-2)
        uniform = jnp.broadcast_to(self.uniform, chances.inside.shape)
        growth = jnp.exp(noise_inside(law, chances, uniform))
        level = combined(slopes * growth[..., None, :] - dividends, axis=-2)
        whole = slope * jnp.exp(law.log_growth) * masses(low, high, by_share(law)).inside
        return whole - chances.inside * (slope * growth - jnp.where(level > 0, level, 0))

    def _lines(self, n_axes: int) -> list[Array]:
        return [jnp.expand_dims(x, range(n_axes)) for x in (self.slopes, self.dividends)]


Outlook = OneLine | ManyLines


def option_between(outlook: Outlook, is_call: Array, strike: Array, low: Any, high: Any) -> Array:
    """The mean payoff of a call or put, where it pays only if x is from ``low`` to ``high``."""
    edge = outlook.threshold(strike)
    low, high = (jnp.expand_dims(x, range(edge.ndim - jnp.ndim(x))) for x in (low, high))
    low = jnp.where(is_call, jnp.maximum(low, edge), low)
    high = jnp.where(is_call, high, jnp.minimum(high, edge))
    cash = strike[..., None] * masses(low, high, outlook.law.against(strike)).inside
    return sign_of(is_call) * (outlook.worth_between(low, high) - cash)


def _at_rank(law: Lognormal, rank: int) -> Lognormal:
    return Lognormal(*(jnp.expand_dims(x, range(rank - 1)) for x in law))
