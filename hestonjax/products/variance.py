"""Swaps and options on annualised variance."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import jax.numpy as jnp
from jax import Array

from hestonjax.products.gaussian import across_paths
from hestonjax.products.product import KINDS, Known, Market, Product
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked, Kind, Numbers
from hestonjax.support.checks import NON_NEGATIVE, Checks, one_of, peek
from hestonjax.support.records import STATIC, pytree


@dataclass(frozen=True, kw_only=True)
class _OnVariance(Product):
    strike: Numbers
    dates: Numbers
    monitoring: Literal["discrete", "continuous"] = field(default="discrete", metadata=STATIC)

    def _checked(self, checks: Checks) -> Self:
        one_of("monitoring", self.monitoring, ("discrete", "continuous"))
        dates = checks.increasing("dates", self.dates)
        checks.require(peek(dates)[-1] > 0, lambda: "dates must end after 0, got 0")
        return replace(self, strike=checks.number("strike", self.strike, NON_NEGATIVE), dates=dates)

    def _start(self, market: Market, zeros: Array) -> Array:
        return zeros

    def _observe(self, market: Market, state: Array, leg: Leg, index: Array) -> Array:
        if self.monitoring == "discrete":
            return state + self._square(leg)
        return state + leg.integral + (0 if leg.jump_squares is None else leg.jump_squares)

    def _square(self, leg: Leg) -> Array:
        return (leg.drift + leg.noise) ** 2

    def _known(self: Checked, market: Market) -> Known:
        return Known(magnitude=market.mean_integrals[-1] / self.dates[-1])

    def _excess(self: Checked, total: Array) -> Array:
        strike, realized = across_paths(self.strike, total / self.dates[-1])
        return realized - strike


@pytree
@dataclass(frozen=True, kw_only=True)
class VarianceSwap(_OnVariance):
    """Pays the annualised variance from time 0 less ``strike``, at the last of ``dates``.

    The variance is the sum of squared log returns (``"discrete"``) or its limit (``"continuous"``),
    which is the integrated variance plus any squared log jumps, over the last date. The notional
    is 1, and ``strike`` may be an array.
    """

    def _square(self, leg: Leg) -> Array:
        """The payoff is linear, so the mean given the variance path serves."""
        return leg.drift**2 + leg.noise_variance

    def _payoff(self, market: Market, state: Array, records: None) -> Array:
        return self._excess(state)


@pytree
@dataclass(frozen=True, kw_only=True)
class VarianceOption(_OnVariance):
    """A call or put on the annualised variance of ``VarianceSwap``."""

    kind: Kind = field(default="call", metadata=STATIC)

    _smoothness = Smoothness.KINK

    def _checked(self, checks: Checks) -> Self:
        one_of("kind", self.kind, KINDS)
        return super()._checked(checks)

    def _payoff(self, market: Market, state: Array, records: None) -> Array:
        excess = self._excess(state)
        return jnp.maximum(excess if self.kind == "call" else -excess, 0)
