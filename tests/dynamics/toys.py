"""Three new components. This file is all that it takes to add them."""

import dataclasses

import jax.numpy as jnp

import hestonjax as hj
from hestonjax.dynamics.component import Component, Property
from hestonjax.dynamics.registry import register
from hestonjax.models.parameters import parameter
from hestonjax.support.checks import FINITE, NON_NEGATIVE
from hestonjax.support.records import pytree


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Shifted(hj.Bates):
    """The spot's variance is v + ``shift``."""

    shift: float = parameter(NON_NEGATIVE)


class VarianceShift(Component):
    field = "shift"
    takes_away = Property.FOURIER

    def applied(self, increment, move, path):
        return increment.with_variance(move.by_asset(move.terms.others["shift"]) * move.dt)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Floored(hj.Heston):
    """The spot less ``floor`` follows Heston, so its prices are known. No step is Gaussian."""

    floor: float = parameter(NON_NEGATIVE, may_change=False)


class Floor(Component):
    field = "floor"
    takes_away = Property.GAUSSIAN_PATH | Property.KNOWN_FORWARD | Property.FOURIER

    def applied(self, increment, move, path):
        share = 1 - move.terms.others["floor"] / path.spots
        log_return = jnp.log1p(share * jnp.expm1(move.leg(increment).log_return))
        diffusion = share**2 * increment.diffusion
        return increment._replace(
            drift=log_return, shock=diffusion / 2, noise_variance=0 * share, diffusion=diffusion
        )


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Levered(hj.Heston):
    """Over each step, the volatility is scaled by 1 + ``skew`` tanh(log(spot / 100))."""

    skew: float = parameter(FINITE, may_change=False)


class Skew(Component):
    field = "skew"
    takes_away = Property.IGNORES_SPOT | Property.FOURIER

    def applied(self, increment, move, path):
        skew = move.by_asset(move.terms.others["skew"])
        return increment.scaled(1 + skew * jnp.tanh(jnp.log(path.spots / 100)))


for component in (VarianceShift(), Floor(), Skew()):
    register(component)
