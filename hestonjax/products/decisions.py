"""Contracts with *stops*: dates at which the value of going on is estimated.

At a stop one party may have the right to end the contract. Its *offer* is what the holder then
gets. Each stop is a date of its own, after any date of the product's that it meets, so a date has a
payment or an offer, and never both. The first and the last date are stops.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.any_fold import AnyFold
from hestonjax.products.cashflows import CashflowContract, Cashflows
from hestonjax.products.early_exercise import ExerciseContract
from hestonjax.products.fixings import Fixing
from hestonjax.products.notes import level_of, schedule_size
from hestonjax.products.product import SAME_DATE, Contract
from hestonjax.products.settlement import Settlement
from hestonjax.products.time_steps import graded_shares
from hestonjax.products.traced import as_payment
from hestonjax.support.checks import Checks, namespace
from hestonjax.support.loops import padded, size_class
from hestonjax.support.records import STATIC, WHOLE, pytree

HOLDER, ISSUER = 1, -1
_FEWEST_STOPS = 20
# As a share of a dividend's time. It is far beyond rounding, and too short to matter.
_JUST_BEFORE = 2e-5


class Stops(NamedTuple):
    """A ``role`` is the party that has a right there, or 0. ``offer`` has an amount for each, or
    is a function of the fixing and of the contract's state."""

    dates: Array
    roles: Array
    offer: Any
    lags: Array | None = None


class Marks(NamedTuple):
    """By date. ``is_fine`` marks the rights that an American's coarser grid lacks."""

    is_stop: Array
    role: Array
    is_fine: Array


@pytree
@dataclass(frozen=True, kw_only=True)
class DecisionContract(CashflowContract):
    """Its step gives a date's payment or offer. Whoever follows it must act on the rights."""

    marks: Marks = field(metadata=WHOLE)
    inner: AnyFold | None
    """What it wraps, if it is more than a right to exercise."""
    option: tuple[Array, Array] | None = field(default=None, metadata=WHOLE)
    """Otherwise the strike, and whether it is a call."""
    entry: Any
    """Which of an array of payments it has, once it is one of its ``members``."""
    shape: tuple[int, ...] = field(metadata=STATIC)
    room: int = field(metadata=STATIC)
    """At least the number of its stops."""
    is_american: bool = field(metadata=STATIC)

    @property
    def payment_shape(self) -> tuple[int, ...]:
        return self.shape

    def step(self, state: list[Array], fixing: dict[str, Any]) -> tuple[list[Array], Array]:
        state, amounts = super().step(state, fixing)
        return state, amounts.ravel()[self.entry] if amounts.ndim else amounts

    def features(self, state: list[Array]) -> list[Array]:
        """The numbers in one path's state on which its value may depend."""
        return [] if self.inner is None else self.inner.features(state[1:], self.entry)

    def padded(self, capacity: int) -> Self:
        marks = jax.tree.map(lambda x: namespace(x).pad(x, (0, capacity - len(x))), self.marks)
        return replace(super().padded(capacity), marks=marks)

    def members(self) -> tuple[Self, Callable[[Array], Array]] | None:
        """Each entry of an array of payments needs decisions of its own."""
        if not self.shape:
            return None
        count = int(np.prod(self.shape))
        every = jax.tree.map(lambda x: namespace(x).broadcast_to(x, (count, *np.shape(x))), self)
        every = replace(every, entry=np.arange(count, dtype=np.int32), shape=())
        if (terms := self.settlement) is not None and every.settlement is not None:
            xp = namespace(terms.owed.amounts)
            owed = xp.moveaxis(terms.owed.amounts, 0, -1)
            owed = xp.broadcast_to(owed, (*self.shape, owed.shape[-1])).reshape(count, -1)
            terms = every.settlement._replace(owed=every.settlement.owed._replace(amounts=owed))
            every = replace(every, settlement=terms)
        return every, lambda result: result.reshape(*self.shape, *result.shape[1:])


def as_decisions(terms: ExerciseContract, model: Any) -> DecisionContract:
    """An American gets a grid, with the moment before each cash dividend and the one after."""
    dates, dtype = terms.dates, terms.dates.dtype
    roles, is_fine = np.full(len(dates) + 1, HOLDER, np.int32), np.zeros(len(dates) + 1, bool)
    roles[0] = HOLDER * bool(terms.steps)
    times = [x.cash_dividends.times for x in _assets(model) if x.cash_dividends is not None]
    xp = namespace(dates, *times)
    dates = xp.pad(dates, (1, 0))
    if terms.steps:
        grid = dates[1] * np.pad(graded_shares(terms.steps), (1, 0)).astype(dtype)
        moments = [x * share for x in times for share in (1 - _JUST_BEFORE, 1)]
        dates = xp.minimum(xp.concatenate([grid, *moments]), grid[-1])
        order = xp.argsort(dates, stable=True)
        dates, roles = dates[order], np.full(len(dates), HOLDER, np.int32)
        is_fine = (order % 2 == 1) & (order < len(grid))
    rule = Cashflows(_exercise, [0.0], np.True_, (terms.strike, terms.is_call))
    settlement = terms.settlement
    if settlement is not None:
        lags = settlement.lags[np.clip(np.arange(len(dates)) - 1, 0, len(settlement.lags) - 1)]
        settlement = settlement._replace(lags=lags)
    marks = Marks(np.ones(len(dates), bool), roles, is_fine)  # type: ignore[arg-type]
    built = _built(rule, model, dates, settlement, marks, None, len(dates), bool(terms.steps))
    return replace(built, option=rule.params)


def _exercise(is_running: Array, fixing: Fixing, terms: tuple) -> tuple[Array, Array]:
    gain = level_of(fixing) - terms[0]
    return is_running, jnp.where(terms[1], gain, -gain)


def with_stops(
    inner: Contract, stops: Stops, model: Any, discontinuous: bool | None = None
) -> DecisionContract:
    """The ``stops`` must lie from 0 to the contract's last date."""
    inner = as_decisions(inner, model) if isinstance(inner, ExerciseContract) else inner
    fold, own, count = AnyFold.of(inner, model), inner.dates, len(stops.dates)
    xp, dtype = namespace(own, stops.dates, stops.roles), own.dtype
    nearest = xp.asarray(own)[abs(stops.dates[:, None] - own[None]).argmin(axis=1)]
    snapped = xp.where(abs(nearest - stops.dates) <= SAME_DATE, nearest, stops.dates)

    def merged(of_own: Any, of_stops: Any, of_ends: Any) -> Array:
        parts = zip((of_ends, of_own, of_stops, of_ends), (1, len(own), count, 1), strict=True)
        lib = namespace(order, of_own, of_stops)
        return lib.concatenate([lib.broadcast_to(x, (size,)) for x, size in parts])[order]

    dates = xp.concatenate([xp.zeros(1, dtype), own, snapped, own[-1:]])
    order, zero = xp.argsort(dates, stable=True), np.zeros((), dtype)
    is_own, is_new = merged(True, False, False), merged(False, True, False)
    had = getattr(inner, "marks", Marks(np.False_, np.int32(0), np.False_))  # type: ignore[arg-type]
    marks = Marks(
        merged(had.is_stop, True, True),
        merged(had.role, stops.roles, np.int32(0)),
        merged(had.is_fine, False, False),
    )
    by_date = {
        "is_own": is_own,
        "is_last": order == len(own),
        # At any other date, each sees its next one. That is harmless, and is dropped.
        "own": xp.minimum(xp.cumsum(is_own) - is_own, len(own) - 1).astype(np.int32),
        "stop": xp.minimum(xp.cumsum(is_new) - is_new, count - 1).astype(np.int32),
        "offer": merged(zero, zero if callable(stops.offer) else stops.offer, zero),
        "is_new": is_new,
    }
    by_date = {name: padded(x, schedule_size(len(dates))) for name, x in by_date.items()}

    def advance(state: list, fixing: Fixing, params: tuple) -> tuple[list, Array]:
        fold, now = params[0], {name: x[fixing.index] for name, x in params[1].items()}
        leaves, payment = fold.step(state[1:], fixing, now["own"], now["is_own"], now["is_last"])
        offer = now["offer"]
        if callable(stops.offer):
            found = stops.offer(replace(fixing, index=now["stop"]), fold.own_state(leaves))
            offer = jnp.where(now["is_new"], as_payment(found, dtype), 0)
        payment, offer = jnp.broadcast_arrays(payment, offer)
        amounts = jnp.where(now["is_own"], payment, offer)
        return [fold.is_running(leaves), *leaves], amounts

    settlement = inner.settlement
    if settlement is not None or stops.lags is not None:
        settlement = settlement or Settlement.plain(np.zeros(1, dtype))  # type: ignore[arg-type]
        lags = merged(settlement.lags, zero if stops.lags is None else stops.lags, zero)
        settlement = settlement._replace(lags=lags)
    rule = Cashflows(advance, [0.0], [np.True_, *fold.start()], (fold, by_date), discontinuous)
    n_stops = count + 2 + (len(own) if isinstance(inner, DecisionContract) else 0)
    is_american = getattr(inner, "is_american", False)
    return _built(rule, model, dates[order], settlement, marks, fold, n_stops, is_american)


def _built(
    rule: Cashflows,
    model: Any,
    dates: Array,
    settlement: Settlement | None,
    marks: Marks,
    inner: AnyFold | None,
    n_stops: int,
    is_american: bool,
) -> DecisionContract:
    traced = rule._contract_on(Checks(), model, None)
    terms = {f.name: getattr(traced, f.name) for f in fields(traced)}
    terms |= {"dates": dates, "settlement": settlement, "shows_its_end": True}
    return DecisionContract(
        **terms,
        marks=marks,
        inner=inner,
        entry=np.int32(0),
        shape=traced.operations.shape,
        room=size_class(n_stops, _FEWEST_STOPS, 2),
        is_american=is_american,
    )


def _assets(model: Any) -> Any:
    return getattr(model, "assets", [] if model is None else [model])
