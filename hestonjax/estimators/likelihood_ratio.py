"""Derivatives of a payoff that jumps where a basket's level drops to 0, by the likelihood ratio.

Every spot is held still at each date, and just after each of its dividends. On the way there, each
step takes back its share of the spots' derivatives through its Gaussian noise, and the path is
weighted by the change in that noise's density (Fournie et al. 1999).
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.dividends import ABSORBED
from hestonjax.dynamics.leg import NEGLIGIBLE_VARIANCE
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.plain import Plain
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.support.records import pytree


@pytree
class LikelihoodRatio(Plain):
    fixes_normals = True

    @property
    def smoothness(self) -> Smoothness:
        """A short rate follows the noise that it would hold still."""
        return Smoothness.DIFFERENCED_JUMP if Property.FIXED_RATES in self.has else Smoothness.JUMP

    def after_step(self, path: PathState, move: Any, index: Array) -> PathState:
        joint, drop, leg = move.joint, move.by_asset(move.terms.drop), path.leg
        is_still = (leg.loading**2 > NEGLIGIBLE_VARIANCE) & (path.log_return > ABSORBED / 2)
        loading = jnp.where(is_still, leg.loading, 1)
        noise = loading * joint.normal
        centre = _change(jnp.log(path.start) + path.log_return - noise)
        left = stop_gradient(jnp.maximum(self.dates[index] - move.terms.time, 0))
        kept = left / stop_gradient(jnp.where(move.dt > 0, left + move.dt, 1))
        # For the spot after a dividend to stay still, the one before must move with the amount.
        before, due = stop_gradient((path.spots, drop.amount))
        lift = _change(drop.amount) / jnp.where(is_still, jnp.maximum(before, due), 1)
        log_jacobian = -_change(jnp.log(loading)) - jnp.where(before > due, lift, 0)
        push = (jnp.where(drop.is_due, 0, kept) - 1) * centre + lift - _change(noise)
        push = jnp.where(is_still, push, 0)
        terms = jnp.where(is_still, log_jacobian, 0) - joint.score * push / stop_gradient(loading)
        return replace(path, leg=leg._replace(drift=leg.drift + push).weighted(terms.sum(axis=0)))


def _change(x: Array) -> Array:
    """0, with the derivatives of ``x``."""
    return x - stop_gradient(x)
