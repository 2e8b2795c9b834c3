"""Options that may be exercised early, by the rule of ``exercise_rule``."""

import itertools
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.products.exercise_rule import Rule, fit_rule
from hestonjax.products.gaussian import across_paths, log_level, standardize
from hestonjax.products.product import KINDS, Control, Known, Market, Product
from hestonjax.products.time_grid import STRIDES, OnTimeGrid, steps_for
from hestonjax.sampling.normal import normal_cdf
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked, Kind, Numbers, Scalar
from hestonjax.support.checks import NON_NEGATIVE, Checks, one_of
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.records import STATIC, pytree

# An American's first steps are about this share of even ones.
_EVEN_SHARE = 0.05
# What extrapolation leaves goes as the step to the power 3/2.
_GAUGE = 1 / (2**1.5 - 1)


@dataclass(frozen=True, kw_only=True)
class _Exercisable(Product):
    strike: Numbers
    kind: Kind = field(default="call", metadata=STATIC)

    def _terms(self, checks: Checks) -> dict:
        one_of("kind", self.kind, KINDS)
        strike = checks.number("strike", self.strike, NON_NEGATIVE)
        return {"strike": strike, "sign": 1 if self.kind == "call" else -1}


@pytree
@dataclass(frozen=True, kw_only=True)
class Bermudan(_Exercisable):
    """A call or put that may be exercised at any of ``dates``. ``strike`` may be an array.

    The rule of exercise knows nothing of the priced paths, so the estimate is of a lower bound.
    First derivatives hold the rule fixed.
    """

    dates: Numbers

    def _checked(self, checks: Checks) -> "_Ruled":
        return _OnDates(dates=checks.increasing("dates", self.dates), **self._terms(checks))


@pytree
@dataclass(frozen=True, kw_only=True)
class American(_Exercisable):
    """A call or put that may be exercised at any time, from today to ``maturity``.

    It is extrapolated from two Bermudans on the same paths, one with half the other's dates. A
    third shows how much bias is left, and that counts in the standard error.
    """

    maturity: Scalar
    _steps: int = field(default=0, init=False, repr=False, compare=False, metadata=STATIC)

    def __post_init__(self) -> None:
        # Settled now, so that the product has the same paths when jit traces its maturity.
        vars(self)["_steps"] = steps_for(self.maturity, a_year=32, fewest=64, most=256)

    def _checked(self, checks: Checks) -> "_Ruled":
        maturity = checks.number("maturity", self.maturity, NON_NEGATIVE, ndim=0)
        return _AtAnyTime(maturity=maturity, steps=self._steps, **self._terms(checks))


class _Holder(NamedTuple):
    """In money at the last date. The two ``gains`` have mean 0: those of holding the spot until
    exercise, and of holding a rough delta of the put."""

    alive: Array
    cash: Array
    gains: tuple[Array, Array]


@dataclass(frozen=True, kw_only=True)
class _Ruled(Product):
    """Has a holder for each of its ``_strides``, who may exercise at every so many dates."""

    strike: Array
    sign: int = field(metadata=STATIC)
    rule: Rule | None = None

    _smoothness = Smoothness.FITTED_RULE
    _strides: ClassVar[tuple[int, ...]] = (1,)

    def _checked(self, checks: Checks) -> Self:
        return self

    @property
    def _size(self) -> int:
        return 4 * len(self._strides) * self.strike.size + len(self._dates)

    def _may_exercise_today(self) -> Array | bool:
        return self._dates[0] == 0

    def _prepared(self, market: Market) -> Self:
        indices = jnp.arange(len(market.positions), dtype=jnp.int32)
        dates = jnp.stack([market.is_on_grid(indices, stride) for stride in self._strides], axis=1)
        allowed = jnp.zeros((len(market.timeline.steps.dt) + 1, len(self._strides)), bool)
        allowed = allowed.at[0].set(self._may_exercise_today()).at[market.positions + 1].set(dates)
        return replace(self, rule=fit_rule(market.timeline, market.v0, self.sign, allowed))

    def _spot_scale(self, market: Market) -> Array:
        """A carry that outruns the noise leaves only a thin layer beside the boundary."""
        deviation, carry = market.deviations()[-1], jnp.log(market.forwards[-1] / market.spot)
        return deviation / jnp.maximum(1, safe_ratio(jnp.abs(carry), deviation))

    def _kink_distance(self: Checked, market: Market) -> Array:
        moneyness = -log_level(self.strike, market.spot)
        distances = (
            jnp.where(low < high, jnp.minimum(abs(moneyness - low), abs(moneyness - high)), jnp.inf)
            for low, high in self.rule.intervals(0, market.v0)
        )
        return jnp.array(list(distances)).min(axis=0)

    def _start(self, market: Market, zeros: Array) -> tuple[Array, Array, list[_Holder]]:
        """The log return, the put's delta, and the holders."""
        each = jnp.zeros((*self.strike.shape, len(zeros)), zeros.dtype)
        worth = self.sign * (market.spot - self.strike[..., None]) / market.discount
        holders = [
            _Holder(each + 1 - stops, each + stops * worth, (each, each))
            for stops in self._exercises(market, 0, zeros[:1], market.v0[None])
        ]
        return zeros, self._delta(market, zeros, market.mean_integrals[-1]), holders

    def _observe(self: Checked, market: Market, state: tuple, leg: Leg, index: Array) -> tuple:
        before, delta, holders = state
        log_return = before + leg.drift + leg.noise
        strike, spot = across_paths(self.strike, market.spot * jnp.exp(log_return))
        forwards = jnp.concatenate([market.spot[None], market.forwards])
        expected = market.spot * jnp.exp(before) * (forwards[index + 1] / forwards[index])
        # A share is worth its forward to the best date to take it, which is not always this one.
        best = lax.cummax(market.carries * market.forwards, reverse=True) / market.forwards
        gain = best[index] * (spot - across_paths(self.strike, expected)[1])
        worth = market.carries[index] * self.sign * (spot - strike)

        def after(holder: _Holder, early: Array) -> _Holder:
            stops = holder.alive * jnp.where(index == len(market.forwards) - 1, worth > 0, early)
            gains = (
                holder.gains[0] + holder.alive * gain,
                holder.gains[1] + holder.alive * delta * gain,
            )
            return _Holder(holder.alive - stops, holder.cash + stops * worth, gains)

        early = self._exercises(market, market.positions[index] + 1, log_return, leg.variance)
        left = market.mean_integrals[-1] - market.mean_integrals[index]
        return log_return, self._delta(market, log_return, left), list(map(after, holders, early))

    def _exercises(
        self: Checked, market: Market, time: Array | int, log_return: Array, variance: Array
    ) -> list[Array]:
        """For each holder, whether the rule says so."""
        moneyness = self._moneyness(market, log_return)

        def is_inside(*ends: Array) -> Array:
            low, high = (across_paths(self.strike, end)[1] for end in ends)
            return (low < moneyness) & (moneyness < high) & (self.sign * moneyness > 0)

        return list(itertools.starmap(is_inside, self.rule.intervals(time, variance)))

    def _moneyness(self, market: Market, log_return: Array) -> Array:
        """log(spot / strike)."""
        level, log_return = across_paths(log_level(self.strike, market.spot), log_return)
        return lax.stop_gradient(log_return - level)

    def _delta(self, market: Market, log_return: Array, variance: Array) -> Array:
        """Any function of the past would be unbiased."""
        gap = -self._moneyness(market, log_return) - variance / 2
        return lax.stop_gradient(normal_cdf(standardize(gap, variance)))

    def _each_sample(self, state: tuple) -> list[tuple[Array, ...]]:
        """A call less the first gain is bounded, as a put is."""
        return [(one.cash - (self.sign > 0) * one.gains[0], *one.gains) for one in state[2]]

    def _known(self, market: Market) -> Known:
        trust, zero = market.tails.trust(market.tails.spread(whole=True)), 0 * self.strike
        held = Control(zero, 0.0, -trust, trust, float(self.sign > 0))
        hedged = Control(zero, trust, 0.0, 2 * trust, 0.0)
        floor = jnp.maximum(self.sign * (market.spot - self.strike) * self._may_exercise_today(), 0)
        magnitude = jnp.minimum(market.forwards[-1], self.strike)
        today = self._exercises(market, 0, jnp.zeros(1, zero.dtype), market.v0[None])
        rare = jnp.where(jnp.array(today).all(axis=0)[..., 0], 0, market.rare_payoff(self.strike))
        return Known(zero, (held, hedged), magnitude, rare, floor=floor)


@pytree
@dataclass(frozen=True, kw_only=True)
class _OnDates(_Ruled):
    dates: Array

    def _samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        return self._each_sample(state)[0]


@pytree
@dataclass(frozen=True, kw_only=True)
class _AtAnyTime(_Ruled, OnTimeGrid):
    _strides = STRIDES

    def _shares(self, even: np.ndarray) -> np.ndarray:
        """Short first steps serve a spot that is near the boundary today."""
        return super()._shares(even * (_EVEN_SHARE + (1 - _EVEN_SHARE) * even * (2 - even)))

    def _may_exercise_today(self) -> bool:
        return True

    def _samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        samples, rougher = (
            jax.tree.map(lambda fine, coarse: 2 * fine - coarse, *pair)
            for pair in itertools.pairwise(self._each_sample(state))
        )
        return *samples, samples[0] - rougher[0] + samples[2] - rougher[2]

    def _known(self, market: Market) -> Known:
        return super()._known(market)._replace(gauge=_GAUGE)
