"""A sum whose number of terms is not known when compiling, with derivatives in both modes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.tangents import with_tangent

Term = Callable[[Array, Any, Any], Any]
"""(its number, inputs, fixed values) -> real arrays."""


def long_sum(term: Term, count: Array, inputs: Any, fixed: Any, known: Any = None) -> Any:
    """The sum of the terms up to ``count``, unless it is ``known``. Only ``inputs`` may move."""
    still = lax.stop_gradient(inputs)
    if known is None:
        shapes = jax.eval_shape(term, count, still, fixed)
        known = lax.fori_loop(
            0 * count,
            count,
            lambda number, total: jax.tree.map(jnp.add, total, term(number, still, fixed)),
            jax.tree.map(jnp.zeros_like, shapes),
        )
    return with_tangent(functools.partial(_tangent, term), known, inputs, (count, fixed))


def _tangent(term: Term, total: Any, inputs: Any, extras: tuple, tangents: Any) -> Any:
    """The Jacobian is such a sum too, so it has derivatives of its own."""
    jacobians = long_sum(jax.jit(jax.jacrev(term, 1)), extras[0], inputs, extras[1])

    def along(block: Array, tangent: Array) -> Array:
        axes = tuple(range(block.ndim - jnp.ndim(tangent), block.ndim))
        return (block * jnp.broadcast_to(tangent, block.shape)).sum(axes)

    def change(_: Array, jacobian: Any) -> Any:
        return sum(jax.tree.leaves(jax.tree.map(along, jacobian, tangents)))

    return jax.tree.map(change, total, jacobians)
