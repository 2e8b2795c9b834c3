"""Derivatives of prices along many given directions of the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.models.parameters import shifted, with_fields, with_leverage
from hestonjax.portfolio.batch import Batch
from hestonjax.portfolio.replicates import Replicated
from hestonjax.pricing.book import Book, open_book
from hestonjax.pricing.run import Run
from hestonjax.simulation.request import Request

Directions = dict[str, np.ndarray]
"""By a parameter's name, the change in its values, with a first axis of directions.

That of the leverage is in log L. The last entry serves any further pieces or rows.
"""


def slopes(batch: Batch, directions: Directions, at_a_time: int) -> list[Replicated]:
    """For each of the batch's requests, with a first axis of the directions."""
    count, model = len(next(iter(directions.values()))), batch.model
    run, found = Run(_along, (0, *[1] * at_a_time)), []

    def part(name: str, first: int) -> np.ndarray:
        rows, field = directions[name][first : first + at_a_time], getattr(model, name)
        rows = np.pad(rows, [(0, at_a_time - len(rows))] + [(0, 0)] * (rows.ndim - 1))
        if rows.ndim > 1:
            rows = rows[:, np.minimum(np.arange(len(field.values)), rows.shape[1] - 1)]
        return rows.astype(model.spot.dtype)

    for first in range(0, count, at_a_time):
        own = {name: part(name, first) for name in directions}
        found.append(batch.changed(partial(replace, directions=own)).run(run))
    return [
        Replicated(
            *(np.concatenate([x[1:] for x in own])[:count] for own in zip(*parts, strict=True))
        )
        for parts in zip(*found, strict=True)
    ]


def _along(function: Callable[[Book], Any], _: Book, request: Request) -> Any:
    """The quantities of a ``Run``: the value, and its slope along each direction."""

    def at(shifts: dict[str, Array]) -> Any:
        model = request.model
        for name, shift in shifts.items():
            if name == "leverage":
                model = with_leverage(model, values=partial(jnp.multiply, 1 + shift))
            else:
                model = with_fields(model, {name: shifted(getattr(model, name), shift)})
        return function(open_book(model, request.items, request))

    def slope(direction: dict[str, Array]) -> Any:
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), direction)
        return jax.jvp(at, (zeros,), (direction,), has_aux=True)

    values, found, extras = jax.vmap(slope, out_axes=(None, 0, None))(request.directions)
    return jax.tree.map(lambda x, dx: jnp.concatenate([x[None], dx]), values, found), extras
