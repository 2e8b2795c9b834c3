"""A leverage function: its checks, the times at which it is read, and its value at a spot."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.sampling.logarithm import fast_log
from hestonjax.support.annotations import Times
from hestonjax.support.checks import POSITIVE, Checks, is_known, namespace, peek
from hestonjax.support.fusion import materialize
from hestonjax.support.records import MATRIX, YEARS, pytree

SPARE_READINGS = 512
"""The room for readings after the last time, where tracing hides how many a call needs."""
_MOST_READINGS = 2**16
# A reading waits for a step that ends later by this share. Otherwise one that all but meets a date
# would leave a digital there no noise to smooth it.
_LATER = 1 + 1e-5
_MOST_KNOTS_CHAINED = 32


@pytree
@dataclass(frozen=True, kw_only=True)
class Leverage:
    """A function L of time and spot, which multiplies the volatility of a ``Heston`` or ``Bates``.

    L is read from the spot at each of the ``times``, and held until the next. After the last, the
    last row is read again at the last spacing. ``calibrate_leverage`` fits one to quotes.

    Args:
        times: In years. They start at 0 and increase. With only one, L is never read again.
        spots: The increasing *knots* of each time, of shape (times, knots). One row may serve all.
        values: L at each knot, above 0, in that shape. Between knots log L is linear in the log
            spot, and outside them it is flat.

    Examples:
        >>> skew = hj.Leverage(times=[0.0, 0.02], spots=[80.0, 120.0], values=[1.2, 0.9])
        >>> model = hj.Heston(
        ...     spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7, leverage=skew
        ... )
    """

    times: Times = field(metadata=YEARS)
    spots: Any = field(metadata=MATRIX)
    values: Any = field(metadata=MATRIX)


if TYPE_CHECKING:

    @dataclass(frozen=True, kw_only=True)
    class Rows(Leverage):
        """The type of a ``Leverage`` after its checks. Its last row serves any further times."""

        times: Array

else:
    Rows = Leverage


class Readings(NamedTuple):
    """For each step: whether L is read at its start, and the row in force.

    A step ``is_idle`` if it only leads from a date to a reading at the same time. ``typical`` is L
    at the forward, and ``highest`` its largest value from there up. They only guide the choice of
    controls and bumps.
    """

    is_due: Array
    spots: Array
    values: Array
    is_idle: Array | None = None
    typical: Array | None = None
    highest: Array | None = None

    def at(self, spot: Array) -> Array:
        """L, from those of one step."""
        first = self.spots[0]
        place = fast_log(materialize(jnp.clip(spot, first, self.spots[-1]) / first))
        logs = place, jnp.log(self.spots / first), jnp.log(self.values)
        return jnp.exp(interpolated(*materialize(logs)))


def interpolated(x: Array, knots: Array, values: Array) -> Array:
    """``jnp.interp``. With few knots, a chain of choices is five times as fast as its search."""
    if not 1 < len(knots) <= _MOST_KNOTS_CHAINED:
        return jnp.interp(x, knots, values)
    x, widths = jnp.clip(x, knots[0], knots[-1]), jnp.diff(knots)
    slopes = materialize(jnp.diff(values) / jnp.where(widths > 0, widths, 1))
    found = values[0] + slopes[0] * (x - knots[0])
    for at in range(1, len(slopes)):
        found = jnp.where(x > knots[at], values[at] + slopes[at] * (x - knots[at]), found)
    return found


def leverage_of(model: Any) -> Rows | None:
    return getattr(model, "leverage", None)


def checked_leverage(leverage: Any, checks: Checks) -> Rows | None:
    if leverage is None:
        return None
    if not isinstance(leverage, Leverage):
        raise ValueError(
            f"leverage must be Leverage(times=, spots=, values=) or None, got {leverage!r}"
        )
    times = checks.increasing("leverage.times", leverage.times)
    first = peek(times)[0]
    checks.require(first == 0, lambda: f"leverage.times must start at 0, got {first:g}")
    spots, values = (
        checks.number(f"leverage.{name}", getattr(leverage, name), POSITIVE)
        for name in ("spots", "values")
    )
    shape = (len(times), *spots.shape[-1:])
    if len(shape) < 2 or not shape[1] or not {spots.shape, values.shape} <= {shape, shape[1:]}:
        raise ValueError(
            f"leverage.spots and leverage.values need the shape ({len(times)} times, knots), or "
            f"one row for all the times, got {spots.shape} and {values.shape}"
        )
    spots, values = (namespace(x).broadcast_to(x, shape) for x in (spots, values))
    rising = peek(spots)[:, 1:] > peek(spots)[:, :-1]
    checks.require(
        rising,
        lambda: (
            "each row of leverage.spots must be strictly increasing, but row "
            f"{rising.all(axis=1).argmin()} is not"
        ),
    )
    # The first time cannot move, so it has no derivative.
    return Rows(
        times=times * (np.arange(len(times)) > 0).astype(times.dtype), spots=spots, values=values
    )


def readings_on(leverage: Rows, ends: Array) -> Readings:
    """For the steps with these ends, which its times have cut."""
    xp = namespace(leverage.times, ends)
    counts = (leverage.times[None] * _LATER < ends[:, None]).sum(axis=1, dtype=np.int32)
    rows = xp.clip(counts - 1, 0, len(leverage.values) - 1)
    tables = (namespace(x, rows).asarray(x)[rows] for x in (leverage.spots, leverage.values))
    return Readings(xp.diff(counts, prepend=np.int32(0)) > 0, *tables)


def extended(leverage: Rows, horizon: Any, checks: Checks) -> Rows:
    """The leverage with the times that follow its last, up to the ``horizon``."""
    times = leverage.times
    needed = count_before(peek(times), horizon) - len(times)
    room = SPARE_READINGS * (len(times) > 1)
    if is_known(needed):
        room = _size_class(needed) if needed > 0 else 0
    checks.require(needed <= room, str)
    return replace(leverage, times=times_of(times, np.arange(len(times) + room, dtype=np.int32)))


def room_in_a_step(leverage: Rows, dt: Any) -> int:
    """For the readings that a step of this length can hold, wherever it starts."""
    times = peek(leverage.times)
    if len(times) == 1:
        return 1
    if not (is_known(times) and is_known(dt)):
        return len(times) + SPARE_READINGS
    listed = (np.searchsorted(times, times + dt, "right") - np.arange(len(times))).max()
    return _size_class(listed + float(dt) // (times[-1] - times[-2]) + 1)


def window(leverage: Rows, time: Array, dt: Array, room: int) -> tuple[Rows, Readings, Array]:
    """The readings of a step, with the clock set back to its start. Then the row in force before
    them, and whether there is ``room`` for them all.

    The same count serves both ends, so that a chain of steps takes each reading once.
    """
    times, spots, values = map(jnp.asarray, (leverage.times, leverage.spots, leverage.values))
    first, end = (count_before(times, x).astype(jnp.int32) for x in (time, time + dt))
    numbers = first + jnp.arange(-1, room, dtype=jnp.int32)
    rows, due = jnp.clip(numbers, 0, len(times) - 1), times_of(times, numbers[1:])
    due = jnp.where(numbers[1:] < end, jnp.where(due > time * _LATER, due - time, 0), 2 * dt + 1)
    return (
        Rows(times=due, spots=spots[rows[1:]], values=values[rows[1:]]),
        Readings(jnp.bool_(True), spots[rows[0]], values[rows[0]]),
        end - first <= room,
    )


def count_before(times: Any, end: Any) -> Any:
    """The number of readings that the steps up to ``end`` take, as a float."""
    xp, listed = namespace(times, end), (times * _LATER < end).sum().astype(times.dtype)
    if len(times) == 1:
        return listed
    return listed + xp.maximum(xp.ceil((end / _LATER - times[-1]) / (times[-1] - times[-2])) - 1, 0)


def times_of(times: Any, numbers: Any) -> Any:
    xp, last = namespace(times, numbers), len(times) - 1
    beyond = xp.maximum(numbers - last, 0).astype(times.dtype)
    return times[xp.minimum(numbers, last)] + beyond * (times[last] - times[max(last - 1, 0)])


def _size_class(count: Any) -> int:
    """So that a new date seldom needs a new program."""
    if count > _MOST_READINGS:
        raise ValueError(
            f"the leverage would be read {count:.3g} more times at its last spacing, and the limit "
            f"is {_MOST_READINGS}: give it a last time that is further from the one before"
        )
    return 4 ** math.ceil(math.log(max(count, 4), 4))
