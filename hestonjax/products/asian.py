"""Options on the average of the spot."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.products.product import Contract, Past, Product, Resumed, is_call, option_payoff
from hestonjax.products.time_steps import known_dates
from hestonjax.support.annotations import Kind, Numbers, Times
from hestonjax.support.checks import NON_NEGATIVE, Checks, namespace, one_of
from hestonjax.support.records import STATIC, WHOLE, YEARS, pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class Asian(Product):
    """A call or put on the average of the spot. It pays at the last fixing.

    Args:
        strike: In the spot's units. It may be an array.
        fixings: The dates of the average in years, increasing. One at 0 reads today's spot.
        kind: ``"call"`` or ``"put"``.
        average: ``"arithmetic"`` or ``"geometric"``.
        past_fixings: Any spots that are fixed already, which count in the average. Their dates may
            be left out of ``fixings``, or else be there, below 0.
        payment_lag: The years from the last fixing to the payment.

    Examples:
        >>> monthly = hj.Asian(strike=100.0, fixings=np.arange(1, 13) / 12)
    """

    strike: Numbers
    fixings: Times = field(metadata=YEARS)
    kind: Kind = field(default="call", metadata=STATIC)
    average: Literal["arithmetic", "geometric"] = field(default="arithmetic", metadata=STATIC)
    _has_past_dates: bool = field(
        default=False, init=False, repr=False, compare=False, metadata=STATIC
    )

    def __post_init__(self) -> None:
        vars(self)["_has_past_dates"] = bool((known_dates(self.fixings) < 0).any())

    @property
    def _n_past(self) -> int:
        return super()._n_past if self._has_past_dates else 0

    def _contract(self, checks: Checks) -> "AsianContract":
        one_of("average", self.average, ("arithmetic", "geometric"))
        return AsianContract(
            strike=checks.number("strike", self.strike, NON_NEGATIVE),
            dates=self._dates(checks, "fixings", self.fixings),
            is_call=is_call(self.kind),
            is_geometric=self.average == "geometric",
        )

    def _contract_on(self, checks: Checks, model: Any, past: Past | None) -> Contract:
        whole = self._contract(checks)
        return (
            replace(whole, past=Seasoning.of(past.levels)) if past and not self._n_past else whole
        )


class Seasoning(NamedTuple):
    """The past fixings: how many there are, their sum, and their geometric mean."""

    number: Array
    total: Array
    level: Array

    @classmethod
    def of(cls, spots: Array) -> "Seasoning":
        xp, count = namespace(spots), len(spots)
        # Logs of ratios lose less in float32.
        level = spots[0] * xp.exp(xp.log(spots / spots[0]).mean()) if count else spots.sum() + 1
        return cls(np.asarray(count, spots.dtype), spots.sum(), level)  # type: ignore[arg-type]


@pytree
@dataclass(frozen=True, kw_only=True)
class AsianContract(Contract):
    """Its state is the sum of the fixings, or of their logs."""

    strike: Array
    past: Seasoning | None = field(default=None, metadata=WHOLE)
    is_call: Array
    is_geometric: bool = field(metadata=STATIC)

    @property
    def count(self) -> Array | int:
        return self.n_dates + (0 if self.past is None else self.past.number)

    def start(self) -> Array:
        if self.past is None:
            return jnp.zeros((), self.dates.dtype)
        return self.past.number * jnp.log(self.past.level) if self.is_geometric else self.past.total

    def resumed(self, past: Past) -> Resumed:
        rest = self.later(past, past=Seasoning.of(past.levels))
        return Resumed(rest, 0 * past.levels, rest.start())

    def with_a_past(self) -> "AsianContract":
        return replace(super().with_a_past(), past=self.past or Seasoning.of(self.dates[:0]))

    def observe(self, state: Array, fixing: Period) -> tuple[Array, float]:
        return state + self._sum(fixing.spot), 0.0

    def settle(self, state: Array, spot: Array) -> Array:
        mean = state / self.count
        return option_payoff(
            self.is_call, jnp.exp(mean) if self.is_geometric else mean, self.strike
        )

    def _sum(self, spots: Array) -> Array:
        if not self.is_geometric:
            return jnp.sum(spots)
        # A spot of 0 must not spoil the derivatives.
        return jnp.sum(jnp.where(spots == 0, -jnp.inf, jnp.log(jnp.where(spots == 0, 1, spots))))
