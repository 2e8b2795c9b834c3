"""Derivatives of prices along many given directions of the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.estimators.barrier import SurvivingBarrier, SurvivingNoTouch
from hestonjax.estimators.own.estimator import OwnPayoff
from hestonjax.estimators.plain import Plain
from hestonjax.models.parameters import shifted, with_fields, with_leverage
from hestonjax.portfolio.batch import Batch
from hestonjax.portfolio.replicates import Replicated
from hestonjax.pricing.book import Book, open_book
from hestonjax.pricing.run import Run
from hestonjax.pricing.stacks import settings_of
from hestonjax.products.product import Continuity
from hestonjax.simulation.blocks import NARROW_BLOCK
from hestonjax.simulation.request import Request

Directions = dict[str, np.ndarray]
"""By a parameter's name, the change in its values, with a first axis of directions.

That of the leverage is in log L. The last entry serves any further pieces or rows.
"""

_HATS_AT_A_TIME = 24  # Those of the three pillars that most trades have.
# In log L. A wider bump is quieter. This one moves a barrier's buckets by a few percent.
_BUMP = 0.4


def parameter_slopes(batch: Batch, directions: Directions) -> list[Replicated]:
    """For each of the batch's requests, with a first axis of the directions."""
    count = len(next(iter(directions.values())))
    return _slopes(batch, directions, Run(_along, (0, *[1] * count)))


def leverage_slopes(batch: Batch, hats: np.ndarray) -> list[Replicated]:
    """For each of the batch's requests, with a first axis of these changes in log L.

    A payoff that jumps takes central differences. Its derivative would come from the few paths
    that graze a barrier, and a wide bump takes many more across.
    """
    # So many copies of a wide block would not stay in cache.
    run = Run(_in_the_leverage, (0, *[1] * _HATS_AT_A_TIME), lanes=NARROW_BLOCK)
    return _slopes(batch.changed(_for_differences), {"leverage": hats}, run)


def _slopes(batch: Batch, directions: Directions, run: Run) -> list[Replicated]:
    count, model = len(next(iter(directions.values()))), batch.model
    at_a_time, found = run.n_quantities - 1, []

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


def _for_differences(request: Request) -> Request:
    """A wide bump smooths a jump by itself, so the estimator need not pay to do so."""
    (item,) = request.items
    if isinstance(item, SurvivingBarrier | SurvivingNoTouch):
        item = Plain(item.contract, has=item.has)
    elif isinstance(item, OwnPayoff) and item.is_differenced:
        item = replace(item, differentiates=False)
    return replace(request, items=(item,))


def _shifted(request: Request, shifts: dict[str, Array]) -> Book:
    model = request.model
    for name, shift in shifts.items():
        if name == "leverage":
            model = with_leverage(model, values=partial(jnp.multiply, jnp.exp(shift)))
        else:
            model = with_fields(model, {name: shifted(getattr(model, name), shift)})
    return open_book(model, request.items, request)


def _along(function: Callable[[Book], Any], _: Book, request: Request) -> Any:
    """The quantities of a ``Run``: the value, and its slope along each direction."""

    def slope(direction: dict[str, Array]) -> Any:
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), direction)
        return jax.jvp(
            lambda x: function(_shifted(request, x)), (zeros,), (direction,), has_aux=True
        )

    values, found, extras = jax.vmap(slope, out_axes=(None, 0, None))(request.directions)
    return jax.tree.map(lambda x, dx: jnp.concatenate([x[None], dx]), values, found), extras


def _in_the_leverage(function: Callable[[Book], Any], book: Book, request: Request) -> Any:
    """The quantities of ``_along``, by central differences if the payoff jumps."""
    if settings_of(request.items[0]).contract.continuity is not Continuity.DISCONTINUOUS:
        return _along(function, book, request)

    def bumps(hats: Array) -> Array:
        return _BUMP * jnp.concatenate([0 * hats[:1], hats, -hats])

    def differences(x: Array) -> Array:
        up, down = jnp.split(x[1:], 2)
        return jnp.concatenate([x[:1], (up - down) / (2 * _BUMP)])

    shifts = jax.tree.map(bumps, request.directions)
    values, extras = jax.vmap(lambda x: function(_shifted(request, x)))(shifts)
    return jax.tree.map(differences, values), jax.tree.map(lambda x: x[0], extras)
