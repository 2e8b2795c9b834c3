"""An autocallable, on paths that are drawn so as not to be called, as in ``barrier``."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.bonds import carry
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.gaussian import FAR, across_paths, log_level
from hestonjax.estimators.market import Market
from hestonjax.estimators.outlook import Outlook
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.survival import (
    masses,
    noise_inside,
    scale_near,
    smoothness_of_survivors,
)
from hestonjax.products.autocallable import AutocallableContract
from hestonjax.support.records import pytree


class _Alive(NamedTuple):
    """The noise that keeps a path from being called, the chance of that so far, and what the other
    paths were paid. Then the chance a date before, and the outlook at this date."""

    noise: Array
    weight: Array
    paid: Array
    last_weight: Array
    outlook: Outlook


@pytree
class SurvivingAutocallable(Estimator[AutocallableContract]):
    looks_before_dividends = smooths_a_jump = True

    @property
    def smoothness(self) -> Smoothness:
        return smoothness_of_survivors(self.has)

    def start(self, market: Market, path: PathState) -> _Alive:
        zeros = path.zeros
        return _Alive(zeros, zeros + 1, zeros, zeros + 1, market.outlook(path, 0))

    def observe(self, market: Market, state: _Alive, path: PathState, index: Array) -> _Alive:
        outlook = market.outlook(path, index)
        chances = masses(-2 * FAR, _at_least(self.contract.trigger[index], outlook), outlook.law)
        amount = self.contract.redemption(index) * carry(market, index, path.rates)
        return _Alive(
            noise_inside(outlook.law, chances, outlook.uniform),
            state.weight * chances.inside,
            state.paid + state.weight * chances.above * amount,
            state.weight,
            outlook,
        )

    def steering(self, state: _Alive) -> Array:
        return state.noise

    def samples(self, market: Market, state: _Alive, records: None) -> tuple[Array, ...]:
        terms, weight, outlook = self.contract, state.last_weight, state.outlook
        is_lower = terms.protection < terms.trigger[-1]
        edge = _at_least(jnp.where(is_lower, terms.protection, terms.trigger[-1]), outlook)
        exposed = weight * masses(-2 * FAR, edge, outlook.law).inside
        strike, shares = across_paths(terms.strike, weight * outlook.worth_between(-2 * FAR, edge))
        cash = across_paths(terms.strike, state.paid + state.weight - exposed)[1]
        return (cash + shares / strike,)

    def known(self, market: Market) -> Known:
        return Known(magnitude=1.0, rare=market.rare_unit())

    def spot_scale(self, market: Market) -> Array:
        return scale_near(log_level(self.contract.trigger, market.spot), market)


def _at_least(level: Array, outlook: Outlook) -> Array:
    """The threshold from which the fixing reaches ``level``. Even an absorbed spot reaches 0."""
    return jnp.where(level > 0, outlook.threshold(level), -2 * FAR)
