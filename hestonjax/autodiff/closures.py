"""Splits a user's function into the numbers that it reads and the operations that it does.

The numbers become arguments, so they are current and differentiable whether they came from a
closure, a global or an attribute. Two functions with the same operations share compiled code.

A kernel cannot run two kinds of derivative rule: one traced on a mesh, and one for reverse mode
alone. If a function calls either, its whole derivative is traced now and split in the same way.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from hestonjax.autodiff.fingerprints import fingerprint
from hestonjax.autodiff.programs import Places, is_floating, with_values
from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.autodiff.replay import Bare, bind_on_mesh, is_on_a_mesh, numbers_in, replay
from hestonjax.autodiff.tangents import with_tangent
from hestonjax.support.checks import is_known
from hestonjax.support.jax_internals import (
    every_operation,
    has_forward_rule,
    has_rule,
    is_device_sum,
)
from hestonjax.support.meshes import plain_type

# ``greeks`` needs two, and each is traced at every call.
_ORDERS = 2
_TOO_HIGH = (
    "a payoff has two orders of derivative at most if it calls a function with a rule for reverse "
    "mode alone, or with any rule of its own on a mesh: difference them at a fixed key"
)
_FAILED = "JAX cannot differentiate this payoff with the rules of the functions that it calls"


class Captured(NamedTuple):
    """What a function reads besides its arguments."""

    constants: list[Array]
    numbers: list[Any]
    of_derivative: tuple["Captured", ...] = ()


@dataclass(frozen=True)
class Operations:
    """A traced function of its captured numbers and its arguments, with a list of results."""

    fingerprint: Hashable = field(repr=False)
    jaxpr: Bare = field(compare=False, repr=False)
    derivative: "_Derivative | str | None" = None
    """None leaves it to JAX, and a string says why it is refused."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the first result."""
        return self.jaxpr.outvars[0].aval.shape

    @property
    def result_types(self) -> list[jax.ShapeDtypeStruct]:
        return [plain_type(atom.aval) for atom in self.jaxpr.outvars]

    def __call__(self, captured: Captured, *arguments: Array) -> list[Array]:
        inputs, numbers = [*captured.constants, *arguments], captured.numbers
        if self.derivative is None:
            return replay(self.jaxpr, inputs, iter(numbers))
        if isinstance(self.derivative, str):
            return replay(self.jaxpr, refuse_derivative(inputs, self.derivative), iter(numbers))
        results = replay(self.jaxpr, lax.stop_gradient(inputs), iter(numbers))
        floating = tuple(at for at, x in enumerate(results) if is_floating(jax.typeof(x)))
        values, rule = [results[at] for at in floating], self.derivative.tangents
        values = with_tangent(rule, values, inputs, captured.of_derivative, sparse=True)
        return with_values(results, floating, values)


class _Derivative(NamedTuple):
    """In the inputs at ``places``. ``linear`` takes the ``residuals`` and then their tangents.

    If it ``is_reverse``, it takes cotangents of the floating results instead.
    """

    residuals: Operations
    linear: Operations
    places: Places
    is_reverse: bool

    def tangents(self, values: list, inputs: list, captured: tuple, moves: list) -> list[Array]:
        linear = functools.partial(self.linear, captured[1], *self.residuals(captured[0], *inputs))
        # An input that stays still may have an infinite slope, which must not be multiplied by 0.
        moving = tuple(number for number, at in enumerate(self.places) if moves[at] is not None)
        direction = [moves[self.places[number]] for number in moving]
        if not moving:
            return [jnp.zeros_like(x) for x in values]
        if not self.is_reverse:
            zeros = [jnp.zeros_like(inputs[at]) for at in self.places]
            start = [zeros[number] for number in moving]
            return jax.jvp(lambda *x: linear(*with_values(zeros, moving, x)), start, direction)[1]

        def pull(cotangents: list[Array]) -> list[Array]:
            pulled = linear(*cotangents)
            return [pulled[number] for number in moving]

        return _transposed(pull, values, direction)


def _transposed(pull: Callable[[list], list], values: list, direction: list) -> list[Array]:
    # A rule that is not linear, such as a clip, has no transpose. JAX says so in many ways.
    with contextlib.suppress(Exception):
        return jax.linear_transpose(pull, values)(direction)[0]
    flat, unravel = ravel_pytree(values)
    basis = jnp.eye(flat.size, dtype=flat.dtype)
    rows = jax.vmap(lambda unit: ravel_pytree(pull(unravel(unit)))[0])(basis)
    return unravel((rows * ravel_pytree(direction)[0][None]).sum(axis=1).astype(flat.dtype))


def split(function: Callable[..., Any], *types: Any) -> tuple[Operations, Captured]:
    """Trace ``function`` now. It must be a new object, or JAX would return an earlier trace."""
    traced = jax.make_jaxpr(function)(*types)
    if any(map(is_device_sum, every_operation(traced.jaxpr))):
        raise ValueError("a payoff cannot sum over devices: do that outside it")
    return _split(traced, [True] * len(types), _ORDERS)


def _split(traced: Any, may_move: list[bool], orders: int) -> tuple[Operations, Captured]:
    jaxpr = traced.jaxpr
    bare = Bare(jaxpr.constvars, jaxpr.invars, jaxpr.outvars, jaxpr.eqns)
    operations = Operations(fingerprint(bare, lifted=True), bare)
    captured = Captured(list(traced.consts), list(numbers_in(bare)))
    rules = list(filter(has_rule, every_operation(jaxpr)))
    is_reverse = not all(map(has_forward_rule, rules))
    if not is_reverse and not any(map(is_on_a_mesh, rules)):
        return operations, captured
    if not orders:
        return replace(operations, derivative=_TOO_HIGH), captured
    may_move = [*(not is_known(x) for x in traced.consts), *may_move]
    try:
        derivative, more = _split_derivative(bare, captured, may_move, is_reverse, orders - 1)
    except Exception as error:  # A payoff need not be differentiable.
        return replace(operations, derivative=f"{_FAILED}: {error}"), captured
    return replace(operations, derivative=derivative), captured._replace(of_derivative=more)


def _split_derivative(
    jaxpr: Bare, captured: Captured, may_move: list[bool], is_reverse: bool, orders: int
) -> tuple[_Derivative, tuple[Captured, ...]]:
    types = [atom.aval for atom in (*jaxpr.constvars, *jaxpr.invars)]
    places = tuple(at for at, x in enumerate(types) if may_move[at] and is_floating(x))

    def linearized(*inputs: Array) -> Any:
        def moved(values: list[Array]) -> list[Array]:
            changed = with_values(inputs, places, values)
            results = replay(jaxpr, changed, iter(captured.numbers), bind_on_mesh)
            return [x for x in results if is_floating(jax.typeof(x))]

        transform: Any = jax.vjp if is_reverse else jax.linearize
        return transform(moved, [inputs[at] for at in places])[1]

    # JAX's linear function is a pytree, whose leaves are the residuals.
    first, function = jax.make_jaxpr(linearized, return_shape=True)(*types)
    rebuilt = functools.partial(jax.tree.unflatten, jax.tree.structure(function))
    result_types = [atom.aval for atom in jaxpr.outvars if is_floating(atom.aval)]
    vectors = result_types if is_reverse else [types[at] for at in places]
    second = jax.make_jaxpr(lambda leaves, x: rebuilt(leaves)(x))(first.out_avals, vectors)
    residuals, for_residuals = _split(first, may_move, orders)
    linear, for_linear = _split(second, [True] * len(second.in_avals), orders)
    return _Derivative(residuals, linear, places, is_reverse), (for_residuals, for_linear)
