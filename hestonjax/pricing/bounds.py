"""``bounds``: a price with a right to end the product, from both sides."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.estimators.regression.dual import FAMILY, gaps
from hestonjax.estimators.regression.estimator import Regressed
from hestonjax.models.basket import Basket
from hestonjax.models.heston import Heston
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.requests import Admitted, admit_products, answer
from hestonjax.pricing.run import PRICE, book_of, prepared
from hestonjax.products.cancellable import Cancellable
from hestonjax.products.decisions import HOLDER, ISSUER, as_decisions
from hestonjax.products.early_exercise import American, Bermudan, ExerciseContract
from hestonjax.products.product import Product
from hestonjax.sampling.uniforms import Stream, fold_key
from hestonjax.simulation.request import DEFAULT_SCHEME, Request
from hestonjax.support.checks import nan_unless
from hestonjax.support.placement import follows_arguments

_LANES, _OWN_KEY = 16 * FAMILY, 0x3C6EF372
_FEWEST_BLOCKS, _PATHS_FOR_A_BLOCK = 32, 2048
_NO_DERIVATIVE = "bounds has no derivatives: take those of price, which is one of the two"


class Bounds(NamedTuple):
    """What ``bounds`` gives. Each is an ``Estimate``, and the true price lies between their means.

    Attributes:
        lower: For a holder's right, the price under the fitted rule. Otherwise the dual bound.
        upper: The other of those two. It is never below ``lower``.

    Examples:
        >>> hj.Bounds._fields
        ('lower', 'upper')
    """

    lower: Estimate
    upper: Estimate


@follows_arguments
def bounds(key: Array, model: Heston | Basket, product: Product, n_paths: float) -> Bounds:
    """A lower and an upper bound on the price of a product that one party may end.

    One is the price under a rule that is fitted by regression, even where ``price`` would use
    finite differences. The other lets the party foresee each path, for a fair charge. That is loose
    by more than the rule is from the best, so the truth is usually nearer to the first.

    Args:
        key: A JAX key. The same key gives the same result.
        model: A ``Heston``, ``Bates`` or ``Basket``.
        product: A ``Cancellable``, ``Bermudan`` or ``American``.
        n_paths: For the price. The other bound takes twice as many, and at least 131,072.

    Returns:
        ``Bounds``, shaped like the product's strikes.

    Raises:
        ValueError: Where ``price`` does. Also if neither party has a right, or if both have.

    Examples:
        >>> put = hj.Bermudan(strike=100.0, dates=[0.5, 1.0], kind="put")
        >>> lower, upper = hj.bounds(key, model, put, 16_384)
        >>> bool(0 <= upper.value - lower.value < 0.1)
        True
    """
    parties = _parties(product)
    if len(parties) != 1:
        raise ValueError(
            "bounds needs a product that just one party may end: a Bermudan, an American, or a "
            "Cancellable with no right of the other's inside it"
        )
    (party,) = parties
    admitted = by_regression(
        admit_products(key, model, product, n_paths, DEFAULT_SCHEME, None, None)
    )
    admitted = refuse_derivative(admitted, _NO_DERIVATIVE)
    ((ruled,),), request = answer(PRICE, admitted), admitted.request
    gap = _gap(replace(request, layout=request.layout._replace(n_paths=None)), party)
    dual = Estimate(ruled.value + party * gap.value, jnp.hypot(ruled.stderr, gap.stderr))
    return Bounds(*(ruled, dual)[::party])


def by_regression(admitted: Admitted) -> Admitted:
    """Finite differences give way to the regression."""

    def changed(item: Any) -> Any:
        if not isinstance(item.contract, ExerciseContract):
            return item
        return Regressed(as_decisions(item.contract, admitted.request.model), has=item.has)

    items = tuple(map(changed, admitted.request.items))
    return admitted._replace(request=replace(admitted.request, items=items))


def _parties(product: Any) -> set[int]:
    if isinstance(product, Cancellable):
        return {HOLDER if product.by == "holder" else ISSUER} | _parties(product.product)
    return {HOLDER} if isinstance(product, Bermudan | American) else set()


def _gap(request: Request, party: int) -> Estimate:
    (item,) = request.items
    if (members := item.contract.members()) is None:
        return call_kernel(_KERNEL, (request, np.float32(party)), _LANES)
    each = (jax.tree.map(lambda x, at=at: x[at], members[0]) for at in range(len(members[0].entry)))
    found = [_gap(replace(request, items=(replace(item, contract=x),)), party) for x in each]
    return jax.tree.map(lambda *x: members[1](jnp.stack(x)), *found)


def _mean_gap(argument: tuple[Request, Array]) -> Estimate:
    request = prepared(argument[0].with_further_steps())
    (estimator,), (market,) = request.items, book_of(request).markets
    key, dtype = fold_key(request.words ^ np.uint32(_OWN_KEY)), estimator.dates.dtype
    terms = estimator.contract, estimator.rule, market, request.model, request.scheme
    of_a_block = functools.partial(gaps, *terms, party=argument[1].astype(dtype))

    def add(block: Array, sums: Array) -> Array:
        found = of_a_block(Stream(key, block * _LANES + jnp.arange(_LANES, dtype=jnp.uint32)))
        return sums + jnp.stack([found.mean(), (found**2).mean()])

    blocks = jnp.clip(request.last_path // _PATHS_FOR_A_BLOCK + 1, _FEWEST_BLOCKS, 2**19)
    mean, square = lax.fori_loop(0 * blocks, blocks, add, jnp.zeros(2, dtype)) / blocks.astype(
        dtype
    )
    stderr = jnp.sqrt(jnp.maximum(square - mean**2, 0) / (blocks * (_LANES // FAMILY) - 1))
    found = jax.tree.map(estimator.discount(market).__mul__, Estimate(mean, stderr.astype(dtype)))
    return nan_unless(request.valid, found)


_KERNEL = Kernel(_mean_gap, drivers=lambda argument: argument)
