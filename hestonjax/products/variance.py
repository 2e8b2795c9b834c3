"""Swaps and options on annualised variance."""

from dataclasses import dataclass, field
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.products.product import Contract, Product, is_call, option_payoff
from hestonjax.support.annotations import Kind, Numbers, Times
from hestonjax.support.checks import NON_NEGATIVE, Checks, one_of, peek
from hestonjax.support.records import STATIC, YEARS, pytree


@dataclass(frozen=True, kw_only=True)
class _OnVariance(Product):
    strike: Numbers
    dates: Times = field(metadata=YEARS)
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
    """Pays the realised variance a year less the strike, on a notional of 1.

    Args:
        strike: An annual variance, such as 0.04 for a volatility of 20%. It may be an array.
        dates: In years, increasing. It pays at the last.
        monitoring: ``"discrete"`` sums the squared log returns from time 0 through the dates.
            ``"continuous"`` takes their limit: the integrated variance plus any squared log jumps.

    Examples:
        >>> swap = hj.VarianceSwap(strike=0.04, dates=np.arange(1, 253) / 252)
    """

    def _contract(self, checks: Checks) -> "VarianceContract":
        return VarianceContract(is_call=None, **self._terms(checks))


@pytree
@dataclass(frozen=True, kw_only=True)
class VarianceOption(_OnVariance):
    """A call or put on the realised variance a year, on a notional of 1.

    Args:
        strike: An annual variance, such as 0.04 for a volatility of 20%. It may be an array.
        dates: In years, increasing. It pays at the last.
        monitoring: ``"discrete"`` sums the squared log returns from time 0 through the dates.
            ``"continuous"`` takes their limit: the integrated variance plus any squared log jumps.
        kind: ``"call"`` or ``"put"``.

    Examples:
        >>> call = hj.VarianceOption(strike=0.04, dates=[1.0], monitoring="continuous")
    """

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

    @property
    def reads_jump_sizes(self) -> bool:
        return not self.is_discrete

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
