"""Dividends that are paid in cash, and the steps at whose ends the spot drops by them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from hestonjax.support.annotations import Numbers, Times
from hestonjax.support.checks import NON_NEGATIVE, POSITIVE, Checks, as_floats, namespace
from hestonjax.support.records import YEARS, pytree

# Two times that differ by so many roundings were meant to be one.
_ROUNDINGS = 8
_TO_COME = POSITIVE._replace(description="finite and > 0 (take earlier ones out of the spot)")


@pytree
@dataclass(frozen=True, kw_only=True)
class Dividends:
    """Cash dividends: at each time the spot falls by an amount.

    The spot never falls below 0, and stays there once it reaches it. A fixing at such a time reads
    the spot after the fall. An ``American`` may be exercised just before it.

    Args:
        times: In years, above 0 and increasing.
        amounts: In the spot's units: one for each time, or one for all.

    Examples:
        >>> cash = hj.Dividends(times=[0.25, 0.75], amounts=1.5)
        >>> model = hj.Heston(
        ...     spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7, cash_dividends=cash
        ... )
    """

    times: Times = field(metadata=YEARS)
    amounts: Numbers


if TYPE_CHECKING:

    @dataclass(frozen=True, kw_only=True)
    class Payments(Dividends):
        """The type of ``Dividends`` after their checks."""

        times: Array
        amounts: Array

else:
    Payments = Dividends


class Drops(NamedTuple):
    """For each step: whether a dividend is due at its end, its amount, and the forward's growth
    from time 0 if there were none."""

    is_due: Array
    amount: Array
    growth: Array


def dividends_of(model: Any) -> Payments | None:
    return getattr(model, "cash_dividends", None)


def checked_dividends(dividends: Any, checks: Checks) -> Payments | None:
    if dividends is None:
        return None
    if not isinstance(dividends, Dividends):
        raise ValueError(
            f"cash_dividends must be Dividends(times=, amounts=) or None, got {dividends!r}"
        )
    times = as_floats("cash_dividends.times", dividends.times)
    amounts = checks.number("cash_dividends.amounts", dividends.amounts, NON_NEGATIVE)
    times = times if times.ndim else times[None]
    if amounts.shape not in ((), times.shape):
        raise ValueError(
            f"cash_dividends needs one amount, or one for each time, got shapes {amounts.shape} "
            f"and {times.shape}"
        )
    if not times.size:
        return None
    times = checks.increasing("cash_dividends.times", times, _TO_COME)
    return Payments(times=times, amounts=namespace(amounts).broadcast_to(amounts, times.shape))


def are_paid_by(times: Array | np.ndarray, date: Array | np.ndarray) -> Any:
    return times <= date * (1 + _ROUNDINGS * float(np.finfo(times.dtype).eps))


def drops_on(
    dividends: Payments, own_steps: Array, dates: Array, steps_of_dates: Array, growth: Array
) -> Drops:
    """A dividend is due at the first date that it meets, or else at the end of its own step."""
    xp, times = namespace(dividends.times, dividends.amounts, dates, growth), dividends.times
    meets = are_paid_by(times[:, None], dates[None]) & are_paid_by(dates[None], times[:, None])
    steps = xp.where(meets.any(axis=1), xp.asarray(steps_of_dates)[meets.argmax(axis=1)], own_steps)
    is_here = steps[None] == np.arange(len(growth), dtype=np.int32)[:, None]
    is_here = is_here & are_paid_by(times, dates[-1])[None]
    amounts = xp.where(is_here, dividends.amounts[None], 0)
    return Drops(is_here.any(axis=1), amounts.sum(axis=1), growth)
