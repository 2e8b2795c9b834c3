"""``greeks``: the price and its sensitivities, each with a standard error."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.estimators.smoothness import Smoothness
from hestonjax.models.basket import Basket
from hestonjax.models.bates import Bates
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import (
    has_leverage,
    parameter_names,
    parameter_of,
    shifted,
    with_fields,
)
from hestonjax.models.rough import hurst_of
from hestonjax.pricing.ageing import Ageing, count_horizons
from hestonjax.pricing.basket_greeks import named_for_basket, run_for_basket
from hestonjax.pricing.book import Book, open_book
from hestonjax.pricing.bumps import (
    USUAL_BUMP,
    leading,
    spot_rooms,
    straddles_a_kink,
    with_spots_moved,
)
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.greek_records import BasketGreeks, BatesGreeks, Greeks, unless_noiseless
from hestonjax.pricing.requests import admit_products
from hestonjax.pricing.run import Run
from hestonjax.pricing.stacks import Holding, each, settings_of
from hestonjax.pricing.tolerance import answer_within
from hestonjax.products.product import Product
from hestonjax.products.traced import TracedContract
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.request import DEFAULT_SCHEME, Request
from hestonjax.support.annotations import Sampling
from hestonjax.support.placement import follows_arguments

# The time decay follows Heston's parameters.
_TIME = len(parameter_names(Heston))
_LENGTH = len(Greeks._fields)
_SECOND = slice(_LENGTH - 2, _LENGTH)


@overload
def greeks(
    key: Array,
    model: Basket,
    product: Product,
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling | None = ...,
    devices: Devices = ...,
    *,
    tolerance: float | None = ...,
) -> BasketGreeks: ...
@overload
def greeks(
    key: Array,
    model: Heston,
    product: Product,
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling | None = ...,
    devices: Devices = ...,
    *,
    tolerance: float | None = ...,
) -> Greeks: ...


@overload
def greeks(
    key: Array,
    model: Heston | Basket,
    product: Sequence[Product],
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling | None = ...,
    devices: Devices = ...,
    *,
    tolerance: float | None = ...,
) -> list[Greeks]: ...


@follows_arguments
def greeks(
    key: Array,
    model: Heston | Basket,
    product: Product | Sequence[Product],
    n_paths: float,
    scheme: Scheme = DEFAULT_SCHEME,
    sampling: Sampling | None = None,
    devices: Devices = None,
    *,
    tolerance: float | None = None,
) -> Greeks | list[Greeks]:
    """The price and its sensitivities, each with a standard error, on the paths of ``price``.

    Args:
        key: A JAX key, such as ``jax.random.key(0)``. The same key gives the same result.
        model: A ``Heston``, ``Bates`` or ``Basket``. Any leverage is held fixed.
        product: One product, or a list of them.
        n_paths: Up to 2^32. The standard errors fall like 1 / sqrt(n_paths) or faster.
        scheme: How the variance is drawn. The default is exact.
        sampling: How the random numbers are drawn, as in ``price``. None chooses the quietest way.
        devices: A list of JAX devices, or a count of them, to share the paths among. It changes
            nothing beyond rounding. On one CPU you need none.
        tolerance: As in ``price``. It is for the price's error alone.

    Returns:
        ``Greeks``, ``BatesGreeks`` or ``BasketGreeks``, to suit the model. A list of products gives
        a list.

    Raises:
        ValueError: Where ``price`` does, or if the model is on the edge of its domain: kappa,
            theta, sigma and any intensity must be above 0, and rho inside (-1, 1). With a leverage
            sigma may be 0, and ``d_sigma`` is then NaN.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> call = hj.European(strike=100.0, maturity=1.0)
        >>> found = hj.greeks(jax.random.key(0), model, call, 100_000)
        >>> print(f"{found.d_spot.value:.1f}")
        0.6
    """
    admitted = admit_products(
        key, model, product, n_paths, scheme, devices, sampling, differentiates=True
    )
    estimates = answer_within(tolerance, run_of_greeks(admitted.request), admitted)
    results = [named_greeks(admitted.request.model, x) for x in estimates]
    return results[0] if isinstance(product, Product) else results


def run_of_greeks(request: Request) -> Run:
    if isinstance(request.model, Basket):
        return run_for_basket(request)
    extras = len(parameter_names(request.model)) - _TIME
    orders = (0, *[1] * (_TIME + 1), 2, 2, *[1] * extras)
    return Run(_Sensitivities(count_horizons(request)), orders, _allow_for_kinks)


def named_greeks(model: Any, quantities: list[Estimate]) -> Greeks:
    """The record of the results of that run, for a checked model."""
    if isinstance(model, Basket):
        return named_for_basket(model, quantities)
    names = (*Greeks._fields, *(f"d_{name}" for name in parameter_names(model)[_TIME:]))
    found = dict(zip(names, quantities, strict=True))
    found["d_sigma"] = unless_noiseless(model, found["d_sigma"])
    if hurst_of(model) is not None and model.short_rate is not None:  # It must stay at 0.
        name = "d_short_rate_correlation"
        found[name] = jax.tree.map(lambda x: x * np.nan, found[name])
    return (BatesGreeks if isinstance(model, Bates) else Greeks)(**found)


@dataclass(frozen=True)
class _Sensitivities:
    """Each value and its derivatives, in the order of ``Greeks`` and then of any extras."""

    n_horizons: int

    def __call__(self, function: Callable[[Book], Any], book: Book, request: Request) -> Any:
        model, bumps = request.model, _spot_bumps(book)
        names, ageing = parameter_names(model), Ageing.of(model, request.items, self.n_horizons)
        unit = np.eye(len(names) + len(ageing.horizons), dtype=model.spot.dtype)

        def at(shifts: Array, sign: Array, spot_shift: Any = 0.0) -> Any:
            pairs = zip(names, shifts, strict=False)
            moved = with_fields(
                model, {name: shifted(parameter_of(model, name), x) for name, x in pairs}
            )
            moved, aged = ageing.after(shifts[len(names) :], moved, request.items)
            book = open_book(replace(moved, spot=moved.spot + spot_shift), aged, request)
            return function(with_spots_moved(book, jax.tree.map(lambda x: sign * x, bumps)))

        is_own = [isinstance(settings_of(h).contract, TracedContract) for h in request.items]
        if all(is_own) and all(x is not None for x in bumps):
            values, extras, firsts, seconds = _by_bumps_alone(at, unit)
        else:
            values, extras, firsts, seconds = _by_nesting(at, unit, bumps)

        def stack(holding: Holding, bump: Any, value: Array, first: Array, second: Array) -> Array:
            second = second if bump is None else second / (2 * leading(bump, value)[None])
            slopes, decay = first[: len(names)], ageing.decay(holding, first[len(names) :])
            return jnp.concatenate(
                [value[None], slopes[:_TIME], decay[None], second, slopes[_TIME:]]
            )

        holdings = zip(request.items, bumps, values, firsts, seconds, strict=True)
        return [
            jax.tree.map(functools.partial(stack, h, x), *own) for h, x, *own in holdings
        ], extras


def _by_nesting(at: Callable, unit: np.ndarray, bumps: list) -> tuple:
    """The values, the extras and the derivatives along each row of ``unit``. Then the derivatives
    of the first two in the spot, or for a holding with a bump their changes across it."""
    signs = jnp.array([0, 1, -1] if jax.tree.leaves(bumps) else [0], unit.dtype)
    zero = jnp.zeros((), unit.dtype)

    def value_and_delta(shifts: Array) -> tuple[Any, Any]:
        def with_delta(sign: Array) -> Any:
            # The inner derivative moves the spot alone, so the sampler is differentiated once.
            return jax.jvp(functools.partial(at, shifts, sign), (zero,), (zero + 1,), has_aux=True)

        values, deltas, extras = jax.vmap(with_delta)(signs)
        return (values, deltas), jax.tree.map(lambda x: x[0], (values, extras))

    _, (firsts, nested), (values, extras) = jax.vmap(
        lambda row: jax.jvp(value_and_delta, (jnp.zeros_like(row),), (row,), has_aux=True),
        out_axes=(None, 0, None),
    )(unit)
    seconds = [
        jax.tree.map(lambda x: x[:2, 0], second)
        if bump is None
        else jax.tree.map(lambda x: x[:2, 1] - x[:2, 2], first)
        for bump, first, second in zip(bumps, firsts, nested, strict=True)
    ]
    return values, extras, jax.tree.map(lambda x: x[:, 0], firsts), seconds


def _by_bumps_alone(at: Callable, unit: np.ndarray) -> tuple:
    """The results of ``_by_nesting``, in half the tangents.

    It suits payoffs that cost little more than a tangent.
    """
    rows = np.vstack([unit, unit[:2], unit[:2]])
    signs = np.array([0] * len(unit) + [1, 1, -1, -1], unit.dtype)

    def slope(sign: Any, row: Any) -> Any:
        return jax.jvp(
            lambda x: at(x, sign), (jnp.zeros(len(unit), unit.dtype),), (row,), has_aux=True
        )

    values, slopes, extras = jax.vmap(slope)(signs, rows)
    return (
        *jax.tree.map(lambda x: x[0], (values, extras)),
        jax.tree.map(lambda x: x[:-4], slopes),
        jax.tree.map(lambda x: x[-4:-2] - x[-2:], slopes),
    )


def _spot_bumps(book: Book) -> list[Array | None]:
    """For the holdings whose samples have no second derivative."""

    def needs_one(smoothness: Smoothness) -> bool:
        return smoothness.needs_bumps or has_leverage(book.model)

    pairs = zip(book.holdings, spot_rooms(book), strict=True)
    return [USUAL_BUMP * x if needs_one(settings_of(h).smoothness) else None for h, x in pairs]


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
        in_v0 = each(book.holdings[number], lambda _, x: x.move_with_v0(), book.markets[number])
        bias = jnp.hypot(bias, jnp.stack([one_path, one_path * leading(in_v0, one_path)]))
        return Estimate(value, stderr.at[_SECOND].set(jnp.hypot(stderr[_SECOND], bias)))

    return [widened(*pair) for pair in enumerate(_spot_bumps(book))]
