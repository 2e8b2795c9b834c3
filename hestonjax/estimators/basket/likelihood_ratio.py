"""Derivatives of a payoff that jumps where a basket's level falls to 0, by the likelihood ratio.

Every spot is held still at each date, and just after each of its dividends. On the way there, each
step takes back its share of the spots' derivatives through its Gaussian noise, and the path is
weighted by the change in that noise's density (Fournie et al. 1999).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from hestonjax.dynamics.basket import Assets, BasketMove
from hestonjax.dynamics.leg import NEGLIGIBLE_VARIANCE
from hestonjax.estimators.basket.plain import PlainOnBasket
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.support.records import pytree


@pytree
class LikelihoodRatioOnBasket(PlainOnBasket):
    """Its state is the account, and the log weight: so far, and at the last date observed."""

    smoothness = Smoothness.DIFFERENCED_JUMP
    has_own_paths = holds_the_normals = True

    def start(self, market: Any, zeros: Array) -> tuple:  # type: ignore[override]
        return super().start(market, zeros), zeros, zeros

    def between(
        self, state: tuple, assets: Assets, move: BasketMove, index: Array
    ) -> tuple[tuple, Assets]:
        drawn, joint = assets.after(move), move.joint
        scale = drawn.scaled(joint.scale)
        is_held = (scale**2 > NEGLIGIBLE_VARIANCE) & (drawn.start > 0)
        scale = jnp.where(is_held, scale, 1)
        noise = scale * joint.normal
        centre = _change(jnp.log(jnp.where(is_held, drawn.start, 1)) + drawn.log_return - noise)
        left = stop_gradient(jnp.maximum(self.dates[index] - move.time, 0))
        kept = left / stop_gradient(jnp.where(move.dt > 0, left + move.dt, 1))
        lift, log_jacobian = jnp.zeros_like(scale), -_change(jnp.log(scale))
        if (cash := drawn.cash) is not None:
            # For the spot after the fall to stay, the one before must move with the amount.
            before, due = stop_gradient((drawn.before_fall, cash.due))
            lift = _change(cash.due) / jnp.where(is_held, jnp.maximum(before, due), 1)
            kept = jnp.where(cash.is_due, 0, kept)
            log_jacobian -= jnp.where(before > due, lift, 0)
        push = jnp.where(is_held, (kept - 1) * centre + lift - _change(noise), 0)
        terms = jnp.where(is_held, log_jacobian, 0) - joint.score * push / stop_gradient(scale)
        moved = drawn._replace(log_return=drawn.log_return + push)
        return (state[0], state[1] + terms.sum(axis=0), state[2]), moved

    def observe(self, market: Any, state: tuple, view: Any, index: Array) -> tuple:  # type: ignore[override]
        return super().observe(market, state[0], view, index), state[1], state[1]

    def log_weight(self, state: tuple) -> Array:
        return state[2]

    def samples(self, market: Any, state: tuple, records: Any) -> tuple[Array, ...]:
        return super().samples(market, state[0], records)


def _change(x: Array) -> Array:
    """0, with the derivatives of ``x``."""
    return x - stop_gradient(x)
