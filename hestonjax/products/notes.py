"""Products that are a rule of ``Cashflows``, and the two kinds of forward that end early."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.cashflows import Cashflows
from hestonjax.products.fixings import Fixing
from hestonjax.products.product import Contract, Past, Product, is_call
from hestonjax.support.annotations import Kind, Scalar, Times
from hestonjax.support.checks import NON_NEGATIVE, POSITIVE, Checks, one_of
from hestonjax.support.loops import size_class
from hestonjax.support.records import STATIC, YEARS, pytree

_LAST_PAYMENTS = ("capped", "full", "none")


class Note(Product):
    @abstractmethod
    def _rule(self, checks: Checks) -> tuple[Callable, Array, Any, Any]:
        """The rule, the dates, the first state and the params of a ``Cashflows``.

        The state's first leaf is False once the note has ended.
        """

    def _contract(self, checks: Checks) -> Contract:
        return self._contract_on(checks, None, None)

    def _contract_on(self, checks: Checks, model: Any, past: Past | None) -> Contract:
        trade = Cashflows(*self._rule(checks), past_fixings=self.past_fixings)
        return replace(trade._contract_on(checks, model, past), shows_its_end=True)


def schedule_size(n_dates: int) -> int:
    """Schedules are padded, so that notes of any usual length share a program."""
    return size_class(n_dates, 2048, 8)


def level_of(fixing: Fixing) -> Array:
    """The spot, or a basket's level."""
    return getattr(fixing, "level", fixing.spot)


@dataclass(frozen=True, kw_only=True)
class _Forwards(Note):
    strike: Scalar
    dates: Times = field(metadata=YEARS)
    gearing: Scalar = 1.0
    kind: Kind = field(default="call", metadata=STATIC)

    def _terms(self, checks: Checks, **others: Any) -> tuple[Array, dict[str, Any]]:
        terms = {
            name: checks.number(name, getattr(self, name), allowed, ndim=0)
            for name, allowed in ({"strike": POSITIVE, "gearing": NON_NEGATIVE} | others).items()
        }
        dates = self._dates(checks, "dates", self.dates)
        return dates, terms | {"sign": np.asarray(2 * is_call(self.kind) - 1, dates.dtype)}


@pytree
@dataclass(frozen=True, kw_only=True)
class Accumulator(_Forwards):
    """Buys one share at the strike on each date, until the spot reaches the knock-out.

    Each purchase is settled in cash, as the spot less the strike.

    Args:
        strike: In the spot's units, a scalar.
        dates: In years, increasing.
        knock_out: A spot at or above it ends the trade, before that date's purchase.
        gearing: The shares that it buys on a date when the spot is below the strike.
        guaranteed: So many of the first dates have their purchase, even after a knock-out.
        kind: ``"call"`` buys. ``"put"`` sells, and is a *decumulator*: above and below change
            places.
        past_fixings: The spot at each date that is before today, and so below 0.
        payment_lag: The years from a date to its payment: one for all the dates, or one for each.

    Examples:
        >>> daily = np.arange(1, 253) / 252
        >>> trade = hj.Accumulator(strike=92.0, dates=daily, knock_out=105.0, gearing=2.0)
    """

    knock_out: Scalar
    guaranteed: Scalar = 0

    def _rule(self, checks: Checks) -> tuple[Callable, Array, Any, Any]:
        dates, terms = self._terms(checks, knock_out=POSITIVE, guaranteed=NON_NEGATIVE)
        return _accumulate, dates, (np.True_, np.True_), terms


def _accumulate(state: tuple, fixing: Fixing, terms: dict) -> tuple[tuple, Array]:
    spot, sign = level_of(fixing), terms["sign"]
    is_alive = state[1] & (sign * (terms["knock_out"] - spot) > 0)
    buys = is_alive | (fixing.index + 1 <= terms["guaranteed"])
    gain = sign * (spot - terms["strike"])
    state = is_alive | (fixing.index + 2 <= terms["guaranteed"]), is_alive
    return state, buys * (jnp.maximum(gain, 0) + terms["gearing"] * jnp.minimum(gain, 0))


@pytree
@dataclass(frozen=True, kw_only=True)
class TargetRedemptionForward(_Forwards):
    """A strip of forwards on one unit, which ends once their gains add up to a target.

    Args:
        strike: In the spot's units, a scalar.
        dates: In years, increasing.
        target: For the sum of the gains, in the spot's units. Losses do not count against it.
        gearing: It multiplies each loss.
        last_payment: What is paid of the gain that reaches the target: ``"capped"`` pays what was
            missing, ``"full"`` pays it all, and ``"none"`` nothing.
        kind: ``"call"`` gains when the spot is above the strike, and ``"put"`` when it is below.
        past_fixings: The spot at each date that is before today, and so below 0.
        payment_lag: The years from a date to its payment: one for all the dates, or one for each.

    Examples:
        >>> monthly = np.arange(1, 13) / 12
        >>> trade = hj.TargetRedemptionForward(strike=97.0, dates=monthly, target=20.0, gearing=2.0)
    """

    target: Scalar
    last_payment: Literal["capped", "full", "none"] = field(default="capped", metadata=STATIC)

    def _rule(self, checks: Checks) -> tuple[Callable, Array, Any, Any]:
        one_of("last_payment", self.last_payment, _LAST_PAYMENTS)
        dates, terms = self._terms(checks, target=POSITIVE)
        terms |= {x: np.asarray(self.last_payment == x, dates.dtype) for x in ("capped", "full")}
        return _redeem, dates, (np.True_, np.zeros((), dates.dtype)), terms


def _redeem(state: tuple, fixing: Fixing, terms: dict) -> tuple[tuple, Array]:
    (is_alive, total), move = state, terms["sign"] * (level_of(fixing) - terms["strike"])
    gain, loss, missing = jnp.maximum(move, 0), jnp.minimum(move, 0), terms["target"] - total
    # Quoted fixings often reach a target exactly, which rounding must not undo.
    goes_on = gain < missing - 64 * jnp.finfo(gain.dtype).eps * terms["strike"]
    last = terms["capped"] * missing + terms["full"] * gain
    payment = is_alive * jnp.where(goes_on, gain + terms["gearing"] * loss, last)
    return (is_alive & goes_on, total + gain), payment
