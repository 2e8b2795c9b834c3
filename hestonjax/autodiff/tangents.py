"""Attaches a tangent rule to values that are already computed.

JAX's own custom rules cannot do this job. When JAX 0.10 differentiates a scan in reverse, it drops
those inside, so a second derivative would silently be plain autodiff. A primitive stays.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from hestonjax.support import jax_internals as internals
from hestonjax.support.fusion import computed_apart, materialize
from hestonjax.support.meshes import varying_together

Rule = Callable[[Any, Any, Any, Any], Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def with_tangent(
    rule: Rule, values: Any, inputs: Any, extras: Any = (), sparse: bool = False
) -> Any:
    """Return ``values``, with the tangent ``rule(values, inputs, extras, tangents of the inputs)``.

    The rule must be linear in the tangents, and runs only if an input is being differentiated.
    The other inputs have tangents of 0, or of None if the rule is ``sparse``.
    """
    outputs, output_tree = jax.tree.flatten(values)
    moving, input_tree = jax.tree.flatten(inputs)
    fixed, extra_tree = jax.tree.flatten(extras)

    def flat_rule(*leaves: list) -> list:
        trees = (output_tree, input_tree, extra_tree, input_tree)
        with usual_promotion():
            return jax.tree.leaves(rule(*map(jax.tree.unflatten, trees, leaves)))

    operands = varying_together([jnp.asarray(x) for x in (*outputs, *moving, *fixed)])
    counts = (len(outputs), len(moving))
    results = _attach(*operands, rule=flat_rule, counts=counts, sparse=sparse)
    return jax.tree.unflatten(output_tree, results)


def with_derivative(tangent: Callable[[Any, Any, Any], Any]) -> Callable[[_Function], _Function]:
    """Give a function the derivative ``tangent(its result, its arguments, their tangents)``."""

    def rule(result: Any, arguments: Any, _: Any, tangents: Any) -> Any:
        return tangent(result, arguments, tangents)

    def decorate(function: _Function) -> _Function:
        @jax.jit
        @functools.wraps(function)
        def decorated(*arguments: Any) -> Any:
            return with_tangent(rule, function(*lax.stop_gradient(arguments)), arguments)

        return cast(_Function, decorated)

    return decorate


def slope_once(function: _Function) -> _Function:
    """For an elementwise function of one array: its slope is stored, and serves every direction."""

    def tangent(_: Any, x: tuple, dx: tuple) -> Any:
        slopes = materialize(jax.jvp(function, x, (jnp.ones_like(x[0]),))[1])
        return jax.tree.map(lambda slope: slope * dx[0], slopes)

    return with_derivative(tangent)(function)


@with_derivative(lambda _, __, tangents: materialize(tangents[0]))
def stored(values: Any) -> Any:
    """``materialize``, for the tangents too. It has no reverse mode."""
    return materialize(values)


@with_derivative(lambda _, __, tangents: computed_apart(lambda: tangents[0]))
def stored_apart(values: Any) -> Any:
    """Not even a lone reader can join the tangents' loop, which would be too long to vectorise."""
    return materialize(values)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """The caller may have asked for strict promotion, and our transforms mix real and complex."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def _split(operands: Any, counts: tuple[int, int]) -> tuple[list, list, list]:
    first, second = counts[0], sum(counts)
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def _values(*operands: Any, rule: Callable, counts: tuple[int, int], sparse: bool) -> list:
    return _split(operands, counts)[0]


def _jvp(
    primals: Any, tangents: Any, *, rule: Callable, counts: tuple[int, int], sparse: bool
) -> tuple:
    values = _attach(*primals, rule=rule, counts=counts, sparse=sparse)
    moves, (_, inputs, extras) = _split(tangents, counts)[1], _split(primals, counts)
    if all(move is None for move in moves):
        return values, [None] * len(values)
    moves = moves if sparse else list(map(internals.instantiated, moves, inputs))
    return values, rule(values, inputs, extras, moves)


def _batch(
    operands: Any, axes: Any, *, rule: Callable, counts: tuple[int, int], sparse: bool
) -> tuple:
    _, moving, fixed = _split(operands, counts)
    _, moving_axes, fixed_axes = _split(axes, counts)
    outputs = jax.vmap(lambda *operands: operands[: counts[0]], tuple(axes))(*operands)
    batched = jax.vmap(rule, (0, moving_axes, fixed_axes, moving_axes))
    values = _attach(*outputs, *moving, *fixed, rule=batched, counts=counts, sparse=sparse)
    return values, [0] * len(outputs)


_attach = internals.primitive(
    "with_tangent",
    evaluate=_values,
    types=lambda *operands, **settings: (_values(*operands, **settings), None),
    lower=lambda _, *operands, **settings: _values(*operands, **settings),
    jvp=_jvp,
    batch=_batch,
)
