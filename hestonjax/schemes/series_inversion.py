"""The scheme of Malham, Shen and Wiese (2021)."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.timeline import Step
from hestonjax.sampling.poisson import poisson
from hestonjax.sampling.quantiles import matched_gamma
from hestonjax.sampling.tilted import P_FAMILY, X_FAMILY, Family
from hestonjax.sampling.tilted_sum import QUANTA_PER_UNIT, tilted_sum
from hestonjax.sampling.uniforms import Slot, Stream
from hestonjax.sampling.variate import Variate
from hestonjax.schemes.derivative_rule import exact_transition
from hestonjax.schemes.exact_step import Integral, Scales, Shapes
from hestonjax.schemes.step import Transition
from hestonjax.support.checks import Checks, namespace, whole_number
from hestonjax.support.elementary import mean_decay
from hestonjax.support.records import STATIC, pytree

_MOST_WORK = 1e4
_LARGEST_COUNT = 1e9
_LARGEST_KAPPA_DT = 1e4
_MOST_LEVELS = 20
# The stages of the series: the fraction of P, its whole part, and then levels 0, 1, ... of X1.
_FRACTION, _WHOLE = -2, -1


@pytree
@dataclass(frozen=True)
class SeriesInversion:
    """The scheme of Malham, Shen and Wiese: a series, direct inversion and acceptance-rejection.

    Choose it to reproduce their paper, or to cross-check the default, which is faster. Its cost
    grows with kappa^2 max(v0, theta) dt / sigma^2, which may be at most 1e4.

    Args:
        levels: The last level of the series that is drawn, which is the paper's K. One more is
            added for each doubling of kappa dt beyond about 11. A gamma variable with the exact
            mean and variance stands for the rest, so the bias falls up to 32-fold a level. At the
            default it is below 1e-4 of the price on the paper's cases.

    Examples:
        >>> scheme = hj.SeriesInversion(levels=7)
    """

    levels: int = field(default=5, metadata=STATIC)

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", whole_number("levels", self.levels, 0, _MOST_LEVELS))

    def _check_limits(self, checks: Checks, steps: Step, variance: Any) -> None:
        xp = namespace(*steps, variance)
        noisy = (steps.sigma > 0) & (steps.dt > 0)
        noise = xp.where(noisy, steps.sigma**2 * steps.dt, xp.inf)
        reversion = xp.where(noisy, abs(steps.kappa) * steps.dt, 0)

        def require(formula: str, top: Any, bottom: Any, limit: float) -> None:
            checks.require(
                top / limit <= bottom,
                lambda: (
                    f"sigma = {xp.min(steps.sigma):g} with these steps is past the work limit of "
                    f"SeriesInversion: {formula} may be at most {limit:g}, and is "
                    f"{xp.max(top / xp.maximum(bottom, 1e-37)):.3g}; use TiltedInversion"
                ),
            )

        require("kappa^2 max(v0, theta) dt / sigma^2", reversion**2 * variance, noise, _MOST_WORK)
        counts = 2.0 ** (self.levels + 2) * variance
        require("2^(levels + 2) max(v0, theta) / (sigma^2 dt)", counts, noise, _LARGEST_COUNT)
        require("kappa dt", reversion, 1, _LARGEST_KAPPA_DT)

    def _advance(self, stream: Stream, step: Step, variance: Array) -> Transition:
        return exact_transition(self, stream, step, variance)

    def _count(self, stream: Stream, mean: Array) -> Variate:
        return poisson(stream.fork(Slot.COUNT), mean)

    def _integral(self, stream: Stream, scales: Scales, shapes: Shapes) -> Integral:
        b, noiseless = jnp.abs(scales.b), scales.noiseless
        # A large tilt empties the first levels, so count from the one where it is moderate.
        extra = jnp.floor(jnp.log2(jnp.hypot(b, math.pi) / math.pi) + 1e-3)
        depth = self.levels + 1 + jnp.clip(extra.astype(jnp.int32), 0, _MOST_LEVELS)
        _, quanta, remainder = split_shape(scales.h)
        # With sigma = 0 the shapes are all but infinite, and the gamma tails alone are exact.
        depth = jnp.where(noiseless, 0, depth)
        whole = jnp.where(noiseless, 0, jnp.round(shapes.P - (scales.h - jnp.floor(scales.h))))
        quanta = jnp.where(noiseless, 0, quanta)
        remainder = jnp.where(noiseless, shapes.P, remainder)

        x_sum, p_sum = _series(stream.fork(Slot.X_PART), b, shapes.x, whole, quanta, depth)
        # The levels from n on are 4^-n times the x family at shape 2^n x and tilt b / 2^n.
        halving = 2.0 ** -depth.astype(b.dtype)
        x_part = _with_tail(
            (x_sum, shapes.x * (X_FAMILY.mean(b) - halving * X_FAMILY.mean(b * halving))),
            _tail(X_FAMILY, shapes.x / halving, b * halving, stream.uniform(Slot.X_PART)),
            halving**2,
        )
        p_part = _with_tail(
            (p_sum, (whole + quanta / QUANTA_PER_UNIT) * P_FAMILY.mean(b)),
            _tail(P_FAMILY, remainder, b, stream.uniform(Slot.P_PART)),
            1.0,
        )
        return Integral(x_part.plus(p_part), x_part, p_part)


def split_shape(h: Array) -> tuple[Array, Array, Array]:
    """h as whole + quanta / QUANTA_PER_UNIT + remainder. The paper drops the remainder."""
    whole = jnp.floor(h)
    scaled = (h - whole) * QUANTA_PER_UNIT
    quanta = jnp.floor(scaled)
    return whole, quanta, (scaled - quanta) / QUANTA_PER_UNIT


def _series(
    stream: Stream, b: Array, x: Array, whole: Array, quanta: Array, depth: Array
) -> tuple[Array, Array]:
    """The first ``depth`` levels of X1, and X2 plus the Z's (the paper's Theorem 2.1)."""

    def add_stage(stage: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        here = stream.fork(stage - _FRACTION)
        halving = 2.0 ** -jnp.maximum(stage, 0).astype(b.dtype)
        tilt = b * halving
        # The tilt thins level n's count by tilt / sinh(tilt). Like eta, it is then held fixed.
        rate = jnp.exp(-tilt) / mean_decay(2 * tilt) / halving
        count = lax.cond(
            stage >= 0,
            lambda: poisson(here.fork(0), x * rate).value,
            lambda: jnp.where(stage == _WHOLE, whole, quanta),
        )
        term = tilted_sum(here.fork(1), count, stage == _FRACTION, tilt) * halving**2
        return sums[0] + jnp.where(stage >= 0, term, 0), sums[1] + jnp.where(stage < 0, term, 0)

    return lax.fori_loop(jnp.int32(_FRACTION), depth, add_stage, (jnp.zeros_like(x),) * 2)


def _tail(family: Family, shape: Array, b: Array, uniform: Array) -> Variate:
    """A gamma variable with the family's mean and variance after the tilt."""
    mean = family.mean(b)
    return matched_gamma(shape * mean, family.variance(b) / mean, uniform)


def _with_tail(head: tuple[Array, Array], tail: Variate, weight: Array | float) -> Variate:
    value, mean = head
    return Variate(value, value - mean).plus(tail, weight)
