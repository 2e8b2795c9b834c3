"""Derivatives of the quantile functions at a fixed uniform, read coarsely from their tables.

Each slope is a ``Variate``: the slope of the value, and the slope of its deviation from the mean.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.sampling.cell_layout import LARGEST_SCORE
from hestonjax.sampling.logarithm import fast_log, log1p_ratio
from hestonjax.sampling.quantiles import minus_log_u
from hestonjax.sampling.surface import Surface, beta_of, score
from hestonjax.sampling.tilted import Family
from hestonjax.sampling.variate import Variate
from hestonjax.support.elementary import exp_and_expm1, safe_ratio
from hestonjax.support.fusion import materialize

_SHIFT = Surface("shift")
_BISECTIONS = 20


def gamma_slope(shape: Array, drawn: Variate, uniform: Array) -> Variate:
    """In the shape."""
    surface = Surface("gamma_by_size")
    shape = jnp.maximum(shape, surface.smallest_size)
    s = surface.coordinate(shape)
    tabulated = surface.evaluate(s, score(uniform))
    return _in_shape(shape, drawn, tabulated * s + minus_log_u(uniform) / shape, 1.0)


def tilted_slopes(
    family: Family, shape: Array, b: Array, t: Array, drawn: Variate
) -> tuple[Variate, Variate]:
    """In the shape and in b, for the variable ``drawn`` at score ``t``."""
    by_size, w, beta = family.surface("by_size"), jnp.hypot(b, math.pi), beta_of(b)
    s = by_size.coordinate(shape * w)
    log_by_size = s * by_size.evaluate(s, t, beta)
    log_by_beta = s * family.surface("by_beta").evaluate(s, t, beta)
    log_by_b = b / w / w * (log_by_size - beta * log_by_beta)
    mean, mean_by_b = jax.jvp(family.mean, (b,), (jnp.ones_like(b),))
    in_b = Variate(*(part * (mean_by_b / mean) + drawn.value * log_by_b for part in drawn))
    return _in_shape(shape, drawn, log_by_size, mean), materialize(in_b)


def _in_shape(shape: Array, drawn: Variate, elasticity: Array, mean: Array | float) -> Variate:
    """``elasticity`` is d log(value / its mean) / d log shape. ``mean`` is at shape 1."""
    value, deviation = (safe_ratio(part + drawn.value * elasticity, shape) for part in drawn)
    return materialize(Variate(value, jnp.where(shape < 1e-3, value - mean, deviation)))


def relative_shift(shape: Array, b: Array, t: Array) -> tuple[Array, Array]:
    """(F(P) - F(P + 2)) / f(P) over its mean, and the same less 1."""
    s = _SHIFT.coordinate(shape * jnp.hypot(b, math.pi))
    return exp_and_expm1(s * _SHIFT.evaluate(s, t, beta_of(b)))


def score_of(family: Family, shape: Array, b: Array, drawn: Variate) -> Array:
    """The score at which the family's quantile is ``drawn``, by bisection."""
    surface, beta = family.surface("32"), beta_of(b)
    s = surface.coordinate(shape * jnp.hypot(b, math.pi))
    ratio, excess = (safe_ratio(part, shape * family.mean(b)) for part in drawn)
    log_ratio = jnp.where(ratio < 0.5, fast_log(jnp.maximum(ratio, 1e-30)), log1p_ratio(excess))

    def halve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, width = carry
        above = s * surface.evaluate(s, t, beta) > log_ratio
        return t + jnp.where(above, -width, width), width / 2

    start = (jnp.zeros_like(s), jnp.asarray(LARGEST_SCORE / 2, s.dtype))
    return lax.fori_loop(0, _BISECTIONS, halve, start)[0]
