"""How a basket's spots move, and the Gaussian shift that is common to them all.

Given the variance paths, a step's log returns have a Gaussian part with a covariance S. A shift of
variance 1 / (1' S^-1 1) can be split from them all, and is independent of the rest. The level rises
with it, so estimators can integrate over it as they do over one asset's own noise.

Arrays have the assets first, and then the paths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.leg import NEGLIGIBLE_VARIANCE
from hestonjax.models.correlation import product
from hestonjax.models.dividends import Falls
from hestonjax.models.leverage import Readings
from hestonjax.schemes.joint_step import JointStep
from hestonjax.support.elementary import safe_sqrt


class BasketMove(NamedTuple):
    """All of one step that does not depend on the spots.

    ``drift`` has the growth and any jumps. A step ``is_long`` unless it is only a rounding.
    """

    joint: JointStep
    drift: Array
    log_weight: Array | None
    rho: Array
    inverse_root: Array
    is_singular: Array
    is_long: Array
    fall: Falls | None
    time: Array
    dt: Array
    reading: Readings | None


class Cash(NamedTuple):
    """The dividends that are ``due`` now, which the spots have yet to lose. Then those before, as
    they were ``paid``, and ``deflated`` by the forward's growth until then."""

    is_due: Array
    due: Array
    growth: Array
    paid: Array
    deflated: Array


class Assets(NamedTuple):
    """Where each asset stands. The log returns include the common ``shift``, which has gathered
    since anything last read the spots. ``leverage`` is any that they hold."""

    start: Array
    log_return: Array
    variance: Array
    integral: Array
    shift: Array
    shift_variance: Array
    cash: Cash | None
    leverage: Array | None

    @classmethod
    def at_start(
        cls, pays_cash: bool, spots: Array, variance: Array, leverage: Array | None
    ) -> "Assets":
        zeros, cash = jnp.zeros_like(variance), None
        if pays_cash:
            none = zeros[:, :1]
            cash = Cash(none > 0, none, none + 1, zeros, zeros)
        return cls(spots + zeros, zeros, variance, zeros, zeros[0], zeros[0], cash, leverage)

    @property
    def before_fall(self) -> Array:
        return self.start * jnp.exp(self.log_return)

    @property
    def spots(self) -> Array:
        """As a fixing reads them."""
        before = self.before_fall
        return (
            before
            if self.cash is None
            else jnp.where(before > self.cash.due, before - self.cash.due, 0)
        )

    def with_shift(self, shift: Array) -> "Assets":
        """In place of the one that was drawn. It then counts as known."""
        log_return, zeros = self.log_return + (shift - self.shift)[None], jnp.zeros_like(shift)
        return self._replace(log_return=log_return, shift=zeros, shift_variance=zeros)

    def after(self, move: BasketMove) -> "Assets":
        return self._leaving(move)._reading(move.reading)._arriving(move)

    def scaled(self, noise: Any) -> Array:
        return noise if self.leverage is None else self.leverage * noise

    def _reading(self, reading: Readings | None) -> "Assets":
        if reading is None:
            return self

        def read() -> Assets:
            found = jax.vmap(Readings.at)(reading, self.spots)
            leverage = jnp.where(reading.is_due[:, None], found, self.scaled(1.0))
            return self.with_shift(self.shift)._replace(leverage=leverage)

        return lax.cond(reading.is_due.any(), read, lambda: self)

    def _leaving(self, move: BasketMove) -> "Assets":
        """A dividend falls as the next step begins, so a date there still has Gaussian noise."""
        if (cash := self.cash) is None:
            return self

        def fallen() -> Assets:
            spots, none = self.spots, jnp.zeros_like(cash.due)
            paid = self.before_fall - spots
            later = Cash(
                none > 0, none, cash.growth, cash.paid + paid, cash.deflated + paid / cash.growth
            )
            settled = self.with_shift(self.shift)
            return settled._replace(start=spots, log_return=jnp.zeros_like(spots), cash=later)

        return lax.cond(move.is_long & cash.is_due.any(), fallen, lambda: self)

    def _arriving(self, move: BasketMove) -> "Assets":
        joint, cash = move.joint, self.cash
        shift, shift_variance = _common_shift(self.scaled(joint.scale), move)
        if cash is not None and move.fall is not None:
            is_due, amount, growth = (x[:, None] for x in move.fall)
            cash = cash._replace(is_due=cash.is_due | is_due, due=cash.due + amount, growth=growth)
        return Assets(
            self.start,
            self.log_return
            + (move.drift + self.scaled(joint.diffusion - self.scaled(joint.integral) / 2)),
            joint.variance,
            self.integral + joint.integral,
            self.shift + shift,
            self.shift_variance + shift_variance,
            cash,
            self.leverage,
        )


def _common_shift(scale: Array, move: BasketMove) -> tuple[Array, Array]:
    """And its variance. The normals' precision is s C^-1 s + rho^2, with s = sqrt(1 - rho^2)."""
    least = lax.stop_gradient(scale.min(axis=0))
    exists = (least**2 > NEGLIGIBLE_VARIANCE) & ~move.is_singular
    ratios, rho = (
        jnp.where(exists, least, 1)[None] / jnp.where(exists[None], scale, 1),
        move.rho[:, None],
    )
    whitened = product(move.inverse_root, safe_sqrt((1 - rho) * (1 + rho)) * ratios)
    share = jnp.where(exists, least, 0) / (whitened**2 + (rho * ratios) ** 2).sum(axis=0)
    return share * (ratios * move.joint.score).sum(axis=0), share * least
