"""``greeks``: the price and its sensitivities, each with a standard error."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.models.bates import Bates
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import Piecewise, parameter_names, shifted
from hestonjax.pricing.book import Book, open_book
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.estimator import Estimator
from hestonjax.pricing.stacks import Holding, changed, each, smoothness_of
from hestonjax.products.product import Market, Product, listed
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.request import DEFAULT_SCHEME, Request, admit
from hestonjax.support.annotations import Sampling
from hestonjax.support.records import tuple_with_extras, with_extras


class Greeks(NamedTuple):
    """Each field is an ``Estimate``. For a ``Piecewise`` parameter all its pieces move together.

    ``time_decay`` is the change a year as time passes, so that all future dates draw nearer.
    The last two are ``None`` for a ``PathPayoff`` and for early exercise.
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
    """
    request = admit(
        key, model, listed(product), n_paths, scheme, devices, sampling, differentiates=True
    )
    extras = len(parameter_names(model)) - _TIME
    estimates = Estimator(_sensitivities, (0, *[1] * (_TIME + 1), 2, 2, *[1] * extras))(request)

    def named(item: Product, fields: Any) -> Greeks:
        if item._smoothness in (Smoothness.UNKNOWN, Smoothness.FITTED_RULE):
            fields[_LENGTH - 2 : _LENGTH] = None, None
        if not isinstance(model, Bates):
            return Greeks(*fields[:_LENGTH])
        return with_extras(BatesGreeks, fields)

    results = list(map(named, request.contracts, estimates))
    return results[0] if isinstance(product, Product) else results


def _sensitivities(function: Callable[[Book], Any], book: Book, request: Request) -> Any:
    """Each value and its derivatives, in the order of ``Greeks`` and then of any extras."""
    one, count = jnp.ones_like(request.model.spot), len(parameter_names(request.model)) + 1
    differenced = [smoothness_of(h) is Smoothness.DIFFERENCED for h in request.contracts]
    bump = _spot_bump(book, differenced)
    offsets = bump * np.array([0, 1, -1][: 3 if any(differenced) else 1], one.dtype)

    def value_and_delta(shifts: Array) -> tuple[Any, Any]:
        moved, aged = _shifted(request.model, request.contracts, shifts)

        def at(spot: Array) -> Any:
            return function(open_book(replace(moved, spot=spot), aged, request.n_paths))

        # The inner derivative moves the spot alone, so the sampler is differentiated only once.
        with_delta = jax.vmap(lambda spot: jax.jvp(at, (spot,), (one,), has_aux=True))
        values, deltas, extras = with_delta(moved.spot + offsets)
        return (values, deltas), jax.tree.map(lambda x: x[0], (values, extras))

    start, directions = jnp.zeros(count, one.dtype), jnp.eye(count, dtype=one.dtype)
    _, (firsts, seconds), (values, extras) = jax.vmap(
        lambda direction: jax.jvp(value_and_delta, (start,), (direction,), has_aux=True),
        out_axes=(None, 0, None),
    )(directions)

    def stack(by_difference: bool, value: Array, first: Array, second: Array) -> Array:
        second = (first[:2, 1] - first[:2, 2]) / (2 * bump) if by_difference else second[:2, 0]
        return jnp.concatenate([value[None], first[: _TIME + 1, 0], second, first[_TIME + 1 :, 0]])

    holdings = zip(differenced, values, firsts, seconds, strict=True)
    return [jax.tree.map(functools.partial(stack, how), *own) for how, *own in holdings], extras


def _spot_bump(book: Book, differenced: list[bool]) -> Array:
    """A twentieth of a deviation, and at most half the way to a barrier."""

    def share(product: Product, market: Market) -> Array:
        deviation = jnp.sqrt(market.mean_integrals[-1])
        return jnp.minimum(deviation / 20, product._spot_room(market.spot) / 2)

    pairs = itertools.compress(zip(book.holdings, book.markets, strict=True), differenced)
    least = jnp.array(
        [0.05, *(each(holding, share, market).min() for holding, market in pairs)]
    ).min()
    return lax.stop_gradient(book.markets[0].spot.ravel()[0] * jnp.maximum(least, 1e-4))


def _shifted(
    model: Heston, holdings: tuple[Holding, ...], shifts: Array
) -> tuple[Heston, tuple[Holding, ...]]:
    def aged(times: Any) -> Array:
        return jnp.where(times > 0, times - shifts[_TIME], times)

    def older(holding: Holding) -> Holding:
        return changed(holding, lambda product: product._with_dates(aged(product._dates)))

    def moved(parameter: Any, shift: Array | float) -> Any:
        if isinstance(parameter, Piecewise):
            parameter = replace(parameter, ends=aged(parameter.ends))
        return shifted(parameter, shift)

    pairs = zip(parameter_names(model), [*shifts[:_TIME], *shifts[_TIME + 1 :]], strict=True)
    fields = {name: moved(getattr(model, name), shift) for name, shift in pairs}
    return replace(model, **fields), tuple(map(older, holdings))
