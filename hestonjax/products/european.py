"""Payoffs on the spot at one date, and the forward start."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.fourier.forward_start import forward_start
from hestonjax.products.gaussian import (
    Lognormal,
    black,
    forward_control,
    log_level,
    parity,
    standardize,
)
from hestonjax.products.product import KINDS, Control, Known, Market, Product
from hestonjax.products.tails import heaviness
from hestonjax.sampling.normal import normal_cdf
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked, Kind, Numbers, Scalar
from hestonjax.support.checks import NON_NEGATIVE, Checks, broadcast_shape, namespace, one_of, peek
from hestonjax.support.elementary import is_double
from hestonjax.support.records import STATIC, pytree

# A safe bound on a Fourier price's error, in roundings of its size: (float32, float64).
_TRANSFORM_ROUNDINGS = (20.0, 2e7)


@dataclass(frozen=True, kw_only=True)
class _AtMaturity(Product):
    strike: Numbers
    maturity: Numbers
    kind: Kind = field(default="call", metadata=STATIC)

    def _checked(self, checks: Checks) -> Self:
        one_of("kind", self.kind, KINDS)
        terms = {
            name: checks.number(name, getattr(self, name), NON_NEGATIVE)
            for name in ("strike", "maturity")
        }
        broadcast_shape(terms)
        return replace(self, strike=terms["strike"], maturity=terms["maturity"])

    @property
    def _dates(self: Checked) -> Array:
        return self.maturity[..., None]

    def _with_dates(self, dates: Array) -> Self:
        return replace(self, maturity=dates[..., 0])

    @property
    def _size(self: Checked) -> int:
        return math.prod(np.broadcast_shapes(self.strike.shape, self.maturity.shape)) + 1

    def _members(self: Checked) -> tuple[Checked, Callable[[Array], Array]] | None:
        """One for each maturity, with the strikes that meet it."""
        if not self.maturity.ndim:
            return None
        shape = np.broadcast_shapes(self.strike.shape, self.maturity.shape)
        sizes = (1,) * (len(shape) - self.maturity.ndim) + self.maturity.shape
        order = sorted(range(len(shape)), key=lambda axis: sizes[axis] == 1)
        strikes = namespace(self.strike).broadcast_to(self.strike, shape).transpose(order)
        each = math.prod(size for size, own in zip(shape, sizes, strict=True) if own == 1)
        members = replace(
            self, strike=strikes.reshape(self.maturity.size, each), maturity=self.maturity.ravel()
        )
        return members, lambda result: result.reshape(strikes.shape).transpose(np.argsort(order))

    def _start(self, market: Market, zeros: Array) -> Lognormal:
        return Lognormal(zeros, zeros)

    def _observe(self, market: Market, state: Lognormal, leg: Leg, index: Array) -> Lognormal:
        return state.plus(leg)


@pytree
@dataclass(frozen=True, kw_only=True)
class European(_AtMaturity):
    """A ``"call"`` or ``"put"``. ``strike`` and ``maturity`` may be arrays that broadcast."""

    def _samples(
        self: Checked, market: Market, state: Lognormal, records: None
    ) -> tuple[Array, ...]:
        forward = market.spot * jnp.exp(state.against(self.strike).log_growth)
        return black("put", self.strike, market.spot, state), forward

    def _known(self: Checked, market: Market) -> Known:
        forward, variance = market.forwards[-1], market.mean_integrals[-1]
        tails = market.tails
        control = forward_control(self.kind, forward, self.strike, variance, tails.spread(), tails)
        caution = 0.3 * heaviness(jnp.maximum(tails.spread(whole=True, power=4) / 10 - 1, 0))
        offset = parity(self.kind, forward, self.strike)
        rare = market.rare_option(forward, self.strike, variance)
        return Known(offset, (control._replace(caution=caution),), rare=rare)


@pytree
@dataclass(frozen=True, kw_only=True)
class Digital(_AtMaturity):
    """Pays 1 if the spot ends above the strike (``"call"``), or at or below it (``"put"``)."""

    _smoothness = Smoothness.SMOOTHED_JUMP

    def _payoff(self: Checked, market: Market, state: Lognormal, records: None) -> Array:
        law = state.against(self.strike)
        z = standardize(log_level(self.strike, market.spot)[..., None] - law.mean, law.variance)
        return normal_cdf(z if self.kind == "put" else -z)

    def _known(self: Checked, market: Market) -> Known:
        distance = log_level(self.strike, market.forwards[-1])
        return Known(rare=market.rare_digital(distance, market.mean_integrals[-1]))


@pytree
@dataclass(frozen=True, kw_only=True)
class ForwardStart(Product):
    """An option struck at ``moneyness`` (which may be an array) times the spot at ``reset``."""

    moneyness: Numbers
    reset: Scalar
    maturity: Scalar
    kind: Kind = field(default="call", metadata=STATIC)

    def _checked(self, checks: Checks) -> Self:
        one_of("kind", self.kind, KINDS)
        reset = checks.number("reset", self.reset, NON_NEGATIVE, ndim=0)
        maturity = checks.number("maturity", self.maturity, NON_NEGATIVE, ndim=0)
        start, end = peek(reset), peek(maturity)
        checks.require(
            start < end, lambda: f"maturity must be after reset, got {end:g} and {start:g}"
        )
        moneyness = checks.number("moneyness", self.moneyness, NON_NEGATIVE)
        return replace(self, moneyness=moneyness, reset=reset, maturity=maturity)

    @property
    def _dates(self: Checked) -> Array:
        return namespace(self.reset, self.maturity).asarray([self.reset, self.maturity])

    def _with_dates(self, dates: Array) -> Self:
        return replace(self, reset=dates[0], maturity=dates[1])

    def _start(self, market: Market, zeros: Array) -> tuple[Lognormal, Lognormal]:
        return Lognormal(zeros, zeros), Lognormal(zeros, zeros)

    def _observe(self, market: Market, state: tuple, leg: Leg, index: Array) -> tuple:
        return state[1], Lognormal(leg.drift, leg.noise_variance)

    def _samples(self: Checked, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        """The two legs are independent given the variance path."""
        before, after = (law.against(self.moneyness) for law in state)
        at_reset = market.spot * jnp.exp(before.log_growth)
        spread = jnp.exp(after.log_growth) - self.moneyness[..., None]
        put = black("put", self.moneyness, 1.0, state[1])
        return tuple(jnp.where(_sees_the_reset(market), at_reset * x, 0) for x in (put, spread, 1))

    def _known(self: Checked, market: Market) -> Known:
        (at_reset, forward), tails = market.forwards, market.tails
        strike, variance = self.moneyness * at_reset, jnp.diff(market.mean_integrals)[0]
        late = tails.spread() - tails.spread(0)
        spread = forward_control(self.kind, forward, strike, variance, late, tails)
        most = jnp.maximum(self.moneyness, forward / at_reset)
        controls = (
            spread._replace(mean=forward - strike, cap=None),
            Control(at_reset, 0.0, -most, most, 0.0),
        )
        offset = parity(self.kind, forward, strike)
        rare = 0.75 * heaviness(late) * strike + market.rare_option(forward, strike, variance)
        sampled = Known(offset, controls, spread.guess * strike, rare)

        def from_the_transform() -> Known:
            nothing = jax.tree.map(jnp.zeros_like, sampled)
            value = forward_start(
                market.spot, market.v0, market.timeline, self.moneyness, self.kind
            )
            return nothing._replace(
                offset=value, magnitude=_TRANSFORM_ROUNDINGS[is_double(value)] * most * at_reset
            )

        return lax.cond(_sees_the_reset(market), lambda: sampled, from_the_transform)


def _sees_the_reset(market: Market) -> Array:
    """Even the put grows like the spot at the reset. Paths that miss its tail cannot price it."""
    return market.tails.trust(market.tails.spread(0)) == 1
