"""Splits a request into the books that each take one run, and adds up a product's levels."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax

from hestonjax.estimators.estimator import Estimator
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.stacks import Holding, Stack, settings_of
from hestonjax.sampling.uniforms import PATH_NUMBERS
from hestonjax.simulation.blocks import NARROW_BLOCK, SMALLEST_BLOCK
from hestonjax.simulation.request import Request, within_limits
from hestonjax.support.checks import is_known, namespace
from hestonjax.support.elementary import safe_sqrt

RunBook = Callable[[Request], list[Estimate]]

# The coarsest level has so many times the request's paths. Each later one has them halved so often.
COARSEST_MULTIPLE = 4
_HALVINGS = (1, 2, 4, 6)
_KEY_SPACING = 0x9E3779B9


def by_books(run_book: RunBook, request: Request, apart: bool = False) -> list[Estimate]:
    """For each holding. If ``apart``, each product has the paths that it would have alone."""

    def alone(estimator: Estimator) -> Estimate:
        own = replace(request, items=(estimator,)).with_further_steps()
        if estimator.n_levels:
            return _sum_of_levels(run_book, own)
        # Its own steps are longer than those that the gate saw.
        return run_book(own.void_unless(within_limits(own.scheme, own.model, own.dates())))[0]

    def on_its_own(holding: Holding) -> Estimate:
        return _mapped(alone, holding.members) if isinstance(holding, Stack) else alone(holding)

    are_apart = [apart or x.runs_apart for x in map(settings_of, request.items)]
    pairs = list(zip(request.items, are_apart, strict=True))
    shared = tuple(holding for holding, is_apart in pairs if not is_apart)
    together = iter(run_book(replace(request, items=shared).with_further_steps()) if shared else ())
    return [on_its_own(holding) if is_apart else next(together) for holding, is_apart in pairs]


def _sum_of_levels(run_book: RunBook, request: Request) -> Estimate:
    count, layout = request.items[0].n_levels, request.layout
    levels = [_level(request, number) for number in range(count)]
    if is_known(request.last_path) or layout.n_paths is not None:
        found = _stacked([run_book(level)[0] for level in levels])
    else:
        # Padded to one size, they are compiled once.
        steps = len(levels[-1].items[0].dates)
        alike = [replace(x, items=(x.items[0].padded(steps),)) for x in levels]
        parts = _stacked([(x.words, x.last_path, x.items) for x in alike])
        narrow = layout._replace(size=min(layout.size, NARROW_BLOCK)) if layout.on_cpu else layout

        def one(part: tuple) -> Estimate:
            words, last_path, items = part
            own = replace(request, words=words, last_path=last_path, items=items, layout=narrow)
            return run_book(own)[0]

        found = lax.map(one, parts)
    squares = (found.stderr**2).sum(axis=0)
    return Estimate(found.value.sum(axis=0), (np.sqrt if is_known(squares) else safe_sqrt)(squares))


def _level(request: Request, number: int) -> Request:
    """Each has a key of its own."""

    def last_of(last: Any) -> Any:
        if number:
            return last >> _HALVINGS[number - 1] | SMALLEST_BLOCK - 1
        # A bridge quietens the coarsest level far more than it does the differences.
        multiple = COARSEST_MULTIPLE // (2 if request.sampling == "bridge" else 1)
        most = np.uint32(PATH_NUMBERS // multiple - 1)
        return namespace(last).minimum(last, most) * multiple + (multiple - 1)

    layout, change = request.layout, np.zeros(len(request.words), np.uint32)
    change[-1] = number * _KEY_SPACING % 2**32
    if layout.n_paths is not None:
        layout = layout.for_paths(int(last_of(np.uint32(layout.n_paths - 1))) + 1, layout.size)
    return replace(
        request,
        words=request.words ^ change,
        last_path=last_of(request.last_path),
        items=(request.items[0].level(number),),
        layout=layout,
    )


def _mapped(function: Callable[[Estimator], Estimate], members: Estimator) -> Estimate:
    """One member at a time. The axis of the quantities stays first."""
    leaves = jax.tree.leaves(members)
    if all(map(is_known, leaves)):
        rows = (jax.tree.map(operator.itemgetter(row), members) for row in range(len(leaves[0])))
        found = _stacked(list(map(function, rows)))
    else:
        found = lax.map(function, members)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), found)


def _stacked(parts: list) -> Any:
    return jax.tree.map(lambda *x: namespace(*x).stack(x), *parts)
