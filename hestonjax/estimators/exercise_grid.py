"""Conditional means over one step, by finite differences on a grid in the spot and the variance.

Values are arrays by (spot, schedule, variance), and the spot is in units of the strike. Every
stencil is in the spot and not its log, so a linear payoff is carried exactly however coarse the
grid. A rule of exercise needs only a rough grid: its error costs a price only in second order.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.dynamics.dividends import log_drop
from hestonjax.models.bates import Jumps
from hestonjax.models.timeline import Step, Timeline, mean_path
from hestonjax.support.elementary import mean_decay

SPOTS, VARIANCES = 256, 32
# The spacing in the log spot is even within this many deviations of the strike, and then grows.
_EVEN = 0.15
_REACH_WITH_DIVIDENDS = 8.0  # The lowest spot stands in for 0.
# Hundsdorfer and Verwer's scheme, with the weight of in 't Hout and Foulon (2010).
_IMPLICIT = 0.5 + math.sqrt(3) / 6
_FEWEST_SUBSTEPS, _SUBSTEPS_IN_ALL, _MOST_SUBSTEPS = 1, 96, 4096
_JUMPS_A_SUBSTEP = 0.05
_JUMP_SCORES, _JUMP_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


class VarianceKnots(NamedTuple):
    """Equally spaced in the fourth root of the variance, from ``lowest`` by ``spacing``."""

    lowest: Array
    spacing: Array

    @property
    def values(self) -> Array:
        return (self.lowest + self.spacing * np.arange(VARIANCES, dtype=self.spacing.dtype)) ** 4

    def place(self, variance: Array) -> Array:
        """In knots from the lowest, and within the grid."""
        place = (jnp.sqrt(jnp.sqrt(variance)) - self.lowest) / self.spacing
        return jnp.clip(jnp.nan_to_num(place), 0, VARIANCES - 1)


class Grid(NamedTuple):
    """The log spots are ``scale`` times the sinh of multiples of ``spacing``."""

    scale: Array
    spacing: Array
    variances: VarianceKnots
    horizon: Array

    @classmethod
    def covering(cls, timeline: Timeline, v0: Array) -> "Grid":
        diffusive = timeline._replace(jumps=None).mean_integral(v0)[-1]
        scale = _EVEN * jnp.sqrt(jnp.clip(diffusive, 1e-8, 1))
        reach = 2 + jnp.abs(timeline.log_growth).max() + 6 * timeline.mean_integral(v0)[-1] ** 0.5
        if timeline.drops is not None:
            reach = jnp.maximum(reach, _REACH_WITH_DIVIDENDS)
        spacing = jnp.arcsinh(jnp.minimum(reach, 16) / scale) / ((SPOTS - 1) / 2)
        return cls(scale, spacing, _variance_knots(timeline, v0), timeline.steps.dt.sum())

    @property
    def log_spots(self) -> Array:
        places = np.arange(SPOTS, dtype=self.scale.dtype) - (SPOTS - 1) / 2
        return self.scale * jnp.sinh(self.spacing * places)

    def mean_before(self, values: Array, step: Step, growth: Array, jumps: Jumps | None) -> Array:
        """At a step's start, the mean of ``values`` at its end. The forward gains exp(growth).

        The carry and the jumps only shift the log spot, and so commute with the diffusion.
        """
        wanted = jnp.maximum(_SUBSTEPS_IN_ALL * step.dt / self.horizon, _FEWEST_SUBSTEPS)
        if jumps is not None:
            wanted = jnp.maximum(wanted, jumps.number / _JUMPS_A_SUBSTEP)
        count = jnp.clip(jnp.ceil(jnp.nan_to_num(wanted)), 1, _MOST_SUBSTEPS)
        diffused = self._diffusion(step._replace(dt=step.dt / count))
        moves, chances = _moves(growth, jumps, count)
        shifted = self._shift(moves[:, None], chances)
        turns = jnp.where(step.dt > 0, count, 0).astype(jnp.int32)
        return lax.fori_loop(0 * turns, turns, lambda _, x: shifted(diffused(x)), values)

    def before_drop(self, values: Array, amount: Array) -> Array:
        """The values just before a dividend of this amount, from those just after it."""
        moves = log_drop(jnp.exp(self.log_spots), amount)
        return self._shift(moves[None], jnp.ones(1, moves.dtype))(values)

    def _diffusion(self, step: Step) -> Callable[[Array], Array]:
        gaps, variances = jnp.diff(self.log_spots), self.variances.values
        across, upward = _Stencil(-jnp.expm1(-gaps[:-1]), jnp.expm1(gaps[1:])), jnp.diff(variances)
        curvature, slope = (
            [jnp.pad(x, 1)[:, None, None] for x in pair]
            for pair in (across.half_curvature(), across.slope())
        )
        in_spot = [step.dt * x * variances[None, None] for x in curvature]
        in_variance = [step.dt * x[:, None] for x in _variance_rates(step, variances)]
        mixed = step.dt * step.rho * step.sigma * variances
        mixed_rates = [
            (mixed * jnp.pad(x, 1))[:, None] for x in _Stencil(upward[:-1], upward[1:]).slope()
        ]
        identity = jnp.eye(VARIANCES, dtype=gaps.dtype)
        own, cross = (_apply(rates, identity) for rates in (in_variance, mixed_rates))
        solve_in_spot, inverse = _solver(in_spot), _solver(in_variance)(identity)

        def change(values: Array) -> Array:
            leaning = _times(cross, _apply(slope, values))
            return _apply(in_spot, values) + _times(own, values) + leaning

        def diffused(start: Array) -> Array:
            def improved(_: Array, end: Array) -> Array:
                residual = start - end + change(start + end) / 2
                return end + _times(inverse, solve_in_spot(residual))

            return lax.fori_loop(0, 2, improved, start)

        return diffused

    def _shift(self, moves: Array, chances: Array) -> Callable[[Array], Array]:
        """The mean over the ``moves`` of the log spot, by cubic interpolation. They are by (move,
        spot)."""
        knots = self.log_spots
        wanted = knots[None] + moves
        inside = jnp.clip(wanted, knots[0], knots[-1])
        place = jnp.arcsinh(jnp.nan_to_num(inside / self.scale)) / self.spacing + (SPOTS - 1) / 2
        first = jnp.clip(jnp.floor(place) - 1, 0, SPOTS - 4).astype(jnp.int32)
        gaps = [jnp.expm1(knots[first + i] - inside) for i in range(4)]
        # Off the grid, a value over 1 + spot is flat.
        share = chances[:, None] * (1 + jnp.exp(wanted)) / (1 + jnp.exp(inside))
        weights = [
            share * math.prod(gaps[j] / (gaps[j] - gaps[i]) for j in range(4) if j != i)
            for i in range(4)
        ]

        def shifted(values: Array) -> Array:
            def add(total: Array, move: tuple) -> tuple[Array, None]:
                rows = (x[:, None, None] * values[move[0] + i] for i, x in enumerate(move[1]))
                return sum(rows, total), None

            return lax.scan(add, jnp.zeros_like(values), (first, weights))[0]

        return shifted


class _Stencil(NamedTuple):
    """The weights of the differences to both neighbours, from the distances to them."""

    down: Array
    up: Array

    def half_curvature(self) -> tuple[Array, Array]:
        width = self.down + self.up
        return 1 / (self.down * width), 1 / (self.up * width)

    def slope(self) -> tuple[Array, Array]:
        below, above = self.half_curvature()
        return -self.up * below, self.down * above


def _variance_rates(step: Step, variances: Array) -> tuple[Array, Array]:
    """The rates of moving a knot down and up.

    Where the drift would make one negative, noise is added.
    """
    gaps, drift = jnp.diff(variances), step.inflow - step.kappa * variances
    stencil, inner = _Stencil(gaps[:-1], gaps[1:]), drift[1:-1]
    least = jnp.maximum(inner * stencil.up, -inner * stencil.down)
    noise = jnp.maximum(step.sigma**2 * variances[1:-1], least)
    pairs = zip(stencil.half_curvature(), stencil.slope(), strict=True)
    down, up = (jnp.pad(noise * curvature + inner * slope, 1) for curvature, slope in pairs)
    return (
        down.at[-1].set(jnp.maximum(-drift[-1], 0) / gaps[-1]),
        up.at[0].set(jnp.maximum(drift[0], 0) / gaps[0]),
    )


def _moves(growth: Array, jumps: Jumps | None, count: Array) -> tuple[Array, Array]:
    """The shifts of the log spot in one of so many substeps, and their chances."""
    if jumps is None:
        return growth[None] / count, jnp.ones(1, growth.dtype)
    chance = jnp.minimum(jumps.number / count, 1)
    weights = (_JUMP_WEIGHTS / _JUMP_WEIGHTS.sum()).astype(growth.dtype)
    sizes = jumps.mean + jumps.std * _JUMP_SCORES.astype(growth.dtype)
    drift = growth / count - jnp.log1p(chance * (weights * jnp.expm1(sizes)).sum())
    return drift + jnp.pad(sizes, (0, 1)), jnp.append(chance * weights, 1 - chance)


def _apply(rates: list[Array], values: Array) -> Array:
    """A stencil along the first axis."""
    below = jnp.concatenate([values[:1], values[:-1]])
    above = jnp.concatenate([values[1:], values[-1:]])
    return rates[0] * (below - values) + rates[1] * (above - values)


def _times(matrix: Array, values: Array) -> Array:
    """Along the last axis."""
    return jnp.einsum("xsv,wv->xsw", values, matrix, precision="highest")


def _solver(rates: list[Array]) -> Callable[[Array], Array]:
    """Inverts 1 - _IMPLICIT * a stencil, by Thomas's method. LAPACK is not on every platform."""
    down, up = (_IMPLICIT * x for x in rates)

    def eliminate(kept: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        # What a row keeps for itself is a sum of positive terms, so nothing cancels.
        own = 1 + row[0] * kept
        return own / (own + row[1]), 1 / (own + row[1])

    scales = lax.scan(eliminate, jnp.zeros_like(down[0]), (down, up))[1]

    def sweep(factors: Array, right: Array, reverse: bool) -> Array:
        def add(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (row[1] + row[0] * last,) * 2

        return lax.scan(add, jnp.zeros_like(right[0]), (factors, right), reverse=reverse)[1]

    return lambda right: sweep(up * scales, sweep(down * scales, right * scales, False), True)


def _variance_knots(timeline: Timeline, v0: Array) -> VarianceKnots:
    """Knots from 4 deviations below the least mean to 8 above the largest, or far along a long
    tail."""

    def advance(moments: tuple[Array, Array], step: tuple) -> tuple[tuple, tuple]:
        (mean, spread), (kappa, inflow, sigma, _, dt) = moments, step
        end, average = mean_path(mean, inflow * dt, kappa * dt)
        added = sigma**2 * jnp.maximum(average, end) * dt * mean_decay(2 * kappa * dt)
        return ((end, spread * jnp.exp(-2 * kappa * dt) + added),) * 2

    means, spreads = lax.scan(advance, (v0, 0 * v0), timeline.steps)[1]
    low = jnp.minimum((means - 4 * jnp.sqrt(spreads)).min(), v0)
    tail = 4 * spreads / jnp.maximum(means, 1e-8)
    high = jnp.maximum((means + 8 * jnp.sqrt(spreads) + tail).max(), v0)
    lowest = jnp.maximum(0.9 * low, 0) ** 0.25
    spacing = (jnp.maximum(1.1 * high, 1e-8) ** 0.25 - lowest) / (VARIANCES - 1)
    return VarianceKnots(lowest, spacing)
