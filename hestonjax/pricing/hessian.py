"""``hessian``: second derivatives in the model, by differences of first ones on common paths."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.models.basket import SHARED_PARAMETERS, Basket
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import (
    assets_of,
    parameter_names,
    parameter_of,
    room_of,
    values_of,
    with_shifts,
)
from hestonjax.models.rough import hurst_of
from hestonjax.pricing.book import Book, open_book
from hestonjax.pricing.bumps import (
    DEVIATIONS_OF_ROOM,
    USUAL_BUMP,
    asset_rooms,
    leading,
    spot_rooms,
    straddles_a_kink,
    with_spots_moved,
)
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.requests import admit_products, answer
from hestonjax.pricing.run import Run
from hestonjax.pricing.stacks import each
from hestonjax.products.product import Product
from hestonjax.schemes.smooth_inversion import SmoothInversion
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.request import Request
from hestonjax.support.annotations import Sampling
from hestonjax.support.checks import is_known, peek
from hestonjax.support.placement import follows_arguments

_SMOOTH = SmoothInversion()
_VARIANCE = ("v0", "kappa", "theta", "sigma", "rho")
# The rule of exercise covers every spot and variance, so it need not move with these.
_STATE = ("spot", "v0")
# Bumps go twice as far too, and must stay inside the domain.
_LARGEST_BUMP = 0.45
_MOST_SHARED = 8
_MAY_BE_0 = {"v0", "sigma", "jump_std", "short_rate_volatility", "quanto_volatility"}


class Hessian(NamedTuple):
    """What ``hessian`` gives. Each field is an ``Estimate``.

    Attributes:
        price: The present value.
        gradient: With a first axis over the parameters, in the order that they were given.
        matrix: With two such axes.

    Examples:
        >>> call = hj.European(strike=100.0, maturity=1.0)
        >>> price, gradient, matrix = hj.hessian(key, model, call, 10_000, parameters="v0")
    """

    price: Estimate
    gradient: Estimate
    matrix: Estimate


@overload
def hessian(
    key: Array, model: Heston | Basket, product: Product, *options: Any, **named: Any
) -> Hessian: ...


@overload
def hessian(
    key: Array, model: Heston | Basket, product: Sequence[Product], *options: Any, **named: Any
) -> list[Hessian]: ...


@follows_arguments
def hessian(
    key: Array,
    model: Heston | Basket,
    product: Product | Sequence[Product],
    n_paths: float,
    scheme: Scheme = _SMOOTH,
    sampling: Sampling | None = None,
    devices: Devices = None,
    *,
    parameters: Sequence[str] = _VARIANCE,
    bump: float = USUAL_BUMP,
) -> Hessian | list[Hessian]:
    """The price, and its first and second derivatives in some parameters of the model.

    The matrix is a central difference of gradients on common paths. A second difference, of twice
    the width, measures its bias, and that counts in ``stderr``.

    Args:
        key: A JAX key, such as ``jax.random.key(0)``. The same key gives the same result.
        model: A ``Heston``, ``Bates`` or ``Basket``. All the pieces of a ``Piecewise`` move
            together.
        product: One product, or a list of them.
        n_paths: Up to 2^32.
        scheme: By default ``SmoothInversion()``, whose paths do not jump as a parameter moves.
        sampling: How the random numbers are drawn, as in ``price``. None chooses the quietest way.
        devices: A list of JAX devices, or a count of them, to share the paths among. It changes
            nothing beyond rounding. On one CPU you need none.
        parameters: Names of the model's fields. By default they are v0, kappa, theta, sigma and
            rho. With early exercise they can only be spot and v0. For a ``Basket`` each name that
            the assets do not share stands for each in turn, so ``"spot"`` gives the cross gammas.
        bump: Each parameter moves by this share of its distance from the edge of its domain. For
            the spot and the rates, it is a share of what moves the forward by 2.5 standard
            deviations. The noise grows like 1 / sqrt(bump), and one above 0.45 counts as 0.45.

    Returns:
        A ``Hessian``, or a list of them for a list of products.

    Raises:
        ValueError: Where ``greeks`` does, or if a parameter is unknown or has no room to move.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> call = hj.European(strike=100.0, maturity=1.0)
        >>> found = hj.hessian(jax.random.key(0), model, call, 10_000, parameters="v0")
        >>> bool(found.matrix.value[0, 0] < 0)
        True
    """
    admitted = admit_products(
        key, model, product, n_paths, scheme, devices, sampling, differentiates=True
    )
    names = (parameters,) if isinstance(parameters, str) else tuple(parameters)
    assets = assets_of(admitted.request.model)
    known = [x for x in parameter_names(assets[0]) if all(x in parameter_names(y) for y in assets)]
    if not names or len(set(names)) < len(names) or not set(names) <= set(known):
        raise ValueError(
            f"parameters must be distinct names among {', '.join(known)}, got {parameters!r}"
        )
    if not (isinstance(bump, int | float) and 0 < bump < 1):
        raise ValueError(f"bump must be a Python number between 0 and 1, got {bump!r}")
    is_ruled = any(item.smoothness is Smoothness.FITTED_RULE for item in admitted.request.items)
    if is_ruled and not set(names) <= set(_STATE):
        raise ValueError(
            "hessian would hold the rule of a Bermudan, American or Cancellable fixed, which is "
            "right only in spot and v0: for the others difference jax.grad of price, which fits "
            "the rule again"
        )
    for name, asset in itertools.product(set(names) & _MAY_BE_0, assets):
        if is_known(at := peek(values_of(parameter_of(asset, name)))) and (at == 0).any():
            raise ValueError(f"at {name} = 0 hessian has no room to bump it: leave it out")
    if (hurst := hurst_of(admitted.request.model)) is not None:
        if "short_rate_correlation" in names:
            raise ValueError("with a hurst, short_rate_correlation must stay at 0: leave it out")
        if "hurst" in names and is_known(peek(hurst)) and peek(hurst) == 0.5:
            raise ValueError("at hurst = 0.5 hessian has no room to bump it: leave it out")
    axes = tuple(
        (x, at) for x in names for at in ([None] if x in SHARED_PARAMETERS else range(len(assets)))
    )
    count, differences = len(axes), _Differences(axes, min(bump, _LARGEST_BUMP))
    orders = (0, *[1] * count, *[2] * count**2)
    run = Run(differences, orders, _Bias(differences), maps_its_function=True)

    def gathered(fields: list[Estimate]) -> Hessian:
        first, second = (
            jax.tree.map(lambda *entries: jnp.stack(entries), *part)
            for part in (fields[1 : 1 + count], fields[1 + count :])
        )
        square = jax.tree.map(lambda x: x.reshape(count, count, *x.shape[1:]), second)
        return Hessian(fields[0], first, square)

    results = list(map(gathered, answer(run, admitted)))
    return results[0] if isinstance(product, Product) else results


@dataclass(frozen=True)
class _Differences:
    """The price, the gradient, the matrix, and then the matrix's bias.

    Each of the ``axes`` is a parameter's name and the number of its asset, or None for them all.
    """

    axes: tuple[tuple[str, int | None], ...]
    bump: float

    def __call__(self, function: Callable[[Book], Any], book: Book, request: Request) -> Any:
        model, count, is_spot = request.model, len(self.axes), self.is_own_spot(book)
        steps, spot_steps = self.steps(book), self.spot_steps(book)
        substeps = book.timeline.substeps

        def at(shifts: Array, signs: Array) -> tuple[Any, Any]:
            moves = shifts if is_spot.all() else shifts + jnp.where(is_spot, 0, signs * steps)
            moved = with_shifts(model, dict(zip(self.axes, moves, strict=True)))
            book = open_book(moved, request.items, request)
            # A bump must not change a basket's number of substeps, and with it all the paths.
            book = book._replace(timeline=book.timeline._replace(substeps=substeps))
            if is_spot.any():
                spot_sign = jnp.where(is_spot, signs, 0).sum()
                book = with_spots_moved(book, [spot_sign * x for x in spot_steps])
            values, extras = function(book)
            return values, (values, extras)

        signs = np.vstack([np.zeros(count), *(x * np.eye(count) for x in (1, -1, 2, -2))])
        gradient = functools.partial(jax.jacfwd(at, has_aux=True), jnp.zeros_like(steps))
        # Bumps of the spots share their variance paths, unless there are too many to hold.
        is_shared = count <= _MOST_SHARED and all(name == "spot" for name, _ in self.axes)
        mapped = jax.vmap(gradient) if is_shared else functools.partial(lax.map, gradient)
        slopes, rest = mapped(signs.astype(steps.dtype))
        values, extras = jax.tree.map(lambda x: x[0], rest)

        def stack(spot_step: Array, value: Array, slope: Array) -> Array:
            slope = jnp.moveaxis(slope, -1, 1)
            widths = leading(_widths(is_spot, steps, spot_step), slope[0])[:, None]
            up, down, far_up, far_down = slope[1:].reshape(4, count, *slope.shape[1:])
            matrix = (up - down) / widths
            # The bias goes as the square of the width (Richardson 1911).
            bias = ((far_up - far_down) / (2 * widths) - matrix) / 3
            both = [(x + x.swapaxes(0, 1)).reshape(-1, *value.shape) / 2 for x in (matrix, bias)]
            return jnp.concatenate([value[None], slope[0], *both])

        holdings = zip(spot_steps, values, slopes, strict=True)
        return [jax.tree.map(functools.partial(stack, x), *own) for x, *own in holdings], extras

    def is_own_spot(self, book: Book) -> np.ndarray:
        """For each axis, whether it is the spot of one asset, for which each product has a bump."""
        return np.array([x == "spot" and not isinstance(book.model, Basket) for x, _ in self.axes])

    def steps(self, book: Book) -> Array:
        return self.bump * lax.stop_gradient(jnp.stack([_room(book, *x) for x in self.axes]))

    def spot_steps(self, book: Book) -> list[Array]:
        if isinstance(book.model, Basket):
            return [jnp.zeros(())] * len(book.holdings)
        most = _LARGEST_BUMP * lax.stop_gradient(book.model.spot)
        return [jnp.minimum(self.bump * room, most) for room in spot_rooms(book)]


@dataclass(frozen=True)
class _Bias:
    """Moves the matrix's bias into its standard error, with the rounding of its differences."""

    differences: _Differences

    def __call__(self, estimates: list[Estimate], book: Book) -> list[Estimate]:
        is_spot = self.differences.is_own_spot(book)
        in_spot, size = np.logical_or.outer(is_spot, is_spot).ravel(), len(is_spot) ** 2
        steps = self.differences.steps(book)

        def merged(number: int, step: Array) -> Estimate:
            value, stderr = (x[:-size] for x in estimates[number])
            bias = estimates[number].value[-size:]
            if is_spot.any():
                # A difference across a kink mixes both sides, and may be wrong by its own size.
                kinked = straddles_a_kink(book, number, step, value[0])[None]
                bias = jnp.where(kinked & leading(in_spot, value), value[-size:], bias)
            gradient = jnp.abs(value[1:-size])
            widths = leading(_widths(is_spot, steps, step), gradient)
            rounding = jnp.finfo(value.dtype).eps * gradient[None] / widths[:, None]
            error = jnp.hypot(bias, (rounding + rounding.swapaxes(0, 1)).reshape(bias.shape) / 2)
            return Estimate(value, stderr.at[-size:].set(jnp.hypot(stderr[-size:], error)))

        return [merged(*pair) for pair in enumerate(self.differences.spot_steps(book))]


def _widths(is_spot: np.ndarray, steps: Array, spot_step: Array) -> Array:
    own = [spot_step if spot else step for spot, step in zip(is_spot, steps, strict=True)]
    return 2 * jnp.stack(jnp.broadcast_arrays(*own))


def _room(book: Book, name: str, number: int | None) -> Array:
    """The distance of which a parameter's bump is a share."""
    if name == "spot" and isinstance(book.model, Basket):
        return jnp.minimum(asset_rooms(book)[number], assets_of(book.model)[number or 0].spot)
    if name not in ("rate", "dividend", "quanto_rate"):
        return room_of(assets_of(book.model)[number or 0], name)

    def room(market: Market) -> Array:
        move = jnp.clip(DEVIATIONS_OF_ROOM * market.deviations()[-1], 1e-3, 1)
        return move / jnp.maximum(market.timeline.steps.dt.sum(), 1e-6)

    pairs = zip(book.holdings, book.markets, strict=True)
    rooms = (each(h, lambda _, market: jax.vmap(room)(market.assets), x) for h, x in pairs)
    return jnp.array([x.min() for x in rooms]).min()
