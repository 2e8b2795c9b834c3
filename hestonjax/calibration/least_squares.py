"""Levenberg-Marquardt in a box, as one bounded loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.calibration.stops import MOST_ITERATIONS, Stop
from hestonjax.support.elementary import is_double

# In the caller's coordinates, which should make a move of 1 a large one.
_LONGEST_STEP = 1.0


class Local(NamedTuple):
    """The Gauss-Newton model: cost + 2 gradient . step + step . curvature . step."""

    point: Array
    cost: Array
    gradient: Array
    curvature: Array
    residuals: Array

    @classmethod
    def empty(cls, point: Array, residuals: Array) -> "Local":
        zeros = jnp.zeros_like(point)
        return cls(point, zeros[0], zeros, jnp.diag(zeros), jnp.zeros_like(residuals))

    def plus(self, weight: Array, residuals: Array, jacobian: Array) -> "Local":
        # A weight of 0 would not remove a NaN.
        residuals = jnp.where(weight == 0, 0, residuals)
        jacobian = jnp.where(weight[:, None] == 0, 0, jacobian)
        weighted = weight[:, None] * jacobian
        return self._replace(
            cost=self.cost + (weight * residuals**2).sum(),
            gradient=self.gradient + (weighted * residuals[:, None]).sum(axis=0),
            curvature=self.curvature + (weighted[:, :, None] * jacobian[:, None, :]).sum(axis=0),
        )


def minimize(
    linearize: Callable[[Array], Local],
    start: Local,
    bounds: tuple[Array, Array],
    size: Array,
    rival: Array,
) -> tuple[Local, Array]:
    """The least point found, and a ``Stop``. Equal bounds fix a coordinate.

    Only the point of ``start`` is read. ``size`` is the sum of squares of the data, against which
    a cost counts as rounding. The search gives up once it seems unable to beat the cost ``rival``.
    The damping follows Nielsen, "Damping parameter in Marquardt's method" (1999).
    """
    lower, upper = bounds
    progress, noise, slope = (1e-12, 1e-26, 1e-4) if is_double(size) else (1e-6, 1e-13, 2e-2)

    def advance(state: tuple) -> tuple:
        here, trial, promised, damping, _, count = state
        there = linearize(trial)
        better = (there.cost < here.cost) & jnp.isfinite(there.curvature).all()
        gain = jnp.clip((here.cost - there.cost) / promised, 0, 1)
        damping = damping * jnp.where(better, jnp.maximum(0.2, 1 - (2 * gain - 1) ** 3), 4)
        here = Local(*(jnp.where(better, *pair) for pair in zip(there, here, strict=True)))
        dampings = jnp.stack([damping, jnp.full_like(damping, progress)])
        step, undamped = jax.vmap(lambda x: _step(here, x, lower, upper))(dampings)
        step = step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
        trial = jnp.clip(here.point + step, lower, upper)
        # A step that the box cuts can promise nothing although a shorter one would help.
        finished = ~(_decrease(here, step) > progress * here.cost + noise * size)
        # The model's least cost is only a guide to the true one when it is near the present cost.
        least = here.cost - _decrease(here, undamped)
        finished |= (here.cost > rival) & (least > 0.9 * rival) & (least > here.cost / 2)
        promised = jnp.maximum(_decrease(here, trial - here.point), noise * size)
        return here, trial, promised, damping, finished, count + 1

    one = jnp.ones_like(size)
    best, *_, finished, _ = lax.while_loop(
        lambda state: ~state[4] & (state[5] < MOST_ITERATIONS),
        advance,
        (start._replace(cost=one * jnp.inf), start.point, one, one * 0.01, False, jnp.int32(0)),
    )
    # Heavy damping also ends the loop, so check that the point is stationary.
    pull = jnp.where(_is_free(best, lower, upper), best.gradient**2, 0).sum()
    flat = pull <= jnp.trace(best.curvature) * (slope**2 * best.cost + 1e4 * noise * size)
    stop = jnp.where(
        finished, jnp.where(flat, Stop.CONVERGED, Stop.STALLED), Stop.OUT_OF_ITERATIONS
    )
    return best, jnp.where(best.cost < jnp.inf, stop, Stop.NOT_FINITE).astype(jnp.int32)


def solve_positive(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination, written out because LAPACK's solver is not on every platform."""
    rows = jnp.concatenate([matrix, right[:, None]], axis=1)
    index = jnp.arange(len(right), dtype=jnp.int32)

    def eliminate(rows: Array, at: Array) -> tuple[Array, None]:
        pivot = (rows[at] / rows[at, at])[None]
        return jnp.where(index[:, None] == at, pivot, rows - rows[:, at][:, None] * pivot), None

    return lax.scan(eliminate, rows, index)[0][:, -1]


def _step(here: Local, damping: Array, lower: Array, upper: Array) -> Array:
    """The damped step in the free coordinates."""
    free = _is_free(here, lower, upper)
    curvature = jnp.where(free[:, None] & free[None, :], here.curvature, 0)
    floor = 10 * jnp.finfo(damping.dtype).eps
    ridge = damping * jnp.trace(curvature) + floor * jnp.diag(curvature)
    matrix = curvature + jnp.diag(jnp.where(ridge > 0, ridge, 1))
    return -solve_positive(matrix, jnp.where(free, here.gradient, 0))


def _decrease(here: Local, step: Array) -> Array:
    return -(step * (2 * here.gradient + (here.curvature * step[None]).sum(axis=1))).sum()


def _is_free(here: Local, lower: Array, upper: Array) -> Array:
    """Whether the box lets the coordinate move downhill."""
    return jnp.where(here.gradient > 0, here.point > lower, here.point < upper) & (lower < upper)
