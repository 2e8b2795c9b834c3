"""An autocallable, on paths that are drawn so as not to be called, as in ``barrier``."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.leg import Leg
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.gaussian import FAR, Lognormal, across_paths, log_level
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.survival import (
    by_share,
    draw_inside,
    masses,
    scale_near,
    smoothness_of_survivors,
)
from hestonjax.products.autocallable import AutocallableContract
from hestonjax.support.fusion import materialize
from hestonjax.support.records import pytree


class _Alive(NamedTuple):
    """A path drawn so as not to be called, its chance, and its chance and law a date before."""

    log_return: Array
    weight: Array
    paid: Array
    last_weight: Array
    last_law: Lognormal


@pytree
class SurvivingAutocallable(Estimator[AutocallableContract]):
    sees_the_fall_coming = True

    @property
    def smoothness(self) -> Smoothness:
        return smoothness_of_survivors(self.meets_dividends)

    def start(self, market: Market, zeros: Array) -> _Alive:
        return _Alive(zeros, zeros + 1, zeros, zeros + 1, Lognormal(zeros, zeros))

    def observe(self, market: Market, state: _Alive, leg: Leg, index: Array) -> _Alive:
        law = Lognormal(materialize(state.log_return + leg.drift), leg.noise_variance)
        chances = masses(-2 * FAR, _at_least(self.contract.trigger[index], market, index), law)
        amount = self.contract.redemption(index) * market.carries[index]
        return _Alive(
            draw_inside(law, chances, leg.uniform),
            state.weight * chances.inside,
            state.paid + state.weight * chances.above * amount,
            state.weight,
            law,
        )

    def spot(self, market: Market, state: _Alive) -> Array:
        return market.spot * jnp.exp(state.log_return)

    def samples(self, market: Market, state: _Alive, records: None) -> tuple[Array, ...]:
        terms = self.contract
        is_lower = terms.protection < terms.trigger[-1]
        level = jnp.where(is_lower, terms.protection, terms.trigger[-1])
        level, fall = _at_least(level, market, market.last), market.fall(market.last)
        law, weight = state.last_law, state.last_weight
        exposed = weight * masses(-2 * FAR, level, law).inside
        lowest: Any = log_level(fall, market.spot) if self.meets_dividends else -2 * FAR
        shares = market.spot * jnp.exp(law.log_growth) * masses(lowest, level, by_share(law)).inside
        if self.meets_dividends:
            shares -= fall * masses(lowest, level, law).inside
        strike, shares = across_paths(terms.strike, weight * shares)
        cash = across_paths(terms.strike, state.paid + state.weight - exposed)[1]
        return (cash + shares / strike,)

    def known(self, market: Market) -> Known:
        return Known(magnitude=1.0)

    def spot_scale(self, market: Market) -> Array:
        return scale_near(log_level(self.contract.trigger, market.spot), market)


def _at_least(level: Array, market: Market, index: Array) -> Array:
    """The log return from which the fixing reaches ``level``. Even an absorbed spot reaches 0."""
    return jnp.where(level > 0, market.log_level_before_fall(level, index), -FAR)
