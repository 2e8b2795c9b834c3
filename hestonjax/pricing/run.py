"""A run of one book in its three stages: what is known, the sums over paths, and the estimates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.models.basket import Basket
from hestonjax.models.further_steps import MOST_CUTS, needs_further_steps
from hestonjax.models.parameters import assets_of, breakpoints
from hestonjax.models.rough import hurst_of
from hestonjax.pricing.book import Book, discounted_known, open_book
from hestonjax.pricing.estimate import (
    Columns,
    Estimate,
    aligned,
    estimate,
    from_columns,
    with_guesses,
)
from hestonjax.pricing.samples import discounted_samples
from hestonjax.pricing.stacks import Stack, changed, is_lone, settings_of
from hestonjax.pricing.sums import Sums, accumulate
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import is_continuous, reproduces_bumps
from hestonjax.simulation import held_tables
from hestonjax.simulation.blocks import WIDE_BLOCK
from hestonjax.simulation.request import Request, count_steps
from hestonjax.simulation.rough_steps import ERROR_OF_THE_SPEEDS
from hestonjax.simulation.walk import MOST_STORED_STEPS
from hestonjax.support.checks import namespace, nan_unless
from hestonjax.support.elementary import safe_sqrt


@dataclass(frozen=True)
class Run:
    """Estimates some quantities, which are derivatives of these ``orders``.

    ``quantities(function, book, request)`` takes a function of a book that returns (arrays,
    extras). It returns the same pair, with a new first axis of the quantities on each array.
    ``finish(estimates, book)`` may then merge some, and leaves one for each order.
    """

    quantities: Callable[[Callable[[Book], Any], Book, Request], Any]
    orders: tuple[int, ...]
    finish: Callable[[list[Estimate], Book], list[Estimate]] | None = None
    maps_its_function: bool = False
    """True if ``quantities`` calls its function in a loop, out of which nothing can be hoisted."""
    shapes: tuple[tuple[int, ...], ...] | None = None
    """If the quantities come in arrays: the shape of each, which has one of the ``orders``."""
    keeps_columns: bool = False
    """True for one of many runs that are to be added up. Each ``value`` then has a last axis, with
    the estimate and then each column's. Its program does not depend on the number of paths."""
    room: int = 0
    """If it is above 0, a lone product's dates are padded to so many."""
    lanes: int = WIDE_BLOCK
    """The most paths in a block on a CPU, if it ``keeps_columns``."""

    @property
    def n_quantities(self) -> int:
        return len(self.orders) if self.shapes is None else sum(map(math.prod, self.shapes))

    def split(self, found: Estimate) -> list[Estimate]:
        """One for each of the ``orders``. An array of quantities has their axis last."""
        if self.shapes is None:
            return list(map(Estimate, *found))
        xp, sizes = namespace(*found), list(map(math.prod, self.shapes))
        parts = zip(self.shapes, *(xp.split(x, np.cumsum(sizes[:-1])) for x in found), strict=True)
        return [
            Estimate(*(xp.moveaxis(x, 0, -1) if shape else x[0] for x in both))
            for shape, *both in parts
        ]

    def has_stages(self, request: Request) -> bool:
        """True if the run can be cut into its three stages.

        Under ``SmoothInversion``, derivatives are those of the whole estimate, with the controls'
        multiples, so that a bump reproduces them. But no bump reproduces one across a jump.
        """
        is_whole = reproduces_bumps(request.scheme) and len(self.orders) > 1
        return not is_whole or has_differences(request)

    def values_per_path(self, request: Request) -> int:
        """How many are in flight."""
        values = sum(holding.size for holding in request.items)
        first = request.items[0]
        if is_lone(request.items) and not (first.keeps_records or request.layout.reverses):
            values -= len(first.dates) - 1
        else:
            values += sum(map(len, breakpoints(request.model)))
            values += MOST_CUTS * (request.step_bias is None and needs_further_steps(request.model))
        if isinstance(request.model, Basket):
            values += _values_of_assets(request, len(self.orders) > 1) // self.n_quantities
            values += len(request.model.assets) * len(request.items)
        return values * self.n_quantities

    def known(self, book: Book, request: Request) -> list[Known]:
        amounts, known = self.quantities(discounted_known, book, request)
        known = known if is_continuous(request.scheme) else lax.stop_gradient(known)
        return list(map(Known.with_amounts, known, amounts))

    def samples(
        self, book: Book, request: Request, known: list[Known], stream: Stream
    ) -> list[tuple[Array, ...]]:
        def of(book: Book) -> tuple[list, None]:
            return discounted_samples(book, request.scheme, stream), None

        parts = zip(self.quantities(of, book, request)[0], known, book.holdings, strict=True)
        return [with_guesses(x, aligned(k, x[0].ndim, isinstance(h, Stack))) for x, k, h in parts]

    def estimates(
        self, book: Book, request: Request, known: list[Known], totals: list[Sums], counts: Array
    ) -> list[Estimate]:
        """For each holding, with a first axis of the quantities."""
        found = _estimates(request, _aligned(known, totals, book), totals, counts)
        finished = self._finished([x for x, _ in found], book, request)
        if not self.keeps_columns:
            return finished
        return [
            Estimate(jnp.concatenate([x.value[..., None], own.values], -1), x.stderr[..., None])
            for x, (_, own) in zip(finished, found, strict=True)
        ]

    def in_one_program(self, request: Request) -> list[Estimate]:
        request = prepared(request)
        book = book_of(request)
        if not self.has_stages(request):
            return self._finished(self._of_whole_runs(book, request), book, request)
        return self.estimates(book, request, *self._summed(book, request))

    def _summed(self, book: Book, request: Request) -> tuple[list[Known], list[Sums], Array]:
        def sample(inputs: tuple, stream: Stream) -> list[tuple[Array, ...]]:
            book, request, known, tables = inputs
            return self.samples(book, request, known, replace(stream, tables=tables))

        known, steps = self.known(book, request), book.timeline.drawn_steps
        tables = held_tables.for_a_traced_run(
            request.scheme, steps, request.layout, request.n_paths
        )
        return known, *accumulate(sample, (book, request, known, tables), request)

    def _of_whole_runs(self, book: Book, request: Request) -> list[Estimate]:
        def columns(book: Book) -> tuple[list[Columns], tuple]:
            known, totals, counts = PRICE._summed(book, request)
            known = _aligned(known, totals, book)
            prices, by_column = zip(*_estimates(request, known, totals, counts), strict=True)
            weights = jnp.ones_like(counts) if request.has_replicates else counts
            extras = prices, weights, [k.jumps for k in known]
            return jax.tree.map(lambda x: x[0], list(by_column)), extras

        by_column, (prices, counts, jumps) = self.quantities(columns, book, request)
        return [
            jax.tree.map(
                lambda own, every: every.at[:1].set(own), price, from_columns(x, counts, n)
            )
            for price, x, n in zip(prices, by_column, jumps, strict=True)
        ]

    def _finished(self, estimates: list[Estimate], book: Book, request: Request) -> list[Estimate]:
        estimates = estimates if self.finish is None else self.finish(estimates, book)
        if request.step_bias is not None:
            widening = jnp.hypot(1, request.step_bias)
            estimates = [x._replace(stderr=widening * x.stderr) for x in estimates]
        if hurst_of(request.model) is not None:
            floors = (lax.stop_gradient(ERROR_OF_THE_SPEEDS * x.value) for x in estimates)
            estimates = [
                x._replace(stderr=safe_sqrt(x.stderr**2 + floor**2))
                for x, floor in zip(estimates, floors, strict=True)
            ]
        return nan_unless(request.valid, estimates)


def _values_of_assets(request: Request, differentiates: bool) -> int:
    """A step's Jacobian has a row for each asset, and reverse mode keeps that of every step."""
    count, reverses = len(assets_of(request.model)), request.layout.reverses
    steps = min(count_steps(request.model, request.dates()), MOST_STORED_STEPS) if reverses else 1
    return count * (count + 6) * steps if differentiates or reverses else 0


def has_differences(request: Request) -> bool:
    return any(settings_of(holding).is_differenced for holding in request.items)


def book_of(request: Request) -> Book:
    return open_book(request.model, request.items, request)


def prepared(request: Request) -> Request:
    """The request, with what its estimators work out once for a run."""
    pairs = zip(request.items, lax.stop_gradient(book_of(request).markets), strict=True)

    def of_one(estimator: Estimator, market: Any) -> Estimator:
        return estimator.prepared(market).trained(market, request)

    ready = tuple(changed(holding, of_one, market) for holding, market in pairs)
    return replace(request, items=ready)


def _aligned(known: list[Known], totals: list[Sums], book: Book) -> list[Known]:
    parts = zip(known, totals, book.holdings, strict=True)
    return [aligned(k, sums.first[0].ndim, isinstance(h, Stack)) for k, sums, h in parts]


def _estimates(
    request: Request, known: list[Known], totals: list[Sums], counts: Array
) -> list[tuple[Estimate, Columns]]:
    follows, by_replicate = is_continuous(request.scheme), request.has_replicates
    pairs = zip(totals, known, strict=True)
    return [estimate(*pair, counts, by_replicate, follows) for pair in pairs]


def _value_alone(function: Callable[[Book], Any], book: Book, request: Request) -> Any:
    values, extras = function(book)
    return jax.tree.map(lambda value: value[None], values), extras


PRICE = Run(_value_alone, orders=(0,))
