"""Payoffs on the spot at one date, and the forward start."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.products.product import (
    Continuity,
    Contract,
    Past,
    Product,
    Resumed,
    is_call,
    option_payoff,
)
from hestonjax.support.annotations import Kind, Numbers, Time, Times
from hestonjax.support.checks import FINITE, NON_NEGATIVE, Checks, broadcast_shape, namespace, peek
from hestonjax.support.records import STATIC, YEARS, pytree


@dataclass(frozen=True, kw_only=True)
class _AtMaturity(Product):
    strike: Numbers
    maturity: Times = field(metadata=YEARS)
    kind: Kind = field(default="call", metadata=STATIC)

    def _terms(self, checks: Checks) -> dict[str, Any]:
        return one_date_terms(self, checks, self.strike, self.kind)


def one_date_terms(product: Any, checks: Checks, strike: Numbers, kind: Kind) -> dict[str, Any]:
    """The fields of a ``OneDateContract``, for a product with a maturity."""
    terms = {
        "strike": checks.number("strike", strike, NON_NEGATIVE),
        "maturity": checks.number("maturity", product.maturity, FINITE),
    }
    broadcast_shape(terms)
    dates = terms["maturity"][..., None]
    if product._n_past and dates.ndim > 1:
        raise ValueError("past_fixings need one maturity: give each its own product")
    product._check_past(checks, "maturity", dates)
    return {"strike": terms["strike"], "dates": dates, "is_call": is_call(kind)}


@pytree
@dataclass(frozen=True, kw_only=True)
class European(_AtMaturity):
    """A call or put that is exercised at its maturity.

    Args:
        strike: In the spot's units. It may be an array.
        maturity: In years. It may be an array, in any order, that broadcasts with the strikes.
        kind: ``"call"`` or ``"put"``.
        past_fixings: The spot at the maturity, if that is before today, and so below 0.
        payment_lag: The years from the maturity to the payment.

    Examples:
        >>> surface = hj.European(strike=[90, 100, 110], maturity=[[0.5], [1.0]], kind="put")
    """

    def _contract(self, checks: Checks) -> "EuropeanContract":
        return EuropeanContract(**self._terms(checks))


@pytree
@dataclass(frozen=True, kw_only=True)
class Digital(_AtMaturity):
    """Pays 1 or nothing at its maturity.

    Args:
        strike: In the spot's units. It may be an array.
        maturity: In years. It may be an array, in any order, that broadcasts with the strikes.
        kind: A ``"call"`` pays if the spot ends above the strike, and a ``"put"`` if it ends at or
            below it.
        past_fixings: The spot at the maturity, if that is before today, and so below 0.
        payment_lag: The years from the maturity to the payment.

    Examples:
        >>> digital = hj.Digital(strike=105.0, maturity=0.5)
    """

    def _contract(self, checks: Checks) -> "DigitalContract":
        return DigitalContract(**self._terms(checks))


@pytree
@dataclass(frozen=True, kw_only=True)
class ForwardStart(Product):
    """A call or put whose strike is set at a later date.

    Args:
        moneyness: The strike, as a multiple of the spot at the reset. It may be an array.
        reset: When the strike is set, in years.
        maturity: In years from today, after the reset.
        kind: ``"call"`` or ``"put"``.
        past_fixings: The spot at each of those two dates that is before today, and so below 0.
        payment_lag: The years from the maturity to the payment.

    Examples:
        >>> second_half = hj.ForwardStart(moneyness=1.0, reset=0.5, maturity=1.0)
    """

    moneyness: Numbers
    reset: Time = field(metadata=YEARS)
    maturity: Time = field(metadata=YEARS)
    kind: Kind = field(default="call", metadata=STATIC)

    def _contract(self, checks: Checks) -> "ForwardStartContract":
        reset = checks.number("reset", self.reset, FINITE, ndim=0)
        maturity = checks.number("maturity", self.maturity, FINITE, ndim=0)
        start, end = peek(reset), peek(maturity)
        checks.require(
            start < end, lambda: f"maturity must be after reset, got {end:g} and {start:g}"
        )
        moneyness = checks.number("moneyness", self.moneyness, NON_NEGATIVE)
        dates = namespace(reset, maturity).asarray([reset, maturity])
        self._check_past(checks, "reset and maturity", dates)
        return ForwardStartContract(moneyness=moneyness, dates=dates, is_call=is_call(self.kind))


@dataclass(frozen=True, kw_only=True)
class OneDateContract(Contract):
    strike: Array
    is_call: Array

    @property
    def maturity(self) -> Array:
        return self.dates[..., 0]

    @property
    def size(self) -> int:
        return math.prod(np.broadcast_shapes(self.strike.shape, self.dates.shape[:-1])) + 1

    def members(self) -> tuple[Self, Callable[[Array], Array]] | None:
        """One for each maturity, with the strikes that meet it."""
        if not (maturities := self.dates.shape[:-1]):
            return None
        shape = np.broadcast_shapes(self.strike.shape, maturities)
        sizes = (1,) * (len(shape) - len(maturities)) + maturities
        order = sorted(range(len(shape)), key=lambda axis: sizes[axis] == 1)
        strikes = namespace(self.strike).broadcast_to(self.strike, shape).transpose(order)
        each = math.prod(size for size, own in zip(shape, sizes, strict=True) if own == 1)
        count = self.dates.size
        kinds, settlement = jax.tree.map(
            lambda x: namespace(x).broadcast_to(x, (count, *x.shape)),
            (self.is_call, self.settlement),
        )
        members = replace(
            self,
            strike=strikes.reshape(count, each),
            dates=self.dates.reshape(count, 1),
            is_call=kinds,
            settlement=settlement,
        )

        def restored(result: Array) -> Array:
            result = result.reshape((*strikes.shape, *result.shape[2:]))
            return result.transpose(*np.argsort(order), *range(len(order), result.ndim))

        return members, restored


@pytree
class EuropeanContract(OneDateContract):
    def settle(self, state: tuple, spot: Array) -> Array:
        return option_payoff(self.is_call, spot, self.strike)


@pytree
class DigitalContract(OneDateContract):
    continuity = Continuity.DISCONTINUOUS

    def settle(self, state: tuple, spot: Array) -> Array:
        pays = jnp.where(self.is_call, spot > self.strike, spot <= self.strike)
        return pays.astype(spot.dtype)


@pytree
@dataclass(frozen=True, kw_only=True)
class ForwardStartContract(Contract):
    """Its dates are the reset and the maturity, and its state is the spot at the reset."""

    moneyness: Array
    is_call: Array

    def start(self) -> Array:
        return jnp.zeros((), self.dates.dtype)

    def observe(self, state: Array, fixing: Period) -> tuple[Array, float]:
        return jnp.where(fixing.index == 0, fixing.spot, state), 0.0

    def settle(self, state: Array, spot: Array) -> Array:
        return option_payoff(self.is_call, spot, self.moneyness * state)

    def resumed(self, past: Past) -> Resumed:
        strike, dates = self.moneyness * past.levels[0], self.later(past).dates
        rest = EuropeanContract(strike=strike, dates=dates, is_call=self.is_call)
        return Resumed(rest, 0 * past.levels, past.levels[0])
