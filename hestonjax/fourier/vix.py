"""Futures and options on the VIX, from the cumulant function c of X = (VIX / 100)^2.

    E[sqrt(X)]       = -int expm1(c(-s)) s^(-3/2) ds / sqrt(4 pi)
    E[(sqrt(X) - k)+] = Im int expm1(c(z) - k^2 z) erfcx(k sqrt(z)) z^(-3/2) dz / sqrt(4 pi)

c is singular only on the positive axis, so z may run along a ray from 0. That leans a little to the
right, where both a Gaussian's transform and a gamma law's decay. The trapezoid rule in log |z|
serves every scale at once, so all models and strikes have the same nodes.

The second integrand grows without bound if k^2 is below the least that X can be. But Chernoff's
bound, from c(-s), then shows that the put is worthless, and parity gives the call.
"""

import cmath
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.fourier.complex_functions import expm1, reciprocal
from hestonjax.fourier.inversion import elementwise
from hestonjax.fourier.transform import step_back
from hestonjax.models.forward_variance import POINTS, timeline_after, vix_square
from hestonjax.models.heston import Model
from hestonjax.models.memory import Lift, Remembered
from hestonjax.models.timeline import Step
from hestonjax.support.elementary import horner, is_double

_TURN = cmath.exp(1j * math.radians(76))
# By precision: (float32, float64). The spacing is in log |z|.
_SPACING, _REACH, _LOG_OF_NO_CHANCE = (0.1, 0.055), (1e7, 1e13), (-13.0, -26.0)
# Below this size the integrands are plain powers, and the nodes thin out fast.
_KNEE = 1e-3
_LARGEST_EXPONENT = 30.0


class _Nodes(NamedTuple):
    """For the integral of a function times z^(-3/2) dz / sqrt(4 pi), along a ray from 0."""

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, spacing: float, reach: float, turn: complex, dtype: Any) -> "_Nodes":
        places = np.arange(-3.7, math.log(reach / _KNEE), spacing)
        points = turn * _KNEE * np.exp(places - np.exp(-places))
        weights = spacing * (1 + np.exp(-places)) / np.sqrt(4 * np.pi * points)
        if not turn.imag:  # The last stands for all later ones too.
            weights[-1] /= -math.expm1(-spacing / 2)
        return cls(points.astype(dtype), weights.astype(dtype))


def vix_values(model: Model, maturity: Array, strikes: Array | None, is_call: Array) -> Array:
    """At one maturity, in points and not discounted: the options, or with no strikes the future."""
    double, dtype = is_double(maturity), np.promote_types(maturity.dtype, np.complex64)
    spacing, reach = _SPACING[double], _REACH[double]
    axis = _Nodes.of(5 * spacing, 10 * reach, 1.0, maturity.dtype)
    ray = _Nodes.of(spacing, reach, _TURN, dtype)
    z = np.append(-axis.points, ray.points[: 0 if strikes is None else None])
    on_axis, on_ray = jnp.split(_cumulant(model, maturity, jnp.asarray(z)), [len(axis.points)])
    future = -(jnp.expm1(on_axis.real) * axis.weights).sum()
    if strikes is None:
        return POINTS * future

    def option(strike: Array) -> Array:
        exponent = on_ray - strike**2 * ray.points
        grown = expm1(lax.complex(jnp.minimum(exponent.real, _LARGEST_EXPONENT), exponent.imag))
        call = (grown * _erfcx(strike * np.sqrt(ray.points)) * ray.weights).imag.sum()
        log_chance = (on_axis.real + strike**2 * axis.points).min()
        is_sure, forward = (log_chance < _LOG_OF_NO_CHANCE[double]) | (strike == 0), future - strike
        value = jnp.where(is_sure, forward, call) - jnp.where(is_call, 0, forward)
        return value - lax.stop_gradient(jnp.minimum(value, 0))

    return POINTS * elementwise(option, strikes / POINTS)


def _cumulant(model: Model, maturity: Array, z: Array) -> Array:
    """log E[exp(z X)]."""
    square = vix_square(model, maturity[None]).at(0)
    timeline = timeline_after(
        model, ("kappa", "theta", "sigma"), jnp.zeros_like(maturity), maturity
    )
    last: Any = z * square.of_variance
    if square.of_memory is not None:
        last = Remembered(last, square.of_memory[:, None] * z[None])

    def retreat(later: tuple, inputs: tuple[Step, Lift | None]) -> tuple[tuple, None]:
        gain, loadings, _ = step_back(*inputs, jnp.zeros_like(z), later[1])
        return (later[0] + gain, loadings), None

    inputs = timeline.steps, timeline.lift
    level, first = lax.scan(retreat, (z * square.constant, last), inputs, reverse=True)[0]
    if square.of_memory is not None:
        first = first.variance + first.memory.sum(axis=0)
    return level + first * model.v0


def _erfcx(x: Array) -> Array:
    """exp(x^2) erfc(x) in the right half-plane, by Weideman's (1994) series."""
    count = 32 if is_double(x.real) else 16
    width = math.sqrt(count / math.sqrt(2))
    angles = np.pi * np.arange(1 - 2 * count, 2 * count) / (2 * count)
    t, waves = width * np.tan(angles / 2), np.cos(np.arange(1, count + 1)[:, None] * angles)
    terms = waves @ (np.exp(-t * t) * (width**2 + t * t)) / (4 * count)
    inverse = reciprocal(width + x)
    series = horner(terms.tolist(), (width - x) * inverse)
    return inverse * (2 * inverse * series + 1 / math.sqrt(math.pi))
