"""Swaps and options on annualised variance."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.products.product import Contract, Past, Product, Resumed, is_call, option_payoff
from hestonjax.support.annotations import Kind, Numbers, Times
from hestonjax.support.checks import NON_NEGATIVE, Checks, namespace, one_of, peek
from hestonjax.support.records import STATIC, WHOLE, YEARS, pytree


@dataclass(frozen=True, kw_only=True)
class _OnVariance(Product):
    strike: Numbers
    dates: Times = field(metadata=YEARS)
    monitoring: Literal["discrete", "continuous"] = field(default="discrete", metadata=STATIC)

    def _terms(self, checks: Checks) -> dict[str, Any]:
        one_of("monitoring", self.monitoring, ("discrete", "continuous"))
        dates = self._dates(checks, "dates", self.dates)
        seen = peek(dates)
        checks.require(
            seen[-1] > seen[0] * bool(self._n_past),
            lambda: f"dates must end after {seen[0] * bool(self._n_past):g}, got {seen[-1]:g}",
        )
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
        past_fixings: The spot at each date that is before today, and so below 0. The variance then
            counts from the first date, and these fixings give its past under either monitoring.
        payment_lag: The years from the last date to the payment.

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
        past_fixings: The spot at each date that is before today, and so below 0. The variance then
            counts from the first date, and these fixings give its past under either monitoring.
        payment_lag: The years from the last date to the payment.

    Examples:
        >>> call = hj.VarianceOption(strike=0.04, dates=[1.0], monitoring="continuous")
    """

    kind: Kind = field(default="call", metadata=STATIC)

    def _contract(self, checks: Checks) -> "VarianceContract":
        return VarianceContract(is_call=is_call(self.kind), **self._terms(checks))


class Accrued(NamedTuple):
    """The sum of the past squared returns, the last fixing, and the years from the first date to
    the last. ``gap`` is the log return from that fixing to today, once the spot is known.

    A ``fixing`` of 0 stands for no past.
    """

    total: Array
    fixing: Array
    years: Array
    gap: Array | float = 0.0


@pytree
@dataclass(frozen=True, kw_only=True)
class VarianceContract(Contract):
    """If ``is_call`` is None it is a swap. Its state is the variance so far, not annualised."""

    strike: Array
    is_discrete: bool = field(metadata=STATIC)
    is_call: Array | None
    past: Accrued | None = field(default=None, metadata=WHOLE)

    @property
    def reads_jump_sizes(self) -> bool:
        return not self.is_discrete

    def start(self) -> Array:
        return jnp.zeros((), self.dates.dtype)

    def observe(self, state: Array, fixing: Period) -> tuple[Array, float]:
        square = self.whole_return(fixing.log_return, fixing.index) ** 2
        return state + self.accrual(square, fixing.quadratic_variation), 0.0

    def settle(self, state: Array, spot: Array) -> Array:
        return self.payoff(state)

    def resumed(self, past: Past) -> Resumed:
        spots, xp = past.levels, namespace(past.levels)
        total = (xp.log(spots[1:] / spots[:-1]) ** 2).sum()
        accrued = Accrued(total, spots[-1], self.dates[-1] - self.dates[0], 0 * total)
        return Resumed(self.later(past, past=accrued), 0 * spots, total)

    def with_a_past(self) -> "VarianceContract":
        nothing = Accrued(*[namespace(self.dates).zeros((), self.dates.dtype)] * 4)
        return replace(super().with_a_past(), past=self.past or nothing)

    def seen_from(self, level: Array) -> "VarianceContract":
        if self.past is None:
            return self
        is_live = self.past.fixing > 0
        growth = jnp.where(is_live, level / jnp.where(is_live, self.past.fixing, 1), 1)
        return replace(self, past=self.past._replace(gap=jnp.log(growth)))

    def whole_return(self, log_return: Array, index: Array) -> Array:
        """The first return to come began at the last fixing."""
        return log_return if self.past is None else log_return + (index == 0) * self.past.gap

    def accrual(self, squared_return: Array, quadratic_variation: Array) -> Array:
        return squared_return if self.is_discrete else quadratic_variation

    @property
    def years(self) -> Array:
        own = self.dates[-1] - jnp.where(self.dates[0] < 0, self.dates[0], 0)
        return own if self.past is None else jnp.where(self.past.fixing > 0, self.past.years, own)

    def payoff(self, total: Array) -> Array:
        """From the ``total`` of what its own dates accrue."""
        if self.past is not None:
            total = total + self.past.total + (0 if self.is_discrete else self.past.gap**2)
        realized = total / self.years
        if self.is_call is None:
            return realized - self.strike
        return option_payoff(self.is_call, realized, self.strike)
