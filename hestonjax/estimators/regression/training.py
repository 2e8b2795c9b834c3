"""Fits a rule backwards over the stops, on paths of its own (Longstaff and Schwartz 2001)."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.path_state import PathState
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.estimators.bonds import horizon_in
from hestonjax.estimators.market import Market
from hestonjax.estimators.own.trial_paths import Payoff
from hestonjax.estimators.regression.basis import Basis
from hestonjax.estimators.regression.following import (
    Drifts,
    first_state,
    standing_of,
    stepped,
    tour,
)
from hestonjax.estimators.regression.one_stop import Sample, Sizes, fit_stop
from hestonjax.estimators.regression.rule import Floor, Rule, Stop, stop_numbers
from hestonjax.estimators.tails import heaviness_by_asset
from hestonjax.models.basket import CheckedBasket
from hestonjax.products.decisions import DecisionContract
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.strata import StratifiedStream
from hestonjax.sampling.uniforms import Stream, fold_key
from hestonjax.simulation.request import DEFAULT_SCHEME, checked_scheme
from hestonjax.simulation.walk import paths_today
from hestonjax.support.loops import entry, with_entry

_LANES, _FEWEST_LANES, _FEWEST_BLOCKS = 4096, 512, 4
_MOST_STORED = 10**8  # Numbers of four bytes, for the paths at all the stops.
_OWN_KEY, _OF_THE_START = 0x51ED270B, 0x2545F491
MOST_PATHS = 2**17
_WIDEST_SPREAD = 0.3


@dataclass(frozen=True)
class Effort:
    """``knots`` is for one asset, and then for a basket. Today's spots are spread by this share of
    a deviation, which gives the first hedge its slopes, and lets a rule serve a bumped spot."""

    knots: tuple[int, int] = (15, 13)
    spread: float = 0.3


def fit_rule(
    contract: DecisionContract,
    market: Any,
    model: Any,
    words: Array,
    n_paths: Array,
    effort: Effort,
) -> Rule:
    """It takes about so many paths, within its limits. A batch is fitted one member at a time."""
    fit = jax.custom_batching.sequential_vmap(functools.partial(_fit, effort))
    return fit(*lax.stop_gradient((contract, market, model, words, n_paths)))


def _fit(
    effort: Effort,
    contract: DecisionContract,
    market: Any,
    model: Any,
    words: Array,
    n_paths: Array,
) -> Rule:
    payoff, dtype = Payoff.of(contract, market), contract.dates.dtype
    n_assets = len(market.assets.spot)
    n_features = len(jax.eval_shape(lambda: contract.features(contract.start())))
    has = dynamics_of(model).properties
    n_features += Property.FIXED_RATES not in has
    n_features += 0 if payoff.ahead is None else len(payoff.ahead.shapes)
    by_asset = 3 + (Property.FIXED_CARRY not in has) + (Property.NO_MEMORY not in has)
    sizes = _sizes(contract.room * (by_asset * n_assets + n_features + 3), n_paths)
    has_index = bool(n_features) or (n_assets > 1 and contract.inner is not None)
    has_index |= contract.reads_vix
    basis = Basis(market.combine, effort.knots[n_assets > 1], has_index, contract.reads_vix)
    samples = _drawn(payoff, market, model, words, sizes, effort.spread)
    numbers = stop_numbers(contract)
    n_stops = jnp.sum(contract.marks.is_stop, dtype=jnp.int32)
    start, drifts = market.weighted(market.assets.spot), Drifts.of(market)
    rule = Rule(basis, _flags(samples), start, None)  # type: ignore[arg-type]

    def sample(number: Array, block: Array) -> Sample:
        found = entry(samples, jnp.minimum(number, n_stops - 1) * sizes.capacity + block)
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype == np.float32 else x, found)

    heaviness = heaviness_by_asset(market.assets.tails).max()

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def back(number: Array, later: Array) -> tuple[Array, Stop]:
        index = jnp.argmax((numbers == number) & contract.marks.is_stop)
        pair = functools.partial(sample, number), functools.partial(sample, number + 1)
        marks, floor = entry(contract.marks, index), None
        if Property.FIXED_CARRY in has:
            floor = _floor(payoff, market, drifts, index, n_stops)
        return fit_stop(rule, *pair, later, marks, floor, drifts, heaviness, sizes)

    def turn(number: Array, carry: tuple[Array, Stop]) -> tuple[Array, Stop]:
        later, stop = back(n_stops - 1 - number, carry[0])
        return later, with_entry(carry[1], n_stops - 1 - number, stop)

    later = jnp.zeros((sizes.capacity, 2 + contract.is_american, sizes.lanes), dtype)
    like = back.eval_shape(n_stops, later)[1]
    stops = jax.tree.map(lambda x: jnp.zeros((contract.room, *x.shape), x.dtype), like)
    _, stops = lax.fori_loop(0 * n_stops, n_stops, turn, (later, stops))
    return replace(rule, stops=stops)


def _floor(payoff: Payoff, market: Any, drifts: Drifts, index: Array, count: Array) -> Floor | None:
    """From the next date of a Bermudan or American, and from its last."""
    if (option := payoff.contract.option) is None:  # type: ignore[attr-defined]
        return None
    strike, is_call = option[0].ravel()[payoff.contract.entry], option[1]  # type: ignore[attr-defined]
    is_convex = len(market.assets.spot) == 1 or market.combine == "sum"
    is_convex |= is_call == (market.combine == "best")
    is_convex &= ~is_call | (market.assets.timeline.drops is None)
    later = jnp.minimum(jnp.stack([index + 1, count]), count - 1)
    growths = payoff.carries[later, None] * drifts.growth[later] / drifts.growth[index, None]
    sign = jnp.where(is_convex & (index + 1 < count), jnp.where(is_call, 1, -1), 0)
    return Floor(growths, payoff.carries[later] * strike, sign.astype(strike.dtype))


def _sizes(values_a_path: int, n_paths: Array) -> Sizes:
    most, lanes = min(_MOST_STORED // values_a_path, MOST_PATHS), _LANES
    while most < _FEWEST_BLOCKS * lanes and lanes > _FEWEST_LANES:
        lanes //= 2
    if most < _FEWEST_BLOCKS * lanes:
        raise ValueError(
            "a regression on so many dates and assets would not fit in its memory: take fewer dates"
        )
    wanted = jnp.maximum(n_paths, _FEWEST_BLOCKS * _LANES) / lanes
    return Sizes(lanes, most // lanes, jnp.minimum(wanted, most // lanes).astype(jnp.int32))


def _drawn(
    payoff: Payoff, market: Any, model: Any, words: Array, sizes: Sizes, spread: float
) -> Sample:
    """In float32, along a first axis of stops and then blocks. Other dates go to a spare stop."""
    contract: Any = payoff.contract
    key, numbers = fold_key(words ^ np.uint32(_OWN_KEY)), stop_numbers(contract)
    deviations = jax.vmap(Market.deviations)(market.assets)[:, -1]
    spreads = jnp.minimum(spread * deviations, _WIDEST_SPREAD)
    today, scheme = (
        paths_today(model, sizes.lanes, horizon_in(market)),
        checked_scheme(DEFAULT_SCHEME, model),
    )
    today = jax.tree.map(jnp.asarray, today)
    first = first_state(contract, today.zeros)

    def seen(state: list, path: PathState, index: Array, offer: Array, cash: Array) -> Sample:
        standing = standing_of(payoff, state, path, index)
        found = Sample(standing, offer, state[0], cash)
        return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, found)

    def one_block(block: Array, samples: Sample) -> Sample:
        def visit(carry: tuple, path: PathState, index: Array, is_here: Array) -> tuple:
            (state, cash, samples), is_stop = carry, is_here & contract.marks.is_stop[index]
            state, amount = lax.cond(
                is_here,
                lambda: stepped(payoff, state, payoff.fields(path, index), index),
                lambda: (state, today.zeros),
            )
            place = jnp.where(is_stop, numbers[index] * sizes.capacity + block, spare)
            samples = with_entry(samples, place, seen(state, path, index, amount, cash))
            return (state, jnp.where(is_stop, 0, cash + amount), samples), path

        paths = block.astype(jnp.uint32) * sizes.lanes + jnp.arange(sizes.lanes, dtype=jnp.uint32)
        own = Stream(key, paths).fork(_OF_THE_START)
        uniforms = jax.vmap(lambda at: own.at_step(at).uniform(0))(np.arange(len(spreads)))
        shifts = spreads[:, None] * normal_quantile(uniforms)
        start = replace(today, before=shifts if isinstance(model, CheckedBasket) else shifts[0])
        carry = first, today.zeros, samples
        return tour(model, scheme, contract, StratifiedStream(key, paths), start, visit, carry)[2]

    spare = contract.room * sizes.capacity
    like = jax.eval_shape(seen, first, today, sizes.blocks, today.zeros, today.zeros)
    samples = jax.tree.map(lambda x: jnp.zeros((spare + 1, *x.shape), x.dtype), like)
    return lax.fori_loop(0 * sizes.blocks, sizes.blocks, one_block, samples)


def _flags(samples: Sample) -> Array:
    """The first two features that are only ever 0 or 1, and are each on some paths at a stop."""
    features = samples.standing.point.features
    if not features:
        return jnp.zeros(0, jnp.int32)
    is_flag = jnp.stack(
        [((x == 0) | (x == 1)).all() & (x.min(axis=1) < x.max(axis=1)).any() for x in features]
    )
    rank = jnp.cumsum(is_flag, dtype=jnp.int32)
    return jnp.where(is_flag & (rank <= 2), rank, 0)
