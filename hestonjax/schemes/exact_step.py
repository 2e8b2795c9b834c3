"""What the schemes that draw from the exact transition law share.

    eta ~ Poisson(lam),  G ~ Gamma(h + eta),  v' = c G,  x = (v + v') / (2 tau),  P = h + 2 eta,

and the integrated variance is tau dt y, where y is the sum of the two tilted families at shapes x
and P. docs/schemes.md gives the derivation. The schemes differ in how they draw eta and y.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from hestonjax.models.timeline import Step, mean_path
from hestonjax.sampling.quantiles import gamma_quantile
from hestonjax.sampling.tilted import P_FAMILY, X_FAMILY
from hestonjax.sampling.uniforms import Slot, Stream
from hestonjax.sampling.variate import Variate
from hestonjax.schemes.step import Scheme
from hestonjax.support.elementary import is_double, mean_decay
from hestonjax.support.fusion import materialize


class Scales(NamedTuple):
    """A step's law has flow = inflow dt / 2, b = kappa dt / 2 and tau = sigma^2 dt / 4."""

    flow: Array
    b: Array
    tau: Array

    @classmethod
    def of(cls, step: Step) -> "Scales":
        tau = step.sigma**2 * step.dt / 4
        flow, b = step.inflow * step.dt / 2, step.kappa * step.dt / 2
        return cls(flow, b, jnp.maximum(tau, smallest_tau(tau)))

    @property
    def noiseless(self) -> Array:
        return self.tau <= smallest_tau(self.tau)

    @property
    def c(self) -> Array:
        return 2 * self.tau * mean_decay(2 * self.b)

    @property
    def h(self) -> Array:
        return self.flow / self.tau

    def lam(self, variance: Array) -> Array:
        return variance * (jnp.exp(-2 * self.b) / self.c)

    def shapes(self, start: Array, end: Array, count: Array) -> "Shapes":
        return materialize(Shapes((start + end) * (0.5 / self.tau), self.h + 2 * count))


def smallest_tau(like: Any) -> float:
    """Here the variance's noise is below rounding, so the law is that of sigma = 0."""
    return 2.0**-112 if is_double(like) else 2.0**-64


class Shapes(NamedTuple):
    x: Array
    P: Array


class Integral(NamedTuple):
    """y and its two summands. A scheme that inverts them directly also knows their scores."""

    total: Variate
    x_part: Variate
    p_part: Variate
    scores: tuple[Array, Array] | None = None


@runtime_checkable
class BridgeScheme(Scheme, Protocol):
    """A scheme that draws the integrated variance given both ends of the step."""

    def _count(self, stream: Stream, mean: Array) -> Variate: ...

    def _integral(self, stream: Stream, scales: Scales, shapes: Shapes) -> Integral:
        """Draw y. The fractional part of P is that of ``scales.h`` in every lane."""


class Draw(NamedTuple):
    """The random variables of one step."""

    eta: Variate
    gamma: Variate
    gamma_uniform: Array
    shapes: Shapes
    integral: Integral


def draw(scheme: BridgeScheme, stream: Stream, scales: Scales, variance: Array) -> Draw:
    count = scheme._count(stream, scales.lam(variance))
    uniform = stream.uniform(Slot.GAMMA)
    gamma = gamma_quantile(scales.h + count.value, uniform, stream.tables)
    shapes = scales.shapes(variance, scales.c * gamma.value, count.value)
    return Draw(count, gamma, uniform, shapes, scheme._integral(stream, scales, shapes))


class Outcome(NamedTuple):
    """The end variance, I / dt, and the integral of sqrt(v) dW over sqrt(dt)."""

    variance: Array
    average: Array
    noise: Array


def deviations(scales: Scales, drawn: Draw) -> tuple[Array, Array]:
    """How far the end variance and I / dt are from their means."""
    _, b, tau = scales
    end = scales.c * (drawn.gamma.deviation + drawn.eta.deviation)
    given_end = 2 * P_FAMILY.mean(b) * drawn.eta.deviation + drawn.integral.total.deviation
    return end, X_FAMILY.mean(b) / 2 * end + tau * given_end


def outcome(scales: Scales, variance: Array, drawn: Draw) -> Outcome:
    """The noise is (v' - v - inflow dt + kappa I) / sigma, whose mean is 0.

    Its terms cancel as sigma goes to 0, so it is summed from deviations.
    """
    _, b, tau = scales
    end_deviation, average_deviation = deviations(scales, drawn)
    noise = (end_deviation + 2 * b * average_deviation) * (0.5 / jnp.sqrt(tau))
    noisy = Outcome(scales.c * drawn.gamma.value, tau * drawn.integral.total.value, noise)
    return or_noiseless(scales, variance, noisy)


def or_noiseless(scales: Scales, variance: Array, noisy: Outcome) -> Outcome:
    means = mean_path(variance, 2 * scales.flow, 2 * scales.b)
    end, average = (jnp.where(scales.noiseless, *pair) for pair in zip(means, noisy, strict=False))
    return Outcome(end, average, noisy.noise)
