"""The one loop that takes a block of paths along a timeline, for any model and any caller."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.joint_variance import basket_moves
from hestonjax.dynamics.move import Move, StepTerms
from hestonjax.dynamics.path_state import PathState
from hestonjax.dynamics.variance import asset_move
from hestonjax.models.basket import CheckedBasket
from hestonjax.models.staggering import staggered
from hestonjax.models.timeline import Timeline
from hestonjax.sampling.brownian_bridge import Bridge
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Scheme
from hestonjax.support.checks import namespace
from hestonjax.support.loops import scan_first, scan_live, skipping

# Beyond this many steps, reverse mode redoes each step rather than store all its terms.
MOST_STORED_STEPS = 64

Draw = Callable[[Stream, StepTerms, Any, Array], Move]
"""From a step's stream and terms, the driver at its start and its position, to its move."""


def moves_of(model: Any, scheme: Scheme, fixes_normals: bool = False) -> Draw:
    if isinstance(model, CheckedBasket):
        return basket_moves(model, fixes_normals)
    return functools.partial(asset_move, scheme)


def paths_today(model: Any, lanes: int, horizon: Array | None = None) -> PathState:
    spots, v0 = (
        model.stacked(name)[:, None] if isinstance(model, CheckedBasket) else getattr(model, name)
        for name in ("spot", "v0")
    )
    variance = namespace(v0).broadcast_to(v0, (*v0.shape[:-1], lanes))
    return replace(PathState.at_start(model, spots, variance), horizon=horizon)


def walk(
    draw: Draw,
    stream: Stream,
    timeline: Timeline,
    driver: Any,
    observe: Callable[[Any, Move, Array], tuple[Any, Any]],
    state: Any,
    driver_in: Callable[[Any], Any] | None = None,
) -> tuple[Any, Any]:
    """Scan ``observe(state, move, position of the step)``, which returns (state, record).

    The ``driver`` is as a ``PathState`` has it. If ``observe`` moves that itself, ``driver_in``
    finds it in its state.
    """

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, Any]:
        ((driver, rest), state), (terms, number, position) = carry, inputs
        here = stream.at_step(stream.step + number)
        if bridge is not None:
            here, rest = bridge.at(here, position, rest)
        move = draw(here, terms, driver, position)
        state, record = observe(state, move, position)
        driver = move.driver if driver_in is None else driver_in(state)
        return ((driver, rest), state), record

    dt = timeline.steps.dt if timeline.steps.dt.ndim == 1 else timeline.steps.dt[:, 0]
    positions, is_needed = jnp.arange(len(dt), dtype=jnp.int32), None
    if timeline.ends_at_a_dividend is not None:
        timeline, is_needed = staggered(timeline)
    steps, readings = timeline.steps, timeline.readings
    variance = jax.tree.leaves(driver)[0]
    n_motions = 2 * variance.size // len(stream.paths) + timeline.has_random_rates
    bridge = Bridge.of(stream, bridged_lengths(timeline), n_motions)
    start = (jax.tree.map(jnp.asarray, driver), bridge and bridge.start()), state
    growths = (timeline.rate - timeline.dividend) * steps.dt
    parts = timeline.jumps, timeline.drops, readings, timeline.others, timeline.substeps
    numbers = step_numbers(dt) if timeline.numbers is None else timeline.numbers
    terms = StepTerms(steps, growths, *parts, timeline.pieces, jnp.cumsum(dt), timeline.lift)
    inputs = terms, numbers, positions
    if is_needed is not None:
        return _over_needed_steps(advance, start, inputs, timeline, is_needed)
    has_idle_steps = readings is not None and readings.is_idle is not None
    body = skipping(lambda x: x[0].reading.is_idle, advance) if has_idle_steps else advance
    (_, state), records = scan_steps(body, start, inputs, timeline)
    return state, records


def bridged_lengths(timeline: Timeline) -> Array:
    """The length of each step, or 0 for one that is skipped or whose assets are staggered."""
    dt, readings = timeline.steps.dt, timeline.readings
    if timeline.pieces is not None:
        return jnp.where(timeline.pieces.is_staggered, 0, dt[:, 0])
    if readings is not None and readings.is_idle is not None:
        return namespace(dt, readings.is_idle).where(readings.is_idle, 0, dt)
    return dt if dt.ndim == 1 else dt[:, 0]


def _over_needed_steps(
    advance: Callable, start: Any, inputs: Any, timeline: Timeline, is_needed: Array
) -> tuple[Any, Any]:
    """Those steps are moved to the front, since to skip another would copy every asset's state."""
    order = jnp.argsort(~is_needed, stable=True)
    last = _last_date(timeline) if timeline.n_real is None else timeline.n_real - 1
    count = jnp.cumsum(is_needed, dtype=jnp.int32)[last]
    scan = scan_live if timeline.n_real is None else scan_first
    (_, state), records = scan(count, advance, start, jax.tree.map(lambda x: x[order], inputs))
    return state, jax.tree.map(lambda x: x[jnp.argsort(order)], records)


def _last_date(timeline: Timeline) -> Array:
    return jnp.array([at.max() for at in timeline.positions]).max()


def step_numbers(dt: Array) -> Array:
    """Steps of length 0 take no number, so that they leave the paths as they are."""
    return namespace(dt).cumsum(dt > 0, dtype=jnp.int32) - (dt > 0).astype(jnp.int32)


def scan_steps(
    advance: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    inputs: Any,
    timeline: Timeline | None = None,
) -> Any:
    """The steps of a ``timeline`` that are padding are skipped."""
    n_real = None if timeline is None else timeline.n_real
    if timeline is not None and n_real is None and timeline.may_have_spare_steps:
        return scan_live(_last_date(timeline) + 1, advance, start, inputs)
    if n_real is None and len(jax.tree.leaves(inputs)[0]) > MOST_STORED_STEPS:
        advance = jax.checkpoint(advance, prevent_cse=False)
    return scan_first(n_real, advance, start, inputs)
