"""Options that may be exercised early, by the rule of ``exercise_rule``."""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.products.exercise_rule import Rule, fit_rule
from hestonjax.products.gaussian import across_paths, log_level, standardize
from hestonjax.products.product import KINDS, Control, Known, Market, Product
from hestonjax.products.time_grid import graded_dates, steps_for
from hestonjax.sampling.normal import normal_cdf
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked, Kind, Numbers, Scalar
from hestonjax.support.checks import NON_NEGATIVE, Checks, one_of
from hestonjax.support.records import STATIC, pytree

_STRIDES = (1, 2, 4)
# What extrapolation leaves goes as the step to the power 3/2.
_GAUGE = 1 / (2**1.5 - 1)


@dataclass(frozen=True, kw_only=True)
class _Exercisable(Product):
    strike: Numbers
    kind: Kind = field(default="call", metadata=STATIC)

    def _on(self, dates: Array, steps: int, checks: Checks) -> "_Ruled":
        one_of("kind", self.kind, KINDS)
        strike = checks.number("strike", self.strike, NON_NEGATIVE)
        return _Ruled(strike, dates, None, 1 if self.kind == "call" else -1, steps)


@pytree
@dataclass(frozen=True, kw_only=True)
class Bermudan(_Exercisable):
    """A call or put that may be exercised at any of ``dates``. ``strike`` may be an array.

    The rule is fitted on paths of its own, so the estimate is of a lower bound. Derivatives hold
    the rule fixed.
    """

    dates: Numbers

    def _checked(self, checks: Checks) -> "_Ruled":
        return self._on(checks.increasing("dates", self.dates), 0, checks)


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
        return self._on(maturity[None], self._steps, checks)


class _Holder(NamedTuple):
    """In money at the last date. The two ``gains`` have mean 0: those of holding the spot until
    exercise, and of holding a rough delta of the put."""

    alive: Array
    cash: Array
    gains: tuple[Array, Array]


@pytree
@dataclass(frozen=True)
class _Ruled(Product):
    """An American's ``dates`` hold only its maturity, and a Bermudan has no ``steps``."""

    strike: Array
    dates: Array
    rule: Rule | None
    sign: int = field(metadata=STATIC)
    steps: int = field(metadata=STATIC)

    _smoothness = Smoothness.FITTED_RULE

    def _checked(self, checks: Checks) -> Self:
        return self

    @property
    def american(self) -> bool:
        return self.steps > 0

    @property
    def _dates(self) -> Array:
        return graded_dates(self.dates[..., 0], self.steps) if self.american else self.dates

    def _with_dates(self, dates: Array) -> Self:
        return replace(self, dates=dates[..., -1:] if self.american else dates)

    @property
    def _size(self) -> int:
        return 4 * len(self._schedules) * self.strike.size + len(self._dates)

    @property
    def _schedules(self) -> np.ndarray:
        numbers = np.arange(1, (self.steps or self.dates.shape[-1]) + 1)
        return np.array([numbers % stride == 0 for stride in (_STRIDES if self.american else (1,))])

    def _prepared(self, market: Market) -> Self:
        return replace(self, rule=fit_rule(market, self.sign, self._schedules))

    def _start(self, market: Market, zeros: Array) -> tuple[Array, Array, list[_Holder]]:
        """The log return, the put's delta, and a holder for each schedule."""
        each = jnp.zeros((*self.strike.shape, len(zeros)), zeros.dtype)
        delta = self._delta(market, zeros, market.mean_integrals[-1])
        return zeros, delta, [_Holder(each + 1, each, (each, each))] * len(self._schedules)

    def _observe(self: Checked, market: Market, state: tuple, leg: Leg, index: Array) -> tuple:
        before, delta, holders = state
        log_return = before + leg.drift + leg.noise
        strike, spot = across_paths(self.strike, market.spot * jnp.exp(log_return))
        forwards = jnp.concatenate([market.spot[None], market.forwards])
        expected = market.spot * jnp.exp(before) * (forwards[index + 1] / forwards[index])
        gain = market.carries[index] * (spot - across_paths(self.strike, expected)[1])
        worth = market.carries[index] * self.sign * (spot - strike)
        is_last, later = (
            index == len(market.forwards) - 1,
            jnp.minimum(index + 1, len(forwards) - 2),
        )
        ahead = spot * (market.forwards[later] / market.forwards[index]) - strike
        # Never where the next date's forward is better, as for a call with no dividend.
        sensible = (worth > 0) & (worth > market.carries[later] * self.sign * ahead)
        depth = self._depth(market, log_return)

        def after(schedule: int, holder: _Holder) -> _Holder:
            boundary = self.rule.boundary(schedule, index + 1, lax.stop_gradient(leg.variance))
            early = jnp.asarray(self._schedules)[schedule, index] & sensible
            early &= depth > across_paths(self.strike, boundary)[1]
            stops = holder.alive * jnp.where(is_last, worth > 0, early)
            gains = (
                holder.gains[0] + holder.alive * gain,
                holder.gains[1] + holder.alive * delta * gain,
            )
            return _Holder(holder.alive - stops, holder.cash + stops * worth, gains)

        left = market.mean_integrals[-1] - market.mean_integrals[index]
        holders = [after(*pair) for pair in enumerate(holders)]
        return log_return, self._delta(market, log_return, left), holders

    def _depth(self, market: Market, log_return: Array) -> Array:
        """How far in the money, in the log."""
        level, log_return = across_paths(log_level(self.strike, market.spot), log_return)
        return lax.stop_gradient(self.sign * (log_return - level))

    def _delta(self, market: Market, log_return: Array, variance: Array) -> Array:
        """Any function of the past would be unbiased."""
        gap = -self.sign * self._depth(market, log_return) - variance / 2
        return lax.stop_gradient(normal_cdf(standardize(gap, variance)))

    def _samples(self: Checked, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        """A call less the first gain is bounded, as a put is."""
        each = [(one.cash - (self.sign > 0) * one.gains[0], *one.gains) for one in state[2]]
        if not self.american:
            return each[0]
        samples, rougher = (
            jax.tree.map(lambda fine, coarse: 2 * fine - coarse, *pair)
            for pair in itertools.pairwise(each)
        )
        gauge = samples[0] - rougher[0] + samples[2] - rougher[2]
        today = self.sign * (market.spot - self.strike[..., None]) / market.discount
        now, pairs = (
            self._exercises_today(market),
            zip((today, 0, 0, 0), (*samples, gauge), strict=True),
        )
        return tuple(jnp.where(now, *pair) for pair in pairs)

    def _exercises_today(self: Checked, market: Market) -> Array:
        """A boundary's error goes as the root of the step."""
        fine, coarse = (self.rule.boundary(at, 0, lax.stop_gradient(market.v0)) for at in (0, 1))
        boundary = fine + jnp.maximum(fine - coarse, 0) / (2**0.5 - 1)
        strike = self.strike[..., None]
        ahead = market.carries[0] * market.discount * self.sign * (market.forwards[0] - strike)
        better = self.sign * (market.spot - strike) > jnp.maximum(ahead, 0)
        return better & (self._depth(market, jnp.zeros(1, strike.dtype)) > boundary)

    def _known(self, market: Market) -> Known:
        trust, zero = market.tails.trust(market.tails.spread(whole=True)), 0 * self.strike
        held = Control(zero, 0.0, -trust, trust, float(self.sign > 0))
        hedged = Control(zero, trust, 0.0, 2 * trust, 0.0)
        magnitude = jnp.minimum(market.forwards[-1], self.strike)
        return Known(zero, (held, hedged), magnitude, gauge=_GAUGE if self.american else None)
