"""When a contract's payments are made, and what its past has left to pay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hestonjax.support.checks import is_known, namespace
from hestonjax.support.loops import size_class

# Two times that differ by less were meant to be one. It is about half a minute.
SAME_TIME = 1e-6
_FEWEST_DEBTS = 64


class Payments(NamedTuple):
    """Fixed amounts, along a first axis. A time below 0 has passed."""

    times: Any
    amounts: Array

    def between(self, start: Any, end: Any) -> Array:
        """The amounts that are due from ``start`` up to just before ``end``, and else 0."""
        xp = namespace(*self)
        is_due = (self.times >= start - SAME_TIME) & (self.times < end - SAME_TIME)
        return xp.where(_against(is_due, self.amounts), self.amounts, 0)

    def outstanding(self) -> "Payments":
        """Those that are still to be made. Few sizes serve, so that trades share programs."""
        times, amounts = self.times, self.between(0, np.inf)
        if is_known(times):
            later = np.flatnonzero(times >= -SAME_TIME)
            times, amounts = times[later], amounts[later]
            size = size_class(len(later), _FEWEST_DEBTS, 16)
            room = [(0, size - len(later))] + [(0, 0)] * (amounts.ndim - 1)
            times, amounts = np.pad(times, room[0]), namespace(amounts).pad(amounts, room)
        return Payments(times, amounts)

    def worth(self, discount: Callable[[Array], Array]) -> Array:
        return (_against(discount(self.times), self.amounts) * self.amounts).sum(axis=0)


class Settlement(NamedTuple):
    """``lags`` has the years from each date to its payment. ``held`` is 0 if the contract has
    ended, and else 1. ``owed`` is fixed already, and not yet paid."""

    lags: Array
    held: Any
    owed: Payments

    @classmethod
    def plain(cls, lags: Array) -> "Settlement":
        """Of a contract with no past."""
        return cls(lags, np.ones((), lags.dtype), Payments(lags[:0], lags[:0]).outstanding())


def _against(by_time: Array, amounts: Array) -> Array:
    return by_time.reshape(-1, *[1] * (amounts.ndim - 1))
