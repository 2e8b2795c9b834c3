"""Two dynamics that read the spot. This file is all that it takes to add them."""

import dataclasses

import jax.numpy as jnp

import hestonjax as hj
from hestonjax.dynamics.heston import HESTON
from hestonjax.dynamics.leg import Dynamics, Leg, Property
from hestonjax.dynamics.registry import DYNAMICS
from hestonjax.models.parameters import parameter
from hestonjax.support.checks import FINITE, NON_NEGATIVE
from hestonjax.support.records import pytree


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Floored(hj.Heston):
    """The spot less ``floor`` follows Heston, so its prices are known. No step is Gaussian."""

    floor: float = parameter(NON_NEGATIVE, may_change=False)


def floored_leg(model, move, spot):
    above, share = HESTON.leg(model, move, spot), 1 - model.floor / spot
    log_return = jnp.log1p(share * jnp.expm1(above.log_return))
    return Leg.of(move, log_return, 0 * log_return, share**2 * above.diffusion)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Levered(hj.Heston):
    """Over each step, the volatility is scaled by 1 + ``skew`` tanh(log(spot / 100))."""

    skew: float = parameter(FINITE, may_change=False)


def levered_leg(model, move, spot):
    scale, (_, integral, correlated) = (
        1 + model.skew * jnp.tanh(jnp.log(spot / 100)),
        move.transition,
    )
    diffusion = scale**2 * integral
    drift = move.growth + scale * correlated - diffusion / 2
    return Leg.of(move, drift, (1 - move.step.rho**2) * diffusion, diffusion)


DYNAMICS[Floored] = Dynamics(floored_leg, Property.NONE)
DYNAMICS[Levered] = Dynamics(levered_leg, Property.GAUSSIAN_STEP | Property.KNOWN_FORWARD)
