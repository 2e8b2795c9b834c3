"""The cumulant function of a weighted sum of log returns, over steps of constant parameters.

Over one step, E[exp(z * log return + D0 * end variance)] = exp(inflow int D + D * variance),
where D starts at D0 and, backwards in time, solves (Heston 1993)

    D' = sigma^2 D^2 / 2 - pull D + source,  pull = kappa - rho sigma z,  source = z (z - 1) / 2.

For any root r of the right side, D = r + u' / (1 + w) with w = -sigma^2 u / 2 makes the equation
linear in u, and int D = r dt + u log(1 + w) / w. Nothing there divides by sigma.

A rough variance takes the steps of ``models.memory``. Its state also has loadings on the memory,
which add to D0 and to the source.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.fourier.complex_functions import expm1, log1p_over, norm, reciprocal, sqrt
from hestonjax.models.bates import Jumps
from hestonjax.models.heston import Heston
from hestonjax.models.memory import Lift, Remembered, flat_memory
from hestonjax.models.rate_curves import curves_of
from hestonjax.models.timeline import Step, Timeline, timeline_to
from hestonjax.support.elementary import is_double
from hestonjax.support.fusion import materialize
from hestonjax.support.loops import scan_first

SPLITS = 4
"""A rough variance's transform cuts each step into so many. Its error is then about a tenth of that
of paths on the same timeline."""


class LogReturn(NamedTuple):
    """X = the sum over steps of ``weights`` times the log return in excess of rate - dividend.

    Its law is taken under the measure with density exp(that sum with ``tilts`` as weights).
    """

    v0: Array
    steps: Step
    weights: Array
    tilts: Array
    blur: Array | float = 0.0
    """The variance of an independent centred Gaussian that is added to X."""
    jumps: Jumps | None = None
    n_real: Array | None = None
    """As in a ``Timeline``."""
    of_rates: Array | None = None
    """The variance of another such Gaussian, whose exponential has a mean of 1."""
    hurst: Array | None = None

    @classmethod
    def on(cls, timeline: Timeline, v0: Array, weights: Array, tilts: Array) -> "LogReturn":
        terms = timeline.steps, weights, tilts, 0.0, timeline.jumps, timeline.n_real
        return cls(jnp.asarray(v0), *terms, hurst=timeline.hurst)


def log_return_to(model: Heston, maturity: Array) -> LogReturn:
    """It takes any short rate as independent of the spot."""
    # Changes of rate would only cut the transform into more steps.
    bare = replace(model, rate=0.0, dividend=0.0, short_rate=None, quanto=None)
    timeline = timeline_to(bare, maturity[None])
    ones = jnp.ones_like(timeline.steps.dt)
    law = LogReturn.on(timeline, jnp.asarray(model.v0), ones, jnp.zeros_like(ones))
    if model.short_rate is None:
        return law
    curves = curves_of(replace(bare, rate=0 * maturity, short_rate=model.short_rate))
    return law._replace(of_rates=curves.integral_variance(maturity))


class _Solution(NamedTuple):
    """D = ``top`` / (1 + w). ``turn`` is the angle by which the form of 1 + w was rotated."""

    root: Array
    u: Array
    top: Array
    turn: Array


def cumulant(law: LogReturn, z: Array, coarse: bool = False) -> tuple[Array, Array]:
    """log E[exp(z X)] for complex z, and, where z is real, whether that moment is infinite.

    A ``coarse`` one compiles sooner, and has no derivatives near kappa = sigma = 0. With jumps its
    real part is an upper bound, which does not oscillate, and is exact on the real axis.
    """

    def retreat(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        level, loading, exploded = carry
        step, lift, jumps, weight, tilt = inputs
        if jumps is not None:
            level += _of_jumps(jumps, tilt + weight * z, coarse)

        def once(carry: tuple, _: None) -> tuple[tuple, None]:
            gain, loading, angle = step_back(step, lift, tilt + weight * z, carry[1], not coarse)
            # On the real axis the angle is 0, and gains pi whenever D passes through infinity.
            return (carry[0] + gain, loading, carry[2] | ~(jnp.abs(angle) < 1)), None

        carry = level, loading, exploded
        return once(carry, None) if lift is None else lax.scan(once, carry, length=SPLITS)

    zeros, steps, lift = jnp.zeros_like(z), law.steps, None
    last: Any = zeros
    if law.hurst is not None:
        steps = steps._replace(dt=steps.dt / SPLITS)
        lift, last = Lift.of(law.hurst, steps.dt), Remembered(zeros, flat_memory(zeros))
    start = zeros, last, jnp.zeros_like(z, bool)
    inputs = steps, lift, law.jumps, law.weights, law.tilts
    (level, loading, exploded), _ = scan_first(law.n_real, retreat, start, inputs, reverse=True)
    if lift is not None:
        loading = loading.variance + loading.memory.sum(axis=0)
    if law.of_rates is not None:
        level += law.of_rates / 2 * z * (z - 1)
    return materialize(level + loading * law.v0 + law.blur / 2 * z * z), exploded


def step_back(
    step: Step, lift: Lift | None, z: Array, later: Any, smooth: bool = True
) -> tuple[Array, Any, Array]:
    """For z times a step's log return, plus these loadings on the state after it: the constant of
    its cumulant, the loadings before the step, and the angle of ``_solve``."""
    if lift is None:
        integral, loading, angle = _solve(step, z, later, None, smooth)
        return step.inflow * integral, loading, angle
    step, (on_integral, on_end) = lift.scaled(step), materialize(lift.exposed(later))
    integral, loading, angle = materialize(_solve(step, z, on_end, on_integral, smooth))
    return step.inflow * integral, lift.earlier(later, loading, integral), angle


def _of_jumps(jumps: Jumps, z: Array, bound: bool) -> Array:
    """Merton (1976). The cap is far beyond any path that is used, and keeps 0 times it 0."""
    exponent = z * (jumps.mean + jumps.std**2 / 2 * z)
    real = jnp.minimum(exponent.real, 300.0 if is_double(z.real) else 40.0)
    excess = jnp.expm1(real) if bound else expm1(lax.complex(real, exponent.imag))
    return jumps.number * excess - jumps.compensator * z


@functools.partial(jax.jit, static_argnames="smooth")
def _solve(
    step: Step, z: Array, start: Array, extra: Array | None, smooth: bool
) -> tuple[Array, Array, Array]:
    """int D, the last D, and the angle through which the linear solution has turned. Any ``extra``
    adds to the source."""
    kappa, _, sigma, rho, dt = step
    pull, source = kappa - rho * sigma * z, z * (z - 1) / 2
    # pull^2 - 2 sigma^2 source, expanded so that it does not cancel at |rho| = 1.
    discriminant = kappa**2 + sigma * z * (
        sigma - 2 * kappa * rho - (1 - rho) * (1 + rho) * sigma * z
    )
    if extra is not None:
        source, discriminant = source + extra, discriminant - 2 * sigma**2 * extra
    if smooth:
        radius = 0.003 if is_double(dt) else 0.1
        short = (norm(pull * dt) < radius**2) & (norm((sigma * dt) ** 2 * source) < 4 * radius**4)
        series = _by_series(sigma, jnp.where(short, dt, 0), pull, source, start)
        harmless_pull, discriminant = jnp.where(short, 1, pull), jnp.where(short, 1, discriminant)
        closed = _by_roots(sigma, dt, harmless_pull, source, discriminant, start)
        root, u, top, turn = (jnp.where(short, *pair) for pair in zip(series, closed, strict=True))
    else:
        root, u, top, turn = _by_roots(sigma, dt, pull, source, discriminant, start)
    u = materialize(u)
    w = u * (-(sigma**2) / 2)
    ratio = materialize(log1p_over(w))
    return root * dt + u * ratio, top * reciprocal(1 + w), turn + (w * ratio).imag


def _by_roots(
    sigma: Array, dt: Array, pull: Array, source: Array, discriminant: Array, start: Array
) -> _Solution:
    """About the attracting root, as in Albrecher et al., "The little Heston trap" (2007).

    The principal logarithm of 1 + w is then right for every z above the real axis, with steps and
    weights too. The flow keeps D / z + rho / sigma in the upper half-plane and the repelling root
    in the lower one, and 1 + w is a ratio of two differences between them.
    """
    rate = sqrt(jnp.where(discriminant == 0, jnp.finfo(dt.dtype).eps ** 2, discriminant))
    rate = materialize(rate)
    plus, minus = pull + rate, pull - rate
    stable = norm(plus) >= norm(minus)
    root = jnp.where(stable, 2 * source, minus) * reciprocal(jnp.where(stable, plus, sigma**2))
    span = materialize(-expm1(-rate * dt) * reciprocal(rate))
    top = start + (source - start * plus / 2) * span
    return _Solution(root, (start - root) * span, top, rate.imag * dt / 2)


def _by_series(sigma: Array, dt: Array, pull: Array, source: Array, start: Array) -> _Solution:
    """Taylor's series of u'' + pull u' + sigma^2 source u / 2 = source, which needs no root.

    The roots are singular at kappa = sigma = 0, and their derivatives cancel near there.
    """
    damping, stiffness = pull * dt, (sigma * dt) ** 2 / 2 * source
    before, term = start, source * dt - damping * start
    slope, mean = before + term, before + term / 2
    for n in range(2, 6):
        before, term = term, damping * term * (-1 / n) - stiffness * before * (1 / (n * n - n))
        slope, mean = slope + term, mean + term * (1 / (n + 1))
    return _Solution(jnp.zeros_like(start), mean * dt, slope, jnp.zeros_like(start.real))
