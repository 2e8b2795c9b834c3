"""Futures and options on the VIX."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from hestonjax.products.european import OneDateContract, one_date_terms
from hestonjax.products.fixings import Period
from hestonjax.products.product import Past, Product, Resumed, option_payoff
from hestonjax.support.annotations import Kind, Numbers, Times
from hestonjax.support.checks import Checks
from hestonjax.support.records import STATIC, YEARS, pytree


@dataclass(frozen=True, kw_only=True)
class OnTheVix(Product):
    _fixes_on = "VIX value"

    maturity: Times = field(metadata=YEARS)


@pytree
@dataclass(frozen=True, kw_only=True)
class VixFuture(OnTheVix):
    """A future on the model's VIX: 100 times the root of the mean variance over the next 30 days.

    Its price is its quote, in points. That is the mean of the VIX at the maturity, and is not
    discounted, since a future is settled every day.

    Args:
        maturity: In years. It may be an array, in any order. At 0 the price is today's VIX.
        past_fixings: The VIX that it settled at, if the maturity is before today, and so below 0.
        payment_lag: It must be None.

    Examples:
        >>> curve = hj.VixFuture(maturity=[0.0, 0.25, 0.5])
    """

    def _contract(self, checks: Checks) -> "VixContract":
        if self.payment_lag is not None:
            raise ValueError("a VixFuture is settled every day, and so takes no payment_lag")
        return VixContract(is_future=True, **one_date_terms(self, checks, 0.0, "call"))


@pytree
@dataclass(frozen=True, kw_only=True)
class VixOption(OnTheVix):
    """A call or put on the model's VIX, which is exercised at its maturity and pays 1 a point.

    The VIX is 100 times the root of the mean variance over the next 30 days.

    Args:
        strike: In points: 20 is a volatility of 20%. It may be an array.
        maturity: In years. It may be an array, in any order, that broadcasts with the strikes.
        kind: ``"call"`` or ``"put"``.
        past_fixings: The VIX that it settled at, if the maturity is before today, and so below 0.
        payment_lag: The years from the maturity to the payment.

    Examples:
        >>> calls = hj.VixOption(strike=[20, 25, 30], maturity=0.25)
    """

    strike: Numbers
    kind: Kind = field(default="call", metadata=STATIC)

    def _contract(self, checks: Checks) -> "VixContract":
        return VixContract(is_future=False, **one_date_terms(self, checks, self.strike, self.kind))


@pytree
@dataclass(frozen=True, kw_only=True)
class VixContract(OneDateContract):
    """A future is a call with a strike of 0, which is not discounted. The state is the VIX."""

    is_future: bool = field(metadata=STATIC)

    @property
    def reads_vix(self) -> bool:
        return True

    def start(self) -> Array:
        return jnp.zeros((), self.dates.dtype)

    def observe(self, state: Array, fixing: Period) -> tuple[Array, float]:
        return fixing.vix, 0.0

    def settle(self, state: Array, spot: Any) -> Array:
        return option_payoff(self.is_call, state, self.strike)

    def resumed(self, past: Past) -> Resumed:
        return Resumed(self.later(past), 0 * past.levels, past.levels[0])
