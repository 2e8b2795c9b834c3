"""A masked ``while_loop`` that spends its lanes on unfinished work only.

A plain masked loop runs every lane until the slowest ends. This one keeps a stack of unfinished
lanes and advances a window from its top, so its cost follows the mean number of attempts.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")

_WINDOWS = 64
_NARROWEST_WINDOW = 256


def run_until_done(
    advance: Callable[[Array, State], tuple[State, Array]], state: State, pending: Array
) -> State:
    """Apply ``advance`` to each pending lane of the 1-D ``state`` until it reports none.

    ``advance(lanes, their state)`` returns their new state and which are still pending. It must
    end every lane within a bounded number of calls.
    """
    size = len(pending)
    width = min(size, max(_NARROWEST_WINDOW, size // _WINDOWS))

    def advance_window(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        stack, top, state = carry
        start = jnp.maximum(top - width, 0)
        lanes = lax.dynamic_slice_in_dim(stack, start, width)
        live = jnp.arange(width, dtype=jnp.int32) < top - start
        updated, again = advance(lanes, jax.tree.map(lambda field: field[lanes], state))
        targets = jnp.where(live, lanes, size)
        state = jax.tree.map(lambda old, new: old.at[targets].set(new, mode="drop"), state, updated)
        survivors, count = _compact(lanes, again & live)
        return lax.dynamic_update_slice_in_dim(stack, survivors, start, 0), start + count, state

    stack, top = _compact(jnp.arange(size, dtype=jnp.int32), pending)
    return lax.while_loop(lambda carry: carry[1] > 0, advance_window, (stack, top, state))[2]


def _compact(lanes: Array, keep: Array) -> tuple[Array, Array]:
    """The kept lanes moved to the front, and their number."""
    rank = jnp.cumsum(keep, dtype=jnp.int32)
    places = jnp.where(keep, rank - 1, len(lanes))
    return jnp.zeros_like(lanes).at[places].set(lanes, mode="drop"), rank[-1]
