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
from jax import Array
from jax.flatten_util import ravel_pytree

Places = tuple[int, ...]


@dataclass(frozen=True)
class Call:
    """``function`` of the pytree that has this ``structure``.

    Derivatives in the operands at ``detoured`` are those of ``detour``, which has the same mean.
    """

    function: Callable[[Any], Any]
    structure: Any
    double: bool
    forward_first: bool = False
    detour: Callable[[Any], Any] | None = None
    detoured: Places = ()

    def run(self, operands: Sequence[Array]) -> Any:
        return self.function(jax.tree.unflatten(self.structure, operands))

    @property
    def call(self) -> "Call":
        return self

    def detouring(self) -> Self:
        assert self.detour is not None
        return replace(self, function=self.detour, detour=None, detoured=())


@dataclass(frozen=True)
class _Derived:
    inner: "Program"

    @property
    def call(self) -> Call:
        return self.inner.call

    def detouring(self) -> Self:
        return replace(self, inner=self.inner.detouring())


@dataclass(frozen=True)
class Mapped(_Derived):
    """Over the first axis of the operands whose entry in ``axes`` is 0 and not None."""

    axes: tuple[int | None, ...]

    def run(self, operands: Sequence[Array]) -> list[Array]:
        return jax.vmap(functools.partial(_flat, self.inner), self.axes)(*operands)


@dataclass(frozen=True)
class Jacobian(_Derived):
    """The results, then their derivatives with the moving numbers along a last axis."""

    moving: Places

    def run(self, operands: Sequence[Array]) -> list[Array]:
        start, unravel = ravel_pytree([operands[place] for place in self.moving])

        def moved(point: Array) -> tuple[list[Array], list[Array]]:
            results = _flat(self.inner, *_with(operands, self.moving, unravel(point)))
            return floating(results), results

        derivatives, results = jax.jacfwd(moved, has_aux=True)(start)
        return [*results, *derivatives]


@dataclass(frozen=True)
class Tangent(_Derived):
    """The operands end with a tangent for each one that moves."""

    moving: Places

    def run(self, operands: Sequence[Array]) -> list[Array]:
        primals, tangents = operands[: -len(self.moving)], operands[-len(self.moving) :]
        start = [primals[place] for place in self.moving]
        moved = functools.partial(_floating_results, self.inner, primals, self.moving)
        return jax.jvp(moved, (start,), (list(tangents),))[1]


@dataclass(frozen=True)
class Pullback(_Derived):
    """The operands end with a cotangent for each floating result at ``pulled``."""

    moving: Places
    pulled: Places

    def run(self, operands: Sequence[Array]) -> list[Array]:
        primals, cotangents = operands[: -len(self.pulled)], operands[-len(self.pulled) :]

        def moved(values: list[Array]) -> list[Array]:
            results = _floating_results(self.inner, primals, self.moving, values)
            return [results[place] for place in self.pulled]

        pull = jax.vjp(moved, [primals[place] for place in self.moving])[1]
        return pull(list(cotangents))[0]


Program = Call | Mapped | Jacobian | Tangent | Pullback


@functools.partial(jax.jit, static_argnums=0)
def run(program: Program, *operands: Array) -> Any:
    return program.run(operands)


def is_floating(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def floating(results: Sequence[Array]) -> list[Array]:
    return [x for x in results if is_floating(x)]


def _flat(program: Program, *operands: Array) -> list[Array]:
    return jax.tree.leaves(run(program, *operands))


def _floating_results(
    program: Program, operands: Sequence[Array], places: Places, values: Sequence[Array]
) -> list[Array]:
    return floating(_flat(program, *_with(operands, places, values)))


def _with(operands: Sequence[Array], places: Places, values: Sequence[Array]) -> list[Array]:
    # Operands that do not move must stay unperturbed, or they would set off refusals.
    changed = dict(zip(places, values, strict=True))
    return [changed.get(place, x) for place, x in enumerate(operands)]
