"""Options that a barrier knocks out or in."""

from dataclasses import dataclass, field
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.products.product import (
    UNREACHED,
    Continuity,
    Contract,
    Past,
    Product,
    Resumed,
    is_call,
    option_payoff,
)
from hestonjax.products.time_steps import watched_steps
from hestonjax.support.annotations import Kind, Numbers, Scalar, Times
from hestonjax.support.checks import FINITE, NON_NEGATIVE, POSITIVE, Checks, namespace, one_of, peek
from hestonjax.support.records import STATIC, YEARS, pytree


@dataclass(frozen=True, kw_only=True)
class _Corridor(Product):
    dates: Times = field(metadata=YEARS)
    lower: Scalar | None = None
    upper: Scalar | None = None
    monitoring: Literal["discrete", "continuous"] = field(default="discrete", metadata=STATIC)
    rebate: Scalar = 0.0
    _steps: int = field(default=0, init=False, repr=False, compare=False, metadata=STATIC)

    def __post_init__(self) -> None:
        if self.monitoring == "continuous":
            vars(self)["_steps"] = watched_steps(self.dates)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of 0.3.0 has None for no rebate."""
        vars(self).update(state, rebate=0.0 if state.get("rebate") is None else state["rebate"])

    def _terms(self, checks: Checks) -> dict[str, Any]:
        one_of("monitoring", self.monitoring, ("discrete", "continuous"))
        if self.lower is None and self.upper is None:
            raise ValueError("lower and upper must not both be None: give at least one barrier")
        lower, upper = (
            None if level is None else checks.number(name, level, allowed, ndim=0)
            for name, level, allowed in (
                ("lower", self.lower, NON_NEGATIVE),
                ("upper", self.upper, POSITIVE),
            )
        )
        if lower is not None and upper is not None:
            low, high = peek(lower), peek(upper)
            checks.require(
                low < high, lambda: f"lower must be below upper, got {low:g} and {high:g}"
            )
        dates = self._dates(checks, "dates", self.dates)
        rebate = checks.number("rebate", self.rebate, FINITE, ndim=0)
        terms = {"lower": lower, "upper": upper, "rebate": rebate, "steps": self._steps}
        if self._steps and self._n_past + 1 < len(dates):  # Only the last one to come matters.
            dates = dates[np.append(np.arange(self._n_past), -1)]
        return {"dates": dates, **terms}


@pytree
@dataclass(frozen=True, kw_only=True)
class DoubleNoTouch(_Corridor):
    """Pays 1 if the spot stays strictly between the barriers.

    Args:
        dates: In years, increasing. It pays at the last.
        lower: The lower barrier, or None. Touching a barrier counts as crossing it.
        upper: The upper barrier, or None. Give at least one.
        monitoring: ``"discrete"`` watches the spot at the dates. ``"continuous"`` watches it all
            the time from 0 to the last date, and has a small bias, which counts in the standard
            error.
        rebate: An amount that it pays at the touch instead.
        past_fixings: The spot at each date that is before today, and so below 0. Under continuous
            monitoring, give a date and the spot for any touch, or that day's high or low.
        payment_lag: The years from a date to its payment. If the monitoring is discrete, each date
            may have its own.

    Examples:
        >>> corridor = hj.DoubleNoTouch(lower=90.0, upper=110.0, dates=[0.25, 0.5])
    """

    def _contract(self, checks: Checks) -> "CorridorContract":
        return CorridorContract(**self._terms(checks))


@pytree
@dataclass(frozen=True, kw_only=True)
class Barrier(_Corridor):
    """A European call or put that a barrier knocks out or in.

    Args:
        strike: In the spot's units. It may be an array.
        dates: In years, increasing. It pays at the last.
        lower: The lower barrier, or None. Touching a barrier counts as crossing it.
        upper: The upper barrier, or None. Give at least one.
        monitoring: ``"discrete"`` watches the spot at the dates. ``"continuous"`` watches it all
            the time from 0 to the last date, and has a small bias, which counts in the standard
            error.
        kind: ``"call"`` or ``"put"``.
        knock: With ``"out"`` a crossing ends the option. With ``"in"`` it pays only after one.
        rebate: An amount that a knock-out pays at the knock, or that a knock-in which never knocked
            pays at the last date.
        past_fixings: The spot at each date that is before today, and so below 0. Under continuous
            monitoring, give a date and the spot for any touch, or that day's high or low.
        payment_lag: The years from a date to its payment. If the monitoring is discrete, each date
            may have its own.

    Examples:
        >>> up_and_out = hj.Barrier(strike=100.0, dates=np.arange(1, 53) / 52, upper=130.0)
    """

    strike: Numbers
    kind: Kind = field(default="call", metadata=STATIC)
    knock: Literal["out", "in"] = field(default="out", metadata=STATIC)

    def _contract(self, checks: Checks) -> "BarrierContract":
        one_of("knock", self.knock, ("out", "in"))
        strike = checks.number("strike", self.strike, NON_NEGATIVE)
        return BarrierContract(
            strike=strike,
            is_call=is_call(self.kind),
            knocks_in=self.knock == "in",
            **self._terms(checks),
        )


@pytree
@dataclass(frozen=True, kw_only=True)
class CorridorContract(Contract):
    """Pays 1. Its state is 1 until a knock and then 0, or else the chance of no knock so far."""

    lower: Array | None
    upper: Array | None
    rebate: Array
    steps: int = field(metadata=STATIC)
    """Unless this is 0, it is watched all the time up to its one date."""
    knocks_in: bool = field(default=False, metadata=STATIC)

    continuity = Continuity.DISCONTINUOUS

    def start(self) -> Array:
        return jnp.ones((), self.dates.dtype)

    def observe(self, state: Array, fixing: Period) -> tuple[Array, Array | float]:
        alive = state
        if self.lower is not None:
            alive = jnp.where(fixing.spot > self.lower, alive, 0)
        if self.upper is not None:
            alive = jnp.where(fixing.spot < self.upper, alive, 0)
        return alive, self.rebates(knocked=state - alive)

    def settle(self, state: Array, spot: Array) -> Array:
        holds = 1 - state if self.knocks_in else state
        return holds * self.without_barriers(spot) + self.rebates(never_knocked=state)

    def is_running(self, state: Array) -> Any:
        return self.knocks_in or state > 0

    def resumed(self, past: Past) -> Resumed:
        """A knock-in that has knocked gets barriers which every path crosses at once."""
        spots, xp = past.levels, namespace(past.levels, self.lower, self.upper)
        low, high = (-np.inf if self.lower is None else self.lower), self.upper
        is_inside = (spots > low) & (spots < (np.inf if high is None else high))
        alive = xp.cumprod(is_inside.astype(spots.dtype))
        payments = self.rebates(-xp.diff(alive, prepend=xp.ones(1, alive.dtype))) + 0 * spots
        if not self.knocks_in:
            return Resumed(self.later(past), payments, alive[-1], alive[-1])
        crossed = {"lower": UNREACHED, "upper": 0 if self.lower is None else 2 * UNREACHED}
        levels = {
            name: xp.where(alive[-1] > 0, x, xp.asarray(crossed[name], x.dtype))
            for name in crossed
            if (x := getattr(self, name)) is not None
        }
        return Resumed(self.later(past, **levels), payments, alive[-1])

    def without_barriers(self, spot: Array) -> Array:
        return jnp.ones_like(spot)

    def rebates(
        self, knocked: Array | float = 0.0, never_knocked: Array | float = 0.0
    ) -> Array | float:
        """What is paid for these chances."""
        return self.rebate * (never_knocked if self.knocks_in else knocked)


@pytree
@dataclass(frozen=True, kw_only=True)
class BarrierContract(CorridorContract):
    strike: Array
    is_call: Array

    def without_barriers(self, spot: Array) -> Array:
        return option_payoff(self.is_call, spot, self.strike)
