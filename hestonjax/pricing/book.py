"""Runs several products along one set of paths, and gives each path's discounted payoffs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.models.heston import Heston
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.pricing.probes import with_forced_jumps, with_probes
from hestonjax.pricing.stacks import Holding, each
from hestonjax.products.product import Known, Market, Product
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.walk import Leg, scan_steps, walk


class Book(NamedTuple):
    """Products with everything about them that does not depend on the paths."""

    holdings: tuple[Holding, ...]
    markets: tuple[Market, ...]
    timeline: Timeline
    v0: Array


def open_book(model: Heston, holdings: tuple[Holding, ...], n_paths: Array) -> Book:
    markets = (each(h, lambda product: Market.of(model, product, n_paths)) for h in holdings)
    timeline = build_timeline(model, [holding._dates for holding in holdings])
    return Book(holdings, tuple(markets), timeline, jnp.asarray(model.v0))


def discounted_known(book: Book) -> tuple[list[list[Array]], list[Known]]:
    """Each holding's amounts, and then the rest."""

    def parts(product: Product, market: Market) -> tuple[list[Array], Known]:
        known = product._known(market)
        if (jumps := market.tails.jumps) is not None:
            known = known._replace(jumps=jumps.number[-1] * market.tails.n_paths)
        return [market.discount * amount for amount in known.amounts], known

    both = [each(h, parts, market) for h, market in zip(book.holdings, book.markets, strict=True)]
    return [amounts for amounts, _ in both], [known for _, known in both]


def discounted_samples(book: Book, scheme: Scheme, stream: Stream) -> list[tuple[Array, ...]]:
    stream = stream if book.timeline.jumps is None else with_probes(stream)
    timeline, zeros = book.timeline, jnp.zeros(stream.paths.shape, book.v0.dtype)
    along = functools.partial(walk, scheme, stream, timeline, book.v0)
    first = book.holdings[0]
    if isinstance(first, Product) and len(timeline.steps.dt) == len(book.markets[0].positions):
        # The one product sees every step, so nothing need be kept.
        return [_samples(first, book.markets[0], zeros, along)]

    def add(total: Leg, leg: Leg, position: Array) -> tuple[Leg, Leg]:
        return (total.then(leg, timeline.steps.dt[position] > 0),) * 2

    # From running totals each product reads its own dates alone, so the work is linear in the book.
    _, totals = along(add, Leg.at_start(zeros, timeline))

    def samples(product: Product, market: Market, positions: Array) -> tuple[Array, ...]:
        if product._sees_breakpoints:
            changes = jnp.minimum(timeline.changes, positions[-1])
            positions = jnp.sort(jnp.concatenate([positions, changes]))
        legs = jax.tree.map(lambda field: field[positions], totals).between()
        inputs = (legs, jnp.arange(len(positions), dtype=jnp.int32))

        def along_own(observe: Any, start: Any) -> tuple[Any, Any]:
            return scan_steps(lambda state, at: observe(state, *at), start, inputs)

        return _samples(product, market, zeros, along_own)

    holdings = zip(book.holdings, book.markets, timeline.positions, strict=True)
    return [each(holding, samples, market, positions) for holding, market, positions in holdings]


def _samples(product: Product, market: Market, zeros: Array, along: Any) -> tuple[Array, ...]:
    """``along(observe, start)`` scans the legs between the product's dates.

    With jumps the samples are weighted by 1, and that weight less 1 comes last. Its derivatives
    are the likelihood ratios of the numbers of jumps.
    """

    def observe(carry: tuple, leg: Leg, index: Array) -> tuple[tuple, Any]:
        if market.tails.jumps is not None:
            leg = with_forced_jumps(leg, index, market.tails.jumps)
        state, log_weight = product._observe(market, carry[0], leg, index), carry[1]
        return (state, jax.tree.map(jnp.add, log_weight, leg.log_weight)), product._record(state)

    start = product._start(market, zeros), None if market.timeline.jumps is None else zeros
    (state, log_weight), records = along(observe, start)
    samples = [market.discount * x for x in product._samples(market, state, records)]
    if log_weight is None:
        return tuple(samples)
    weight = jnp.expand_dims(jnp.exp(log_weight), range(samples[0].ndim - 1))
    return *(weight * x for x in samples), weight - 1
