"""``greeks``: the price and its sensitivities, each with a standard error."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.models.bates import Bates
from hestonjax.models.heston import Heston, Model
from hestonjax.models.parameters import breakpoints, curves, parameter_names, shifted, with_fields
from hestonjax.pricing.book import Book, open_book
from hestonjax.pricing.bumps import (
    USUAL_BUMP,
    leading,
    spot_rooms,
    straddles_a_kink,
    with_spots_moved,
)
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.run import Run, admit_products
from hestonjax.pricing.stacks import Holding, changed, each, smoothness_of
from hestonjax.products.product import Product
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.request import DEFAULT_SCHEME, Request
from hestonjax.support.annotations import Sampling
from hestonjax.support.checks import is_known
from hestonjax.support.placement import follows_arguments
from hestonjax.support.records import tuple_with_extras, with_extras


class Greeks(NamedTuple):
    """Each field is an ``Estimate``. For a ``Piecewise`` parameter all its pieces move together.

    ``time_decay`` is the change a year as time passes, so that all future dates draw nearer.
    The last two are ``None`` for a ``PathPayoff`` or ``Cashflows``, unless it is ``discontinuous``.
    """

    price: Estimate
    d_spot: Estimate
    d_v0: Estimate
    d_kappa: Estimate
    d_theta: Estimate
    d_sigma: Estimate
    d_rho: Estimate
    d_rate: Estimate
    d_dividend: Estimate
    time_decay: Estimate
    d2_spot: Estimate | None = None
    d_spot_d_v0: Estimate | None = None


@tuple_with_extras
class BatesGreeks(Greeks):
    """The same tuple, with three more attributes."""

    d_intensity: Estimate
    d_jump_mean: Estimate
    d_jump_std: Estimate


# Heston's parameters in their order, then the time that passes, and then those of any jumps.
_TIME = len(parameter_names(Heston))
_LENGTH = len(Greeks._fields)
_SECOND = slice(_LENGTH - 2, _LENGTH)
_DIFFERENCED = (Smoothness.DIFFERENCED, Smoothness.FITTED_RULE)


@overload
def greeks(
    key: Array,
    model: Heston,
    product: Product,
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling = ...,
    devices: Devices = ...,
) -> Greeks: ...


@overload
def greeks(
    key: Array,
    model: Heston,
    product: Sequence[Product],
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling = ...,
    devices: Devices = ...,
) -> list[Greeks]: ...


@follows_arguments
def greeks(
    key: Array,
    model: Heston,
    product: Product | Sequence[Product],
    n_paths: float,
    scheme: Scheme = DEFAULT_SCHEME,
    sampling: Sampling = "pseudo",
    devices: Devices = None,
) -> Greeks | list[Greeks]:
    """``Greeks`` on the paths that ``price`` uses, or a list of them for a list of products.

    The model must be inside its domain: kappa, theta and sigma above 0, and |rho| below 1.
    For a ``Bates``, whose intensity must be above 0, the result is a ``BatesGreeks``.
    In a list, each ``time_decay`` is from the paths that its product would have alone.
    """
    admitted = admit_products(
        key, model, product, n_paths, scheme, devices, sampling, differentiates=True
    )
    extras = len(parameter_names(model)) - _TIME
    orders = (0, *[1] * (_TIME + 1), 2, 2, *[1] * extras)
    estimates = Run(_sensitivities, orders, _allow_for_kinks)(admitted)
    if not _share_their_dates(admitted.request):
        # Time shortens the first step, and a neighbour's dates can make that one short and noisy.
        for fields, (_, decay) in zip(estimates, _DECAY(admitted), strict=True):
            fields[Greeks._fields.index("time_decay")] = decay

    def named(item: Estimator, fields: Any) -> Greeks:
        if item.smoothness in (Smoothness.UNKNOWN, Smoothness.UNDECLARED):
            fields[_SECOND] = None, None
        if not isinstance(model, Bates):
            return Greeks(*fields[:_LENGTH])
        return with_extras(BatesGreeks, fields)

    results = list(map(named, admitted.request.items, estimates))
    return results[0] if isinstance(product, Product) else results


def _sensitivities(function: Callable[[Book], Any], book: Book, request: Request) -> Any:
    """Each value and its derivatives, in the order of ``Greeks`` and then of any extras."""
    one, count = jnp.ones_like(request.model.spot), len(parameter_names(request.model)) + 1
    bumps = _spot_bumps(book)
    signs = jnp.array([0, 1, -1] if jax.tree.leaves(bumps) else [0], one.dtype)

    def value_and_delta(shifts: Array) -> tuple[Any, Any]:
        moved, aged = _shifted(request.model, request.items, shifts)

        def at(sign: Array, spot: Array) -> Any:
            book = open_book(replace(moved, spot=spot), aged, request.n_paths)
            return function(with_spots_moved(book, jax.tree.map(lambda x: sign * x, bumps)))

        def with_delta(sign: Array) -> Any:
            # The inner derivative moves the spot alone, so the sampler is differentiated only once.
            return jax.jvp(functools.partial(at, sign), (moved.spot,), (one,), has_aux=True)

        values, deltas, extras = jax.vmap(with_delta)(signs)
        return (values, deltas), jax.tree.map(lambda x: x[0], (values, extras))

    start, directions = jnp.zeros(count, one.dtype), jnp.eye(count, dtype=one.dtype)
    _, (firsts, seconds), (values, extras) = jax.vmap(
        lambda direction: jax.jvp(value_and_delta, (start,), (direction,), has_aux=True),
        out_axes=(None, 0, None),
    )(directions)

    def stack(bump: Array | None, value: Array, first: Array, second: Array) -> Array:
        second = second[:2, 0]
        if bump is not None:
            second = (first[:2, 1] - first[:2, 2]) / (2 * leading(bump, value)[None])
        return jnp.concatenate([value[None], first[: _TIME + 1, 0], second, first[_TIME + 1 :, 0]])

    holdings = zip(bumps, values, firsts, seconds, strict=True)
    return [jax.tree.map(functools.partial(stack, bump), *own) for bump, *own in holdings], extras


def _spot_bumps(book: Book) -> list[Array | None]:
    """For the holdings whose samples have no second derivative."""
    pairs = zip(book.holdings, spot_rooms(book), strict=True)
    return [USUAL_BUMP * room if smoothness_of(h) in _DIFFERENCED else None for h, room in pairs]


def _allow_for_kinks(estimates: list[Estimate], book: Book) -> list[Estimate]:
    """A difference across a kink mixes both sides, and may be wrong by its own size.

    Each path's delta has kinks too, and a run may lack one path that straddles its own.
    """

    def widened(number: int, bump: Array | None) -> Estimate:
        value, stderr = estimates[number]
        if bump is None:
            return estimates[number]
        bias = value[_SECOND] * straddles_a_kink(book, number, bump, value[0])[None]
        n_paths = book.markets[number].tails.n_paths.ravel()[0]
        one_path = jnp.minimum(stderr[1], 1 / n_paths) / leading(bump, value[0])
        in_v0 = each(book.holdings[number], _move_with_v0, book.markets[number])
        bias = jnp.hypot(bias, jnp.stack([one_path, one_path * leading(in_v0, one_path)]))
        return Estimate(value, stderr.at[_SECOND].set(jnp.hypot(stderr[_SECOND], bias)))

    return [widened(*pair) for pair in enumerate(_spot_bumps(book))]


def _move_with_v0(_: Estimator, market: Market) -> Array:
    """The derivative of a last spot that is two deviations out."""
    return 2 * market.spot * jax.jacfwd(lambda x: market._replace(v0=x).deviations()[-1])(market.v0)


def _with_decay(function: Callable[[Book], Any], _: Book, request: Request) -> Any:
    def after(time: Array) -> Any:
        return function(open_book(*_aged(request.model, request.items, time), request.n_paths))

    zero = jnp.zeros_like(request.model.spot)
    values, decays, extras = jax.jvp(after, (zero,), (zero + 1,), has_aux=True)
    return jax.tree.map(lambda *both: jnp.stack(both), values, decays), extras


_DECAY = Run(_with_decay, (0, 1), apart=True)


def _share_their_dates(request: Request) -> bool:
    """Whether that is known, so that each product has the paths that it would have alone."""
    first, *others = request.dates()
    return first.ndim == 1 and all(
        is_known(first) and is_known(dates) and np.array_equal(first, dates) for dates in others
    )


def _shifted(
    model: Model, holdings: tuple[Holding, ...], shifts: Array
) -> tuple[Model, tuple[Holding, ...]]:
    pairs = zip(parameter_names(model), [*shifts[:_TIME], *shifts[_TIME + 1 :]], strict=True)
    fields = {name: shifted(getattr(model, name), shift) for name, shift in pairs}
    return _aged(with_fields(model, fields), holdings, shifts[_TIME])


def _aged(
    model: Model, holdings: tuple[Holding, ...], time: Array
) -> tuple[Model, tuple[Holding, ...]]:
    first_change = jnp.array([jnp.inf, *(times[0] for times in breakpoints(model))]).min()
    older = (changed(h, lambda estimator: estimator.aged(time, first_change)) for h in holdings)
    fields = {name: replace(curve, ends=curve.ends - time) for name, curve in curves(model).items()}
    return with_fields(model, fields), tuple(older)
