"""Estimators for a dynamics that reads the spot, whose only known mean is the forward."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.leg import Leg
from hestonjax.estimators.barrier import SurvivingBarrier
from hestonjax.estimators.controls import Control, Known, forward_control, parity
from hestonjax.estimators.corridor import is_unbounded, with_rebate
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.gaussian import across_paths
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.products.asian import AsianContract
from hestonjax.products.product import option_payoff
from hestonjax.support.records import pytree


@pytree
class KnockInByParts(SurvivingBarrier):
    """The option less its knock-out. Each walks a spot of its own, on the same noise."""

    keeps_records = False

    @property
    def parts(self) -> tuple[Estimator, ...]:
        free = replace(self.contract, lower=None, upper=None, knocks_in=False)
        return SurvivingBarrier(free, meets_dividends=self.meets_dividends), self

    def samples(self, market: Market, state: Any, records: None) -> tuple[Array, ...]:
        out, martingale = self._knocked_out(market, state)
        paid = with_rebate(self.contract, -out, state.knocks, state.weight)
        return paid, 0 * out if martingale is None else -martingale

    def known(self, market: Market) -> Known:
        terms, forward, tails = self.contract, market.forwards[-1], market.tails
        offset = forward * terms.is_call - forward * is_unbounded(terms)
        most = tails.trust(tails.spread(whole=True)) * terms.is_call
        control = Control(offset, most, 0.0, most, 1.0 * terms.is_call)
        magnitude = jnp.minimum(forward, terms.strike)
        return Known(offset, (control,), magnitude, market.rare_payoff(magnitude))


class _Running(NamedTuple):
    """The log return and any cash dividends, deflated. Then sums over the fixings: of the spot, and
    of the dividends so far, grown at the carry."""

    log_return: Array
    deflated: Array
    spots: Array
    dividends: Array


@pytree
class AsianByParity(Estimator[AsianContract]):
    """The put, which is bounded. The arithmetic average, with the dividends, is the control."""

    smoothness = Smoothness.DIFFERENCED

    def start(self, market: Market, zeros: Array) -> _Running:
        return _Running(zeros, zeros, zeros, zeros)

    def spot(self, market: Market, state: _Running) -> Array:
        return market.spot * jnp.exp(state.log_return)

    def observe(self, market: Market, state: _Running, leg: Leg, index: Array) -> _Running:
        log_return = state.log_return + leg.log_return
        deflated = state.deflated + leg.deflated_dividends
        return _Running(
            log_return,
            deflated,
            state.spots + market.spot * jnp.exp(log_return),
            state.dividends + market.forwards[index] / market.spot * deflated,
        )

    def samples(self, market: Market, state: _Running, records: None) -> tuple[Array, ...]:
        terms = self.contract
        strike, average = across_paths(terms.strike, (state.spots + terms.start()) / terms.count)
        dividends = across_paths(terms.strike, state.dividends / terms.count)[1]
        put = option_payoff(False, average, strike)
        return put - jnp.where(terms.is_call, dividends, 0), average + dividends

    def known(self, market: Market) -> Known:
        terms, tails = self.contract, market.tails
        forwards = market.forwards.sum(where=market.timeline.is_real(market.positions))
        mean, variance = (forwards + terms.start()) / terms.count, market.mean_integrals[-1] / 3
        spread = tails.spread(whole=True)
        control = forward_control(terms.is_call, mean, terms.strike, variance, spread, tails)
        rare = market.rare_payoff(jnp.minimum(mean, terms.strike))
        return Known(parity(terms.is_call, mean, terms.strike), (control,), rare=rare)
