"""Swaps and options on annualised variance."""

from dataclasses import dataclass, field
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.products.product import Contract, Product, is_call, option_payoff
from hestonjax.support.annotations import Kind, Numbers
from hestonjax.support.checks import NON_NEGATIVE, Checks, one_of, peek
from hestonjax.support.records import STATIC, pytree


@dataclass(frozen=True, kw_only=True)
class _OnVariance(Product):
    strike: Numbers
    dates: Numbers
    monitoring: Literal["discrete", "continuous"] = field(default="discrete", metadata=STATIC)

    def _terms(self, checks: Checks) -> dict[str, Any]:
        one_of("monitoring", self.monitoring, ("discrete", "continuous"))
        dates = checks.increasing("dates", self.dates)
        checks.require(peek(dates)[-1] > 0, lambda: "dates must end after 0, got 0")
        strike = checks.number("strike", self.strike, NON_NEGATIVE)
        return {"strike": strike, "dates": dates, "is_discrete": self.monitoring == "discrete"}


@pytree
@dataclass(frozen=True, kw_only=True)
class VarianceSwap(_OnVariance):
    """Pays the annualised variance from time 0 less ``strike``, at the last of ``dates``.

    The variance is the sum of squared log returns (``"discrete"``) or its limit (``"continuous"``),
    which is the integrated variance plus any squared log jumps, over the last date. The notional
    is 1, and ``strike`` may be an array.
    """

    def _contract(self, checks: Checks) -> "VarianceContract":
        return VarianceContract(is_call=None, **self._terms(checks))


@pytree
@dataclass(frozen=True, kw_only=True)
class VarianceOption(_OnVariance):
    """A call or put on the annualised variance of ``VarianceSwap``."""

    kind: Kind = field(default="call", metadata=STATIC)

    def _contract(self, checks: Checks) -> "VarianceContract":
        return VarianceContract(is_call=is_call(self.kind), **self._terms(checks))


@pytree
@dataclass(frozen=True, kw_only=True)
class VarianceContract(Contract):
    """If ``is_call`` is None it is a swap. Its state is the variance so far, not annualised."""

    strike: Array
    is_discrete: bool = field(metadata=STATIC)
    is_call: Array | None

    def start(self) -> Array:
        return jnp.zeros((), self.dates.dtype)

    def observe(self, state: Array, fixing: Period) -> tuple[Array, float]:
        return state + self.accrual(fixing.log_return**2, fixing.quadratic_variation), 0.0

    def settle(self, state: Array, spot: Array) -> Array:
        return self.payoff(state)

    def accrual(self, squared_return: Array, quadratic_variation: Array) -> Array:
        return squared_return if self.is_discrete else quadratic_variation

    def payoff(self, total: Array) -> Array:
        realized = total / self.dates[-1]
        if self.is_call is None:
            return realized - self.strike
        return option_payoff(self.is_call, realized, self.strike)
