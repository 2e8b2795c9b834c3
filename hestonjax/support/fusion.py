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
    return lax.cond(_hidden(True)[0], function, lambda: jax.tree.map(jnp.zeros_like, like))


def by_platform(on_cpu: Callable[[], Any], elsewhere: Callable[[], Any]) -> Any:
    """The result of one of two equal functions, chosen when the program is lowered."""
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


def gather(table: Any, column: int, index: Array) -> Array:
    """``table[index, column]``, which fuses into its reader. A gather of whole rows does not."""
    values = lax.slice(table, (0, column), (len(table), column + 1))
    numbers = lax.GatherDimensionNumbers((), collapsed_slice_dims=(0, 1), start_index_map=(0,))
    return lax.gather(
        values, lax.expand_dims(index, (1,)), numbers, (1, 1), mode="promise_in_bounds"
    )


def _cpu_hint(name: str, hint: Callable[[Array], Array]) -> Callable[..., list]:
    """The identity, which a CPU's compiler sees as ``hint``."""

    def lower(context: Any, x: Any) -> Any:
        if not internals.lowers_for_cpu(context):
            return [x]
        return internals.lowered(context, lambda x: [hint(x)], [x])

    bind: Callable[..., list] = internals.elementwise_primitive(
        name, evaluate=lambda x: [x], lower=lower, jvp=lambda x, dx: (bind(*x), dx)
    )
    return bind


_hidden = _cpu_hint("hidden", lax.optimization_barrier)
# With x behind the barrier too, the ones cannot be hoisted out of a loop, and so stay constants.
_materialize = _cpu_hint(
    "materialize", lambda x: lax.div(*lax.optimization_barrier((x, jnp.ones(x.shape, x.dtype))))
)
