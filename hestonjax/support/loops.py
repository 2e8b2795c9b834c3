"""Loops over arrays whose last entries may be padding, so that one program serves many sizes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def scan_first(
    count: Array | None,
    advance: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    inputs: Any,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """``lax.scan`` over the first ``count`` inputs, or over all. The later outputs are 0.

    With a count it has no reverse mode.
    """
    if count is None:
        return lax.scan(advance, start, inputs, reverse=reverse)
    advance, length = jax.jit(advance), len(jax.tree.leaves(inputs)[0])

    def turn(number: Array, both: tuple[Any, Any]) -> tuple[Any, Any]:
        at = count - 1 - number if reverse else number
        carry, output = advance(both[0], entry(inputs, at))
        return carry, with_entry(both[1], at, output)

    like = jax.eval_shape(advance, start, entry(inputs, np.int32(0)))[1]
    outputs = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), like)
    return lax.fori_loop(0 * count, count, turn, (start, outputs))


def entry(arrays: Any, at: Any) -> Any:
    """Along the first axis of each."""
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, at, keepdims=False, allow_negative_indices=False),
        arrays,
    )


def with_entry(arrays: Any, at: Any, values: Any) -> Any:
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(x, new, at, 0, allow_negative_indices=False),
        arrays,
        values,
    )


def padded(array: Any, capacity: int) -> Any:
    """A known array, with its last entry repeated."""
    return array[np.minimum(np.arange(capacity), len(array) - 1)]
