"""Loops over arrays whose last entries may be padding, so that one program serves many sizes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_CHUNK = 16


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


def scan_live(
    count: Array, advance: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any
) -> tuple[Any, Any]:
    """``scan_first``, with a reverse mode. It keeps each chunk's start, and redoes the rest."""
    length = len(jax.tree.leaves(inputs)[0])
    size = min(length, _CHUNK)
    numbers = np.arange(length + -length % size, dtype=np.int32).reshape(-1, size)

    one = skipping(lambda both: both[0] >= count, lambda carry, both: advance(carry, both[1]))
    chunk = skipping(
        lambda both: both[0][0] >= count, lambda carry, both: lax.scan(one, carry, both)
    )

    def in_chunks(x: Array) -> Array:
        room = [(0, numbers.size - length)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, room).reshape(*numbers.shape, *x.shape[1:])

    if len(numbers) == 1:
        return lax.scan(one, start, (numbers[0], inputs))
    chunks = numbers, jax.tree.map(in_chunks, inputs)
    carry, outputs = lax.scan(jax.checkpoint(chunk, prevent_cse=False), start, chunks)
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], outputs)


def skipping(is_skipped: Callable[[Any], Array], advance: Callable) -> Callable:
    """A scan's body that leaves its carry alone for some inputs. Their outputs are 0."""
    advance = jax.jit(advance)

    def body(carry: Any, inputs: Any) -> tuple[Any, Any]:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, carry, inputs)[1])
        return lax.cond(is_skipped(inputs), lambda x, _: (x, zeros), advance, carry, inputs)

    return body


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


def size_class(count: int, fewest: int, growth: int) -> int:
    """The least of ``fewest`` times a power of ``growth`` that holds so many."""
    while fewest < count:
        fewest *= growth
    return fewest


def padded(array: Any, capacity: int) -> Any:
    """The array with its last entry repeated."""
    return array[np.minimum(np.arange(capacity), len(array) - 1)]
