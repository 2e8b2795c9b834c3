"""The component for cash dividends, at each of which the spot *drops* by its amount."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from hestonjax.dynamics.component import Component, Property
from hestonjax.dynamics.leg import NEGLIGIBLE_VARIANCE, Leg, Payout
from hestonjax.models.dividends import Drops

ABSORBED = -1000.0
"""The change in the log of a spot that drops to 0. Its exponential is 0 in either precision."""
# Of the stretch of log spots in which derivatives hold a path still.
_HALF_WIDTH_IN_DEVIATIONS, _LARGEST_HALF_WIDTH = 2.0, 1.0


class CashDividends(Component):
    """Cash dividends have no part within a step. A drop comes between two, through ``PathState``,
    since an estimator with a date there may look first."""

    field = "cash_dividends"
    takes_away = Property.NO_CASH


def log_drop(spot: Array, amount: Array) -> Array:
    """log(max(spot - amount, 0) / spot), and 0 for a spot that is 0 already."""
    survives = spot > amount
    left = jnp.where(survives, spot - amount, 1) / jnp.where(survives, spot, 1)
    return jnp.where(survives, jnp.log(left), jnp.where(spot > 0, ABSORBED, 0))


def after_any_drop(
    start: Any, log_return: Array, deflated: Any, drop: Drops | None
) -> tuple[Array, Any]:
    """The log return from ``start``, and the deflated dividends so far, once any that is due is
    paid."""
    if drop is None:
        return log_return, deflated

    def paid() -> tuple[Array, Array]:
        spots = start * jnp.exp(log_return)
        amount = jnp.minimum(spots, drop.amount)
        return log_return + log_drop(spots, drop.amount), deflated + amount / drop.growth

    return lax.cond(drop.is_due.any(), paid, lambda: (log_return, deflated))


def with_drop(leg: Leg, spots: Array, drop: Drops, level: Any) -> tuple[Leg, Array]:
    """The leg with a dividend at its end, where the ``spots`` stand, and that dividend deflated.

    A payoff may jump where the spot drops to ``level``, and derivatives then allow for that. With a
    level of None they do not. The leg's noise becomes drift.
    """
    if level is not None:
        change, log_weight = _holding_still(leg, spots, drop.amount + level)
        leg = leg._replace(noise=leg.noise + change).weighted(log_weight)
        spots = spots * jnp.exp(change)
    assert leg.payout is not None
    paid, change = jnp.minimum(spots, drop.amount), log_drop(spots, drop.amount)
    payout = Payout(
        leg.payout.log_drop + change,
        leg.payout.paid + paid,
        leg.payout.deflated + paid / drop.growth,
        jnp.where(spots > 0, leg.quadratic_variation, leg.payout.variation),
    )
    leg = leg.settled(True)
    return leg._replace(drift=leg.drift + change, payout=payout), paid / drop.growth


def _holding_still(leg: Leg, spot: Array, edge: Array) -> tuple[Array, Array]:
    """A change in the leg's noise and its log likelihood ratio. Both are 0, but their derivatives
    keep each path on its side of the ``edge``, so that those of a price miss no jump or kink there.

    It is the likelihood ratio method near the edge, and fades to the pathwise one away from it
    (as in Fournie et al. 1999). Paths far from the edge gain no noise.
    """
    is_noisy = leg.noise_variance > NEGLIGIBLE_VARIANCE
    deviation = jnp.sqrt(jnp.where(is_noisy, leg.noise_variance, 1))
    fixed, noise = stop_gradient((deviation, leg.noise))
    stretch = deviation / fixed
    # A sum of several steps' noises must move as one Gaussian does.
    restretched = jnp.where(is_noisy, noise * stretch - leg.noise, 0)
    restretched -= stop_gradient(restretched)

    half_width = jnp.minimum(_HALF_WIDTH_IN_DEVIATIONS * fixed, _LARGEST_HALF_WIDTH)
    is_near = is_noisy & (spot > edge * jnp.exp(-half_width)) & (spot < edge * jnp.exp(half_width))
    distance = jnp.log(jnp.where(is_near, spot, 1) / jnp.where(is_near, edge, 1))
    place, move = stop_gradient(distance) / half_width, distance - stop_gradient(distance)
    move += restretched
    share = jnp.where(is_near, (1 - place**2) ** 2, 0)
    slope = -4 * place * (1 - place**2) / half_width

    lag = share * move / deviation
    jacobian = 1 + (share * (1 - stretch) - slope * move) / stretch
    return restretched - share * move, lag * (noise / fixed - lag / 2) + jnp.log(jacobian)
