"""Barriers that are watched at dates.

Each leg is drawn conditional on ending inside the barriers and the path is weighted by that
probability (Glasserman and Staum 2001). The last leg has a closed form. So the estimate is smooth
and its derivatives are right, where a plain indicator would differentiate to zero.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.bonds import carry
from hestonjax.estimators.controls import Control, Known
from hestonjax.estimators.corridor import (
    Corridor,
    barrier_controls,
    is_unbounded,
    log_levels,
    with_rebate,
)
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.gaussian import (
    FAR,
    Lognormal,
    across_paths,
    black,
    standardize,
)
from hestonjax.estimators.hedge import Hedge, excess_returns
from hestonjax.estimators.market import Market
from hestonjax.estimators.outlook import Outlook, option_between
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.survival import (
    Masses,
    by_share,
    masses,
    noise_inside,
    scale_near,
    smoothness_of_survivors,
)
from hestonjax.products.barrier import BarrierContract, CorridorContract
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.loops import scan_first
from hestonjax.support.records import pytree


class _Approach(NamedTuple):
    """A path on its way to a date: its weight so far, its outlook there, and its chances.
    ``unconditioned`` is the law of the log return from time 0 with no steering, or None."""

    weight: Array
    outlook: Any
    chances: Masses
    unconditioned: Any


class _Survivor(NamedTuple):
    """``noise`` keeps the path inside, and ``weight`` is the chance of that so far. ``knocks`` sums
    the worth at the last date of 1 paid at the knock, by its chance. ``hedge`` is a subclass's."""

    noise: Array
    weight: Array
    knocks: Array
    last: _Approach
    hedge: Any = None


class _Surviving(Estimator[Corridor]):
    """A knock-in that keeps no records has two parts: the option, and minus its knock-out."""

    looks_before_dividends = smooths_a_jump = True

    @property
    def smoothness(self) -> Smoothness:
        return smoothness_of_survivors(self.has)

    def spot_scale(self, market: Market) -> Array:
        return scale_near(jnp.array(log_levels(self.contract, market)), market)

    @property
    def n_parts(self) -> int:
        return 1 + (self.contract.knocks_in and not self.keeps_records)

    def part(self, number: int) -> Estimator:
        if not number:
            return self
        free: Any = replace(self.contract, lower=None, upper=None, knocks_in=False)
        return replace(self, contract=free)

    def start(self, market: Market, path: PathState) -> _Survivor:
        zeros, ones = path.zeros, path.zeros + 1
        free = Lognormal(zeros, zeros) if self.keeps_records else None
        last = _Approach(ones, market.outlook(path, 0), Masses(zeros, ones, zeros), free)
        return _Survivor(zeros, ones, zeros, last)

    def observe(self, market: Market, state: _Survivor, path: PathState, index: Array) -> _Survivor:
        outlook, free = market.outlook(path, index), state.last.unconditioned
        chances = masses(*self._edges(outlook), outlook.law)
        knocks = (chances.below + chances.above) * carry(market, index, path.rates)
        return _Survivor(
            noise_inside(outlook.law, chances, outlook.uniform),
            state.weight * chances.inside,
            state.knocks + state.weight * knocks,
            _Approach(state.weight, outlook, chances, free and free.plus(path.leg)),
            state.hedge,
        )

    def steering(self, state: _Survivor) -> Array:
        return state.noise

    def _edges(self, outlook: Outlook) -> tuple[Any, Any]:
        """The thresholds of the two barriers."""
        levels = (self.contract.lower, -2 * FAR), (self.contract.upper, 2 * FAR)
        low, high = (far if level is None else outlook.threshold(level) for level, far in levels)
        # Even a spot that a dividend has absorbed is at or above 0.
        upper = self.contract.upper
        return low, high if upper is None else jnp.where(upper > 0, high, -2 * FAR)


@pytree
class SurvivingNoTouch(_Surviving[CorridorContract]):
    def samples(self, market: Market, state: _Survivor, records: None) -> tuple[Array, ...]:
        return (with_rebate(self.contract, state.weight, state.knocks, state.weight),)

    def known(self, market: Market) -> Known:
        return Known(rare=market.rare_unit())


def _paid_between(terms: BarrierContract, last: _Approach, low: Any, high: Any) -> Array:
    """The option's mean payoff on paths that get to the last date, and end between these edges."""
    worth = option_between(last.outlook, terms.is_call, terms.strike, low, high)
    return across_paths(terms.strike, last.weight)[1] * worth


@pytree
class HedgedBarrier(_Surviving[BarrierContract]):
    """For a level with no known forward. The control is to hold each asset until the knock.

    Its ``hedge`` has the gains of that, and the excess returns at the last date observed.
    """

    def start(self, market: Market, path: PathState) -> _Survivor:
        return super().start(market, path)._replace(hedge=(jnp.zeros_like(path.before),) * 2)

    def observe(self, market: Market, state: _Survivor, path: PathState, index: Array) -> _Survivor:
        later, (gains, before) = super().observe(market, state, path, index), state.hedge
        gains += state.weight[None] * (excess_returns(market, path, index, expected=True) - before)
        excess = excess_returns(market, path.with_noise(later.noise), index)
        return later._replace(hedge=(gains, excess))

    def samples(self, market: Market, state: _Survivor, records: None) -> tuple[Array, ...]:
        terms, hedge = self.contract, Hedge(self.contract, market)
        paid = _paid_between(terms, state.last, *self._edges(state.last.outlook))
        gains = hedge.gains(0.0, state.hedge[0], market.last)
        if terms.knocks_in:  # The other part holds the assets to the end, which hedges it better.
            paid, gains = -paid, 0 * gains
        return hedge.samples(with_rebate(terms, paid, state.knocks, state.weight), gains)

    def known(self, market: Market) -> Known:
        return Hedge(self.contract, market).known()


@pytree
class SurvivingBarrier(_Surviving[BarrierContract]):
    """For one asset. With no upper barrier, its ``hedge`` sums the spot over the forward across
    the ways to have been knocked out, by their chances, with any cash dividends until then. It then
    has the factor of the path's offset."""

    def start(self, market: Market, path: PathState) -> _Survivor:
        return super().start(market, path)._replace(hedge=(path.zeros, path.offset(path.zeros + 1)))

    def observe(self, market: Market, state: _Survivor, path: PathState, index: Array) -> _Survivor:
        state = super().observe(market, state, path, index)
        if self.contract.upper is not None:
            return state
        law, low = state.last.outlook.law, self._edges(state.last.outlook)[0]
        below = normal_cdf(standardize(low - by_share(law).mean, law.variance))
        growth = jnp.exp(law.log_growth) * (market.spot / market.forwards[index])
        factor = path.offset(path.zeros + 1)
        stopped = factor * growth * below + path.leg.deflated_dividends / market.spot
        return state._replace(hedge=(state.hedge[0] + state.last.weight * stopped, factor))

    @property
    def keeps_records(self) -> bool:
        needed = Property.IGNORES_SPOT | Property.NO_CASH | Property.FIXED_CARRY
        return self.contract.knocks_in and needed in self.has

    def record(self, state: _Survivor) -> _Approach:
        return state.last

    def samples(self, market: Market, state: _Survivor, records: Any) -> tuple[Array, ...]:
        terms, last = self.contract, state.last
        out, total = self._knocked_out(market, state)
        martingale = jnp.where(terms.is_call, total, 0)
        if not terms.knocks_in:
            out = with_rebate(terms, out, state.knocks, state.weight)
            if terms.upper is not None:
                return (out,)
            return (out, martingale, total) if terms.lower is None else (out, martingale)
        if not self.keeps_records:
            return with_rebate(terms, -out, state.knocks, state.weight), -martingale, 0 * out
        bounded = black(False, terms.strike, market.spot, last.unconditioned) - out
        forward = market.spot * jnp.exp(last.unconditioned.against(terms.strike).log_growth)
        own = self._knocked_in(market, records, last)
        return with_rebate(terms, bounded, state.knocks, state.weight), own - bounded, forward

    def known(self, market: Market) -> Known:
        if self.n_parts == 1:
            # A path that only just reaches a far strike pays about half a deviation.
            known = barrier_controls(self.contract, market)
            return known._replace(rare=known.rare + market.rare_payoff(self.contract.strike) / 4)
        terms, forward, tails = self.contract, market.forwards[-1], market.tails
        offset = forward * terms.is_call - forward * is_unbounded(terms)
        trust = tails.trust(tails.spread(whole=True))
        controls = (
            Control(offset, trust * terms.is_call, 0.0, trust * terms.is_call, 1.0 * terms.is_call),
            Control(forward, 0.0, -trust, trust, 0.0),
        )
        magnitude = jnp.minimum(forward, terms.strike)
        return Known(offset, controls, magnitude, market.rare_payoff(magnitude))

    def _knocked_out(self, market: Market, state: _Survivor) -> tuple[Array, Array]:
        """The knock-out, less for a call the stopped spot that keeps it bounded. Then that spot,
        which is 0 if an upper barrier bounds it.

        The part of a knock-in that has no barriers gives that spot as a second control.
        """
        terms, last = self.contract, state.last
        edges, law = self._edges(last.outlook), last.outlook.law
        out = _paid_between(terms, last, *edges)
        if terms.upper is not None:
            return out, 0 * out
        # Stopped at the knock, the spot over its forward still has mean 1.
        alive = jnp.exp(law.log_growth) * masses(*edges, by_share(law)).inside
        stopped, factor = state.hedge
        total = market.spot * last.weight * alive * factor + market.forwards[-1] * stopped
        total = across_paths(terms.strike, total)[1]
        return out - jnp.where(terms.is_call, total, 0), total

    def _knocked_in(self, market: Market, approaches: _Approach, last: _Approach) -> Array:
        """The sum over the dates of the chance of a first knock there, times the option after it.

        By Jensen's inequality it is never noisier than the plain payoff. The vanilla less the
        knock-out is far noisier when knocks are rare.
        """
        terms = self.contract
        earlier = jax.tree.map(lambda field: field[:-1], approaches)
        low, high = self._edges(last.outlook)
        has_lower, has_upper = terms.lower is not None, terms.upper is not None
        sides = [(-2 * FAR, low)] * has_lower + [(high, 2 * FAR)] * has_upper

        # Apart from the options, since every strike has the same knocks.
        @jax.checkpoint
        def knocks_at(_: None, approach: _Approach) -> tuple[None, list[tuple[Array, Lognormal]]]:
            rest = jax.tree.map(jnp.subtract, last.unconditioned, approach.unconditioned)
            below, inside, above = approach.chances
            knocks = [Masses(0 * below, below, inside + above)] * has_lower
            knocks += [Masses(below + inside, above, 0 * above)] * has_upper
            law, uniform = approach.outlook[:2]
            means = (law.mean + noise_inside(law, x, uniform) + rest.mean for x in knocks)
            pairs = zip(knocks, means, strict=True)
            return None, [(approach.weight * x.inside, rest._replace(mean=m)) for x, m in pairs]

        @jax.checkpoint
        def add_date(total: Array, knocks: list[tuple[Array, Lognormal]]) -> tuple[Array, None]:
            for weight, law in knocks:
                option = black(terms.is_call, terms.strike, market.spot, law)
                total += across_paths(terms.strike, weight)[1] * option
            return total, None

        count = None if self.n_real is None else market.last
        at_last: Any = sum(_paid_between(terms, last, *side) for side in sides)
        knocks = scan_first(count, knocks_at, None, earlier)[1]
        return scan_first(count, add_date, at_last, knocks)[0]
