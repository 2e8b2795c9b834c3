"""Runs several estimators along one set of paths, and gives each path's discounted payoffs."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.leg import Leg, Move
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.models.heston import Model
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.pricing.probes import with_forced_jumps, with_probes
from hestonjax.pricing.stacks import Holding, each
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.walk import scan_steps, walk


class Book(NamedTuple):
    """Estimators with everything about them that does not depend on the paths."""

    holdings: tuple[Holding, ...]
    markets: tuple[Market, ...]
    timeline: Timeline
    model: Model


def open_book(model: Model, holdings: tuple[Holding, ...], n_paths: Array) -> Book:
    def market(estimator: Estimator) -> Market:
        return Market.of(model, estimator.dates, estimator.sees_breakpoints, n_paths)

    timeline = build_timeline(model, [holding.dates for holding in holdings])
    return Book(holdings, tuple(each(holding, market) for holding in holdings), timeline, model)


def discounted_known(book: Book) -> tuple[list[list[Array]], list[Known]]:
    """Each holding's amounts, and then the rest."""

    def parts(estimator: Estimator, market: Market) -> tuple[list[Array], Known]:
        known = estimator.known(market)
        if (jumps := market.tails.jumps) is not None:
            known = known._replace(jumps=jumps.number[-1] * market.tails.n_paths)
        return [market.discount * amount for amount in known.amounts], known

    both = [each(h, parts, market) for h, market in zip(book.holdings, book.markets, strict=True)]
    return [amounts for amounts, _ in both], [known for _, known in both]


def discounted_samples(book: Book, scheme: Scheme, stream: Stream) -> list[tuple[Array, ...]]:
    model, timeline, dynamics = book.model, book.timeline, dynamics_of(book.model)
    stream = stream if timeline.jumps is None else with_probes(stream)
    zeros, first = jnp.zeros(stream.paths.shape, timeline.rate.dtype), book.holdings[0]
    empty = Leg.empty(zeros, timeline.jumps is not None)

    def along(observe: Any, start: Any, transitions: Any = None) -> tuple[Any, Any]:
        return walk(scheme, stream, timeline, model.v0, observe, start, transitions)

    if isinstance(first, Estimator) and len(timeline.steps.dt) == len(book.markets[0].positions):
        # The one estimator sees every step, so nothing need be kept.
        fold = _Fold(first, book.markets[0])

        def observe(carry: tuple, move: Move, index: Array) -> tuple[tuple, Any]:
            leg = dynamics.next_leg(model, move, lambda: fold.spot(carry))
            return fold.observe(carry, leg, index)

        return [fold.samples(*along(observe, fold.start(zeros)))]

    def add(total: Leg, move: Move, _: Array) -> tuple[Leg, Any]:
        if dynamics.reads_spot:
            return total, move.transition
        return (total.then(dynamics.next_leg(model, move), move.step.dt > 0),) * 2

    _, shared = along(add, empty)

    def from_totals(fold: _Fold, positions: Array) -> tuple[Any, Any]:
        """Each estimator reads its own dates alone, so the work is linear in the book."""
        legs = jax.tree.map(lambda field: field[positions], shared).between()
        inputs = (legs, jnp.arange(len(positions), dtype=jnp.int32))
        return scan_steps(lambda carry, at: fold.observe(carry, *at), fold.start(zeros), inputs)

    def on_its_own_spot(fold: _Fold, positions: Array) -> tuple[Any, Any]:
        """An estimator may steer the spot, so only the variance is shared."""

        def advance(both: tuple[Leg, tuple], move: Move, position: Array) -> tuple[Any, Any]:
            since, carry = both
            leg = dynamics.next_leg(
                model, move, lambda: fold.spot(carry) * jnp.exp(since.log_return)
            )
            since = since.settled(move.step.dt > 0).then(leg, move.step.dt > 0)
            index = jnp.minimum((positions < position).sum(dtype=jnp.int32), len(positions) - 1)
            later, record = fold.observe(carry, since, index)
            if_a_date = partial(lax.select, positions[index] == position)
            return jax.tree.map(if_a_date, (empty, later), (since, carry)), record

        (_, carry), records = along(advance, (empty, fold.start(zeros)), shared)
        return carry, jax.tree.map(lambda field: field[positions], records)

    def samples(estimator: Estimator, market: Market, positions: Array) -> tuple[Array, ...]:
        if estimator.sees_breakpoints:
            changes = jnp.minimum(timeline.changes, positions[-1])
            positions = jnp.sort(jnp.concatenate([positions, changes]))
        fold = _Fold(estimator, market)
        run = on_its_own_spot if dynamics.reads_spot else from_totals
        return fold.samples(*run(fold, positions))

    holdings = zip(book.holdings, book.markets, timeline.positions, strict=True)
    return [each(holding, samples, market, positions) for holding, market, positions in holdings]


class _Fold(NamedTuple):
    """An estimator, with the log of the jumps' likelihood ratio carried beside its state."""

    estimator: Estimator
    market: Market

    def start(self, zeros: Array) -> tuple[Any, Array | None]:
        has_jumps = self.market.timeline.jumps is not None
        return self.estimator.start(self.market, zeros), zeros if has_jumps else None

    def spot(self, carry: tuple) -> Array:
        return self.estimator.spot(self.market, carry[0])

    def observe(self, carry: tuple, leg: Leg, index: Array) -> tuple[tuple, Any]:
        if self.market.tails.jumps is not None:
            leg = with_forced_jumps(leg, index, self.market.tails.jumps)
        state = self.estimator.observe(self.market, carry[0], leg, index)
        log_weight = jax.tree.map(jnp.add, carry[1], leg.log_weight)
        return (state, log_weight), self.estimator.record(state)

    def samples(self, carry: tuple, records: Any) -> tuple[Array, ...]:
        """Any likelihood ratio multiplies them, and that ratio less 1 comes last."""
        found = self.estimator.samples(self.market, carry[0], records)
        samples = [self.market.discount * x for x in found]
        if not (logs := jax.tree.leaves((carry[1], self.estimator.log_weight(carry[0])))):
            return tuple(samples)
        weight = jnp.expand_dims(jnp.exp(sum(logs[1:], logs[0])), range(samples[0].ndim - 1))
        return *(weight * x for x in samples), weight - 1
