"""Where to exercise a call or put: an interval of log(spot / strike) for each date and variance.

A log return does not depend on the spot, so the worth of holding is convex in the spot. It can
therefore fall below a linear payoff only on one interval. That may be empty, reach to 0 or
infinity, or have two ends, as it does when the rate and the dividend are both negative. A cash
dividend is a different share of each strike, so each then has a rule of its own.

The rule works backwards on the grid of ``exercise_grid``, and knows nothing of the priced paths.
It carries the option's *surplus* over sign * (spot - strike), in units of the strike. That is
small where the choice is close, so float32 keeps its digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.estimators.exercise_grid import SPOTS, VARIANCES, Grid, VarianceKnots
from hestonjax.estimators.gaussian import FAR
from hestonjax.models.timeline import Timeline
from hestonjax.support.loops import scan_first


class Rule(NamedTuple):
    """``ends`` is by (time, lower or upper, schedule, any axes of strikes, knot of the variance).

    The times are 0 and then the end of each step. An empty interval has equal ends.
    """

    ends: Array
    knots: VarianceKnots

    def intervals(self, time: Array | int, variance: Array) -> list[tuple[Array, ...]]:
        """For each schedule."""
        place = self.knots.place(lax.stop_gradient(variance))
        whole = jnp.minimum(jnp.floor(place), VARIANCES - 2)
        below, share = whole.astype(jnp.int32), place - whole

        def between(low: Array, high: Array) -> Array:
            return low + jnp.broadcast_to(share, low.shape) * (high - low)

        return [
            tuple(between(row[..., below], row[..., below + 1]) for row in rows)
            for rows in self.ends[time].swapaxes(0, 1)
        ]


def fit_rules(
    timeline: Timeline, v0: Array, sign: Array, allowed: Array, strikes: Array, is_early: Array
) -> Rule:
    """The rules under cash dividends. If ``is_early``, one exercises just before each."""
    assert timeline.drops is not None
    amounts = timeline.drops.amount

    def ends(strike: Array) -> Array:
        shares = amounts / jnp.maximum(strike, 1e-4 * amounts.sum() + 1e-30)
        at_starts, at_ends = jnp.pad(shares[:-1], (1, 0)) * is_early, shares * ~is_early
        return fit_rule(timeline, v0, sign, allowed, (at_starts, at_ends)).ends

    every = jnp.moveaxis(lax.map(ends, strikes.ravel()), 0, -2)
    knots = Grid.covering(timeline, v0).variances
    return Rule(every.reshape(*every.shape[:3], *strikes.shape, VARIANCES), knots)


def fit_rule(
    timeline: Timeline, v0: Array, sign: Array, allowed: Array, drops: tuple | None = None
) -> Rule:
    """``allowed`` says by (time, schedule) where one may exercise. ``sign`` is 1 for a call.

    Any ``drops`` are the cash dividends at each step's start and end, in units of the strike.
    """
    grid, dt = Grid.covering(timeline, v0), timeline.steps.dt
    log_spots = grid.log_spots[:, None, None]

    def before_a_drop(surplus: Array, dividend: Array, amount: Array) -> Array:
        def shifted() -> Array:
            lost = jnp.exp(-dividend) * jnp.minimum(jnp.exp(log_spots), amount)
            return grid.before_drop(surplus, amount) - sign * lost

        return lax.cond(amount > 0, shifted, lambda: surplus)

    def retreat(state: tuple, inputs: tuple) -> tuple[tuple, Array]:
        """The surplus is that at the next chance to exercise, and the rates are summed to there."""
        surplus, interest, dividend = state
        step, jumps, rates, may, drop = inputs
        surplus = surplus if drop is None else before_a_drop(surplus, dividend, drop[1])
        mean = grid.mean_before(surplus, step, rates[0] - rates[1], jumps)
        surplus = jnp.exp(-rates[0]) * (jnp.maximum(mean, 0) if drop is None else mean)
        interest, dividend, may = interest + rates[0], dividend + rates[1], may[None, :, None]
        surplus = surplus if drop is None else before_a_drop(surplus, dividend, drop[0])
        waiting = sign * (jnp.exp(log_spots) * jnp.expm1(-dividend) - jnp.expm1(-interest))
        continued = surplus + waiting
        surplus = jnp.where(may, jnp.maximum(continued, 0), surplus)
        state = surplus, jnp.where(may, 0, interest), jnp.where(may, 0, dividend)
        if drop is not None:
            continued = _one_stretch(continued, sign * log_spots > 0)
        return state, jnp.where(may, _negative_part(continued, grid.log_spots), 0)

    count = allowed.shape[1]
    last = jnp.maximum(-sign * jnp.expm1(log_spots), 0)
    zeros = jnp.zeros((1, count, 1), dt.dtype)
    start = jnp.broadcast_to(last, (SPOTS, count, VARIANCES)), zeros, zeros
    rates = timeline.rate * dt, timeline.dividend * dt
    inputs = (timeline.steps, timeline.jumps, rates, allowed[:-1], drops)
    ends = scan_first(timeline.n_real, retreat, start, inputs, reverse=True)[1]
    return Rule(jnp.pad(ends, [(0, 1), (0, 0), (0, 0), (0, 0)]), grid.variances)


def _one_stretch(values: Array, in_the_money: Array) -> Array:
    """Negative only on the highest stretch where they were, of those that reach into the money.

    A put can have another beside 0, where the spot cannot pay the dividend. Few paths go there.
    """
    places = jnp.arange(SPOTS, dtype=jnp.int32)[:, None, None]
    top = jnp.where((values < 0) & in_the_money, places, 0).max(axis=0, keepdims=True)
    gap = jnp.where((values >= 0) & (places < top), places, -1).max(axis=0, keepdims=True)
    return jnp.where(places < gap, jnp.abs(values), values)


def _negative_part(values: Array, knots: Array) -> Array:
    """The ends of where ``values`` are negative. With no such place, both are where they are least,
    so that an interval shrinks to nothing from one knot of the variance to the next."""

    def lower_end(values: Array, knots: Array, beyond: Array) -> Array:
        first = (values < 0).argmax(axis=0)
        places = jnp.maximum(first - 1, 0), first
        outer, inner = (jnp.take_along_axis(values, at[None], axis=0)[0] for at in places)
        root = knots[first] + inner / (inner - outer) * (knots[places[0]] - knots[first])
        return jnp.where(first == 0, beyond, root)

    both = jax.vmap(lower_end)(
        jnp.stack([values, values[::-1]]),
        jnp.stack([knots, knots[::-1]]),
        jnp.array([-2 * FAR, 2 * FAR], knots.dtype),
    )
    least = knots[(values / (1 + jnp.exp(knots))[:, None, None]).argmin(axis=0)]
    return jnp.where((values < 0).any(axis=0, keepdims=True), both, least[None])
