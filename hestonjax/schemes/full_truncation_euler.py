"""The full-truncation Euler scheme of Lord, Koekkoek and van Dijk (2010)."""

from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array

from hestonjax.models.timeline import Step
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Transition
from hestonjax.schemes.time_stepping import Discretised
from hestonjax.support.fusion import materialize
from hestonjax.support.records import STATIC, pytree


@pytree
@dataclass(frozen=True)
class FullTruncationEuler(Discretised):
    """For comparison: Euler's scheme, which has the cheapest substep and the largest bias.

    Its variance can be negative. Paths report the positive part, which is all that moves the spot.

    Args:
        steps_per_year: Each gap between dates is cut into equal substeps, at least so many a year.
            The bias falls at best in proportion.

    Examples:
        >>> scheme = hj.FullTruncationEuler(steps_per_year=365)
    """

    steps_per_year: int = field(default=252, metadata=STATIC)

    def _advance(self, stream: Stream, step: Step, variance: Array) -> Transition:
        return self._in_substeps(_substep, stream, step, variance)


def _substep(step: Step, variance: Array, uniform: Array) -> Transition:
    integral = jnp.maximum(variance, 0) * step.dt
    noise = materialize(jnp.sqrt(integral) * normal_quantile(uniform))
    end = variance + (step.inflow * step.dt - step.kappa * integral) + step.sigma * noise
    return Transition(end, integral, step.rho * noise)
