"""Advances the variance of a block of paths along a timeline."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.leg import Move
from hestonjax.models.timeline import Step, Timeline
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.uniforms import Slot, Stream
from hestonjax.schemes.step import Scheme, Transition
from hestonjax.support.checks import namespace
from hestonjax.support.loops import scan_first, scan_live, skipping

# Beyond this many steps, reverse mode redoes each step rather than store all its terms.
MOST_STORED_STEPS = 64


def walk(
    scheme: Scheme,
    stream: Stream,
    timeline: Timeline,
    v0: Array,
    observe: Callable[[Any, Move, Array], tuple[Any, Any]],
    state: Any,
    transitions: Transition | None = None,
) -> tuple[Any, Any]:
    """Scan ``observe(state, move, position of the step)``, which returns (state, record).

    Given the ``transitions`` of an earlier walk, it does not draw the variance again.
    """
    dt = timeline.steps.dt
    growths = (timeline.rate - timeline.dividend) * dt

    def advance(carry: tuple[Array, Any], inputs: tuple) -> tuple[tuple[Array, Any], Any]:
        variance, state = carry
        step, growth, jumps, fall, reading, moved, number, position = inputs
        here = stream.at_step(stream.step + number).drawing(
            getattr(scheme, "_slots", 0) * (moved is None)
        )
        moved = _transition(scheme, here, step, variance) if moved is None else moved
        uniform = here.uniform(Slot.SPOT)
        normal = normal_quantile(uniform)
        move = Move(step, growth, jumps, moved, here, uniform, normal, fall, reading)
        state, record = observe(state, move, position)
        return (moved.variance, state), record

    positions = jnp.arange(len(dt), dtype=jnp.int32)
    terms = timeline.steps, growths, timeline.jumps, timeline.falls, timeline.readings
    numbers = step_numbers(dt) if timeline.numbers is None else timeline.numbers
    inputs = (*terms, transitions, numbers, positions)
    start = (jnp.full(stream.paths.shape, v0), state)
    has_idle_steps = timeline.readings is not None and timeline.readings.is_idle is not None
    body = skipping(lambda x: x[4].is_idle, advance) if has_idle_steps else advance
    (_, state), records = scan_steps(body, start, inputs, timeline)
    return state, records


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
    if timeline is not None and n_real is None and timeline.readings is not None:
        # A leverage may have hundreds of times after the last date.
        last = jnp.array([at.max() for at in timeline.positions]).max()
        return scan_live(last + 1, advance, start, inputs)
    if n_real is None and len(jax.tree.leaves(inputs)[0]) > MOST_STORED_STEPS:
        advance = jax.checkpoint(advance, prevent_cse=False)
    return scan_first(n_real, advance, start, inputs)


def _transition(scheme: Scheme, stream: Stream, step: Step, variance: Array) -> Transition:
    moving = step.dt > 0
    # Under vmap both branches run, so the dropped one gets a harmless step.
    safe = step._replace(dt=jnp.where(moving, step.dt, 1), sigma=jnp.where(moving, step.sigma, 0))
    return lax.cond(
        moving,
        lambda: scheme._advance(stream, safe, variance),
        lambda: Transition(variance, jnp.zeros_like(variance), jnp.zeros_like(variance)),
    )
