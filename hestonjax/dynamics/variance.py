"""The variance of one asset, which a scheme advances."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.leg import Leg
from hestonjax.dynamics.move import Increment, StepTerms
from hestonjax.models.timeline import Step
from hestonjax.sampling.brownian_bridge import split
from hestonjax.sampling.normal import normal_quantile, normal_uniform
from hestonjax.sampling.strata import StratifiedStream
from hestonjax.sampling.uniforms import Slot, Stream
from hestonjax.schemes.derivative_rule import replayed_transition
from hestonjax.schemes.exact_step import Scales
from hestonjax.schemes.step import Scheme, Transition, is_continuous
from hestonjax.support.elementary import safe_ratio, safe_sqrt
from hestonjax.support.fusion import materialize
from hestonjax.support.loops import entry


class AssetMove(NamedTuple):
    """The ``Move`` of one asset. ``normal`` is the spot's own, and is drawn from ``uniform``."""

    terms: StepTerms
    stream: Stream
    transition: Transition
    uniform: Array
    normal: Array
    driver: Any

    @property
    def dt(self) -> Array:
        return self.terms.step.dt

    @property
    def variance(self) -> Array:
        return self.transition.variance

    @property
    def integral(self) -> Array:
        return self.transition.integral

    def with_motion(
        self, increment: Increment, covariance: Array, normal: Array, mean: Array
    ) -> tuple[Increment, Array]:
        change, left = normal + mean, increment.noise_variance - covariance**2
        shock = increment.shock + covariance * change
        return increment._replace(shock=shock, noise_variance=jnp.where(left > 0, left, 0)), change

    def by_asset(self, values: Any) -> Any:
        return values

    def for_each_asset(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self.stream, *arguments)

    def increment(self) -> Increment:
        """Given the variance path, the log return is Gaussian (Broadie and Kaya 2006)."""
        (_, integral, correlated), rho = self.transition, self.terms.step.rho
        return Increment(self.terms.growth, correlated, (1 - rho) * (1 + rho) * integral, integral)

    def leg(self, increment: Increment) -> Leg:
        return Leg(
            drift=materialize(increment.mean),
            noise_variance=increment.noise_variance,
            noise=materialize(safe_sqrt(increment.noise_variance) * self.normal),
            integral=self.transition.integral,
            diffusion=increment.diffusion,
            # Euler's scheme goes on from a negative variance, which is shown as 0.
            variance=jnp.where(self.variance < 0, 0, self.variance),
            uniform=self.uniform,
            jump_squares=increment.jump_squares,
            log_weight=increment.log_weight,
            jump_noise=increment.jump_noise,
        )


def asset_move(
    scheme: Scheme, stream: Stream, terms: StepTerms, driver: Any, position: Array
) -> AssetMove:
    """If the stream has a recording of the variance, the step at ``position`` is read from it."""
    moving, step = terms.step.dt > 0, harmless(terms.step)
    step, variance = (step, driver) if terms.lift is None else terms.lift.begun(step, driver)
    still = Transition(variance, jnp.zeros_like(variance), jnp.zeros_like(variance))
    if stream.recording is None:
        stream = drawn_for(scheme, stream, step, variance)
        transition = lax.cond(
            moving, lambda: scheme._advance(stream, step, variance), lambda: still
        )
        uniform, normal = noise_of_the_spot(stream)
    else:
        first_row, rows = stream.recording
        (uniform, normal), recorded = entry(rows, first_row + position)
        moved = replayed_transition(step, variance, recorded)
        transition = jax.tree.map(lambda *both: jnp.where(moving, *both), moved, still)
    later: Any = transition.variance
    if terms.lift is not None:
        later = terms.lift.remembered(driver.memory, transition.integral, transition.variance)
    return AssetMove(terms, stream, transition, uniform, normal, later)


def drawn_for(scheme: Scheme, stream: Stream, step: Step, variance: Array) -> Stream:
    """The stream with the step's uniforms drawn.

    A bridge gives the normal of the variance's Brownian motion. The count and the gamma variable
    share it as they share the step's variance. Given the past, their scores stay independent.
    """
    slots = getattr(scheme, "_slots", 0)
    if not isinstance(stream, StratifiedStream):
        return stream.drawing(slots)
    share: Any = 1.0  # The smooth step's uniforms must not follow the parameters.
    if not is_continuous(scheme):
        scales, variance = lax.stop_gradient((Scales.of(step), variance))
        of_count, of_inflow = variance * jnp.exp(-2 * scales.b), scales.c * scales.h
        share = jnp.clip(safe_ratio(of_count, 2 * of_count + of_inflow), 0, 1)
    # In a lone step, the count's jumps are best left along an axis.
    share = jnp.where(stream.n_steps > 1, share, 0).astype(variance.dtype)
    (driver, of_spot, *_), (own, *others) = stream.motions, stream.own_uniforms(slots)
    count, gamma = materialize(split(driver, materialize(normal_quantile(own)), share))
    uniforms = materialize([normal_uniform(x) for x in (gamma, of_spot, count)])
    return replace(stream, drawn=[*uniforms, *others])


def noise_of_the_spot(stream: Stream) -> tuple[Array, Array]:
    """The uniform and the normal of a stream that is drawn."""
    uniform = stream.uniform(Slot.SPOT)
    if isinstance(stream, StratifiedStream):
        return uniform, stream.motions[1]
    return uniform, normal_quantile(uniform)


def harmless(step: Step) -> Step:
    """Under vmap both branches of a choice run, so a step of length 0 becomes one that is safe."""
    moving = step.dt > 0
    return step._replace(dt=jnp.where(moving, step.dt, 1), sigma=jnp.where(moving, step.sigma, 0))
