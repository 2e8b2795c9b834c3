"""Runs several products along one set of paths, and gives each path's discounted payoffs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.heston import Heston
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.products.product import Known, Market, Product
from hestonjax.products.tails import Tails
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.walk import Leg, walk


class Book(NamedTuple):
    """Products with everything about them that does not depend on the paths."""

    products: tuple[Product, ...]
    markets: tuple[Market, ...]

    @property
    def timeline(self) -> Timeline:
        return self.markets[0].timeline


def open_book(model: Heston, products: tuple[Product, ...], n_paths: int) -> Book:
    timeline = build_timeline(model, [product._dates for product in products])
    spot, v0 = jnp.asarray(model.spot), jnp.asarray(model.v0)
    forwards, mean_integrals = spot * jnp.exp(timeline.log_growth), timeline.mean_integral(v0)
    tails = Tails.of(timeline, v0, float(n_paths))
    markets = tuple(
        Market(spot, v0, timeline, at, forwards[at], mean_integrals[at], tails.at(at))
        for at in timeline.positions
    )
    return Book(products, markets)


def discounted_known(book: Book) -> tuple[list[list[Array]], list[Known]]:
    """Each product's amounts, and the rest, which needs no derivative: any multiple is unbiased."""
    known = [product._known(market) for product, market in zip(*book, strict=True)]
    pairs = zip(known, book.markets, strict=True)
    return [[m.discount * x for x in k.amounts] for k, m in pairs], lax.stop_gradient(known)


def discounted_samples(
    book: Book, scheme: Scheme, prepared: Any, stream: Stream
) -> list[tuple[Array, ...]]:
    timeline, v0 = book.timeline, book.markets[0].v0
    zeros = jnp.zeros(stream.paths.shape, v0.dtype)
    holdings = list(zip(book.products, book.markets, strict=True))
    every_step_is_a_date = len(timeline.steps.dt) == len(timeline.positions[0])
    empty = None if every_step_is_a_date else Leg(zeros, zeros, zeros, zeros, zeros, zeros + 0.5)

    def observe(states: list, leg: Leg, position: Array) -> tuple[list, list]:
        states = [
            _observe(product, market, state, pending, leg, position, empty)
            for (product, market), (state, pending) in zip(holdings, states, strict=True)
        ]
        return states, [
            p._record(state) for p, (state, _) in zip(book.products, states, strict=True)
        ]

    start = [(product._start(market, zeros), empty) for product, market in holdings]
    states, records = walk(scheme, prepared, stream, timeline, v0, observe, start)
    payoffs = []
    for (product, market), (state, _), record in zip(holdings, states, records, strict=True):
        if not every_step_is_a_date:
            record = jax.tree.map(lambda field, at=market.positions: field[at], record)
        payoffs.append(tuple(market.discount * x for x in product._samples(market, state, record)))
    return payoffs


def _observe(
    product: Product,
    market: Market,
    state: Any,
    pending: Leg | None,
    leg: Leg,
    position: Array,
    empty: Leg | None,
) -> tuple[Any, Leg | None]:
    """Gather steps into ``pending`` until one ends at a date of this product."""
    if pending is None:
        return product._observe(market, state, leg, position), None
    gathered = pending.then(leg, market.timeline.steps.dt[position] > 0)
    index = jnp.sum(market.positions[:-1] < position, dtype=jnp.int32)
    return lax.cond(
        market.positions[index] == position,
        lambda: (product._observe(market, state, gathered, index), empty),
        lambda: (state, gathered),
    )
