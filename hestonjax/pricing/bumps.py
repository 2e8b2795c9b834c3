"""Bumps of today's spot. Each product has its own, so a short option is as right as a long one."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.pricing.book import Book
from hestonjax.pricing.stacks import each, settings_of
from hestonjax.support.records import Static

USUAL_BUMP = 0.02
"""The size of a bump, as a share of a parameter's room."""
# The usual bump is then a twentieth of a deviation.
DEVIATIONS_OF_ROOM = 2.5


def spot_rooms(book: Book) -> list[Array]:
    """For each holding, the *room*: the move of the spot that a bump is a share of."""

    def room(estimator: Estimator, market: Market) -> Array:
        scale = jnp.maximum(estimator.spot_scale(market), market.deviations()[-1] / 100)
        return market.spot * jnp.clip(DEVIATIONS_OF_ROOM * scale, 1e-3, estimator.widest_room)

    markets = lax.stop_gradient(book.markets)
    return [each(h, room, market) for h, market in zip(book.holdings, markets, strict=True)]


def asset_rooms(book: Book) -> Array:
    """The room of each spot of a basket. Assets that move alike make the level's kinks sharp."""
    pairs, basket = zip(book.holdings, book.markets, strict=True), book.model
    scales = jnp.vstack([each(h, lambda x, market: x.asset_scales(market), m) for h, m in pairs])
    scale = jnp.where(scales > 0, scales, 1).min(axis=0)
    scale *= jnp.sqrt(jnp.maximum(basket.spectrum.values[0], 1e-3))
    widest = min(settings_of(h).widest_room for h in book.holdings)
    rooms = basket.stacked("spot") * jnp.clip(DEVIATIONS_OF_ROOM * scale, 1e-3, widest)
    return lax.stop_gradient(rooms)


def with_spots_moved(book: Book, moves: Sequence[Array | None]) -> Book:
    """A holding whose move is None stays as it is."""

    def moved(market: Market, move: Array | None) -> Market:
        if move is None:
            return market
        forwards = market.forwards * (1 + move / market.spot)[..., None]
        return market._replace(spot=market.spot + move, forwards=forwards)

    return book._replace(markets=tuple(map(moved, book.markets, moves)), is_bumped=Static(True))


def straddles_a_kink(book: Book, number: int, bump: Array, like: Array) -> Array:
    """True where a difference of that holding spans a kink. It has the rank of ``like``."""

    def straddles(estimator: Estimator, market: Market, bump: Array) -> Array:
        return estimator.kink_distance(market) * market.spot < bump

    return leading(each(book.holdings[number], straddles, book.markets[number], bump), like)


def leading(array: Array, like: Array) -> Array:
    """The array with the rank of ``like``, whose first axes it has."""
    return jnp.expand_dims(array, range(array.ndim, like.ndim))
