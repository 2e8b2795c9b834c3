"""Tells XLA's CPU compiler where one fused loop should end."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.support import jax_internals as internals


def materialize(values: Any) -> Any:
    """Return ``values`` unchanged, and have them computed once however many loops read them.

    XLA's CPU compiler copies cheap producers into each consumer, which can make a step ten times
    slower, and it drops optimization barriers before it does so. It never copies a division. So
    divide by ones that a barrier hides until then; the division is folded away afterwards.
    """
    return jax.tree.map(lambda x: _materialize(x)[0], values)


def computed_apart(function: Callable[[], Any]) -> Any:
    """``function()``, in a loop that not even a lone reader can join: XLA never fuses a branch."""
    function = jax.jit(function, inline=True)  # One trace serves the shapes and the branch.
    like = jax.eval_shape(function)
    always = lax.optimization_barrier(jnp.bool_(True))
    return lax.cond(always, function, lambda: jax.tree.map(jnp.zeros_like, like))


def gather(table: Any, column: int, index: Array) -> Array:
    """``table[index, column]``, which fuses into its reader. A gather of whole rows does not."""
    values = lax.slice(table, (0, column), (len(table), column + 1))
    numbers = lax.GatherDimensionNumbers((), collapsed_slice_dims=(0, 1), start_index_map=(0,))
    return lax.gather(
        values, lax.expand_dims(index, (1,)), numbers, (1, 1), mode="promise_in_bounds"
    )


def _lower(context: Any, x: Any) -> Any:
    def divide_by_one(x: Array) -> list[Array]:
        return [lax.div(x, lax.optimization_barrier(jnp.ones(x.shape, x.dtype)))]

    return (
        internals.lowered(context, divide_by_one, [x]) if internals.lowers_for_cpu(context) else [x]
    )


_materialize: Callable[..., list] = internals.elementwise_primitive(
    "materialize", evaluate=lambda x: [x], lower=_lower, jvp=lambda x, dx: (_materialize(*x), dx)
)
