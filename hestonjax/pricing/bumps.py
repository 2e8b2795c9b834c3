"""Bumps of today's spot. Each product has its own, so a short option is as right as a long one."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.pricing.book import Book
from hestonjax.pricing.stacks import each

USUAL_BUMP = 0.02
"""As a share of a parameter's room."""
# The usual bump is then a twentieth of a deviation.
DEVIATIONS_OF_ROOM = 2.5


def spot_rooms(book: Book) -> list[Array]:
    """For each holding, in the spot's units. That of a stack has its axis."""

    def room(estimator: Estimator, market: Market) -> Array:
        scale = jnp.maximum(estimator.spot_scale(market), market.deviations()[-1] / 100)
        return market.spot * jnp.clip(DEVIATIONS_OF_ROOM * scale, 1e-3, estimator.widest_room)

    markets = lax.stop_gradient(book.markets)
    return [each(h, room, market) for h, market in zip(book.holdings, markets, strict=True)]


def with_spots_moved(book: Book, moves: Sequence[Array | None]) -> Book:
    """A holding whose move is None stays as it is."""

    def moved(market: Market, move: Array | None) -> Market:
        if move is None:
            return market
        forwards = market.forwards * (1 + move / market.spot)[..., None]
        return market._replace(spot=market.spot + move, forwards=forwards)

    return book._replace(markets=tuple(map(moved, book.markets, moves)), spot=None)


def straddles_a_kink(book: Book, number: int, bump: Array, like: Array) -> Array:
    """For a difference of that holding, at the rank of its price, which is ``like``."""

    def straddles(estimator: Estimator, market: Market, bump: Array) -> Array:
        return estimator.kink_distance(market) * market.spot < bump

    return leading(each(book.holdings[number], straddles, book.markets[number], bump), like)


def leading(array: Array, like: Array) -> Array:
    """With the rank of ``like``, whose first axes it has."""
    return jnp.expand_dims(array, range(array.ndim, like.ndim))
