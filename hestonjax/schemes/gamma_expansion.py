"""The gamma expansion of Glasserman and Kim (2011)."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.timeline import Step
from hestonjax.sampling.quantiles import gamma_quantile, poisson_quantile
from hestonjax.sampling.tilted import P_FAMILY, X_FAMILY
from hestonjax.sampling.uniforms import Slot, Stream
from hestonjax.sampling.variate import Variate
from hestonjax.schemes.derivative_rule import exact_transition
from hestonjax.schemes.exact_step import Integral, Scales, Shapes
from hestonjax.schemes.step import Transition
from hestonjax.support.checks import whole_number
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.records import STATIC, pytree

_MOST_TERMS = 10_000


@pytree
@dataclass(frozen=True)
class GammaExpansion:
    """For comparison: the truncated gamma series of Glasserman and Kim (2011).

    Term n is Gamma(P + N_n) / rate_n, with rate_n = (b^2 + n^2 pi^2) / 2 and N_n Poisson with mean
    x n^2 pi^2 / rate_n. The three series are merged as in Choi and Kwok (2024), so a term costs one
    Poisson and one gamma look-up.

    Args:
        terms: How many are drawn. The rest are matched in two moments, so the bias starts at the
            third.

    Examples:
        >>> scheme = hj.GammaExpansion(terms=4)
    """

    terms: int = field(default=8, metadata=STATIC)

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", whole_number("terms", self.terms, 0, _MOST_TERMS))

    def _advance(self, stream: Stream, step: Step, variance: Array) -> Transition:
        return exact_transition(self, stream, step, variance)

    def _count(self, stream: Stream, mean: Array) -> Variate:
        return poisson_quantile(mean, stream.uniform(Slot.COUNT))

    def _integral(self, stream: Stream, scales: Scales, shapes: Shapes) -> Integral:
        b, terms = scales.b, stream.fork(Slot.X_PART)

        def add_term(n: Array, sums: tuple[Variate, ...]) -> tuple[Variate, ...]:
            here = terms.fork(n)
            rate, intensity = _rate_and_intensity(n.astype(b.dtype), b)
            jumps = poisson_quantile(shapes.x * intensity, here.uniform(0))
            total, x_part, p_part = _gamma_with_parts(here, jumps.value, shapes.P)
            mixing = Variate(jnp.zeros_like(jumps.value), jumps.deviation)
            parts = (total.plus(mixing), x_part.plus(mixing), p_part)
            return tuple(old.plus(new, 1 / rate) for old, new in zip(sums, parts, strict=True))

        x_mean, p_mean, x_variance, p_variance = _tail_moments(self.terms, b)
        x_mean, p_mean = shapes.x * x_mean, shapes.P * p_mean
        scale = safe_ratio(shapes.x * x_variance + shapes.P * p_variance, x_mean + p_mean)
        tail = _gamma_with_parts(
            terms.fork(0), safe_ratio(x_mean, scale), safe_ratio(p_mean, scale)
        )
        tail = jax.tree.map(lambda part: part * scale, tail)
        return Integral(*lax.fori_loop(jnp.int32(1), jnp.int32(self.terms + 1), add_term, tail))


def _rate_and_intensity(n: Array, b: Array) -> tuple[Array, Array]:
    rate = (b * b + (math.pi * n) ** 2) / 2
    return rate, (math.pi * n) ** 2 / rate


def _tail_moments(terms: int, b: Array) -> tuple[Array, Array, Array, Array]:
    """Means, then variances, of the x and P parts of the remaining terms, at shape 1."""
    rate, intensity = _rate_and_intensity(jnp.arange(1, terms + 1, dtype=b.dtype), b)
    whole = (X_FAMILY.mean(b), P_FAMILY.mean(b), X_FAMILY.variance(b), P_FAMILY.variance(b))
    kept = (intensity / rate, 1 / rate, 2 * intensity / rate**2, 1 / rate**2)
    # With many terms the difference is lost in rounding, and so is the tail.
    floor = jnp.finfo(b.dtype).eps
    x_mean, p_mean, x_variance, p_variance = (
        jnp.maximum(total - part.sum(), floor * total)
        for total, part in zip(whole, kept, strict=True)
    )
    return x_mean, p_mean, x_variance, p_variance


def _gamma_with_parts(stream: Stream, first: Array, second: Array) -> tuple[Variate, ...]:
    """Gamma(first + second), and its split by a beta variable.

    Only the derivative rule reads the split; otherwise the compiler removes it.
    """
    total = gamma_quantile(first + second, stream.uniform(1))
    one, two = gamma_quantile(first, stream.uniform(2)), gamma_quantile(second, stream.uniform(3))
    both = one.plus(two)

    def share(part: Variate, shape: Array) -> Variate:
        weight = jnp.where(
            both.value > 0, safe_ratio(part.value, both.value), safe_ratio(shape, first + second)
        )
        value = weight * total.value
        precise = part.deviation + weight * (total.deviation - both.deviation)
        return Variate(value, jnp.where(shape < 1, value - shape, precise))

    return total, share(one, first), share(two, second)
