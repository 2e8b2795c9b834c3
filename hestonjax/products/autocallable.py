"""A note that ends early when the spot is high."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.products.product import Continuity, Contract, Product
from hestonjax.support.annotations import Numbers, Scalar, Times
from hestonjax.support.checks import FINITE, NON_NEGATIVE, POSITIVE, Checks, namespace
from hestonjax.support.loops import padded
from hestonjax.support.records import YEARS, pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class Autocallable(Product):
    """A note with a notional of 1, which ends early if the spot is high enough.

    At the first date i = 1, 2, ... with the spot at or above the trigger, it pays 1 + i * coupon
    and ends. If there is none, it pays at the last date: 1 if the spot is at or above the
    protection, and else spot / strike.

    Args:
        strike: The spot from which a loss is measured, usually today's. It may be an array.
        dates: In years, increasing.
        trigger: In the spot's units: one level, or one for each date.
        coupon: For each date that has passed, as a share of the notional.
        protection: In the spot's units.

    Examples:
        >>> note = hj.Autocallable(
        ...     strike=100.0, dates=[1, 2, 3], trigger=100.0, coupon=0.08, protection=70.0
        ... )
    """

    strike: Numbers
    dates: Times = field(metadata=YEARS)
    trigger: Numbers
    coupon: Scalar
    protection: Scalar

    def _contract(self, checks: Checks) -> "AutocallableContract":
        dates = checks.increasing("dates", self.dates)
        trigger = checks.number("trigger", self.trigger, NON_NEGATIVE)
        if trigger.shape not in ((), dates.shape):
            raise ValueError(
                f"trigger must be one value, or one for each of {len(dates)} dates, "
                f"got shape {trigger.shape}"
            )
        return AutocallableContract(
            strike=checks.number("strike", self.strike, POSITIVE),
            dates=dates,
            trigger=namespace(trigger).broadcast_to(trigger, dates.shape),
            coupon=checks.number("coupon", self.coupon, FINITE, ndim=0),
            protection=checks.number("protection", self.protection, NON_NEGATIVE, ndim=0),
        )


@pytree
@dataclass(frozen=True, kw_only=True)
class AutocallableContract(Contract):
    """Its state is 1 until it is called, and then 0."""

    strike: Array
    trigger: Array
    coupon: Array
    protection: Array

    continuity = Continuity.DISCONTINUOUS

    def padded(self, capacity: int) -> Self:
        return replace(super().padded(capacity), trigger=padded(self.trigger, capacity))

    def start(self) -> Array:
        return jnp.ones((), self.dates.dtype)

    def observe(self, state: Array, fixing: Period) -> tuple[Array, Array]:
        called = jnp.where(fixing.spot >= self.trigger[fixing.index], state, 0)
        return state - called, called * self.redemption(fixing.index)

    def settle(self, state: Array, spot: Array) -> Array:
        return state * jnp.where(spot >= self.protection, 1, spot / self.strike)

    def redemption(self, index: Array) -> Array:
        return 1 + (index + 1).astype(self.dates.dtype) * self.coupon
