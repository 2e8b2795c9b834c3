"""The quadratic-exponential scheme of Andersen (2008), with its martingale correction."""

from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array

from hestonjax.models.timeline import Step
from hestonjax.sampling.logarithm import fast_log, log1p_ratio
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.uniforms import Stream, as_probability
from hestonjax.schemes.step import Transition
from hestonjax.schemes.time_stepping import Discretised
from hestonjax.support.elementary import mean_decay, safe_ratio
from hestonjax.support.fusion import materialize
from hestonjax.support.records import STATIC, pytree

_CRITICAL_PSI = 1.5
_SMALLEST_SIGMA = 1e-12


@pytree
@dataclass(frozen=True)
class QuadraticExponential(Discretised):
    """For comparison: the QE scheme of Andersen (2008), with its martingale correction.

    It matches two moments of the end variance, and integrates it by the trapezoidal rule. With rho
    > 0 and a long substep the correction may not exist. The paths are then NaN.

    Args:
        steps_per_year: Each gap between dates is cut into equal substeps, at least so many a year.
            More of them lower the bias, and cure those NaN.

    Examples:
        >>> scheme = hj.QuadraticExponential(steps_per_year=52)
    """

    steps_per_year: int = field(default=32, metadata=STATIC)

    def _advance(self, stream: Stream, step: Step, variance: Array) -> Transition:
        return self._in_substeps(_substep, stream, step, variance)


def _substep(step: Step, variance: Array, uniform: Array) -> Transition:
    """The correction is written in deviations of the end variance, to hold down to sigma = 0."""
    kappa, _, _, rho, dt = step
    sigma = jnp.maximum(step.sigma, _SMALLEST_SIGMA)
    span = dt * mean_decay(kappa * dt)
    carried, inflow = variance * jnp.exp(-kappa * dt), step.inflow * span
    mean = carried + inflow
    psi = safe_ratio(sigma**2 * span * safe_ratio(carried + inflow / 2, mean), mean)
    # The log return holds `loading` times the end variance, and exp of it holds `exponent` times.
    loading = rho / sigma * (1 + kappa * dt / 2)
    exponent = loading - rho**2 * dt / 4

    # v' = (sqrt(mean - a) + sqrt(a) Z)^2.
    half = jnp.minimum(psi, _CRITICAL_PSI) / 2
    a = mean * half / (1 + jnp.sqrt(1 - half))
    z, cross = normal_quantile(uniform), jnp.sqrt(a * (mean - a))
    quadratic = a * (z * z - 1) + 2 * cross * z
    quadratic_room = 1 - 2 * exponent * a

    # v' is 0, or with probability `positive` exponential with mean `scale`.
    positive, scale = 2 / (psi + 1), mean * (psi + 1) / 2
    upper = as_probability(-uniform)
    exponential = scale * fast_log(jnp.maximum(positive / upper, 1))
    exponential_room = 1 - exponent * scale

    small = psi <= _CRITICAL_PSI
    deviation = materialize(jnp.where(small, quadratic, exponential - mean))
    end = jnp.where(small, jnp.maximum(mean + deviation, 0), exponential)
    # log E[exp(exponent * deviation)]
    log_term = log1p_ratio(jnp.where(small, -2 * exponent * a, exponent * mean / exponential_room))
    cumulant = jnp.where(
        small,
        2 * (exponent * cross) ** 2 / quadratic_room - exponent * a - log_term / 2,
        log_term - exponent * mean,
    )
    cumulant = jnp.where(jnp.where(small, quadratic_room, exponential_room) > 0, cumulant, jnp.nan)
    correlated = loading * deviation - cumulant + rho**2 * dt / 4 * (variance + mean)
    return Transition(end, (variance + end) * dt / 2, correlated)
