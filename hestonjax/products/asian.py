"""Options on the average of the spot."""

from dataclasses import dataclass, field
from typing import Literal

import jax.numpy as jnp
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.products.product import Contract, Product, is_call, option_payoff
from hestonjax.support.annotations import Kind, Numbers, Times
from hestonjax.support.checks import NON_NEGATIVE, POSITIVE, Checks, as_floats, one_of
from hestonjax.support.records import STATIC, YEARS, pytree

_TO_COME = NON_NEGATIVE._replace(description="finite and >= 0 (give earlier spots as past_fixings)")


@pytree
@dataclass(frozen=True, kw_only=True)
class Asian(Product):
    """A call or put on the average of the spot. It pays at the last fixing.

    Args:
        strike: In the spot's units. It may be an array.
        fixings: The dates of the average in years, increasing. One at 0 reads today's spot.
        kind: ``"call"`` or ``"put"``.
        average: ``"arithmetic"`` or ``"geometric"``.
        past_fixings: Any spots that are fixed already, which count in the average.

    Examples:
        >>> monthly = hj.Asian(strike=100.0, fixings=np.arange(1, 13) / 12)
    """

    strike: Numbers
    fixings: Times = field(metadata=YEARS)
    kind: Kind = field(default="call", metadata=STATIC)
    average: Literal["arithmetic", "geometric"] = field(default="arithmetic", metadata=STATIC)
    past_fixings: Numbers | None = None

    def _contract(self, checks: Checks) -> "AsianContract":
        one_of("average", self.average, ("arithmetic", "geometric"))
        past = None if self.past_fixings is None else as_floats("past_fixings", self.past_fixings)
        return AsianContract(
            strike=checks.number("strike", self.strike, NON_NEGATIVE),
            dates=checks.increasing("fixings", self.fixings, _TO_COME),
            past_fixings=None
            if past is None or not past.size
            else checks.number("past_fixings", past, POSITIVE, ndim=1),
            is_call=is_call(self.kind),
            is_geometric=self.average == "geometric",
        )


@pytree
@dataclass(frozen=True, kw_only=True)
class AsianContract(Contract):
    """Its state is the sum of the fixings, or of their logs."""

    strike: Array
    past_fixings: Array | None
    is_call: Array
    is_geometric: bool = field(metadata=STATIC)

    @property
    def count(self) -> Array | int:
        return self.n_dates + (0 if self.past_fixings is None else len(self.past_fixings))

    def start(self) -> Array:
        return self._sum(self.dates[:0] if self.past_fixings is None else self.past_fixings)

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
