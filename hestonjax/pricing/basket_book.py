"""Runs a basket's estimators along one set of paths."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.basket import Assets, BasketMove
from hestonjax.estimators.basket.estimator import BasketEstimator, View
from hestonjax.estimators.basket.market import BasketMarket
from hestonjax.models.basket import CheckedBasket
from hestonjax.models.timeline import Timeline
from hestonjax.pricing.folds import weighted_samples
from hestonjax.pricing.probes import forced_jumps_of_assets, with_probes
from hestonjax.pricing.stacks import each, settings_of
from hestonjax.sampling.uniforms import Stream
from hestonjax.simulation.basket_walk import assets_today, walk_basket


class _Entry(NamedTuple):
    """A holding, its market, and the steps that end at its dates."""

    holding: Any
    market: BasketMarket
    positions: Array


class _Carry(NamedTuple):
    """An estimator's state, any paths of its own, and any log weight at its last date so far."""

    state: Any
    own: Assets | None
    log_weight: Array | None


def basket_samples(
    basket: CheckedBasket, timeline: Timeline, holdings: Sequence, markets: Sequence, stream: Stream
) -> list[tuple[Array, ...]]:
    """Those that hold the normals see the same paths, but walk apart for their derivatives."""
    stream = stream if timeline.jumps is None else with_probes(stream)
    entries = list(map(_Entry, holdings, markets, timeline.positions))
    found: dict[int, tuple[Array, ...]] = {}
    for held in (False, True):
        chosen = {at: x for at, x in enumerate(entries) if _holds(x.holding) == held}
        if chosen:
            samples = _on_one_walk(basket, timeline, list(chosen.values()), stream, held)
            found.update(zip(chosen, samples, strict=True))
    return [found[at] for at in range(len(entries))]


def _holds(holding: Any) -> bool:
    estimator: Any = settings_of(holding)
    return estimator.holds_the_normals


def _on_one_walk(
    basket: CheckedBasket, timeline: Timeline, entries: list[_Entry], stream: Stream, held: bool
) -> list[tuple[Array, ...]]:
    today = assets_today(basket, timeline, len(stream.paths))
    no_weight = today.shift if held or timeline.jumps is not None else None

    def start(estimator: BasketEstimator, market: Any) -> _Carry:
        own = today if estimator.has_own_paths else None
        return _Carry(estimator.start(market, today.shift), own, no_weight)

    def advance(both: tuple, move: BasketMove, position: Array) -> tuple[tuple, list]:
        free, log_weight = both[0].after(move), jax.tree.map(jnp.add, both[1], move.log_weight)
        step = partial(_step, move, position, free, log_weight)
        pairs = zip(entries, both[2], strict=True)
        carries, records = zip(
            *(each(x.holding, step, *x[1:], own) for x, own in pairs), strict=True
        )
        return (free, log_weight, list(carries)), list(records)

    n_paths = entries[0].market.tails.n_paths.ravel()[0]
    first = today, no_weight, [each(x.holding, start, x.market) for x in entries]
    (*_, carries), records = walk_basket(
        basket, stream, timeline, today.variance, advance, first, held, n_paths
    )

    def finish(entry: _Entry, carry: _Carry, by_step: Any) -> tuple[Array, ...]:
        if entry.positions.ndim > 1:  # A stack's axis comes first.
            by_step = jax.tree.map(lambda x: x.swapaxes(0, 1), by_step)
        return each(entry.holding, _samples, *entry[1:], carry, by_step)

    return list(map(finish, entries, carries, records))


def _step(
    move: BasketMove,
    position: Array,
    free: Assets,
    log_weight: Array | None,
    estimator: BasketEstimator,
    market: Any,
    positions: Array,
    carry: _Carry,
) -> tuple[_Carry, Any]:
    index = jnp.minimum((positions < position).sum(dtype=jnp.int32), len(positions) - 1)
    state, own = carry.state, carry.own
    if own is not None:
        state, own = estimator.between(state, own, move, index)

    def at_a_date() -> _Carry:
        view: Any = View(free if own is None else own, free)
        weight = log_weight
        if market.assets.tails.jumps is not None:
            sizes, of_probes = forced_jumps_of_assets(market.assets, index, len(free.shift))
            view = View(*(x._replace(log_return=x.log_return + sizes) for x in view))
            weight = jax.tree.map(jnp.add, of_probes, log_weight)
        later = estimator.observe(market, state, view, index)
        return _Carry(later, own and estimator.steered(later, own), weight)

    is_a_date = positions[index] == position
    carry = lax.cond(is_a_date, at_a_date, lambda: _Carry(state, own, carry.log_weight))
    return carry, estimator.record(carry.state) if estimator.keeps_records else None


def _samples(
    estimator: BasketEstimator, market: Any, positions: Array, carry: _Carry, by_step: Any
) -> tuple[Array, ...]:
    records = jax.tree.map(lambda field: field[positions], by_step)
    return weighted_samples(estimator, market, carry.state, records, carry.log_weight)
