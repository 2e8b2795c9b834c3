"""How a cash dividend moves the spot. Between two of them, any dynamics goes on as it would."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from hestonjax.dynamics.leg import NEGLIGIBLE_VARIANCE, Leg, Payout
from hestonjax.models.dividends import Falls

ABSORBED = -1000.0
"""The change in the log of a spot that falls to 0. Its exponential is 0 in either precision."""
# Of the stretch of log spots in which derivatives hold a path still.
_HALF_WIDTH_IN_DEVIATIONS, _LARGEST_HALF_WIDTH = 2.0, 1.0


def log_drop(spot: Array, amount: Array) -> Array:
    """log(max(spot - amount, 0) / spot), and 0 for a spot that is 0 already."""
    survives = spot > amount
    left = jnp.where(survives, spot - amount, 1) / jnp.where(survives, spot, 1)
    return jnp.where(survives, jnp.log(left), jnp.where(spot > 0, ABSORBED, 0))


def with_fall(leg: Leg, payout: Payout, start: Array, fall: Falls, level: Array) -> tuple:
    """Both after a fall at the leg's end. Its noise then counts as drift.

    The leg leaves the falls out, and its paths began at ``start``. If that has a first axis, they
    share the leg. A payoff may jump where the spot of the first falls to ``level``.
    """
    for_each = functools.partial(jnp.broadcast_to, shape=start.shape)
    before = start * jnp.exp(payout.log_drop + for_each(leg.log_return))
    first = before.reshape(-1, before.shape[-1])[0]
    change, log_weight = _holding_still(leg, first, fall.amount + level)
    before = before * for_each(jnp.exp(change))
    paid = jnp.minimum(before, fall.amount)
    so_far = for_each(leg.quadratic_variation)
    assert leg.log_weight is not None
    leg = leg._replace(noise=leg.noise + change, log_weight=leg.log_weight + log_weight)
    return leg.settled(jnp.bool_(True)), Payout(
        payout.log_drop + log_drop(before, fall.amount),
        payout.paid + paid,
        payout.deflated + paid / fall.growth,
        jnp.where(before > 0, so_far, payout.variation),
    )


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
    held = jnp.where(is_near, (1 - place**2) ** 2, 0)
    slope = -4 * place * (1 - place**2) / half_width

    lag = held * move / deviation
    jacobian = 1 + (held * (1 - stretch) - slope * move) / stretch
    return restretched - held * move, lag * (noise / fixed - lag / 2) + jnp.log(jacobian)
