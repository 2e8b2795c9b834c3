"""Options on the average of the spot."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.fourier.geometric import geometric_average, seasoned_level
from hestonjax.products.gaussian import (
    Lognormal,
    black,
    forward_control,
    log_level,
    parity,
    standardize,
)
from hestonjax.products.product import KINDS, Control, Known, Market, Product
from hestonjax.sampling.normal import normal_cdf
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked, Kind, Numbers
from hestonjax.support.checks import NON_NEGATIVE, POSITIVE, Checks, as_floats, one_of
from hestonjax.support.elementary import mean_decay, safe_ratio, safe_sqrt
from hestonjax.support.records import STATIC, pytree

# A far better control costs a Fourier integral for each fixing, and each runs over all the fixings.
_MOST_FIXINGS_FOR_THE_EVENT = 6
_TO_COME = NON_NEGATIVE._replace(description="finite and >= 0 (give earlier spots as past_fixings)")


class _Running(NamedTuple):
    """The first leg's noise scales every later fixing, so it is left out and integrated over."""

    log_return: Array
    total: Array
    log_total: Array
    first_variance: Array


@pytree
@dataclass(frozen=True, kw_only=True)
class Asian(Product):
    """A call or put on the ``"arithmetic"`` or ``"geometric"`` average over ``fixings``.

    It pays at the last fixing. A fixing at 0 is today's spot. ``strike`` may be an array.
    ``past_fixings`` are spots already fixed, which count in the average.
    ``price`` uses the geometric average as a control for the arithmetic one (Kemna and Vorst 1990).
    """

    strike: Numbers
    fixings: Numbers
    kind: Kind = field(default="call", metadata=STATIC)
    average: Literal["arithmetic", "geometric"] = field(default="arithmetic", metadata=STATIC)
    past_fixings: Numbers | None = None

    def _checked(self, checks: Checks) -> Self:
        one_of("kind", self.kind, KINDS)
        one_of("average", self.average, ("arithmetic", "geometric"))
        past = None if self.past_fixings is None else as_floats("past_fixings", self.past_fixings)
        return replace(
            self,
            strike=checks.number("strike", self.strike, NON_NEGATIVE),
            fixings=checks.increasing("fixings", self.fixings, _TO_COME),
            past_fixings=None
            if past is None or not past.size
            else checks.number("past_fixings", past, POSITIVE, ndim=1),
        )

    @property
    def _count(self: Checked) -> int:
        return len(self.fixings) + (0 if self.past_fixings is None else len(self.past_fixings))

    def _unseasoned(self: Checked) -> tuple[Checked, float]:
        """An arithmetic option is a share of one on the fixings to come, at another strike."""
        strike = (self._count * self.strike - self.past_fixings.sum()) / len(self.fixings)
        return replace(self, strike=strike, past_fixings=None), len(self.fixings) / self._count

    @property
    def _dates(self: Checked) -> Array:
        return self.fixings

    def _with_dates(self, dates: Array) -> Self:
        return replace(self, fixings=dates)

    def _start(self, market: Market, zeros: Array) -> Lognormal | _Running:
        geometric = self.average == "geometric"
        return Lognormal(zeros, zeros) if geometric else _Running(zeros, zeros, zeros, zeros)

    def _observe(self: Checked, market: Market, state: Any, leg: Leg, index: Array) -> Any:
        count = len(self.fixings)
        if self.average == "geometric":
            return state.plus(leg, (count - index).astype(leg.drift.dtype) / self._count)
        first = index == (self.fixings[0] == 0).astype(index.dtype)
        log_return = state.log_return + leg.drift + jnp.where(first, 0, leg.noise)
        return _Running(
            log_return,
            state.total + jnp.where(self.fixings[index] > 0, jnp.exp(log_return), 0),
            state.log_total + log_return,
            jnp.where(first, leg.noise_variance, state.first_variance),
        )

    def _samples(self: Checked, market: Market, state: Any, records: None) -> tuple[Array, ...]:
        if self.average == "geometric":
            level = seasoned_level(market.spot, self.past_fixings, self._count)
            return _put_and_forward(self.strike, level, state)
        if self.past_fixings is not None:
            fresh, share = self._unseasoned()
            return tuple(share * x for x in fresh._samples(market, state, records))
        count, starts_today = len(self.fixings), self.fixings[0] == 0
        today = jnp.where(starts_today, market.spot / count, 0)
        later = Lognormal(jnp.log(jnp.maximum(state.total, 1e-18) / count), state.first_variance)
        put, forward = _put_and_forward(self.strike - today, market.spot, later)
        exposure = 1 - starts_today.astype(today.dtype) / count
        geometric = Lognormal(state.log_total / count, exposure**2 * state.first_variance)
        geometric_put, geometric_forward = _put_and_forward(self.strike, market.spot, geometric)
        if count > _MOST_FIXINGS_FOR_THE_EVENT:
            return put, geometric_put, forward + today - geometric_forward
        # The gap between the averages where the geometric put pays, over the first leg's noise.
        law, first_variance = geometric.against(self.strike), later.against(self.strike).variance
        room = log_level(self.strike, market.spot)[..., None] - law.mean

        def chance(tilt: Array | float) -> Array:
            return normal_cdf(standardize(room - tilt, law.variance + _blur(market)))

        arithmetic = today * chance(0.0) + forward * chance(exposure * first_variance)
        return put, geometric_put, arithmetic - geometric_forward * chance(law.variance)

    def _known(self: Checked, market: Market) -> Known:
        if self.past_fixings is not None and self.average == "arithmetic":
            fresh, share = self._unseasoned()
            known = fresh._known(market)
            return known.with_amounts([share * amount for amount in known.amounts])
        geometric = geometric_average(
            market.spot, market.v0, market.timeline, market.positions, self.past_fixings
        )
        tails, variance = (
            market.tails,
            _log_variance(market) * (len(self.fixings) / self._count) ** 2,
        )
        exposure = safe_sqrt(safe_ratio(variance, market.mean_integrals[-1]))
        if self.average == "geometric":
            spread = tails.spread(exposure=exposure)
            control = forward_control(
                self.kind, geometric.mean, self.strike, variance, spread, tails
            )
            rare = market.rare_option(geometric.mean, self.strike, variance)
            return Known(parity(self.kind, geometric.mean, self.strike), (control,), rare=rare)
        forward = market.forwards.mean()
        trust = tails.trust(tails.spread(exposure=safe_sqrt(exposure), whole=True))
        guess, is_call = self._guess(market, forward), float(self.kind == "call")
        if len(self.fixings) > _MOST_FIXINGS_FOR_THE_EVENT:
            put = geometric.option(self.strike, "put")
            gap = Control(forward - geometric.mean, jnp.minimum(guess, trust), 0.0, trust, is_call)
        else:
            put, mean = geometric.put_and_gap(
                self.strike, market.forwards, market.positions, _blur(market)
            )
            gap = Control(mean, trust, 0.0, trust, is_call * guess)
        controls = (Control(put, -1.0, -2.0, 0.0, -guess * is_call), gap)
        offset = parity(self.kind, forward, self.strike)
        # In the money, the controls leave only the paths whose averages straddle the strike.
        depth = (1 - 2 * is_call) * log_level(self.strike, forward)
        is_deep = normal_cdf(2 * standardize(depth, market.mean_integrals[-1]) - 1)
        gaps = (1.4 * (forward - geometric.mean), _unevenness(market) * (forward - geometric.mean))
        usual, large = (jnp.minimum(x, jnp.maximum(self.strike, 0) / 2) for x in gaps)
        rare = jnp.maximum(jnp.abs(is_call - guess) * usual, is_deep * large)
        return Known(offset, controls, (guess + 0.5) * forward, rare)

    def _guess(self: Checked, market: Market, forward: Array) -> Array:
        """About the chance that the put pays on the paths where the two averages differ most.

        Leverage makes those the falling ones. The constants are a rough fit to regressions on
        simulated paths, for rho from -0.9 to 0.6.
        """
        leverage = -market.tails.leverage[-1] * mean_decay(market.tails.kappa[-1] / 2)
        gap = 0.6 * log_level(self.strike, forward) + 1.8 * leverage
        return normal_cdf(standardize(gap, market.mean_integrals[-1]) - 0.9)


def _log_variance(market: Market) -> Array:
    """Of the geometric average, which takes each leg's noise by the share of fixings to come."""
    count = len(market.positions)
    shares = np.linspace(1, 1 / count, count, dtype=market.spot.dtype)
    return (shares**2 * jnp.diff(market.mean_integrals, prepend=0.0)).sum()


def _unevenness(market: Market) -> Array:
    """About E[I^2] / E[I]^2 for the integrated variance I, which the averages' gap follows."""
    tails = market.tails
    unpulled = safe_ratio(tails.sigma_squared[-1] * tails.time[-1], 3 * market.mean_integrals[-1])
    return 1 + unpulled * mean_decay(tails.kappa[-1])


def _blur(market: Market) -> Array:
    """Keeps the control smooth where the spot has no noise of its own."""
    return _log_variance(market) / 400 + 1e-10


def _put_and_forward(strike: Array, spot: Array, law: Lognormal) -> tuple[Array, Array]:
    return black("put", strike, spot, law), spot * jnp.exp(law.against(strike).log_growth)
