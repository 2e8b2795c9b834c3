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
from hestonjax.support.loops import scan_first

# Beyond this many steps, reverse mode redoes each step rather than store all its terms.
_MOST_STORED_STEPS = 64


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
    # Steps of length 0 take no number, so that they leave the paths as they are.
    numbers = jnp.cumsum(dt > 0, dtype=jnp.int32) - (dt > 0).astype(jnp.int32)
    growths = (timeline.rate - timeline.dividend) * dt

    def advance(carry: tuple[Array, Any], inputs: tuple) -> tuple[tuple[Array, Any], Any]:
        variance, state = carry
        step, growth, jumps, fall, moved, number, position = inputs
        here = stream.at_step(stream.step + number).drawing(
            getattr(scheme, "_slots", 0) * (moved is None)
        )
        moved = _transition(scheme, here, step, variance) if moved is None else moved
        uniform = here.uniform(Slot.SPOT)
        move = Move(step, growth, jumps, moved, here, uniform, normal_quantile(uniform), fall)
        state, record = observe(state, move, position)
        return (moved.variance, state), record

    positions = jnp.arange(len(dt), dtype=jnp.int32)
    terms = timeline.steps, growths, timeline.jumps, timeline.falls
    inputs = (*terms, transitions, numbers, positions)
    start = (jnp.full(stream.paths.shape, v0), state)
    (_, state), records = scan_steps(advance, start, inputs, timeline.n_real)
    return state, records


def scan_steps(
    advance: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    inputs: Any,
    n_real: Array | None = None,
) -> Any:
    if n_real is None and len(jax.tree.leaves(inputs)[0]) > _MOST_STORED_STEPS:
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
