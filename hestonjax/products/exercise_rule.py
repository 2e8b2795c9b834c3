"""Where to exercise: a boundary in log(spot / strike) for each date and variance.

It works backwards over the steps. A put, or a call less (spot - strike), is bounded, and is held
in units of the strike on a grid in the log spot and the variance. Its mean a step earlier
is fitted at each knot of the variance, from exact steps that start there. A log return does not
depend on the spot, so each of those steps serves every knot of the spot, and the fit is a
convolution. The steps have a key of their own, so the rule knows nothing of the priced paths.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.models.timeline import Timeline, mean_path
from hestonjax.products.product import Market
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.tilted_inversion import TiltedInversion
from hestonjax.simulation.walk import walk
from hestonjax.support.elementary import mean_decay

_VARIANCES, _SPOTS, _STEPS_A_KNOT = 32, 256, 256
_DEVIATIONS = 3.2
_KEY = (np.uint32(0xBE2D0DA2), np.uint32(0x5EED0F17))


class Rule(NamedTuple):
    """Exercise is right where sign * log(spot / strike) is above the boundary.

    ``boundaries`` is by (schedule, date, knot), with time 0 before the first date. The knots are
    equally spaced in the fourth root of the variance, from ``lowest`` by ``spacing``.
    """

    boundaries: Array
    lowest: Array
    spacing: Array

    def place(self, variance: Array) -> Array:
        """In knots from the lowest."""
        return jnp.nan_to_num((jnp.sqrt(jnp.sqrt(variance)) - self.lowest) / self.spacing)

    def boundary(self, schedule: int, date: Array | int, variance: Array) -> Array:
        row, at = self.boundaries[schedule, date], self.place(variance)
        whole = jnp.clip(jnp.floor(at), 0, _VARIANCES - 2)
        below, share = whole.astype(jnp.int32), at - whole
        return row[below] + share * (row[below + 1] - row[below])


def fit_rule(market: Market, sign: int, schedules: np.ndarray) -> Rule:
    """``schedules`` says by (schedule, date) where one may exercise. ``sign`` is 1 for a call."""
    timeline, dtype = market.timeline, market.v0.dtype
    rule = Rule(market.v0, *_variance_grid(market))
    variances = (rule.lowest + rule.spacing * np.arange(_VARIANCES, dtype=dtype)) ** 4
    gap = 2 * _DEVIATIONS / _SPOTS * jnp.sqrt(jnp.maximum(market.mean_integrals[-1], 1e-8))
    depths = gap * np.arange(-_SPOTS // 2, _SPOTS // 2, dtype=dtype)
    spots, is_call = jnp.exp(sign * depths)[None, None], sign > 0
    if_exercised = jnp.zeros_like(spots) if is_call else 1 - spots
    # Off the grid the value is flat above the spots, and has a slope of -1 below them.
    lowest_spot = spots.min()
    wide = jnp.exp(jnp.minimum(sign * gap * np.arange(-_SPOTS, _SPOTS, dtype=dtype), 0))
    off_grid = jnp.maximum(lowest_spot - wide, 0)[None, None]

    def held(values: Array, number: Array) -> Array:
        """The value at the step's start, from that at its end."""
        step = jax.tree.map(lambda x: x[number][None], timeline._replace(positions=()))
        weights, cut_off = _transition(step, number, rule, variances, sign * gap)
        padded = jnp.pad(values, [(0, 0), (0, 0), (_SPOTS // 2, _SPOTS // 2)], "edge") + off_grid
        products = jnp.fft.rfft(weights, 2 * _SPOTS).conj()[None] * jnp.fft.rfft(padded)[:, None]
        mean = jnp.fft.irfft(products.sum(axis=2))[..., :_SPOTS]
        mean += cut_off[None, :, None] * jnp.minimum(spots, 1)
        interest, dividend = (
            jnp.expm1(-x[0] * step.steps.dt[0]) for x in (step.rate, step.dividend)
        )
        return (1 + interest) * mean + (spots * dividend - interest if is_call else 0)

    def retreat(values: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        number, allowed = inputs
        boundary = _boundary(values - if_exercised, depths)
        exercised = jnp.maximum(values, jnp.where(depths[None, None] > 0, if_exercised, -jnp.inf))
        values = jnp.where(allowed[:, None, None], exercised, values)
        return lax.cond(
            timeline.steps.dt[number] > 0, held, lambda x, _: x, values, number
        ), boundary

    count = len(timeline.steps.dt)
    allowed = jnp.zeros((count, len(schedules)), bool).at[market.positions].set(schedules.T)
    # With no time left, holding is worth 0.
    last = jnp.broadcast_to(1 - spots - if_exercised, (len(schedules), _VARIANCES, _SPOTS))
    inputs = (jnp.arange(count, dtype=jnp.int32), allowed)
    first, boundaries = lax.scan(retreat, last, inputs, reverse=True)
    today = _boundary(first - if_exercised, depths)
    every = jnp.concatenate([today[None], boundaries[market.positions]])
    return rule._replace(boundaries=every.swapaxes(0, 1))


def _variance_grid(market: Market) -> tuple[Array, Array]:
    """From 4 deviations below the least mean to 8 above the largest."""

    def advance(moments: tuple[Array, Array], step: tuple) -> tuple[tuple, tuple]:
        (mean, spread), (kappa, inflow, sigma, _, dt) = moments, step
        end, average = mean_path(mean, inflow * dt, kappa * dt)
        added = sigma**2 * jnp.maximum(average, end) * dt * mean_decay(2 * kappa * dt)
        return ((end, spread * jnp.exp(-2 * kappa * dt) + added),) * 2

    means, spreads = lax.scan(advance, (market.v0, 0 * market.v0), market.timeline.steps)[1]
    low = jnp.minimum((means - 4 * jnp.sqrt(spreads)).min(), market.v0)
    high = jnp.maximum((means + 8 * jnp.sqrt(spreads)).max(), market.v0)
    lowest = jnp.maximum(0.99 * low, 0) ** 0.25
    return lowest, (jnp.maximum(1.01 * high, 1e-8) ** 0.25 - lowest) / (_VARIANCES - 1)


def _transition(
    step: Timeline, number: Array, rule: Rule, variances: Array, gap: Array
) -> tuple[Array, Array]:
    """The weights by (knot of the variance, knot at the end, shift in knots of the spot).

    Also, by the first knot, the mean share of the spot by which falls exceed the largest shift.
    """
    lanes = jnp.arange(_VARIANCES * _STEPS_A_KNOT, dtype=jnp.uint32)
    stream = Stream(_KEY, lanes, antithetic=True).fork(number)  # type: ignore[arg-type]
    starts = jnp.repeat(variances, _STEPS_A_KNOT)
    legs = walk(TiltedInversion(), stream, step, starts, lambda _, leg, __: (None, leg), None)[1]
    leg = jax.tree.map(lambda field: field.reshape(_VARIANCES, _STEPS_A_KNOT), legs)
    returns = leg.drift + leg.noise
    growth = (step.rate - step.dividend)[0] * step.steps.dt[0]
    returns += growth - jnp.log(jnp.exp(returns).mean(axis=1, keepdims=True))
    left, across = _cubic(jnp.nan_to_num(returns / gap) + _SPOTS // 2, _SPOTS + 1)
    first, upward = _cubic(rule.place(leg.variance), _VARIANCES)
    knot = np.arange(_VARIANCES, dtype=np.int32)[:, None] * _VARIANCES + first
    corner = knot * (_SPOTS + 1) + left
    places = jnp.stack(
        [corner + row * (_SPOTS + 1) + side for row in range(4) for side in range(4)]
    )
    shares = jnp.stack([x * y for x in upward for y in across])
    weights = jnp.zeros(_VARIANCES**2 * (_SPOTS + 1), shares.dtype).at[places].add(shares)
    cut_off = jnp.maximum(jnp.exp(-jnp.abs(gap) * (_SPOTS // 2)) - jnp.exp(returns), 0)
    return weights.reshape(_VARIANCES, _VARIANCES, -1) / _STEPS_A_KNOT, cut_off.mean(axis=1)


def _cubic(place: Array, knots: int) -> tuple[Array, list]:
    """The first of four knots, and their weights. Linear ones would add noise at every step."""
    first = jnp.clip(jnp.floor(place) - 1, 0, knots - 4)
    at = jnp.clip(place - first, 0, 3)
    weights = [math.prod((at - j) / (i - j) for j in range(4) if j != i) for i in range(4)]
    return first.astype(jnp.int32), weights


def _boundary(values: Array, depths: Array) -> Array:
    """The first root of the time value in the money, or else the grid's edge."""
    values, depths = values[..., _SPOTS // 2 :], depths[_SPOTS // 2 :]
    below = values < -16 * jnp.finfo(values.dtype).eps
    after = jnp.maximum(below.argmax(axis=-1), 1)[..., None]
    outer, inner = (jnp.take_along_axis(values, at, axis=-1)[..., 0] for at in (after, after - 1))
    share = jnp.clip(inner / (inner - outer), 0, 1)
    root = (after[..., 0].astype(depths.dtype) - 1 + share) * depths[1]
    return jnp.where(below.any(axis=-1), root, depths[-1])
