"""``greeks``: the price and its sensitivities, each with a standard error."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.models.bates import Bates
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import parameter_names, shifted, with_fields
from hestonjax.pricing.ageing import Ageing, count_horizons
from hestonjax.pricing.book import Book, open_book
from hestonjax.pricing.bumps import (
    USUAL_BUMP,
    leading,
    spot_rooms,
    straddles_a_kink,
    with_spots_moved,
)
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.requests import admit_products
from hestonjax.pricing.run import Run
from hestonjax.pricing.stacks import Holding, each, settings_of
from hestonjax.pricing.tolerance import answer_within
from hestonjax.products.product import Product
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.request import DEFAULT_SCHEME, Request
from hestonjax.support.annotations import Sampling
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


# The time decay follows Heston's parameters.
_TIME = len(parameter_names(Heston))
_LENGTH = len(Greeks._fields)
_SECOND = slice(_LENGTH - 2, _LENGTH)


@overload
def greeks(
    key: Array,
    model: Heston,
    product: Product,
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling = ...,
    devices: Devices = ...,
    *,
    tolerance: float | None = ...,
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
    *,
    tolerance: float | None = ...,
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
    *,
    tolerance: float | None = None,
) -> Greeks | list[Greeks]:
    """``Greeks`` on the paths that ``price`` uses, or a list of them for a list of products.

    The model must be inside its domain: kappa, theta and sigma above 0, and |rho| below 1.
    For a ``Bates``, whose intensity must be above 0, the result is a ``BatesGreeks``.
    The other arguments are those of ``price``, and ``tolerance`` is for the price's error alone.
    """
    admitted = admit_products(
        key, model, product, n_paths, scheme, devices, sampling, differentiates=True
    )
    extras = len(parameter_names(model)) - _TIME
    orders = (0, *[1] * (_TIME + 1), 2, 2, *[1] * extras)
    run = Run(_Sensitivities(count_horizons(admitted.request)), orders, _allow_for_kinks)
    estimates = answer_within(tolerance, run, admitted)

    def named(item: Estimator, fields: Any) -> Greeks:
        if item.smoothness in (Smoothness.UNKNOWN, Smoothness.UNDECLARED):
            fields[_SECOND] = None, None
        if not isinstance(model, Bates):
            return Greeks(*fields[:_LENGTH])
        return with_extras(BatesGreeks, fields)

    results = list(map(named, admitted.request.items, estimates))
    return results[0] if isinstance(product, Product) else results


@dataclass(frozen=True)
class _Sensitivities:
    """Each value and its derivatives, in the order of ``Greeks`` and then of any extras."""

    n_horizons: int

    def __call__(self, function: Callable[[Book], Any], book: Book, request: Request) -> Any:
        model, bumps = request.model, _spot_bumps(book)
        one, names = jnp.ones_like(model.spot), parameter_names(model)
        signs = jnp.array([0, 1, -1] if jax.tree.leaves(bumps) else [0], one.dtype)
        ageing = Ageing.of(model, request.items, self.n_horizons)

        def value_and_delta(shifts: Array) -> tuple[Any, Any]:
            pairs = zip(names, shifts, strict=False)
            moved = with_fields(
                model, {name: shifted(getattr(model, name), x) for name, x in pairs}
            )
            moved, aged = ageing.after(shifts[len(names) :], moved, request.items)

            def at(sign: Array, spot: Array) -> Any:
                book = open_book(replace(moved, spot=spot), aged, request.n_paths)
                return function(with_spots_moved(book, jax.tree.map(lambda x: sign * x, bumps)))

            def with_delta(sign: Array) -> Any:
                # The inner derivative moves the spot alone, so the sampler is differentiated once.
                return jax.jvp(functools.partial(at, sign), (moved.spot,), (one,), has_aux=True)

            values, deltas, extras = jax.vmap(with_delta)(signs)
            return (values, deltas), jax.tree.map(lambda x: x[0], (values, extras))

        directions = jnp.eye(len(names) + len(ageing.horizons), dtype=one.dtype)
        start = jnp.zeros(len(directions), one.dtype)
        _, (firsts, seconds), (values, extras) = jax.vmap(
            lambda direction: jax.jvp(value_and_delta, (start,), (direction,), has_aux=True),
            out_axes=(None, 0, None),
        )(directions)

        def stack(holding: Holding, bump: Any, value: Array, first: Array, second: Array) -> Array:
            second = second[:2, 0]
            if bump is not None:
                second = (first[:2, 1] - first[:2, 2]) / (2 * leading(bump, value)[None])
            slopes, decay = first[: len(names), 0], ageing.decay(holding, first[len(names) :, 0])
            return jnp.concatenate(
                [value[None], slopes[:_TIME], decay[None], second, slopes[_TIME:]]
            )

        holdings = zip(request.items, bumps, values, firsts, seconds, strict=True)
        return [
            jax.tree.map(functools.partial(stack, h, x), *own) for h, x, *own in holdings
        ], extras


def _spot_bumps(book: Book) -> list[Array | None]:
    """For the holdings whose samples have no second derivative."""
    pairs = zip(book.holdings, spot_rooms(book), strict=True)
    return [
        USUAL_BUMP * room if settings_of(h).smoothness.is_differenced else None for h, room in pairs
    ]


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
