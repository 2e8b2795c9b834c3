"""Exact steps that are continuous in the parameters. docs/schemes.md gives the derivation.

The variance is the sum of two independent processes. One starts at v, has no inflow, and may be
absorbed at 0 within the step. The other starts at 0 and has all the inflow.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.tangents import slope_once, stored, stored_apart, with_derivative
from hestonjax.models.timeline import Step
from hestonjax.sampling.logarithm import exponentials, log1p_ratio
from hestonjax.sampling.quantiles import (
    GAMMA,
    POISSON_GAMMA,
    gamma_quantile,
    minus_log_u,
    poisson_gamma_quantile,
)
from hestonjax.sampling.surface import Surface, Tables, score
from hestonjax.sampling.tilted import P_FAMILY, X_FAMILY, at_one_tilt, moments
from hestonjax.sampling.uniforms import Slot, Stream
from hestonjax.sampling.v_family import LARGE_ARGUMENT, TILTED_V, bessel_moments, look_up_v
from hestonjax.sampling.variate import Variate
from hestonjax.schemes.derivative_rule import with_slopes
from hestonjax.schemes.exact_step import Outcome, Scales, or_noiseless
from hestonjax.schemes.step import Transition
from hestonjax.schemes.tilted_inversion import TiltedInversion
from hestonjax.support.elementary import horner, is_double, mean_decay
from hestonjax.support.fusion import materialize
from hestonjax.support.records import Static, pytree


@pytree
@dataclass(frozen=True)
class SmoothInversion(TiltedInversion):
    """An exact scheme whose paths are continuous in the parameters.

    At a fixed key ``jax.grad`` is then the slope of what is computed, and is unbiased too. Choose
    it for bumping, line searches and Hamiltonian samplers. A step takes seven uniforms, and costs
    two to three of the default's. It has no derivative in v0 at v0 = 0.

    Examples:
        >>> scheme = hj.SmoothInversion()
    """

    _continuous = True
    _slots = 7

    def _surfaces(self, double: bool) -> list[Surface]:
        return [POISSON_GAMMA[double], GAMMA[double], TILTED_V[double], *at_one_tilt(double)]

    def _advance(self, stream: Stream, step: Step, variance: Array) -> Transition:
        scored = (Slot.P_PART, Slot.X_INFLOW, Slot.X_PART, Slot.V_PART)
        scores = (score(stream.uniform(slot)) for slot in scored)
        uniforms: list = [stream.uniform(Slot.GAMMA), stream.uniform(Slot.COUNT), *scores]
        draws = Draws(*uniforms)
        still = lax.stop_gradient((Scales.of(step), variance))
        end, read = smooth_outcome(*still, draws._replace(tables=stream.tables), (None,) * 4)
        return with_slopes(_tangent, step, variance, materialize(end), (draws, read))


class Draws(NamedTuple):
    """Two uniforms, and four scores."""

    gamma: Array
    survival: Array
    p_part: Array
    x_inflow: Array
    x_part: Array
    v_part: Array
    tables: Tables | None = None
    coarse: Static = Static(False)
    """Whether the integral reads the tables of float32 in either precision."""

    @property
    def source(self) -> tuple[Tables | None, bool]:
        return self.tables, self.coarse.value


def _tangent(
    scales: Scales, variance: Array, draws: Draws, read: tuple, *tangents: Array
) -> Outcome:
    """Plain autodiff, which reuses what was ``read`` from the four large tables."""

    def moved(shift: Array, flow: Array, b: Array, log_ratio: Array) -> Outcome:
        new = Scales(flow, b, scales.tau * jnp.exp(log_ratio))
        return smooth_outcome(new, variance + shift, draws, read)[0]

    zero = jnp.zeros_like(scales.b)
    point = zero, scales.flow, scales.b, zero
    return jax.jvp(moved, point, tuple(map(jnp.full_like, point, tangents)))[1]


def smooth_outcome(
    scales: Scales, variance: Array, draws: Draws, read: tuple
) -> tuple[Outcome, tuple]:
    """Each part's noise is v' - v - inflow dt + kappa I, summed from deviations."""
    first, *first_read = _without_inflow(scales, variance, draws, *read[:2])
    second, *second_read = _from_zero(scales, draws, *read[2:])
    end, average, noise = map(jnp.add, first, second)
    noisy = Outcome(end, average, over(noise, 2 * jnp.sqrt(scales.tau)))
    return or_noiseless(scales, variance, noisy), (*first_read, *second_read)


def _from_zero(scales: Scales, draws: Draws, x_read: Any, p_read: Any) -> tuple:
    flow, b, tau = scales
    h = jnp.broadcast_to(jnp.maximum(over(flow, tau), tiny(tau)), draws.gamma.shape)
    gamma, x_mean, p_mean, share = stored(
        (
            gamma_quantile(h, draws.gamma, draws.tables),
            X_FAMILY.mean(b),
            P_FAMILY.mean(b),
            mean_decay(2 * b),
        )
    )
    x_shape, c = gamma.value * share, 2 * tau * share
    x_part, x_read = X_FAMILY.look_up(x_shape, b, x_mean, draws.x_inflow, x_read, *draws.source)
    p_part, p_read = P_FAMILY.look_up(h, b, p_mean, draws.p_part, p_read, *draws.source)
    y = stored_apart(x_part.plus(p_part))
    noise = c * gamma.deviation * (1 + b * x_mean) + 2 * b * tau * y.deviation
    return Outcome(c * gamma.value, tau * y.value, noise), x_read, p_read


def _without_inflow(
    scales: Scales, variance: Array, draws: Draws, x_read: Any, v_read: Any
) -> tuple:
    """An absorbed path is a step that ends just at 0, of the length whose lam is -log u."""
    start, c = jnp.maximum(variance, tiny(variance)), stored(scales.c)
    whole_lam = stored(over(start * jnp.exp(-2 * scales.b), c))
    level = materialize(minus_log_u(draws.survival))
    absorbed = level >= whole_lam
    drawn = stored(poisson_gamma_quantile(whole_lam, draws.survival, draws.tables))
    lam = jnp.where(absorbed, level, whole_lam)
    reach = over(start, 2 * scales.tau * lam)
    share = stored(jnp.where(absorbed, reach * _log1p_over(2 * scales.b * reach), 1))
    b, tau = scales.b * share, scales.tau * share
    end, (decay, excess) = c * drawn.value, exponentials(-2 * b)
    change = stored(jnp.where(absorbed, -start * decay, c * drawn.deviation))

    x_shape, m = stored(_shapes(start, end, -start * excess - change, tau))
    (count, count_variance), unit = stored_apart(_count_moments(lam, drawn)), moments(b)
    v_part, v_read = look_up_v(
        m, (count.value, count_variance), b, unit, draws.v_part, v_read, *draws.source
    )
    x_part, x_read = X_FAMILY.look_up(x_shape, b, unit.x_mean, draws.x_part, x_read, *draws.source)
    y = stored_apart(x_part.plus(v_part))
    deviation = y.deviation + unit.p_mean * count.deviation
    noise = change * (1 + b * unit.x_mean) + 2 * b * tau * deviation
    return Outcome(end, share * tau * y.value, noise), x_read, v_read


def tiny(like: Array) -> float:
    """Keeps ratios to a variance or a shape of 0 in range."""
    return 1e-100 if is_double(like) else 1e-18


def _shapes(start: Array, end: Array, fall: Array, tau: Array) -> tuple[Array, Array]:
    """(v + v') / (2 tau) - m, and m = sqrt(v v' / tau^2 + 4) - 2, in forms that never cancel."""
    total = start + end + tau
    start, end, fall, tau = (over(x, total) for x in (start, end, fall, tau))
    root = jnp.where(end > 0, jnp.sqrt(4 * tau * tau + start * end), 2 * tau)
    tau_m = over(start * end, root + 2 * tau)
    x_shape = over(over(fall, 4 * tau) * fall + start + end + 2 * tau_m, (start + end) / 2 + root)
    return x_shape, over(tau_m, tau)


def _count_moments(lam: Array, drawn: Variate) -> tuple[Variate, Array]:
    """Of 2 eta given the end, where z = 2 sqrt(lam Z). The deviation is from 2 lam."""
    z_squared = 4 * jnp.minimum(lam, 1e6) * jnp.minimum(drawn.value, 1e6)
    large = z_squared >= LARGE_ARGUMENT**2
    first, second = (jnp.sqrt(jnp.where(large, x, LARGE_ARGUMENT)) for x in (lam, drawn.value))
    mean, variance = bessel_moments(z_squared, 2 * first * second)
    from_z = mean.deviation + 2 * first * over(drawn.deviation, first + second)
    return Variate(mean.value, jnp.where(large, from_z, mean.value - 2 * lam)), variance


@with_derivative(lambda _, x, dx: dx[0] / (1 + x[0]))
def _log1p(x: Array) -> Array:
    return log1p_ratio(x)


@slope_once
def _log1p_over(x: Array) -> Array:
    small = jnp.abs(x) < 0.02
    series = horner([1 / n for n in range(1, 10)], -jnp.where(small, x, 0))
    safe = jnp.where(small, 1, jnp.clip(x, jnp.finfo(x.dtype).eps - 1, 1e37))
    return jnp.where(small, series, over(_log1p(safe), safe))


@with_derivative(lambda ratio, terms, d: (d[0] - ratio * d[1]) / terms[1])
def over(top: Array, bottom: Array) -> Array:
    """JAX's own rule squares the bottom, which leaves float32's range as sigma falls."""
    return top / bottom
