"""Admits and answers a request for products: what ``price``, ``greeks`` and ``hessian`` share."""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hestonjax.autodiff.programs import MOST_FORWARD_DIRECTIONS, Kernel
from hestonjax.autodiff.refusal import refuse_use_of_derivative
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.dynamics.component import Property
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.estimators.choice import estimator_for
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.smoothness import check_first_derivatives, guard_result
from hestonjax.estimators.unhedged import check_bonds_in_reach
from hestonjax.execution.compiling import is_immediate
from hestonjax.models.basket import Basket
from hestonjax.models.bates import Bates
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import assets_of, has_leverage
from hestonjax.pricing.driver import drive
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.failures import check_estimates
from hestonjax.pricing.run import Run, has_differences
from hestonjax.pricing.splitting import COARSEST_MULTIPLE, by_books
from hestonjax.pricing.stacks import Stack, is_lone, settings_of, stacked
from hestonjax.products.live import contract_of
from hestonjax.products.product import listed
from hestonjax.schemes.step import Scheme
from hestonjax.schemes.tilted_inversion import TiltedInversion
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.guards import KINKED_LEVERAGE, without_second_derivatives
from hestonjax.simulation.request import Request, admit
from hestonjax.support.checks import Checks, is_known
from hestonjax.support.jax_internals import is_staging


class Admitted(NamedTuple):
    """A request for products, and whether |rho| = 1, which decides what derivatives they have."""

    request: Request[Estimator]
    fully_correlated: Any


def admit_products(
    key: Array,
    model: Heston | Basket,
    product: Any,
    n_paths: float,
    scheme: Scheme,
    devices: Devices,
    sampling: str | None,
    differentiates: bool = False,
) -> Admitted:
    products = listed(product)

    def estimators(checks: Checks, checked: Any) -> list[Estimator]:
        has = dynamics_of(checked).properties
        found = [estimator_for(contract_of(x, checks, checked), has, checked) for x in products]
        for estimator in found:
            check_bonds_in_reach(checked, estimator.dates, n_paths, checks)
        return found

    request, guards = admit(
        key, model, estimators, n_paths, scheme, devices, sampling, differentiates=differentiates
    )
    if differentiates:
        checks = Checks()
        for estimator in request.items:
            check_first_derivatives(estimator.smoothness, guards.fully_correlated, checks)
        request = _for_derivatives(replace(request, valid=request.valid & checks.valid))
    return Admitted(request, guards.fully_correlated)


def answer(run: Run, admitted: Admitted) -> list[list[Estimate]]:
    """For each product, an estimate of each quantity."""
    request, places = as_holdings(admitted.request)
    is_plain = request.layout.mesh is None and run.has_stages(request)
    if is_plain and is_immediate(jax.tree.leaves(request)):
        found = by_books(lambda book: drive(run, book).estimates, on_the_host(request))
        results = [run.split(both) for both in found]
        results = [take(results[number]) for number, take in places]
        check_estimates(results, admitted.request)
        return _on_device(results)
    request = _for_one_program(request)
    kernel = _kernel(run, is_lone(request.items), has_differences(request))
    leaves = iter(call_kernel(kernel, request, request.layout.size))
    results = [
        [
            guard_result(
                Estimate(*itertools.islice(leaves, 2)),
                settings_of(holding).smoothness,
                admitted.fully_correlated,
                order,
            )
            for order in run.orders
        ]
        for holding in request.items
    ]
    results = [
        [_guard_kinks(request.model, *pair) for pair in zip(found, run.orders, strict=True)]
        for found in results
    ]
    results = [take(results[number]) for number, take in places]
    check_estimates(results, admitted.request)
    return results


def _guard_kinks(model: Any, result: Estimate, taken: int) -> Estimate:
    """``result`` is the price, or is itself a derivative of order ``taken``."""
    if taken:
        return refuse_use_of_derivative(result, KINKED_LEVERAGE, has_leverage(model))
    return without_second_derivatives(model, result)


def as_holdings(request: Request) -> tuple[Request, list]:
    """The request with its estimators suited to the run, and stacked.

    Also where each product's results are.
    """
    n_paths, is_exact = int(request.last_path) + 1, isinstance(request.scheme, TiltedInversion)
    # A leverage reads the spot only at its own times, so other dates leave the law as it is.
    is_exact &= all(
        Property.IGNORES_SPOT | Property.NO_MEMORY
        in dynamics_of(replace(x, leverage=None)).properties
        for x in assets_of(request.model)
    )
    has_jumps = isinstance(request.model, Bates)
    items = [item.for_run(n_paths, request.sampling, is_exact, has_jumps) for item in request.items]
    reach = COARSEST_MULTIPLE if any(item.n_levels for item in items) else 1
    holdings, places = stacked(items)
    return replace(request, items=holdings).with_sobol_points(reach * n_paths), places


def on_the_host(request: Request) -> Request:
    return replace(request, words=np.asarray(request.words))


def _on_device(results: list) -> list:
    """A program is several times as fast as ``device_put``, but each shape would compile it."""
    is_lone_number = len(results) == 1 and not any(np.ndim(x.value) for x in results[0])
    return _unchanged(results) if is_lone_number else jax.device_put(results)


@jax.jit
def _unchanged(results: list) -> list:
    return results


def _for_one_program(request: Request) -> Request:
    """Only many moving numbers lead to reverse mode, which cannot run a loop of unknown length."""
    traced = (x for x in jax.tree.leaves((request.model, request.items)) if not is_known(x))
    layout = request.layout._replace(reverses=sum(x.size for x in traced) > MOST_FORWARD_DIRECTIONS)
    # A staged program may yet be lowered for another platform, whose plan needs the paths.
    if not (layout.reverses or is_staging()):
        layout = layout._replace(n_paths=None)
    return replace(request, layout=layout)


def _for_derivatives(request: Request) -> Request:
    items = (
        Stack(x.members.for_derivatives()) if isinstance(x, Stack) else x.for_derivatives()
        for x in request.items
    )
    return replace(request, items=tuple(items))


@dataclass(frozen=True)
class _Program:
    """The function of a kernel, whose results are the value and error of each quantity in turn."""

    run: Run
    apart: bool = False

    def __call__(self, request: Request) -> list[Array]:
        found = by_books(self.run.in_one_program, request, self.apart)
        return jax.tree.leaves(list(map(self.run.split, found)))


@dataclass(frozen=True)
class _Plan:
    run: Run
    differences: bool = False

    def __call__(self, request: Request, width: int, on_cpu: bool) -> Request:
        if self.differences:
            request = _for_derivatives(
                replace(request, layout=request.layout._replace(reverses=False))
            )
        layout = request.layout.on(on_cpu, width).narrowed(
            self.run.values_per_path(request) * width
        )
        if on_cpu and not layout.reverses:
            layout = layout._replace(n_paths=None)
        return replace(request, layout=layout)


@functools.cache
def _kernel(run: Run, is_alone: bool, has_differences: bool) -> Kernel:
    def planned(differences: bool) -> Kernel:
        plan = _Plan(run, differences)
        kernel = Kernel(_Program(run), True, Request.drivers, plan, is_linear=not differences)
        if is_alone:
            return kernel
        # Another product's date may be next to this one's. A derivative in either would then
        # stretch a tiny step, with a huge variance. Alone, a product has only its own steps.
        apart = replace(kernel, function=_Program(run, apart=True))
        return replace(kernel, fallback=apart, fallback_for=Request.dates)

    return replace(planned(False), for_derivatives=planned(True) if has_differences else None)
