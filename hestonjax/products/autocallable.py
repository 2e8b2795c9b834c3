"""A note that ends early when the spot is high."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.fixings import Fixing, Period
from hestonjax.products.notes import Note, level_of, schedule_size
from hestonjax.products.product import (
    SAME_DATE,
    UNREACHED,
    Continuity,
    Contract,
    Past,
    Resumed,
    for_each_date,
)
from hestonjax.products.time_steps import known_dates
from hestonjax.support.annotations import Numbers, Scalar, Times
from hestonjax.support.checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Checks,
    as_floats,
    namespace,
    peek,
)
from hestonjax.support.loops import padded
from hestonjax.support.records import STATIC, YEARS, pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class Autocallable(Note):
    """A note with a notional of 1, which ends early if the spot is high enough.

    At the first date i = 1, 2, ... with the spot at or above the trigger, it pays 1 + i * coupon
    and ends. If there is none, it pays at the last date: 1 if the spot is at or above the
    protection, and else spot / strike.

    With a ``coupon_barrier`` it is a *phoenix*. It pays the coupon at each date with the spot at or
    above that barrier, and a call pays 1 beside any such coupon.

    Args:
        strike: The spot from which a loss is measured, usually that at the start. It may be an
            array.
        dates: In years, increasing.
        trigger: In the spot's units: one level, or one for each date. It is infinite at a date when
            the note cannot be called.
        coupon: For each date, as a share of the notional.
        protection: In the spot's units.
        coupon_barrier: In the spot's units: one level, or one for each date. At 0 the coupon is
            sure.
        memory: Whether a phoenix that pays a coupon also pays those that it has missed.
        knock_in_dates: Further dates, up to the last, at which the protection is watched. A spot
            below it at any of them loses it. The note then ends with spot / strike, up to 1.
        past_fixings: The spot at each date of either kind that is before today, and so below 0.
        payment_lag: The years from a date to its payment: one for all the dates, or one for each.

    Examples:
        >>> terms = {"strike": 100.0, "dates": [1, 2, 3], "trigger": 100.0, "protection": 70.0}
        >>> note = hj.Autocallable(coupon=0.08, **terms)
        >>> phoenix = hj.Autocallable(coupon=0.06, coupon_barrier=80.0, memory=True, **terms)
    """

    strike: Numbers
    dates: Times = field(metadata=YEARS)
    trigger: Numbers
    coupon: Scalar
    protection: Scalar
    coupon_barrier: Numbers | None = None
    memory: bool = field(default=False, metadata=STATIC)
    knock_in_dates: Times | None = field(default=None, metadata=YEARS)
    _n_shared: int = field(default=0, init=False, repr=False, compare=False, metadata=STATIC)
    """How many knock-in dates are among the ``dates``. It stays known when jit traces those."""

    def __post_init__(self) -> None:
        if self.knock_in_dates is not None:
            shared = _are_among(known_dates(self.knock_in_dates), known_dates(self.dates))
            vars(self)["_n_shared"] = int(shared.sum())

    @property
    def _is_plain(self) -> bool:
        return self.coupon_barrier is None and self.knock_in_dates is None

    def _contract_on(self, checks: Checks, model: Any, past: Past | None) -> Contract:
        if not isinstance(self.memory, bool | np.bool_):
            raise ValueError(f"memory must be True or False, got {self.memory!r}")
        if not self._is_plain:
            return super()._contract_on(checks, model, past)
        dates = self._dates(checks, "dates", self.dates)
        elapsed: Any = np.zeros((), dates.dtype)
        return AutocallableContract(dates=dates, elapsed=elapsed, **self._terms(checks, len(dates)))

    def _terms(self, checks: Checks, count: int) -> dict[str, Any]:
        return {
            "strike": checks.number("strike", self.strike, POSITIVE),
            "trigger": _levels(checks, "trigger", self.trigger, count),
            "coupon": checks.number("coupon", self.coupon, FINITE, ndim=0),
            "protection": checks.number("protection", self.protection, NON_NEGATIVE, ndim=0),
        }

    def _schedule(self, checks: Checks) -> tuple[Array, Array, Array, Array]:
        """The dates of both kinds. For each: the place of the next observation among ``dates``,
        whether it is that, and whether the protection is watched."""
        own = checks.increasing("dates", self.dates, FINITE)
        watched = own[-1:]
        if self.knock_in_dates is not None:
            watched = checks.increasing("knock_in_dates", self.knock_in_dates, FINITE)
        xp, n_shared = namespace(own, watched), 1 if self.knock_in_dates is None else self._n_shared
        is_shared = _are_among(peek(watched), peek(own))
        checks.require(
            (peek(watched)[-1] <= peek(own)[-1] + SAME_DATE) & (is_shared.sum() == n_shared),
            lambda: "knock_in_dates must end by the last of the dates",
        )
        others = xp.asarray(watched)[xp.argsort(is_shared, stable=True)[: len(watched) - n_shared]]
        dates = xp.concatenate([own, others])
        order = xp.argsort(dates)
        dates, is_own = dates[order], order < len(own)
        self._check_past(checks, "dates and knock_in_dates", dates)
        is_watched = _are_among(dates, watched) | (order == len(own) - 1)
        return dates, xp.cumsum(is_own) - is_own, is_own, is_watched

    def _paid_at(self, whole: Contract, checks: Checks) -> tuple[Array, Array]:
        lags = self._lags(checks, len(as_floats("dates", self.dates)))
        places = self._schedule(checks)[1]
        return whole.dates, namespace(lags, places).asarray(lags)[places]

    def _rule(self, checks: Checks) -> tuple[Callable, Array, Any, Any]:
        dates, places, is_own, is_watched = self._schedule(checks)
        count, size = len(as_floats("dates", self.dates)), schedule_size(len(dates))
        terms = self._terms(checks, count)
        barrier = terms["trigger"]
        if self.coupon_barrier is not None:
            barrier = _levels(checks, "coupon_barrier", self.coupon_barrier, count)
        xp = namespace(dates, barrier, *terms.values())

        def observed(levels: Array) -> Array:
            levels = xp.asarray(levels)[places]
            return xp.where(is_own & (levels < UNREACHED), levels, np.inf)

        by_date = {
            "trigger": observed(terms["trigger"]),
            "barrier": observed(barrier),
            "protection": xp.where(is_watched, terms["protection"], -np.inf),
            "coupon": xp.where(is_own, terms["coupon"], 0),
            "is_last": np.arange(len(dates)) == len(dates) - 1,
        }
        terms |= {
            "most": xp.maximum(terms["protection"] / terms["strike"], 1),
            "remembers": np.bool_(self.memory or self.coupon_barrier is None),
            **{name: padded(x, size) for name, x in by_date.items()},
        }
        return _phoenix, dates, (np.True_, np.True_, np.zeros((), dates.dtype)), terms


def _phoenix(state: tuple, fixing: Fixing, terms: dict) -> tuple[tuple, Array]:
    (is_alive, is_protected, missed), spot, at = state, level_of(fixing), fixing.index
    is_protected &= spot >= terms["protection"][at]
    is_called, earns = spot >= terms["trigger"][at], spot >= terms["barrier"][at]
    due = missed + terms["coupon"][at]
    exposed = jnp.minimum(spot / terms["strike"], terms["most"])
    notional = jnp.where(is_called | is_protected, 1, exposed)
    payment = is_alive * (earns * due + (is_called | terms["is_last"][at]) * notional)
    return (is_alive & ~is_called, is_protected, (terms["remembers"] & ~earns) * due), payment


def _levels(checks: Checks, name: str, value: Any, count: int) -> Array:
    levels = as_floats(name, value)
    levels = namespace(levels).where(levels > UNREACHED, levels.dtype.type(UNREACHED), levels)
    return for_each_date(name, checks.number(name, levels, NON_NEGATIVE), count)


def _are_among(times: Any, others: Any) -> Any:
    return (abs(times[:, None] - others[None]) <= SAME_DATE).any(axis=1)


@pytree
@dataclass(frozen=True, kw_only=True)
class AutocallableContract(Contract):
    """Its state is 1 until it is called, and then 0."""

    strike: Array
    trigger: Array
    coupon: Array
    protection: Array
    elapsed: Array
    """How many dates have passed."""

    continuity = Continuity.DISCONTINUOUS

    def padded(self, capacity: int) -> Self:
        return replace(super().padded(capacity), trigger=padded(self.trigger, capacity))

    def start(self) -> Array:
        return jnp.ones((), self.dates.dtype)

    def observe(self, state: Array, fixing: Period) -> tuple[Array, Array]:
        called = jnp.where(fixing.spot >= self.trigger[fixing.index], state, 0)
        return state - called, called * self.redemption(fixing.index)

    def is_running(self, state: Array) -> Array:
        return state > 0

    def settle(self, state: Array, spot: Array) -> Array:
        return state * jnp.where(spot >= self.protection, 1, spot / self.strike)

    def resumed(self, past: Past) -> Resumed:
        count, xp = len(past.levels), namespace(past.levels, self.trigger)
        alive = xp.cumprod((past.levels < self.trigger[:count]).astype(self.dates.dtype))
        called = -xp.diff(alive, prepend=xp.ones(1, alive.dtype))
        trigger = self.trigger[min(count, len(self.trigger) - 1) :]
        rest = self.later(past, trigger=trigger, elapsed=self.elapsed + count)
        return Resumed(rest, called * self.redemption(np.arange(count)), alive[-1], alive[-1])

    def redemption(self, index: Any) -> Array:
        return 1 + ((index + 1).astype(self.dates.dtype) + self.elapsed) * self.coupon
