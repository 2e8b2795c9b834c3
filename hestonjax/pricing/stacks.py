"""Stacks the products of a list that are alike, so that each kind is compiled once."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.products.product import Product
from hestonjax.simulation.guards import Smoothness
from hestonjax.support.records import pytree


@pytree
@dataclass(frozen=True)
class Stack:
    """Each leaf of ``members`` has a first axis over the products."""

    members: Product

    @property
    def _dates(self) -> Array:
        # In NumPy it only matters which leaves the dates come from.
        known = all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(self))
        return self.members._dates if known else each(self, lambda product: product._dates)

    @property
    def _size(self) -> int:
        first = jax.tree.map(lambda leaf: leaf[0], self.members)
        return len(jax.tree.leaves(self)[0]) * first._size


Holding = Product | Stack


class Place(NamedTuple):
    """Which holding has a product's results, and how to take them from it."""

    holding: int
    take: Callable[[Any], Any]


def each(holding: Holding, function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(product, *arguments)``. For a stack, those and the result have its first axis."""
    if isinstance(holding, Stack):
        return jax.vmap(function)(holding.members, *arguments)
    return function(holding, *arguments)


def changed(holding: Holding, function: Callable[..., Product], *arguments: Any) -> Holding:
    product = each(holding, function, *arguments)
    return Stack(product) if isinstance(holding, Stack) else product


def smoothness_of(holding: Holding) -> Smoothness:
    return (holding.members if isinstance(holding, Stack) else holding)._smoothness


def stacked(products: Sequence[Product]) -> tuple[tuple[Holding, ...], list[Place]]:
    holdings: list[Holding] = []
    places: dict[int, Place] = {}
    kinds: dict[Hashable, list[int]] = {}
    for number, product in enumerate(products):
        if (members := product._members()) is not None:
            places[number] = Place(len(holdings), functools.partial(jax.tree.map, members[1]))
            holdings.append(Stack(members[0]))
            continue
        leaves, structure = jax.tree.flatten(product)
        kinds.setdefault((structure, *((x.shape, x.dtype) for x in leaves)), []).append(number)
    for numbers in kinds.values():
        alike = [products[number] for number in numbers]
        if len(alike) == 1:
            places[numbers[0]] = Place(len(holdings), lambda results: results)
            holdings.append(alike[0])
            continue
        for row, number in enumerate(numbers):
            places[number] = Place(len(holdings), functools.partial(_row, np.int32(row)))
        holdings.append(Stack(jax.tree.map(_stack, *alike)))
    return tuple(holdings), [places[number] for number in range(len(products))]


def _stack(*leaves: Any) -> Any:
    in_numpy = all(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves)
    return np.array(leaves) if in_numpy else jnp.array(leaves)


@jax.jit
def _row(row: Any, results: Any) -> Any:
    # The barrier leaves XLA the same small kernel for every row, which it compiles once.
    row = lax.optimization_barrier(row)
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False),
        results,
    )
