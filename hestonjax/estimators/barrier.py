"""Barriers that are watched at dates.

Each leg is drawn conditional on ending inside the barriers and the path is weighted by that
probability (Glasserman and Staum 2001). The last leg has a closed form. So the estimate is smooth
and its derivatives are right, where a plain indicator would differentiate to zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.leg import Leg
from hestonjax.estimators.controls import Known
from hestonjax.estimators.corridor import (
    Corridor,
    barrier_controls,
    log_levels,
    with_rebate,
)
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.gaussian import (
    FAR,
    Lognormal,
    across_paths,
    black,
    log_level,
    standardize,
)
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.survival import (
    Masses,
    by_share,
    draw_inside,
    masses,
    scale_near,
    smoothness_of_survivors,
)
from hestonjax.products.barrier import BarrierContract, CorridorContract
from hestonjax.products.product import sign_of
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.fusion import materialize
from hestonjax.support.loops import scan_first
from hestonjax.support.records import pytree


class _Approach(NamedTuple):
    """A path on its way to a date: its weight so far, and the law of its log return there."""

    weight: Array
    law: Lognormal
    chances: Masses
    uniform: Array
    unconditioned: Lognormal


class _Survivor(NamedTuple):
    """``stopped`` sums spot / forward over the ways to have been knocked out, by their chances.
    It also has any cash dividends that the path paid, over the forward.
    ``knocks`` likewise sums the worth at the last date of 1 paid at the knock."""

    log_return: Array
    weight: Array
    stopped: Array
    knocks: Array
    last: _Approach


class _Surviving(Estimator[Corridor]):
    sees_the_fall_coming = True

    @property
    def smoothness(self) -> Smoothness:
        return smoothness_of_survivors(self.meets_dividends)

    def spot_scale(self, market: Market) -> Array:
        return scale_near(jnp.array(log_levels(self.contract, market)), market)

    def start(self, market: Market, zeros: Array) -> _Survivor:
        still, ones = Lognormal(zeros, zeros), zeros + 1
        last = _Approach(ones, still, Masses(zeros, ones, zeros), zeros, still)
        return _Survivor(zeros, ones, zeros, zeros, last)

    def observe(self, market: Market, state: _Survivor, leg: Leg, index: Array) -> _Survivor:
        law = Lognormal(materialize(state.log_return + leg.drift), leg.noise_variance)
        chances = masses(*log_levels(self.contract, market, index), law)
        return _Survivor(
            draw_inside(law, chances, leg.uniform),
            state.weight * chances.inside,
            state.stopped,
            state.knocks + state.weight * (chances.below + chances.above) * market.carries[index],
            _Approach(state.weight, law, chances, leg.uniform, state.last.unconditioned.plus(leg)),
        )

    def spot(self, market: Market, state: _Survivor) -> Array:
        return market.spot * jnp.exp(state.log_return)


@pytree
class SurvivingNoTouch(_Surviving[CorridorContract]):
    def samples(self, market: Market, state: _Survivor, records: None) -> tuple[Array, ...]:
        return (with_rebate(self.contract, state.weight, state.knocks, state.weight),)


@pytree
class SurvivingBarrier(_Surviving[BarrierContract]):
    def observe(self, market: Market, state: _Survivor, leg: Leg, index: Array) -> _Survivor:
        state = super().observe(market, state, leg, index)
        if self.contract.upper is not None:
            return state
        law, low = state.last.law, log_levels(self.contract, market, index)[0]
        below = normal_cdf(standardize(low - by_share(law).mean, law.variance))
        growth = jnp.exp(law.log_growth) * (market.spot / market.forwards[index])
        stopped = growth * below + leg.deflated_dividends / market.spot
        return state._replace(stopped=state.stopped + state.last.weight * stopped)

    @property
    def keeps_records(self) -> bool:
        return self.contract.knocks_in

    def record(self, state: _Survivor) -> _Approach:
        return state.last

    def samples(self, market: Market, state: _Survivor, records: Any) -> tuple[Array, ...]:
        terms, last = self.contract, state.last
        out, martingale = self._knocked_out(market, state)
        if not terms.knocks_in:
            out = with_rebate(terms, out, state.knocks, state.weight)
            return (out,) if martingale is None else (out, martingale)
        bounded = black(False, terms.strike, market.spot, last.unconditioned) - out
        forward = market.spot * jnp.exp(last.unconditioned.against(terms.strike).log_growth)
        own = self._knocked_in(market, records, last)
        return with_rebate(terms, bounded, state.knocks, state.weight), own - bounded, forward

    def known(self, market: Market) -> Known:
        return barrier_controls(self.contract, market)

    def _knocked_out(self, market: Market, state: _Survivor) -> tuple[Array, Array | None]:
        """The knock-out less any martingale that keeps it bounded, and that martingale."""
        terms, last = self.contract, state.last
        low, high = log_levels(terms, market, market.last)
        out = self._paid_between(market, last, low, high, terms.strike + market.fall(market.last))
        if self.meets_dividends and terms.lower is None:
            # A put gains nothing from the part of a dividend that the spot cannot pay.
            shortfall = self._paid_between(market, last, low, high, market.fall(market.last))
            out -= across_paths(terms.strike, jnp.where(terms.is_call, 0, shortfall))[1]
        if terms.upper is not None:
            return out, None
        # Stopped at the knock, the spot over its forward still has mean 1.
        alive = jnp.exp(last.law.log_growth) * masses(low, high, by_share(last.law)).inside
        martingale = market.spot * last.weight * alive + market.forwards[-1] * state.stopped
        martingale = across_paths(terms.strike, jnp.where(terms.is_call, martingale, 0))[1]
        return out - martingale, martingale

    def _paid_between(
        self, market: Market, last: _Approach, low: Any, high: Any, strike: Array
    ) -> Array:
        """The option's mean payoff over the last log returns from ``low`` to ``high``."""
        terms = self.contract
        law = last.law.against(strike)
        log_strike = log_level(strike, market.spot)[..., None]
        low = jnp.where(terms.is_call, jnp.maximum(low, log_strike), low)
        high = jnp.where(terms.is_call, high, jnp.minimum(high, log_strike))
        share = market.spot * jnp.exp(law.log_growth) * masses(low, high, by_share(law)).inside
        strike, weight = across_paths(strike, last.weight)
        spread = share - strike * masses(low, high, law).inside
        return weight * sign_of(terms.is_call) * spread

    def _knocked_in(self, market: Market, approaches: _Approach, last: _Approach) -> Array:
        """The sum over the dates of the chance of a first knock there, times the option after it.

        By Jensen's inequality it is never noisier than the plain payoff. The vanilla less the
        knock-out is far noisier when knocks are rare.
        """
        terms = self.contract
        earlier = jax.tree.map(lambda field: field[:-1], approaches)
        low, high = log_levels(terms, market)
        has_lower, has_upper = terms.lower is not None, terms.upper is not None
        sides = [(-FAR, low)] * has_lower + [(high, FAR)] * has_upper

        # Apart from the options, since every strike has the same knocks.
        @jax.checkpoint
        def knocks_at(_: None, approach: _Approach) -> tuple[None, list[tuple[Array, Lognormal]]]:
            rest = jax.tree.map(jnp.subtract, last.unconditioned, approach.unconditioned)
            below, inside, above = approach.chances
            knocks = [Masses(0 * below, below, inside + above)] * has_lower
            knocks += [Masses(below + inside, above, 0 * above)] * has_upper
            means = (draw_inside(approach.law, x, approach.uniform) + rest.mean for x in knocks)
            pairs = zip(knocks, means, strict=True)
            return None, [(approach.weight * x.inside, rest._replace(mean=m)) for x, m in pairs]

        @jax.checkpoint
        def add_date(total: Array, knocks: list[tuple[Array, Lognormal]]) -> tuple[Array, None]:
            for weight, law in knocks:
                option = black(terms.is_call, terms.strike, market.spot, law)
                total += across_paths(terms.strike, weight)[1] * option
            return total, None

        count = None if self.n_real is None else market.last
        at_last: Any = sum(self._paid_between(market, last, x, y, terms.strike) for x, y in sides)
        return scan_first(count, add_date, at_last, scan_first(count, knocks_at, None, earlier)[1])[
            0
        ]
