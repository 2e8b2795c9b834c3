"""Hashable descriptions of a kernel under batching and differentiation.

Each has ``run(operands)``, on a flat list of arrays. ``moving`` holds the places of the operands
that are differentiated, and only floating results have derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from hestonjax.autodiff.tangents import with_tangent

Places = tuple[int, ...]

# Reverse mode runs each block twice and stores every step's terms. For a model's eight parameters,
# carrying eight tangents along one pass is about twice as fast, and compiles sooner.
MOST_FORWARD_DIRECTIONS = 16
# On a CPU, members with few lanes run side by side, up to about this many lanes in all.
_LANES_TOGETHER = 1024
# A member with paths of its own holds about this many values for each.
VALUES_IN_A_STEP = 16
# What reverse mode keeps of a step has up to about so many rows in one array.
_RESIDUAL_ROWS = 8
# An exported batch of symbolic size has its blocks planned for this many members.
_SYMBOLIC_MEMBERS = 1024


@dataclass(frozen=True)
class Kernel:
    """A function of one pytree, and how to transform it. Selectors pick parts of that pytree."""

    function: Callable[[Any], Any]
    forward_first: bool = False
    """Whether it is a long run with few results, all of them floating."""
    drivers: Callable[[Any], Any] | None = None
    """Selects what the costly part depends on. Members that differ elsewhere share that part."""
    plan: Callable[[Any, int, bool], Any] | None = None
    """Adapts the pytree to a batch that holds so many times the values, and to a CPU or not."""
    fallback: "Kernel | None" = None
    """Has the same mean, and supplies the derivatives in what ``fallback_for`` selects."""
    fallback_for: Callable[[Any], Any] | None = None
    elementwise: Callable[[Any], Any] | None = None
    """Selects 1-D arrays whose entries each affect only the results at their own first index. Such
    a kernel has no reverse mode, so its ``fallback`` serves when too many numbers move."""
    for_derivatives: "Kernel | None" = None
    """Has the same results at a higher cost, and supplies all the derivatives."""
    is_linear: bool = True
    """If not, its tangents are linear only in the mean, so a gradient takes one for each number."""


@dataclass(frozen=True)
class Call:
    """A kernel on the pytree that has this ``structure``, with so many ``lanes`` in flight."""

    kernel: Kernel
    structure: Any
    double: bool
    lanes: int
    on_cpu: bool
    width: int = 1

    def run(self, operands: Sequence[Array]) -> Any:
        argument = jax.tree.unflatten(self.structure, operands)
        if self.kernel.plan is not None:
            argument = self.kernel.plan(argument, self.width, self.on_cpu)
        return self.kernel.function(argument)

    @property
    def call(self) -> "Call":
        return self

    def changed(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def places(self, select: Callable[[Any], Any] | None) -> set[int]:
        """The places among the operands of what ``select`` picks."""
        if select is None:
            return set()
        numbered = jax.tree.unflatten(self.structure, np.arange(self.structure.num_leaves)[:, None])
        return {int(at) for leaf in jax.tree.leaves(select(numbered)) for at in leaf.ravel()}


@dataclass(frozen=True)
class _Derived:
    inner: "Program"

    @property
    def call(self) -> Call:
        return self.inner.call

    def changed(self, **changes: Any) -> Self:
        """The same transformations of a changed ``Call``."""
        return replace(self, inner=self.inner.changed(**changes))

    def _with_room_for(self, copies: int) -> "Program":
        """An accelerator's blocks are as wide as its memory allows, so tangents must count."""
        call = self.call
        is_planned = call.kernel.plan is not None and not call.on_cpu
        return self.inner.changed(width=call.width * copies) if is_planned else self.inner


@dataclass(frozen=True)
class Mapped(_Derived):
    """Over the first axis of the operands whose entry in ``axes`` is 0 and not None."""

    axes: tuple[int | None, ...]
    sharded: bool

    def run(self, operands: Sequence[Array]) -> list[Array]:
        call, batched = self.call, tuple(at for at, axis in enumerate(self.axes) if axis == 0)
        size = operands[batched[0]].shape[0]
        drives = call.places(call.kernel.drivers) & set(batched)
        is_symbolic = jax.export.is_symbolic_dim(size)
        expected = _SYMBOLIC_MEMBERS if is_symbolic else size

        def member(values: Sequence[Array], width: int = 1) -> list[Array]:
            width = call.width * width if call.kernel.plan else 1
            return _flat(self.inner.changed(width=width), *with_values(operands, batched, values))

        members = [operands[at] for at in batched]
        if not (drives and call.on_cpu and expected) or self.sharded:
            width = max(expected, 1) * (VALUES_IN_A_STEP if drives else 1)
            return jax.vmap(functools.partial(member, width=width))(members)
        # A CPU is fastest with one member's work in its cache at a time.
        together = 1 if is_symbolic else min(size, _LANES_TOGETHER // call.lanes)
        if together < 4:
            return lax.map(member, members)
        # Padding, where a batch_size would compile the remainder a second time.
        order = np.minimum(np.arange(size + -size % together, dtype=np.int32), size - 1)
        results = lax.map(jax.vmap(member), [x[order.reshape(-1, together)] for x in members])
        return [x.reshape(len(order), *x.shape[2:])[:size] for x in results]


@dataclass(frozen=True)
class Jacobian(_Derived):
    """The results, then their derivatives with the moving numbers along a last axis.

    Each of the operands at ``shifted`` takes one more place on that axis, for a shift of them all.
    """

    moving: Places
    shifted: Places = ()

    def run(self, operands: Sequence[Array]) -> list[Array]:
        shifts = [jnp.zeros((), operands[place].dtype) for place in self.shifted]
        start, unravel = ravel_pytree(([operands[place] for place in self.moving], shifts))
        inner = self._with_room_for(len(start))

        def moved(point: Array) -> tuple[list[Array], list[Array]]:
            values, shifts = unravel(point)
            values += [operands[at] + shift for at, shift in zip(self.shifted, shifts, strict=True)]
            return _moved(inner, operands, self.moving + self.shifted, values)

        derivatives, results = jax.jacfwd(moved, has_aux=True)(start)
        return [*results, *derivatives]


@dataclass(frozen=True)
class Tangent(_Derived):
    """The operands end with a tangent for each one that moves."""

    moving: Places

    def run(self, operands: Sequence[Array]) -> list[Array]:
        primals, tangents = operands[: -len(self.moving)], operands[-len(self.moving) :]
        return push_forward(self.inner, primals, self.moving, list(tangents))[1]


@dataclass(frozen=True)
class Pullback(_Derived):
    """The operands end with a cotangent for each floating result at ``pulled``."""

    moving: Places
    pulled: Places

    def run(self, operands: Sequence[Array]) -> list[Array]:
        primals, cotangents = operands[: -len(self.pulled)], operands[-len(self.pulled) :]

        start, is_linear = [primals[place] for place in self.moving], self.call.kernel.is_linear
        inner = self._with_room_for(_RESIDUAL_ROWS if is_linear else MOST_FORWARD_DIRECTIONS)

        def moved(values: list[Array]) -> list[Array]:
            results, _ = _moved(inner, primals, self.moving, values)
            return [results[place] for place in self.pulled]

        if is_linear:
            return jax.vjp(moved, start)[1](list(cotangents))[0]
        flat, unravel = ravel_pytree(start)
        places = np.arange(len(flat), dtype=np.int32)

        def slope(place: Array) -> Array:
            changes = jax.jvp(moved, (start,), (unravel((places == place).astype(flat.dtype)),))[1]
            # A result that nobody asks for may be NaN.
            pairs = zip(cotangents, changes, strict=True)
            return jnp.array([jnp.where(c == 0, 0, c * x).sum() for c, x in pairs]).sum()

        passes = -(-len(flat) // MOST_FORWARD_DIRECTIONS)
        batches = np.resize(places, (passes, -(-len(flat) // passes)))
        return unravel(lax.map(jax.vmap(slope), batches).ravel()[: len(flat)].astype(flat.dtype))


Program = Call | Mapped | Jacobian | Tangent | Pullback


@functools.partial(jax.jit, static_argnums=0)
def run(program: Program, *operands: Array) -> Any:
    return program.run(operands)


def is_floating(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def push_forward(
    program: Program, operands: Sequence[Array], moving: Places, tangents: list[Array]
) -> tuple[list[Array], list[Array]]:
    """The results, and the tangents of the floating ones."""
    moved = functools.partial(_moved, program, operands, moving)
    start = [operands[place] for place in moving]
    _, changes, results = jax.jvp(moved, (start,), (tangents,), has_aux=True)
    return results, changes


def reached(program: Program, types: Sequence[Any], moving: Places) -> set[int]:
    """Which of the floating results depend on the operands that move."""
    found: set[int] = set()

    def note(value: Array, results: list, extras: Any, tangents: list) -> Array:
        found.update(at for at, tangent in enumerate(tangents) if tangent is not None)
        return value

    def probe(*operands: Array) -> None:
        def noted(*values: Array) -> Array:
            results, _ = _moved(program, operands, moving, values)
            return with_tangent(note, 0.0, results, sparse=True)

        start = [operands[place] for place in moving]
        jax.jvp(noted, start, start)

    jax.eval_shape(probe, *types)
    return found


def _flat(program: Program, *operands: Array) -> list[Array]:
    return jax.tree.leaves(run(program, *operands))


def _moved(
    program: Program, operands: Sequence[Array], places: Places, values: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    """With ``values`` at these places: the floating results, and then all of them."""
    results = _flat(program, *with_values(operands, places, values))
    return [x for x in results if is_floating(x)], results


def with_values(operands: Sequence[Array], places: Places, values: Sequence[Array]) -> list[Array]:
    # Operands that do not move must stay unperturbed, or they would set off refusals.
    changed = dict(zip(places, values, strict=True))
    return [changed.get(place, x) for place, x in enumerate(operands)]
