"""What the discretised schemes share: cutting a step into equal substeps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.models.timeline import Step
from hestonjax.sampling.uniforms import Slot, Stream
from hestonjax.schemes.step import Transition
from hestonjax.support.checks import Checks, whole_number

_MOST_SUBSTEPS = 10_000_000


@dataclass(frozen=True)
class Discretised:
    """The configuration and limits of a scheme that takes ``steps_per_year`` substeps."""

    steps_per_year: int

    def __post_init__(self) -> None:
        count = whole_number("steps_per_year", self.steps_per_year, 1, _MOST_SUBSTEPS)
        object.__setattr__(self, "steps_per_year", count)

    def _check_limits(self, checks: Checks, steps: Step, variance: Any) -> None:
        checks.require(
            steps.dt * self.steps_per_year <= _MOST_SUBSTEPS,
            lambda: (
                f"steps_per_year = {self.steps_per_year} needs more than {_MOST_SUBSTEPS} "
                "substeps between two dates: lower it, or use TiltedInversion"
            ),
        )

    def _in_substeps(
        self,
        substep: Callable[[Step, Array, Array], Transition],
        stream: Stream,
        step: Step,
        variance: Array,
    ) -> Transition:
        """Sum ``substep(its step, variance, uniform)``. One normal then serves the whole step."""
        message = (
            f"{type(self).__name__} has no derivatives in v0, kappa, theta, sigma, rho or the "
            "dates: use TiltedInversion"
        )
        step, variance = refuse_derivative((step, variance), message)
        # The slack keeps a date that is a rounding past the grid from costing a substep.
        count = jnp.clip(jnp.ceil(step.dt * self.steps_per_year - 1e-3), 1, _MOST_SUBSTEPS)
        count = jnp.where(jnp.isnan(variance[0]), 1, count)
        short, substeps = step._replace(dt=step.dt / count), stream.fork(Slot.GAMMA)

        def add(index: Array, total: Transition) -> Transition:
            new = substep(short, total.variance, substeps.at_step(index).uniform(0))
            return Transition(
                new.variance, total.integral + new.integral, total.correlated + new.correlated
            )

        start = Transition(variance, jnp.zeros_like(variance), jnp.zeros_like(variance))
        return lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), add, start)
