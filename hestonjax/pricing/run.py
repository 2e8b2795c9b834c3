"""Admits and runs a request for products: what ``price``, ``greeks`` and ``hessian`` share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import MOST_FORWARD_DIRECTIONS, call_kernel
from hestonjax.dynamics.leg import Dynamics
from hestonjax.estimators.choice import estimator_for
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.smoothness import check_first_derivatives, guard_result
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import breakpoints
from hestonjax.pricing.book import Book, discounted_known, discounted_samples, open_book
from hestonjax.pricing.estimate import (
    Columns,
    Estimate,
    aligned,
    estimate,
    from_columns,
    with_guesses,
)
from hestonjax.pricing.stacks import Stack, changed, smoothness_of, stacked
from hestonjax.pricing.sums import accumulate
from hestonjax.products.product import listed
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Scheme, is_continuous
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.request import Request, admit, within_limits
from hestonjax.support.checks import Checks, is_known, nan_unless


class Admitted(NamedTuple):
    """A request for products, and whether |rho| = 1, which decides what derivatives they have."""

    request: Request[Estimator]
    fully_correlated: Any


def admit_products(
    key: Array,
    model: Heston,
    product: Any,
    n_paths: float,
    scheme: Scheme,
    devices: Devices,
    sampling: str,
    differentiates: bool = False,
) -> Admitted:
    products = listed(product)

    def estimators(checks: Checks, dynamics: Dynamics) -> list[Estimator]:
        return [estimator_for(item._contract(checks), dynamics.properties) for item in products]

    request, guards = admit(
        key, model, estimators, n_paths, scheme, devices, sampling, differentiates=differentiates
    )
    for estimator in request.items if differentiates else ():
        check_first_derivatives(estimator.smoothness)
    return Admitted(request, guards.fully_correlated)


@dataclass(frozen=True)
class Run:
    """Estimates some quantities, which are derivatives of these ``orders``.

    ``quantities(function, book, request)`` takes a function of a book that returns (arrays,
    extras). It returns the same pair, with a new first axis of the quantities on each array.
    ``finish(estimates, book)`` may then merge some, and leaves one for each order. If ``apart``,
    each product has the paths that it would have alone.
    """

    quantities: Callable[[Callable[[Book], Any], Book, Request], Any]
    orders: tuple[int, ...]
    finish: Callable[[list[Estimate], Book], list[Estimate]] | None = None
    apart: bool = False

    def __call__(self, admitted: Admitted) -> list[list[Estimate]]:
        """For each product, an estimate of each quantity."""
        request: Request = admitted.request
        holdings, places = stacked(request.items)
        kernel = _kernel(self, len(holdings) > 1 or isinstance(holdings[0], Stack))
        request = replace(request, items=holdings)
        # Reverse mode cannot run a loop of unknown length, but only many moving numbers lead to it.
        traced = (x for x in jax.tree.leaves((request.model, holdings)) if not is_known(x))
        if sum(x.size for x in traced) <= MOST_FORWARD_DIRECTIONS:
            request = replace(request, layout=request.layout._replace(n_paths=None))
        results = call_kernel(kernel, request, request.layout.size)
        for number, holding in enumerate(holdings):
            smoothness = smoothness_of(holding)
            pairs = zip(results[number], self.orders, strict=True)
            results[number] = [
                guard_result(x, smoothness, admitted.fully_correlated, k) for x, k in pairs
            ]
        return [take(results[number]) for number, take in places]

    def _narrow(self, request: Request, width: int) -> Request:
        values = sum(holding.size for holding in request.items)
        values = (values + sum(map(len, breakpoints(request.model)))) * len(self.orders)
        return replace(request, layout=request.layout.narrowed(values * width))

    def _together(self, request: Request) -> list[list[Estimate]]:
        book = open_book(request.model, request.items, request.n_paths)
        pairs = zip(book.holdings, lax.stop_gradient(book.markets), strict=True)
        ready = tuple(changed(h, lambda one, market: one.prepared(market), m) for h, m in pairs)
        request, book = replace(request, items=ready), book._replace(holdings=ready)
        if is_continuous(request.scheme) and len(self.orders) > 1:
            estimates = self._of_whole_runs(book, request)
        else:
            estimates = _run(self.quantities, book, request)[0]
        if self.finish is not None:
            estimates = self.finish(estimates, book)
        return [list(map(Estimate, *both)) for both in nan_unless(request.valid, estimates)]

    def _of_whole_runs(self, book: Book, request: Request) -> list[Estimate]:
        """Derivatives of the estimate itself, multiples and all, which a bump then reproduces."""

        def columns(book: Book) -> tuple[list[Columns], tuple]:
            estimates, by_column, counts, jumps = _run(value_alone, book, request)
            return jax.tree.map(lambda x: x[0], by_column), (estimates, counts, jumps)

        by_column, (prices, counts, jumps) = self.quantities(columns, book, request)
        return [
            jax.tree.map(
                lambda own, every: every.at[:1].set(own), price, from_columns(x, counts, n)
            )
            for price, x, n in zip(prices, by_column, jumps, strict=True)
        ]

    def _apart(self, request: Request) -> list[list[Estimate]]:
        def alone(estimator: Estimator) -> list[Estimate]:
            # Its own steps are longer than those that the gate saw.
            can_run = within_limits(request.scheme, request.model, [estimator.dates])
            return self._together(replace(request, items=(estimator,)).void_unless(can_run))[0]

        # One member at a time, since each has paths of its own.
        return [
            lax.map(alone, holding.members) if isinstance(holding, Stack) else alone(holding)
            for holding in request.items
        ]


@functools.cache  # The methods of equal runs are not equal, and would each be compiled.
def _kernel(run: Run, is_shared: bool) -> Kernel:
    kernel = Kernel(run._together, True, Request.drivers, run._narrow)
    if not is_shared:
        return kernel
    # Another product's date may be next to this one's. A derivative in either would then stretch
    # a tiny step, with a huge variance. Alone, a product has only its own steps.
    apart = replace(kernel, function=run._apart)
    return apart if run.apart else replace(kernel, fallback=apart, fallback_for=Request.dates)


def value_alone(function: Callable[[Book], Any], book: Book, request: Request) -> Any:
    values, extras = function(book)
    return jax.tree.map(lambda value: value[None], values), extras


def _run(quantities: Callable, book: Book, request: Request) -> tuple[list, list, Array, list]:
    """The holdings' estimates and columns, the samples in a column, and the jumps each expects."""
    follows, by_replicate = is_continuous(request.scheme), request.sampling == "sobol"
    amounts, known = quantities(discounted_known, book, request)
    known = list(map(Known.with_amounts, known if follows else lax.stop_gradient(known), amounts))
    are_stacks = [isinstance(holding, Stack) for holding in request.items]

    def sample(inputs: tuple, stream: Stream) -> list[tuple[Array, ...]]:
        book, request, known = inputs
        samples, _ = quantities(
            lambda book: (discounted_samples(book, request.scheme, stream), None), book, request
        )
        parts = zip(samples, known, are_stacks, strict=True)
        return [with_guesses(x, aligned(k, x[0].ndim, is_stack)) for x, k, is_stack in parts]

    n_steps = len(book.timeline.steps.dt)
    totals, counts = accumulate(sample, (book, request, known), request, n_steps)
    ranks = (sums.first[0].ndim for sums in totals)
    known = list(map(aligned, known, ranks, are_stacks))
    both = [
        estimate(*pair, counts, by_replicate, follows) for pair in zip(totals, known, strict=True)
    ]
    weights = jnp.ones_like(counts) if by_replicate else counts
    return [x for x, _ in both], [x for _, x in both], weights, [k.jumps for k in known]
