"""A note that ends early when the spot is high."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hestonjax.products.gaussian import FAR, Lognormal, across_paths, log_level
from hestonjax.products.product import Known, Market, Product
from hestonjax.products.survival import by_share, draw_inside, masses, scale_near
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked, Numbers, Scalar
from hestonjax.support.checks import FINITE, NON_NEGATIVE, POSITIVE, Checks, namespace
from hestonjax.support.fusion import materialize
from hestonjax.support.records import pytree


class _Alive(NamedTuple):
    """A path drawn so as not to be called, its chance, and its chance and law a date before."""

    log_return: Array
    weight: Array
    paid: Array
    last_weight: Array
    last_law: Lognormal


@pytree
@dataclass(frozen=True, kw_only=True)
class Autocallable(Product):
    """At the first date i = 1, 2, ... with the spot at or above ``trigger``, pays 1 + i * coupon.

    If there is none it pays at the last date: 1 if the spot is at or above ``protection``, and
    else spot / strike. ``trigger`` may have a value for each date, and ``strike`` may be an array.
    """

    strike: Numbers
    dates: Numbers
    trigger: Numbers
    coupon: Scalar
    protection: Scalar

    _smoothness = Smoothness.SMOOTHED_JUMP

    def _checked(self, checks: Checks) -> Self:
        dates = checks.increasing("dates", self.dates)
        trigger = checks.number("trigger", self.trigger, NON_NEGATIVE)
        if trigger.shape not in ((), dates.shape):
            raise ValueError(
                f"trigger must be one value, or one for each of {len(dates)} dates, "
                f"got shape {trigger.shape}"
            )
        return replace(
            self,
            strike=checks.number("strike", self.strike, POSITIVE),
            dates=dates,
            trigger=namespace(trigger).broadcast_to(trigger, dates.shape),
            coupon=checks.number("coupon", self.coupon, FINITE, ndim=0),
            protection=checks.number("protection", self.protection, NON_NEGATIVE, ndim=0),
        )

    def _start(self, market: Market, zeros: Array) -> _Alive:
        return _Alive(zeros, zeros + 1, zeros, zeros + 1, Lognormal(zeros, zeros))

    def _observe(self: Checked, market: Market, state: _Alive, leg: Leg, index: Array) -> _Alive:
        law = Lognormal(materialize(state.log_return + leg.drift), leg.noise_variance)
        chances = masses(-2 * FAR, log_level(self.trigger[index], market.spot), law)
        amount = (1 + (index + 1).astype(law.mean.dtype) * self.coupon) * market.carries[index]
        return _Alive(
            draw_inside(law, chances, leg.uniform),
            state.weight * chances.inside,
            state.paid + state.weight * chances.above * amount,
            state.weight,
            law,
        )

    def _payoff(self: Checked, market: Market, state: _Alive, records: None) -> Array:
        is_lower = self.protection < self.trigger[-1]
        level = log_level(jnp.where(is_lower, self.protection, self.trigger[-1]), market.spot)
        law, weight = state.last_law, state.last_weight
        exposed = weight * masses(-2 * FAR, level, law).inside
        shares = weight * jnp.exp(law.log_growth) * masses(-2 * FAR, level, by_share(law)).inside
        strike, shares = across_paths(self.strike, market.spot * shares)
        return across_paths(self.strike, state.paid + state.weight - exposed)[1] + shares / strike

    def _known(self, market: Market) -> Known:
        return Known(magnitude=1.0)

    def _spot_scale(self: Checked, market: Market) -> Array:
        return scale_near(log_level(self.trigger, market.spot), market.deviations())
