"""Stacks the products of a list that are alike, so that each kind is compiled once."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.estimators.estimator import Estimator
from hestonjax.support.records import pytree


@pytree
@dataclass(frozen=True)
class Stack:
    """Each leaf of ``members`` has a first axis over the products."""

    members: Estimator

    @property
    def dates(self) -> Array:
        return self.members.dates

    @property
    def own_dates(self) -> Array:
        return self.members.own_dates

    @property
    def spans(self) -> Array:
        return self.members.spans

    @property
    def reads_vix(self) -> bool:
        return self.members.reads_vix

    @property
    def size(self) -> int:
        first = jax.tree.map(lambda leaf: leaf[0], self.members)
        return len(jax.tree.leaves(self)[0]) * first.size


Holding = Estimator | Stack
"""One entry of a book."""


class Place(NamedTuple):
    """Which holding has a product's results, and how to take them from it."""

    holding: int
    take: Callable[[Any], Any]


def each(holding: Holding, function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(estimator, *arguments)``. For a stack, those and the result have its axis."""
    if isinstance(holding, Stack):
        return jax.vmap(function)(holding.members, *arguments)
    return function(holding, *arguments)


def changed(holding: Holding, function: Callable[..., Estimator], *arguments: Any) -> Holding:
    estimator = each(holding, function, *arguments)
    return Stack(estimator) if isinstance(holding, Stack) else estimator


def settings_of(holding: Holding) -> Estimator:
    """An estimator with all that the members of a stack have in common: all but their arrays."""
    return holding.members if isinstance(holding, Stack) else holding


def is_lone(holdings: Sequence[Holding]) -> bool:
    return len(holdings) == 1 and not isinstance(holdings[0], Stack)


def stacked(estimators: Sequence[Estimator]) -> tuple[tuple[Holding, ...], list[Place]]:
    holdings: list[Holding] = []
    places: dict[int, Place] = {}
    kinds: dict[Hashable, list[int]] = {}
    for number, estimator in enumerate(estimators):
        if (members := estimator.contract.members()) is not None:
            places[number] = Place(len(holdings), functools.partial(jax.tree.map, members[1]))
            holdings.append(Stack(replace(estimator, contract=members[0])))
            continue
        leaves, structure = jax.tree.flatten(estimator)
        kinds.setdefault((structure, *((x.shape, x.dtype) for x in leaves)), []).append(number)
    for numbers in kinds.values():
        alike = [estimators[number] for number in numbers]
        if len(alike) == 1:
            places[numbers[0]] = Place(len(holdings), lambda results: results)
            holdings.append(alike[0])
            continue
        for row, number in enumerate(numbers):
            places[number] = Place(len(holdings), functools.partial(_row, np.int32(row)))
        holdings.append(Stack(jax.tree.map(_stack, *alike)))
    return tuple(holdings), [places[number] for number in range(len(estimators))]


def _stack(*leaves: Any) -> Any:
    in_numpy = all(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves)
    return np.array(leaves) if in_numpy else jnp.array(leaves)


def _row(row: Any, results: Any) -> Any:
    if isinstance(jax.tree.leaves(results)[0], np.ndarray):
        return jax.tree.map(lambda x: x[row], results)
    return _row_on_device(row, results)


@jax.jit
def _row_on_device(row: Any, results: Any) -> Any:
    # The barrier leaves XLA the same small kernel for every row, which it compiles once.
    row = lax.optimization_barrier(row)
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False),
        results,
    )
