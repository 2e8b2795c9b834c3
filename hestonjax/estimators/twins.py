"""Estimators for a stock that pays cash, whose control is its *twin*.

The twin is the same stock on the same paths with no cash dividends, so it has Fourier values.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.dividends import ABSORBED
from hestonjax.dynamics.leg import Leg
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.asian import average_without_dividends
from hestonjax.estimators.controls import Control, Known, parity
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.european import TRANSFORM_ROUNDINGS
from hestonjax.estimators.gaussian import across_paths
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.fourier.forward_start import forward_start
from hestonjax.fourier.geometric import seasoned_level
from hestonjax.products.asian import AsianContract
from hestonjax.products.european import ForwardStartContract
from hestonjax.products.product import option_payoff
from hestonjax.support.elementary import is_double
from hestonjax.support.records import pytree


class _Twins(NamedTuple):
    """The log returns of the stock and its twin, and the dividends so far, deflated."""

    own: Array
    twin: Array
    deflated: Array

    def after(self, leg: Leg) -> "_Twins":
        assert leg.payout is not None
        return _Twins(
            self.own + leg.log_return,
            self.twin + (leg.log_return - leg.payout.log_drop),
            self.deflated + leg.deflated_dividends,
        )

    def dividends(self, market: Market, index: Array) -> Array:
        return market.forwards[index] / market.spot * self.deflated


@pytree
class AsianWithTwin(Estimator[AsianContract]):
    """Its state has sums over the fixings: of the log returns of the stock and of the twin, of the
    spot, and of the dividends so far. The controls are those of an Asian without dividends."""

    smoothness = Smoothness.DIFFERENCED
    inverts_a_transform = True

    def start(self, market: Market, path: PathState) -> tuple[_Twins, list[Array]]:
        return _Twins(*[path.zeros] * 3), [path.zeros] * 4

    def observe(self, market: Market, state: tuple, path: PathState, index: Array) -> tuple:
        now = state[0].after(path.leg)
        terms = now.own, now.twin, market.spot * jnp.exp(now.own), now.dividends(market, index)
        return now, list(map(jnp.add, state[1], terms))

    def samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        terms = self.contract
        own, twin, spots, dividends = (
            across_paths(terms.strike, x / terms.count)[1] for x in state[1]
        )
        level = seasoned_level(market.spot, terms.past, terms.count)
        geometric = level * jnp.exp(twin)
        if terms.is_geometric:
            is_absorbed = across_paths(terms.strike, state[0].own < ABSORBED / 2)[1]
            average, hedge = jnp.where(is_absorbed, 0, level * jnp.exp(own)), geometric
        else:
            average = spots + terms.start() / terms.count
            hedge = average + dividends
        put, twins_put = (
            option_payoff(False, x, strike[..., None])
            for x, strike in ((average, terms.strike), (geometric, self._twins_strike(market)))
        )
        rest = hedge if terms.is_geometric else hedge - geometric
        return put - jnp.where(terms.is_call, hedge - average, 0), twins_put, rest

    def known(self, market: Market) -> Known:
        terms, tails = self.contract, market.tails
        geometric = average_without_dividends(market, terms.past)
        hedge = rest = geometric.mean
        if not terms.is_geometric:
            hedge = self._averaged(market, market.forwards) + terms.start() / terms.count
            rest = hedge - geometric.mean
        trust = tails.trust(tails.spread(whole=True))
        put = geometric.option(self._twins_strike(market), False)
        controls = Control(put, -1.0, -2.0, 0.0, -1.0), Control(rest, 0.0, -trust, trust, 0.0)
        # The controls leave only the paths on which the two averages straddle their strikes.
        gap = hedge - geometric.mean + self._averaged(market, market.dividends_due())
        rare = jnp.minimum(market.rare_payoff(gap), market.rare_payoff(terms.strike))
        magnitude = TRANSFORM_ROUNDINGS[is_double(put)] * jnp.minimum(hedge, terms.strike) / 10
        return Known(parity(terms.is_call, hedge, terms.strike), controls, magnitude, rare)

    def _twins_strike(self, market: Market) -> Array:
        return self.contract.strike + self._averaged(market, market.dividends_due())

    def _averaged(self, market: Market, values: Array) -> Array:
        return values.sum(where=market.timeline.is_real(market.positions)) / self.contract.count


@pytree
class ForwardStartWithTwin(Estimator[ForwardStartContract]):
    """The twin's option is the control. Its state has the paths at the last two dates."""

    smoothness = Smoothness.DIFFERENCED
    date_capacity = None
    inverts_a_transform = True

    def start(self, market: Market, path: PathState) -> tuple[_Twins, _Twins]:
        return (_Twins(*[path.zeros] * 3),) * 2

    def observe(self, market: Market, state: tuple, path: PathState, index: Array) -> tuple:
        return state[1], state[1].after(path.leg)

    def samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        terms = self.contract

        def option(*log_returns: Array) -> Array:
            first, last = (across_paths(terms.moneyness, jnp.exp(x))[1] for x in log_returns)
            strike = terms.moneyness[..., None] * first
            return market.spot * option_payoff(terms.is_call, last, strike)

        return option(state[0].own, state[1].own), option(state[0].twin, state[1].twin)

    def known(self, market: Market) -> Known:
        terms, tails = self.contract, market.tails
        twin = forward_start(
            market.spot, market.v0, market.timeline, terms.moneyness, terms.is_call
        )
        spread = jnp.where(terms.is_call, tails.spread(whole=True), tails.spread(0, whole=True))
        trust, due = lax.stop_gradient(tails.trust(spread)), market.dividends_due()[-1]
        # The stock lags its twin by the dividends, grown with it. That has the same tail.
        unseen = (1 - trust) * tails.n_paths * twin * jnp.minimum(due / market.forwards[-1], 1)
        rare = jnp.hypot(unseen, market.rare_payoff(jnp.minimum(due, market.forwards[0])) + 1e-15)
        magnitude = TRANSFORM_ROUNDINGS[is_double(twin)] * market.forwards.max()
        return Known(0.0, (Control(twin, -1.0, -1 - trust, trust - 1, -1.0),), magnitude, rare)
