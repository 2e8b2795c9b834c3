"""Runs a book's estimators along one block of paths, and gives each path's discounted payoffs."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.leg import Leg
from hestonjax.dynamics.move import Move
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.estimator import Estimator
from hestonjax.pricing.book import Book
from hestonjax.pricing.folds import Carry, Fold, next_of, when
from hestonjax.pricing.probes import with_probes
from hestonjax.pricing.stacks import Holding, Stack, changed, each, is_lone, settings_of
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.walk import moves_of, paths_today, scan_steps, walk


class _Entry(NamedTuple):
    """One part of the holding with this ``number``, and the steps that end at its dates."""

    number: int
    holding: Holding
    market: Any
    positions: Array


def discounted_samples(book: Book, scheme: Scheme, stream: Stream) -> list[tuple[Array, ...]]:
    """A tuple of samples for each holding. That of a holding with several parts is their sum."""
    stream = stream if book.timeline.jumps is None else with_probes(stream)
    entries = [
        _Entry(number, changed(holding, partial(_part, part), market), market, positions)
        for number, (holding, market, positions) in enumerate(
            zip(book.holdings, book.markets, book.timeline.positions, strict=True)
        )
        for part in range(settings_of(holding).n_parts)
    ]
    today, found = paths_today(book.model, len(stream.paths)), [[] for _ in book.holdings]  # type: ignore[var-annotated]
    needed = Property.IGNORES_SPOT | Property.ONE_ASSET | Property.FIXED_CARRY
    adds_up = needed in today.dynamics.properties
    if today.memory is not None:  # No leg holds it.
        adds_up &= not any(settings_of(x).contract.reads_vix for x in book.holdings)
    fold = _from_totals if adds_up and not is_lone(book.holdings) else _in_step
    # Those that fix the normals see the same paths, but walk apart for their derivatives.
    for fixes in (False, True):
        if chosen := [x for x in entries if settings_of(x.holding).fixes_normals == fixes]:
            draw = moves_of(book.model, scheme, fixes)
            run = partial(walk, draw, stream, book.timeline, today.driver)
            for entry, samples in zip(chosen, fold(book, chosen, today, run), strict=True):
                found[entry.number].append(samples)
    is_weighted = today.with_empty_leg().leg.log_weight is not None
    return [_summed(parts, is_weighted) for parts in found]


def _part(number: int, estimator: Estimator, market: Any) -> Estimator:
    return estimator.opened(market).part(number)


def _summed(parts: list[tuple[Array, ...]], is_weighted: bool) -> tuple[Array, ...]:
    totals = [sum(others, first) for first, *others in zip(*parts, strict=True)]
    if is_weighted and len(parts) > 1:
        totals[-1] /= len(parts)  # The likelihood ratio less 1.
    return tuple(totals)


def _in_step(book: Book, entries: list[_Entry], today: PathState, run: Any) -> list[tuple]:
    """All the estimators go along together, each on a spot of its own, which it may steer.

    Those that look only once share one, as the options of a surface do.
    """
    timeline, is_alone = book.timeline, is_lone(book.holdings)
    first = Fold(settings_of(entries[0].holding), None)
    stops_at_all = is_alone and (first.stops_at_breakpoints or not len(timeline.changes))
    may_share = not (stops_at_all or book.is_bumped.value or first.pays_cash)
    may_share &= Property.FIXED_RATES in today.dynamics.properties
    shares = [may_share and _looks_once(settings_of(x.holding)) for x in entries]

    def start(is_shared: bool, estimator: Estimator, market: Any) -> Carry:
        return carried(is_shared, Fold(estimator, market).start(today))

    def carried(is_shared: bool, carry: Carry) -> Carry:
        if stops_at_all and not first.pays_cash:  # The leg is empty after every step.
            return carry._replace(path=replace(carry.path, leg=None))
        return carry._replace(path=None) if is_shared else carry

    def advance(state: tuple, move: Move, position: Array) -> tuple[tuple, tuple]:
        shared = state[0] and state[0].after(move)

        def step(
            is_shared: bool, estimator: Estimator, market: Any, positions: Array, carry: Carry
        ) -> tuple[Carry, Any]:
            fold = Fold(estimator, market)
            stop = position, True
            if not stops_at_all:
                stop = next_of(fold.stops(positions, timeline.changes), position)  # type: ignore[assignment]

            def look(carry: Carry) -> Carry:
                return carried(True, fold.at_a_stop(carry._replace(path=shared), stop[0]))

            if is_shared:
                carry = when(stop[1], look, carry)
            else:
                index = next_of(positions, position)[0]
                path = estimator.after_step(carry.path.after(move), move, index)
                carry = carried(False, fold.at_a_stop(carry._replace(path=path), *stop, move))
            return carry, fold.record(carry)

        stepped = [
            each(entry.holding, partial(step, is_shared), entry.market, entry.positions, carry)
            for entry, is_shared, carry in zip(entries, shares, state[1], strict=True)
        ]
        carries, records = zip(*stepped, strict=True)
        return (shared, list(carries)), records

    def samples(estimator: Estimator, market: Any, at: Array, carry: Carry, by_step: Any) -> tuple:
        if len(at) < len(timeline.steps.dt):
            by_step = jax.tree.map(lambda field: field[at], by_step)
        return Fold(estimator, market).samples(carry, by_step)

    def finish(entry: _Entry, carry: Carry, by_step: Any) -> tuple:
        if isinstance(entry.holding, Stack):  # Its axis comes first.
            by_step = jax.tree.map(lambda x: x.swapaxes(0, 1), by_step)
        return each(entry.holding, samples, entry.market, entry.positions, carry, by_step)

    pairs = zip(entries, shares, strict=True)
    starts = [each(x.holding, partial(start, is_shared), x.market) for x, is_shared in pairs]
    (_, carries), records = run(advance, (today.with_empty_leg() if any(shares) else None, starts))
    return list(map(finish, entries, carries, records))


def _looks_once(estimator: Estimator) -> bool:
    return estimator.dates.shape[-1] == 1 and not estimator.sees_breakpoints


def _from_totals(book: Book, entries: list[_Entry], today: PathState, run: Any) -> list[tuple]:
    """Where no step reads the spot, their legs are summed once from time 0.

    Each estimator then reads its own stops alone, so the work is linear in the book.
    """

    def add(path: PathState, move: Move, _: Array) -> tuple[PathState, Leg]:
        path = path.after(move)
        return path, path.leg._replace(payout=None)

    totals = run(add, today.with_empty_leg())[1]

    def samples(estimator: Estimator, market: Any, positions: Array) -> tuple[Array, ...]:
        fold = Fold(estimator, market)
        stops = fold.stops(positions, book.timeline.changes)

        def advance(carry: Carry, inputs: tuple[Leg, Array]) -> tuple[Carry, Any]:
            leg, number = inputs
            carry = fold.at_a_stop(carry._replace(path=carry.path.then(leg, True)), number)
            return carry, fold.record(carry)

        legs = jax.tree.map(lambda field: field[stops], totals).between()
        inputs = legs, jnp.arange(len(stops), dtype=jnp.int32)
        carry, records = scan_steps(advance, fold.start(today), inputs)
        if fold.pays_cash:
            records = jax.tree.map(lambda field: field[market.positions], records)
        return fold.samples(carry, records)

    return [each(x.holding, samples, x.market, x.positions) for x in entries]
