"""Advances a block of paths along a timeline, and turns variance steps into log returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.timeline import Step, Timeline
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.uniforms import Slot, Stream
from hestonjax.schemes.step import Scheme, Transition
from hestonjax.simulation.jumps import draw_jumps
from hestonjax.support.elementary import safe_sqrt
from hestonjax.support.fusion import materialize

# Beyond this many steps, reverse mode redoes each step rather than store all its terms.
_MOST_STORED_STEPS = 64


class Leg(NamedTuple):
    """A stretch of each path. Given the variance path, its log return is Gaussian.

    The log return is ``drift + noise``, where the noise has variance ``noise_variance``.
    ``uniform`` is the one behind the last step's noise, for a product that draws its own. The last
    two fields are those of ``Jumped``, and are None with no jumps.
    """

    drift: Array
    noise_variance: Array
    noise: Array
    integral: Array
    variance: Array
    uniform: Array
    jump_squares: Array | None = None
    log_weight: Array | None = None

    @classmethod
    def at_start(cls, zeros: Array, timeline: Timeline) -> "Leg":
        jumps = None if timeline.jumps is None else zeros
        return cls(zeros, zeros, zeros, zeros, zeros, zeros + 0.5, jumps, jumps)

    def then(self, later: "Leg", moved: Array) -> "Leg":
        uniform = jnp.where(moved, later.uniform, self.uniform)
        return jax.tree.map(jnp.add, self, later)._replace(variance=later.variance, uniform=uniform)

    def between(self) -> "Leg":
        """From legs that all start at time 0, along a first axis, to each since the one before."""
        changes = jax.tree.map(lambda total: jnp.diff(total, axis=0, prepend=0.0), self)
        return changes._replace(variance=self.variance, uniform=self.uniform)


def walk(
    scheme: Scheme,
    stream: Stream,
    timeline: Timeline,
    v0: Array,
    observe: Callable[[Any, Leg, Array], tuple[Any, Any]],
    state: Any,
) -> tuple[Any, Any]:
    """Scan ``observe(state, leg, position of the step)``, which returns (state, record)."""
    dt = timeline.steps.dt
    # Steps of length 0 take no number, so that they leave the paths as they are.
    numbers = jnp.cumsum(dt > 0, dtype=jnp.int32) - (dt > 0).astype(jnp.int32)
    carries = (timeline.rate - timeline.dividend) * dt

    def advance(carry: tuple[Array, Any], inputs: tuple) -> tuple[tuple[Array, Any], Any]:
        variance, state = carry
        step, jumps, growth, number, position = inputs
        here = stream.at_step(number)
        moved = _transition(scheme, here, step, variance)
        drift = growth + moved.correlated - moved.integral / 2
        noise_variance = (1 - step.rho) * (1 + step.rho) * moved.integral
        uniform = here.uniform(Slot.SPOT)
        normal, squares, log_weight = normal_quantile(uniform), None, None
        if jumps is not None:
            shift, spread, squares, log_weight = draw_jumps(here, jumps, normal)
            drift, noise_variance = drift + shift, noise_variance + spread
        leg = Leg(
            drift=materialize(drift),
            noise_variance=noise_variance,
            noise=materialize(safe_sqrt(noise_variance) * normal),
            integral=moved.integral,
            variance=jnp.where(moved.variance < 0, 0, moved.variance),
            uniform=uniform,
            jump_squares=squares,
            log_weight=log_weight,
        )
        state, record = observe(state, leg, position)
        return (moved.variance, state), record

    inputs = (
        timeline.steps,
        timeline.jumps,
        carries,
        numbers,
        jnp.arange(len(dt), dtype=jnp.int32),
    )
    (_, state), records = scan_steps(advance, (jnp.full(stream.paths.shape, v0), state), inputs)
    return state, records


def scan_steps(advance: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any) -> Any:
    if len(jax.tree.leaves(inputs)[0]) > _MOST_STORED_STEPS:
        advance = jax.checkpoint(advance, prevent_cse=False)
    return lax.scan(advance, start, inputs)


def _transition(scheme: Scheme, stream: Stream, step: Step, variance: Array) -> Transition:
    moving = step.dt > 0
    # Under vmap both branches run, so the dropped one gets a harmless step.
    safe = step._replace(dt=jnp.where(moving, step.dt, 1), sigma=jnp.where(moving, step.sigma, 0))
    return lax.cond(
        moving,
        lambda: scheme._advance(stream, safe, variance),
        lambda: Transition(variance, jnp.zeros_like(variance), jnp.zeros_like(variance)),
    )
