"""Runs a request for products: what ``price`` and ``greeks`` share."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import jax
from jax import Array

from hestonjax.autodiff.sealing import call_estimator
from hestonjax.pricing.book import Book, discounted_known, discounted_samples, open_book
from hestonjax.pricing.estimate import Estimate, aligned, estimate, with_guesses
from hestonjax.pricing.sums import accumulate, column_counts
from hestonjax.products.product import Known, Product
from hestonjax.sampling.uniforms import Stream
from hestonjax.simulation.guards import guard_result
from hestonjax.simulation.request import Request
from hestonjax.simulation.walk import prepare
from hestonjax.support.checks import nan_unless

Quantities = Callable[[Callable[[Book], Any], Book, Request[Product]], Any]
"""Takes a function of a book that returns (arrays, extras), the book, and its request. Returns the
same pair, with a new first axis on each array: the value, and then any derivatives."""


def run_estimator(
    quantities: Quantities, request: Request[Product], orders: Sequence[int] = (0,)
) -> list[list[Estimate]]:
    """For each product, an estimate of each quantity. Those are derivatives of these ``orders``."""
    return [
        [
            guard_result(one, request.model, product._smoothness, order)
            for one, order in zip(estimates, orders, strict=True)
        ]
        for estimates, product in zip(_call(quantities, request), request.contracts, strict=True)
    ]


def _call(quantities: Quantities, request: Request[Product]) -> list[list[Estimate]]:
    together, apart = _kernels(quantities)
    if len(request.contracts) == 1:
        return call_estimator(together, request)
    # Another product's date may be next to this one's, and a derivative in either would then
    # stretch a tiny step, with a huge variance. Alone, each product has only its own steps.
    marked = tuple(product._with_dates(cast(Array, _Mark())) for product in request.contracts)
    detoured = [
        isinstance(leaf, _Mark) for leaf in jax.tree.leaves(replace(request, contracts=marked))
    ]
    return call_estimator(together, request, apart, detoured)


class _Mark:
    """Stands for dates, and for any one of them."""

    def __getitem__(self, index: int) -> "_Mark":
        return self


@functools.cache
def _kernels(quantities: Quantities) -> tuple[Callable, Callable]:
    together = functools.partial(_estimates, quantities)

    def apart(request: Request[Product]) -> list[list[Estimate]]:
        return [together(replace(request, contracts=(one,)))[0] for one in request.contracts]

    return together, apart


def _estimates(quantities: Quantities, request: Request[Product]) -> list[list[Estimate]]:
    request = request.defused()
    book = open_book(request.model, request.contracts, request.layout.n_paths)
    amounts, known = quantities(discounted_known, book, request)
    known = list(map(Known.with_amounts, known, amounts))

    def sample(inputs: tuple, stream: Stream) -> list[tuple[Array, ...]]:
        book, request, prepared, known = inputs
        samples, _ = quantities(
            lambda book: (discounted_samples(book, request.scheme, prepared, stream), None),
            book,
            request,
        )
        return [with_guesses(x, aligned(k, x[0].ndim)) for x, k in zip(samples, known, strict=True)]

    inputs = (book, request, prepare(request.scheme, book.timeline), known)
    totals = accumulate(sample, inputs, request, len(book.timeline.steps.dt))
    counts, by_replicate = column_counts(request), request.sampling == "sobol"
    estimates = [
        estimate(sums, aligned(k, sums.first[0].ndim), counts, by_replicate)
        for sums, k in zip(totals, known, strict=True)
    ]
    return [list(map(Estimate, *stacked)) for stacked in nan_unless(request.valid, estimates)]
