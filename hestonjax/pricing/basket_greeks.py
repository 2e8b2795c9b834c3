"""The Greeks of a product on a basket, along an axis of assets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.estimators.hedge import is_an_option
from hestonjax.estimators.market import Market
from hestonjax.models.basket import SHARED_PARAMETERS, CheckedBasket
from hestonjax.models.parameters import parameter_names, with_shifts
from hestonjax.pricing.ageing import Ageing, count_horizons
from hestonjax.pricing.book import Book, open_book
from hestonjax.pricing.bumps import USUAL_BUMP, asset_rooms, leading
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.greek_records import BasketGreeks, unless_noiseless
from hestonjax.pricing.run import Run
from hestonjax.pricing.stacks import Holding, each
from hestonjax.simulation.request import Request
from hestonjax.support.elementary import safe_ratio

_SECONDS = ("d2_spot", "d_spot_d_v0")


def run_for_basket(request: Request) -> Run:
    sensitivities = _Sensitivities(count_horizons(request))
    groups = _groups(request.model)
    shapes = ((), *groups.values(), (), *[groups["spot"]] * len(_SECONDS))
    orders = (0, *[1] * (len(groups) + 1), *[2] * len(_SECONDS))
    return Run(sensitivities, orders, _allow_for_kinks, shapes=shapes)


def named_for_basket(basket: Any, quantities: list[Estimate]) -> BasketGreeks:
    """The record of Greeks from the results of its run, in which the assets are the last axis."""
    names = ("price", *(f"d_{name}" for name in _groups(basket)), "time_decay", *_SECONDS)
    found: dict[str, Any] = dict(zip(names, quantities, strict=True))
    found["d_sigma"] = unless_noiseless(basket, found["d_sigma"])
    rank = found["price"].value.ndim
    found = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0) if x.ndim > rank else x, found)
    places = np.zeros((len(basket.assets),) * 2, np.int32)
    places[np.triu_indices(len(places), 1)] = 1 + np.arange(len(found["d_correlation"].value))
    found["d_correlation"] = jax.tree.map(
        lambda x: jnp.pad(x, [(1, 0)] + [(0, 0)] * rank)[places + places.T], found["d_correlation"]
    )
    return BasketGreeks(**found)


def _groups(basket: Any) -> dict[str, tuple[int, ...]]:
    """The shape of what moves, by name. The correlations are those above the diagonal."""
    count, every = len(basket.assets), [x for own in basket.assets for x in parameter_names(own)]
    by_asset = {name: (count,) for name in (*every, "weights") if name not in SHARED_PARAMETERS}
    shared = {name: () for name in SHARED_PARAMETERS if name in every}
    return by_asset | shared | {"correlation": (math.comb(count, 2),)}


def _moved(basket: CheckedBasket, shifts: dict[str, Array]) -> CheckedBasket:
    own = {
        (name, at): x if at is None else x[at]
        for name, x in shifts.items()
        if name not in ("weights", "correlation")
        for at in (range(len(x)) if x.ndim else [None])
    }
    above = (
        jnp.zeros_like(basket.correlation)
        .at[np.triu_indices(len(basket.assets), 1)]
        .set(shifts["correlation"])
    )
    return replace(
        with_shifts(basket, own),
        weights=basket.weights + shifts["weights"],
        correlation=basket.correlation + above + above.T,
    )


@dataclass(frozen=True)
class _Sensitivities:
    """The value, its derivatives by group, the time decay, and each asset's gamma and vanna.

    The level has kinks, so the last two are differences of first derivatives in the spot.
    """

    n_horizons: int

    def __call__(self, function: Callable[[Book], Any], book: Book, request: Request) -> Any:
        basket: Any = request.model
        groups, bumps, count = _groups(basket), USUAL_BUMP * asset_rooms(book), len(basket.assets)
        ageing, ends = (
            Ageing.of(basket, request.items, self.n_horizons),
            np.cumsum(list(map(math.prod, groups.values()))),
        )
        size = ends[-1] + len(ageing.horizons)

        def at(bump: Array, point: Array) -> tuple[Any, Any]:
            *parts, times = jnp.split(point, ends)
            shifts = {name: x.reshape(groups[name]) for name, x in zip(groups, parts, strict=True)}
            moved = _moved(basket, shifts | {"spot": shifts["spot"] + bump})
            values, extras = function(
                open_book(*ageing.after(times, moved, request.items), request)
            )
            return values, (values, extras)

        def slope(bump: Array, direction: Array) -> tuple[Any, Any]:
            start = jnp.zeros(size, bumps.dtype)
            return jax.jvp(lambda point: at(bump, point), (start,), (direction,), has_aux=True)[1:]

        # Each direction, and then each spot bumped up and down, along it and its v0. One batch of
        # them all shares the variance paths, and each pair of directions shares its payoffs.
        unit, each_spot = np.eye(size + size % 2, size, dtype=bumps.dtype), jnp.diag(bumps)
        own = np.stack([unit[:count], unit[count : 2 * count]], axis=1)
        pairs = np.vstack([unit.reshape(-1, 2, size), own, own])
        spots = jnp.vstack([jnp.zeros((len(unit) // 2, count), bumps.dtype), each_spot, -each_spot])
        slopes, rest = jax.vmap(jax.vmap(slope, (None, 0)))(spots, jnp.asarray(pairs))
        values, extras = jax.tree.map(lambda x: x[0, 0], rest)

        def stack(holding: Any, value: Array, slopes: Array) -> Array:
            plain, up, down = jnp.split(slopes, [len(unit) // 2, len(unit) // 2 + count])
            firsts, times = jnp.split(jnp.concatenate(plain)[:size], [ends[-1]])
            up, down = (jnp.concatenate(x.swapaxes(0, 1)) for x in (up, down))
            seconds = (up - down) / leading(2 * jnp.tile(bumps, 2), up)
            return jnp.concatenate(
                [value[None], firsts, ageing.decay(holding, times)[None], seconds]
            )

        holdings = zip(request.items, values, slopes, strict=True)
        return [jax.tree.map(lambda *x, h=h: stack(h, *x), *own) for h, *own in holdings], extras


def _allow_for_kinks(estimates: list[Estimate], book: Book) -> list[Estimate]:
    """A gamma comes from the few paths that end near a strike. A run may have none, so its error
    allows for one."""
    bumps, count = USUAL_BUMP * asset_rooms(book), len(book.model.assets)

    def of_one_path(estimator: Any, market: Any) -> tuple[Array, ...]:
        """For each asset: about how much one path's delta can change, and over what move of the
        spot. An option's changes at once, which a difference spreads over its bump."""
        delta, width = market.basket.weights * is_an_option(estimator.contract), bumps
        if estimator.smooths_a_jump and not is_an_option(estimator.contract):
            width = market.assets.spot * jax.vmap(Market.smoothing_deviation)(market.assets)
            delta, width = safe_ratio(jnp.ones_like(width), width), jnp.maximum(width, bumps)
        return delta / market.tails.n_paths, width, jax.vmap(Market.move_with_v0)(market.assets)

    def widened(found: Estimate, holding: Holding, market: Any) -> Estimate:
        of_deltas, of_seconds = found.stderr[1 : 1 + count], found.stderr[-2 * count :]
        delta, width, in_v0 = (leading(x.T, of_deltas) for x in each(holding, of_one_path, market))
        gamma = jnp.minimum(of_deltas, delta) / width
        wider = jnp.hypot(of_seconds, jnp.concatenate([gamma, gamma * in_v0]))
        return Estimate(found.value, found.stderr.at[-2 * count :].set(wider))

    return list(map(widened, estimates, book.holdings, book.markets))
