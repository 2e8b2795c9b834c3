"""A sum whose number of terms is not known when compiling, with derivatives in both modes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.programs import with_values
from hestonjax.autodiff.tangents import with_tangent

Term = Callable[[Array, Any, Any], Any]
"""(its number, inputs, fixed values) -> real arrays."""


def long_sum(
    term: Term, count: Array, inputs: Any, fixed: Any, known: Any = None, reverses: bool = True
) -> Any:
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
    rule = functools.partial(_tangent if reverses else _forward_tangent, term)
    return with_tangent(rule, known, inputs, (count, fixed), sparse=True)


def _forward_tangent(term: Term, total: Any, inputs: Any, extras: tuple, tangents: Any) -> Any:
    moved, start, moves = _in_what_moves(term, inputs, tangents)

    def add(number: Array, total: Any) -> Any:
        change = jax.jvp(lambda x: moved(x, number, inputs, extras[1]), (start(inputs),), (moves,))
        return jax.tree.map(jnp.add, total, change[1])

    return lax.fori_loop(0 * extras[0], extras[0], add, jax.tree.map(jnp.zeros_like, total))


def _tangent(term: Term, total: Any, inputs: Any, extras: tuple, tangents: Any) -> Any:
    """The Jacobian is such a sum too, so it has derivatives of its own.

    It is taken only in what moves. That of delta is then cheap, and so is differentiating it.
    """
    moved, start, moves = _in_what_moves(term, inputs, tangents)
    jacobian_of = (jax.jacfwd if sum(map(jnp.size, moves)) == 1 else jax.jacrev)(moved)
    of_term = jax.jit(
        lambda number, inputs, fixed: jacobian_of(start(inputs), number, inputs, fixed)
    )
    jacobians = long_sum(of_term, extras[0], inputs, extras[1])

    def along(block: Array, tangent: Array) -> Array:
        axes = tuple(range(block.ndim - jnp.ndim(tangent), block.ndim))
        return (block * jnp.broadcast_to(tangent, block.shape)).sum(axes)

    def change(_: Array, jacobian: Any) -> Any:
        return sum(jax.tree.leaves(jax.tree.map(along, jacobian, moves)))

    return jax.tree.map(change, total, jacobians)


def _in_what_moves(term: Term, inputs: Any, tangents: Any) -> tuple[Callable, Callable, list]:
    """``term`` with the leaves that move as a first argument, their picker, and their tangents."""
    structure: Any = jax.tree.structure(inputs)
    moves = structure.flatten_up_to(tangents)
    places = tuple(at for at, move in enumerate(moves) if move is not None)

    def moved(values: list, number: Array, inputs: Any, fixed: Any) -> Any:
        leaves = with_values(jax.tree.leaves(inputs), places, values)
        return term(number, structure.unflatten(leaves), fixed)

    return moved, lambda x: [jax.tree.leaves(x)[at] for at in places], [moves[at] for at in places]
