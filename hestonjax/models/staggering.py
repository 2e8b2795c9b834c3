"""Lets each asset of a basket stop at its own dividends alone, so that the cost follows the steps.

Dates, other breakpoints, and the first and last dividend between two of those are *shared*: every
asset stops there. A *span* runs from one shared time to the next, in equal substeps. Within it, an
asset moves the nearest end of a substep to each of its own dividends. Its k-th *piece* of the span,
from one such time to the next, is taken in the span's k-th step.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.timeline import Pieces, Timeline

FEWEST_PAYERS = 3
"""With fewer assets that pay cash, it costs no more to share every time."""
# One asset's dividends must be so many substeps apart, or two would move the same one.
_SUBSTEPS_APART = 3.1
# Closer ones are shared, rather than shorten every substep.
_CLOSEST = 1 / 24
_SLACK = 1e-3


def count_substeps(length: Array, steps_per_year: Array) -> Array:
    """The slack keeps a date that is a rounding past the grid from costing a substep."""
    return lax.stop_gradient(jnp.maximum(jnp.ceil(length * steps_per_year - _SLACK), 1))


def staggered(timeline: Timeline) -> tuple[Timeline, Array]:
    """The timeline with each asset on its own pieces, and which of its steps are still needed."""
    is_dividend, drops, dt = timeline.ends_at_a_dividend, timeline.drops, timeline.steps.dt
    assert is_dividend is not None and drops is not None and timeline.substeps is not None
    rows, ends = jnp.arange(len(dt), dtype=jnp.int32), jnp.cumsum(dt[:, 0])
    is_used = ~is_dividend | drops.is_due.any(axis=1)
    before, after = _previous(is_used), _next(is_used, strictly=True)
    is_inner = is_used & is_dividend & (before >= 0) & is_dividend[before] & is_dividend[after]
    last_due = _previous(drops.is_due)
    gaps = jnp.where(drops.is_due & (last_due >= 0), ends[:, None] - ends[last_due], jnp.inf)
    gaps = lax.stop_gradient(gaps.min(axis=1))
    is_own = is_inner & (after > rows) & (gaps >= _CLOSEST)
    is_shared = is_used & ~is_own

    opening, closing = _previous(is_shared), _next(is_shared)
    is_staggered = _previous(is_own)[closing] > opening
    length = jnp.where(is_staggered, ends[closing] - ends[opening], dt[:, 0])
    wanted = jnp.maximum(
        timeline.substeps[opening + 1], _SUBSTEPS_APART / gaps.min(where=is_own, initial=jnp.inf)
    )
    count = jnp.where(
        is_staggered,
        jnp.maximum(count_substeps(length, wanted), 2),
        count_substeps(length, timeline.substeps),
    )
    substep = length / count
    place = (ends - ends[opening]) / jnp.where(is_own, substep, 1)
    nearest = lax.stop_gradient(jnp.where(is_own, jnp.clip(jnp.round(place), 1, count - 1), count))
    offset = jnp.where(is_own, place - nearest, 0)

    stops = is_shared[:, None] | (is_own[:, None] & drops.is_due)
    earlier = jnp.cumsum(stops, axis=0, dtype=jnp.int32) - stops
    first_row = jnp.where(is_staggered, opening + 1, rows)
    target = jnp.where(stops, first_row[:, None] + earlier - earlier[first_row], len(rows))
    assets = jnp.arange(dt.shape[1], dtype=jnp.int32)[None]
    end = jnp.full_like(target, -1).at[target, assets].set(rows[:, None], mode="drop")
    has_piece, start = end >= 0, _previous(stops)[end, assets]

    def over_pieces(amounts: Array) -> Array:
        totals = jnp.cumsum(amounts, axis=0)
        own = jnp.where(has_piece, totals[end, assets] - totals[start, assets], 0)
        return jnp.where(is_staggered[:, None], own, amounts)

    is_needed, starts_within = has_piece.any(axis=1), has_piece & (start >= 0) & is_own[start]
    moves = is_needed & (is_staggered | (dt[:, 0] > 0))
    numbers = jnp.cumsum(moves, dtype=jnp.int32) - moves
    pieces = Pieces(
        is_staggered,
        numbers - numbers[first_row],
        count,
        substep,
        jnp.where(has_piece, jnp.where(starts_within, nearest[start], 0), count[:, None]),
        jnp.where(has_piece, nearest[end], 0),
        jnp.where(starts_within, -offset[start], 0),
        jnp.where(has_piece, offset[end], 0),
    )
    jumps = timeline.jumps and timeline.jumps._replace(number=over_pieces(timeline.jumps.number))
    drops = jax.tree.map(lambda x: x[end, assets], drops)
    drops = drops._replace(
        is_due=drops.is_due & has_piece, amount=jnp.where(has_piece, drops.amount, 0)
    )
    steps = timeline.steps._replace(dt=jnp.where(has_piece, over_pieces(dt), 0))
    changed = timeline._replace(steps=steps, jumps=jumps, drops=drops, numbers=numbers)
    return changed._replace(pieces=pieces), is_needed


def _previous(holds: Array) -> Array:
    """For each row, the last one before it that ``holds``, or -1."""
    rows = lax.broadcasted_iota(jnp.int32, holds.shape, 0)
    latest = lax.cummax(jnp.where(holds, rows, -1), axis=0)
    return jnp.concatenate([jnp.full_like(latest[:1], -1), latest[:-1]])


def _next(holds: Array, strictly: bool = False) -> Array:
    """For each row, the first from it on that ``holds``, or else the row itself."""
    rows = jnp.arange(len(holds), dtype=jnp.int32)
    found = lax.cummin(jnp.where(holds, rows, len(rows)), reverse=True)
    found = jnp.append(found[1:], len(rows)) if strictly else found
    return jnp.where(found < len(rows), found, rows)
