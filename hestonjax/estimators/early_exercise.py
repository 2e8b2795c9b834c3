"""Early exercise, by the rule of ``exercise_rule`` and with the gains of a hedge as controls."""

import itertools
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.dynamics.dividends import log_drop
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.controls import Control, Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.exercise_rule import Rule, fit_rule, fit_rules
from hestonjax.estimators.gaussian import across_paths, log_level, standardize
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.time_grid import STRIDES, OnTimeGrid
from hestonjax.products.early_exercise import ExerciseContract
from hestonjax.products.time_steps import graded_shares
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.records import pytree

# What extrapolation leaves goes as the step to the power 3/2.
_BIAS_FACTOR = 1 / (2**1.5 - 1)


def _best_from(worths: Array) -> Array:
    """The greatest from each date on. With no dividend they tie, and the last is taken, so that
    rounding does not choose whose derivative it has."""
    later = jnp.pad(lax.cummax(lax.stop_gradient(worths[1:]), reverse=True), (0, 1))
    is_better = worths > later * (1 + 32 * float(jnp.finfo(worths.dtype).eps))
    return lax.cummax(jnp.where(is_better, worths, 0), reverse=True)


class _Holder(NamedTuple):
    """In money at the last date. The two ``gains`` have mean 0: those of holding the spot until
    exercise, and of holding a rough delta of the put."""

    alive: Array
    cash: Array
    gains: tuple[Array, Array]


@dataclass(frozen=True)
class _Ruled(Estimator[ExerciseContract]):
    """Has a holder for each of its ``_strides``, who may exercise at every so many dates."""

    rule: Rule | None = None

    smoothness = Smoothness.FITTED_RULE
    looks_before_dividends = True
    strike_name = None
    _strides: ClassVar[tuple[int, ...]] = (1,)

    @property
    def size(self) -> int:
        return 4 * len(self._strides) * self.contract.strike.size + len(self.dates)

    def _may_exercise_today(self) -> Array | bool:
        return self.dates[0] == 0

    def prepared(self, market: Market) -> Self:
        indices = jnp.arange(len(market.positions), dtype=jnp.int32)
        dates = jnp.stack([market.is_on_grid(indices, stride) for stride in self._strides], axis=1)
        allowed = jnp.zeros((len(market.timeline.steps.dt) + 1, len(self._strides)), bool)
        allowed = allowed.at[0].set(self._may_exercise_today()).at[market.positions + 1].set(dates)
        terms = market.timeline, market.v0, self.contract.sign, allowed
        if not self.meets_dividends:
            return replace(self, rule=fit_rule(*terms))
        strikes = lax.stop_gradient(self.contract.strike)
        return replace(self, rule=fit_rules(*terms, strikes, self._exercises_before_dividends))

    @property
    def _exercises_before_dividends(self) -> Array:
        return jnp.bool_(False)

    def _intervals(self, time: Array | int, variance: Array) -> list[tuple[Array, ...]]:
        assert self.rule is not None, "a run prepares its estimators"
        return self.rule.intervals(time, variance)

    def spot_scale(self, market: Market) -> Array:
        """A carry that outruns the noise leaves only a thin layer beside the boundary."""
        deviation, carry = market.deviations()[-1], jnp.log(market.forwards[-1] / market.spot)
        return deviation / jnp.maximum(1, safe_ratio(jnp.abs(carry), deviation))

    def kink_distance(self, market: Market) -> Array:
        moneyness = -log_level(self.contract.strike, market.spot)
        distances = (
            jnp.where(low < high, jnp.minimum(abs(moneyness - low), abs(moneyness - high)), jnp.inf)
            for low, high in self._intervals(0, market.v0)
        )
        return jnp.array(list(distances)).min(axis=0)

    def start(self, market: Market, path: PathState) -> tuple[Array, list[_Holder]]:
        """The put's delta, and the holders."""
        terms, zeros = self.contract, path.zeros
        each = jnp.zeros((*terms.strike.shape, len(zeros)), zeros.dtype)
        worth = terms.sign * (market.spot - terms.strike[..., None]) * market.today
        holders = [
            _Holder(each + 1 - stops, each + stops * worth, (each, each))
            for stops in self._exercises(market, 0, zeros[:1], market.v0[None])
        ]
        return self._delta(market, zeros, market.mean_integrals[-1]), holders

    def observe(self, market: Market, state: tuple, path: PathState, index: Array) -> tuple:
        terms, (delta, holders) = self.contract, state
        leg, before, log_return = path.leg, path.before, path.log_return
        strike, spot = across_paths(terms.strike, market.spot * jnp.exp(log_return))
        forwards = jnp.concatenate([market.spot[None], market.forwards])
        expected = market.spot * jnp.exp(before) * (forwards[index + 1] / forwards[index])
        # A share is worth its forward to the best date to take it, which is not always this one.
        best = _best_from(market.carries * market.forwards) / market.forwards
        seen = log_return
        if self.meets_dividends:
            expected -= leg.deflated_dividends * (market.forwards[index] / market.spot)
        gain = best[index] * (spot - across_paths(terms.strike, expected)[1])
        if self.meets_dividends:
            drop = jnp.where(self._exercises_before_dividends, 0, market.drop(index))
            seen, spot = seen + log_drop(spot.ravel(), drop), jnp.maximum(spot - drop, 0)
        worth = market.carries[index] * terms.sign * (spot - strike)

        def after(holder: _Holder, early: Array) -> _Holder:
            stops = holder.alive * jnp.where(index == market.last, worth > 0, early)
            gains = (
                holder.gains[0] + holder.alive * gain,
                holder.gains[1] + holder.alive * delta * gain,
            )
            return _Holder(holder.alive - stops, holder.cash + stops * worth, gains)

        early = self._exercises(market, market.positions[index] + 1, seen, path.variance)
        left = market.mean_integrals[-1] - market.mean_integrals[index]
        return self._delta(market, log_return, left), list(map(after, holders, early))

    def _exercises(
        self, market: Market, time: Array | int, log_return: Array, variance: Array
    ) -> list[Array]:
        """For each holder, whether the rule says so."""
        moneyness = self._moneyness(market, log_return)

        def is_inside(*ends: Array) -> Array:
            low, high = (jnp.expand_dims(x, range(moneyness.ndim - x.ndim)) for x in ends)
            return (low < moneyness) & (moneyness < high) & (self.contract.sign * moneyness > 0)

        return list(itertools.starmap(is_inside, self._intervals(time, variance)))

    def _moneyness(self, market: Market, log_return: Array) -> Array:
        """log(spot / strike)."""
        level, log_return = across_paths(log_level(self.contract.strike, market.spot), log_return)
        return lax.stop_gradient(log_return - level)

    def _delta(self, market: Market, log_return: Array, variance: Array) -> Array:
        """Any function of the past would be unbiased."""
        gap = -self._moneyness(market, log_return) - variance / 2
        return lax.stop_gradient(normal_cdf(standardize(gap, variance)))

    def _each_sample(self, state: tuple) -> list[tuple[Array, ...]]:
        """A call less the first gain is bounded, as a put is."""
        return [(one.cash - self.contract.is_call * one.gains[0], *one.gains) for one in state[1]]

    def known(self, market: Market) -> Known:
        terms = self.contract
        trust, zero = market.tails.trust(market.tails.spread(whole=True)), 0 * terms.strike
        holding = Control(zero, 0.0, -trust, trust, 1.0 * terms.is_call)
        hedged = Control(zero, trust, 0.0, 2 * trust, 0.0)
        floor = jnp.maximum(
            terms.sign * (market.spot - terms.strike) * self._may_exercise_today(), 0
        )
        if terms.settlement is not None:
            floor = floor * (terms.settlement.held * market.today * market.discount)
        magnitude = jnp.minimum(market.forwards[-1], terms.strike)
        today = self._exercises(market, 0, jnp.zeros(1, zero.dtype), market.v0[None])
        rare = jnp.where(jnp.array(today).all(axis=0)[..., 0], 0, market.rare_payoff(terms.strike))
        return Known(zero, (holding, hedged), magnitude, rare, floor=floor)


@pytree
class RuledBermudan(_Ruled):
    def samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        return self._each_sample(state)[0]


@pytree
@dataclass(frozen=True)
class RuledAmerican(_Ruled, OnTimeGrid[ExerciseContract]):
    _strides = STRIDES
    date_capacity = None

    @property
    def steps(self) -> int:
        return self.contract.steps

    def _shares(self) -> np.ndarray:
        return graded_shares(self.steps)

    def _may_exercise_today(self) -> bool:
        return True

    @property
    def _exercises_before_dividends(self) -> Array:
        """A call is worth more just before a dividend, and a put just after."""
        return self.contract.is_call

    def samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        samples, rougher = (
            jax.tree.map(lambda fine, coarse: 2 * fine - coarse, *pair)
            for pair in itertools.pairwise(self._each_sample(state))
        )
        return *samples, samples[0] - rougher[0] + samples[2] - rougher[2]

    def known(self, market: Market) -> Known:
        return super().known(market)._replace(bias_factor=_BIAS_FACTOR)
