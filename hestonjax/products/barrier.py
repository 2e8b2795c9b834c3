"""Barriers, and their estimator where they are watched at dates.

Each leg is drawn conditional on ending inside the barriers and the path is weighted by that
probability (Glasserman and Staum 2001). The last leg has a closed form. So the estimate is smooth
and its derivatives are right, where a plain indicator would differentiate to zero.
"""

from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.products.gaussian import (
    FAR,
    Lognormal,
    across_paths,
    black,
    log_level,
    parity,
    standardize,
)
from hestonjax.products.product import KINDS, Control, Known, Market, Product
from hestonjax.products.survival import Masses, by_share, draw_inside, masses, scale_near
from hestonjax.products.watched import Fate, Watched, watched_steps
from hestonjax.sampling.normal import normal_cdf
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked, Kind, Numbers, Scalar
from hestonjax.support.checks import FINITE, NON_NEGATIVE, POSITIVE, Checks, one_of, peek
from hestonjax.support.fusion import materialize
from hestonjax.support.records import STATIC, pytree


class _Approach(NamedTuple):
    """A path on its way to a date: its weight so far, and the law of its log return there."""

    weight: Array
    law: Lognormal
    chances: Masses
    uniform: Array
    unconditioned: Lognormal


class _Survivor(NamedTuple):
    """``stopped`` sums spot / forward over the ways to have been knocked out, by their chances.
    ``knocks`` likewise sums the worth at the last date of 1 paid at the knock."""

    log_return: Array
    weight: Array
    stopped: Array
    knocks: Array
    last: _Approach


@dataclass(frozen=True, kw_only=True)
class _Corridor(Product):
    dates: Numbers
    lower: Scalar | None = None
    upper: Scalar | None = None
    monitoring: Literal["discrete", "continuous"] = field(default="discrete", metadata=STATIC)
    # None and not 0, which would be one more leaf for a caller's vmap to batch.
    rebate: Scalar | None = None
    _steps: int = field(default=0, init=False, repr=False, compare=False, metadata=STATIC)

    _smoothness = Smoothness.SMOOTHED_JUMP

    def __post_init__(self) -> None:
        # Settled now, so that the product has the same paths when jit traces its dates.
        if self.monitoring == "continuous":
            vars(self)["_steps"] = watched_steps(self.dates)

    def _checked(self, checks: Checks) -> Any:
        checked = self._with_checked_terms(checks)
        if self.monitoring == "discrete":
            return checked
        terms = replace(checked, dates=None)
        return Watched(terms=terms, maturity=checked.dates[-1], steps=self._steps)

    def _with_checked_terms(self, checks: Checks) -> Checked:
        one_of("monitoring", self.monitoring, ("discrete", "continuous"))
        if self.lower is None and self.upper is None:
            raise ValueError("lower and upper must not both be None: give at least one barrier")
        lower, upper, rebate = (
            None if level is None else checks.number(name, level, allowed, ndim=0)
            for name, level, allowed in (
                ("lower", self.lower, NON_NEGATIVE),
                ("upper", self.upper, POSITIVE),
                ("rebate", self.rebate, FINITE),
            )
        )
        if lower is not None and upper is not None:
            low, high = peek(lower), peek(upper)
            checks.require(
                low < high, lambda: f"lower must be below upper, got {low:g} and {high:g}"
            )
        dates = checks.increasing("dates", self.dates)
        return replace(self, dates=dates, lower=lower, upper=upper, rebate=rebate)

    def _rebated(self, paid: Array, knocks: Array, alive: Array) -> Array:
        if self.rebate is None:
            return paid
        chance = alive if getattr(self, "knock", "out") == "in" else knocks
        return paid + self.rebate * jnp.expand_dims(chance, range(paid.ndim - 1))

    def _log_levels(self: Checked, market: Market) -> tuple[Array, Array]:
        far = jnp.full_like(market.spot, FAR)
        low = -far if self.lower is None else log_level(self.lower, market.spot)
        return low, far if self.upper is None else log_level(self.upper, market.spot)

    def _spot_scale(self, market: Market) -> Array:
        return scale_near(jnp.array(self._log_levels(market)), market.deviations())

    def _start(self, market: Market, zeros: Array) -> _Survivor:
        still, ones = Lognormal(zeros, zeros), zeros + 1
        last = _Approach(ones, still, Masses(zeros, ones, zeros), zeros, still)
        return _Survivor(zeros, ones, zeros, zeros, last)

    def _observe(self, market: Market, state: _Survivor, leg: Leg, index: Array) -> _Survivor:
        law = Lognormal(materialize(state.log_return + leg.drift), leg.noise_variance)
        chances = masses(*self._log_levels(market), law)
        return _Survivor(
            draw_inside(law, chances, leg.uniform),
            state.weight * chances.inside,
            state.stopped,
            state.knocks + state.weight * (chances.below + chances.above) * market.carries[index],
            _Approach(state.weight, law, chances, leg.uniform, state.last.unconditioned.plus(leg)),
        )


@pytree
@dataclass(frozen=True, kw_only=True)
class DoubleNoTouch(_Corridor):
    """Pays 1 at the last of ``dates`` if the spot is strictly between the barriers at them all.

    ``monitoring`` and ``rebate`` are those of a knock-out ``Barrier``.
    """

    def _payoff(self, market: Market, state: _Survivor, records: None) -> Array:
        return self._rebated(state.weight, state.knocks, state.weight)

    def _watched_samples(self, market: Market, spot: Array, fate: Fate) -> tuple[Array, ...]:
        return (self._rebated(fate.alive, fate.knocks, fate.alive),)


@pytree
@dataclass(frozen=True, kw_only=True)
class Barrier(_Corridor):
    """A call or put at the last of ``dates``, knocked ``"out"`` or ``"in"`` at any of them.

    Give ``lower``, ``upper`` or both. Touching counts as crossing. ``strike`` may be an array.
    With ``monitoring="continuous"`` it is watched all the time, from 0 to the last date. A
    knock-out pays any ``rebate`` at the knock, and a knock-in that never knocked at the last date.
    """

    strike: Numbers
    kind: Kind = field(default="call", metadata=STATIC)
    knock: Literal["out", "in"] = field(default="out", metadata=STATIC)

    def _with_checked_terms(self, checks: Checks) -> Checked:
        one_of("kind", self.kind, KINDS)
        one_of("knock", self.knock, ("out", "in"))
        strike = checks.number("strike", self.strike, NON_NEGATIVE)
        return replace(super()._with_checked_terms(checks), strike=strike)

    @property
    def _unbounded(self) -> bool:
        """Whether the knock-out's payoff is."""
        return self.kind == "call" and self.upper is None

    def _observe(self, market: Market, state: _Survivor, leg: Leg, index: Array) -> _Survivor:
        state = super()._observe(market, state, leg, index)
        if not self._unbounded:
            return state
        law, low = state.last.law, self._log_levels(market)[0]
        below = normal_cdf(standardize(low - by_share(law).mean, law.variance))
        growth = jnp.exp(law.log_growth) * (market.spot / market.forwards[index])
        return state._replace(stopped=state.stopped + state.last.weight * growth * below)

    def _record(self, state: _Survivor) -> _Approach | None:
        return state.last if self.knock == "in" else None

    def _samples(
        self: Checked, market: Market, state: _Survivor, records: Any
    ) -> tuple[Array, ...]:
        """Each payoff comes in a bounded form, with a control that turns it into its own."""
        low, high = self._log_levels(market)
        last = state.last
        out, martingale = self._paid_between(market, last, low, high), None
        if self._unbounded:
            # Stopped at the knock, the spot over its forward still has mean 1.
            alive = jnp.exp(last.law.log_growth) * masses(low, high, by_share(last.law)).inside
            martingale = market.spot * last.weight * alive + market.forwards[-1] * state.stopped
            martingale = across_paths(self.strike, martingale)[1]
            out -= martingale
        if self.knock == "out":
            out = self._rebated(out, state.knocks, state.weight)
            return (out,) if martingale is None else (out, martingale)
        bounded = black("put", self.strike, market.spot, last.unconditioned) - out
        forward = market.spot * jnp.exp(last.unconditioned.against(self.strike).log_growth)
        own = self._knocked_in(market, records)
        return self._rebated(bounded, state.knocks, state.weight), own - bounded, forward

    def _watched_samples(
        self: Checked, market: Market, spot: Array, fate: Fate
    ) -> tuple[Array, ...]:
        """The same forms, from the last spot and the chances of its path's fate."""
        (strike, spot), alive = (
            across_paths(self.strike, spot),
            across_paths(self.strike, fate.alive)[1],
        )
        put = jnp.where(spot < strike, strike - spot, 0)
        vanilla = put if self.kind == "put" else jnp.where(spot < strike, 0, spot - strike)
        out, controls = alive * vanilla, []
        if self._unbounded:
            stopped = market.forwards[-1] * across_paths(self.strike, fate.stopped)[1]
            out, controls = alive * (put - strike) - stopped, [alive * spot + stopped]
        if self.knock == "out":
            return self._rebated(out, fate.knocks, fate.alive), *controls
        own = (1 - alive) * vanilla
        return self._rebated(put - out, fate.knocks, fate.alive), own - (put - out), spot

    def _known(self: Checked, market: Market) -> Known:
        forward, tails = market.forwards[-1], market.tails
        trust = tails.trust(tails.spread(whole=True))
        out = forward * self._unbounded
        if self.knock == "out":
            martingale = Control(forward, trust, 0.0, trust, 1.0)
            # At a huge variance few paths decide it, one way or the other.
            far = self.lower if self.kind == "put" else self.upper
            largest = self.strike if far is None else jnp.abs(far - self.strike)
            controls = (martingale,) if self._unbounded else ()
            return Known(
                out,
                controls,
                jnp.minimum(forward, self.strike),
                jnp.clip(market.mean_integrals[-1] / 8 - 0.5, 0, 0.5) * largest,
            )
        offset = parity(self.kind, forward, self.strike) - out
        most = trust if self.kind == "call" else 1.0
        forward_trust = tails.trust(tails.spread(whole=self.monitoring == "continuous"))
        both = (
            Control(offset, most, 0.0, most, 1.0),
            Control(forward, 0.0, -forward_trust, forward_trust, 0.0),
        )
        return Known(offset, both, jnp.minimum(forward, self.strike))

    def _paid_between(self: Checked, market: Market, last: _Approach, low: Any, high: Any) -> Array:
        """The option's mean payoff over the last log returns from ``low`` to ``high``."""
        law, log_strike = (
            last.law.against(self.strike),
            log_level(self.strike, market.spot)[..., None],
        )
        if self.kind == "call":
            low = jnp.maximum(low, log_strike)
        else:
            high = jnp.minimum(high, log_strike)
        share = market.spot * jnp.exp(law.log_growth) * masses(low, high, by_share(law)).inside
        strike, weight = across_paths(self.strike, last.weight)
        spread = share - strike * masses(low, high, law).inside
        return weight * (spread if self.kind == "call" else -spread)

    def _knocked_in(self: Checked, market: Market, approaches: _Approach) -> Array:
        """The sum over the dates of the chance of a first knock there, times the option after it.

        By Jensen's inequality it is never noisier than the plain payoff. The vanilla less the
        knock-out is far noisier when knocks are rare.
        """
        earlier, last = (jax.tree.map(itemgetter(at), approaches) for at in (slice(-1), -1))
        low, high = self._log_levels(market)
        sides = [(-FAR, low)] * (self.lower is not None) + [(high, FAR)] * (self.upper is not None)

        @jax.checkpoint
        def add_date(total: Array, approach: _Approach) -> tuple[Array, None]:
            rest = jax.tree.map(jnp.subtract, last.unconditioned, approach.unconditioned)
            below, inside, above = approach.chances
            knocks = [Masses(0 * below, below, inside + above)] * (self.lower is not None)
            knocks += [Masses(below + inside, above, 0 * above)] * (self.upper is not None)
            for knock in knocks:
                log_return = draw_inside(approach.law, knock, approach.uniform)
                law = materialize(rest._replace(mean=log_return + rest.mean))
                weight = across_paths(self.strike, approach.weight * knock.inside)[1]
                total += weight * black(self.kind, self.strike, market.spot, law)
            return total, None

        at_last: Any = sum(self._paid_between(market, last, *side) for side in sides)
        return lax.scan(add_date, at_last, earlier)[0]
