"""Finds out if a payoff grows into a tail of the spot that the run's paths cannot reach.

Its mean is then too low, and its standard error does not show it. Trial paths that soar or collapse
give its power of growth, and the spot's moments bound the share of its mean that the run lacks. A
payoff that grows in proportion to the spots is sampled less a holding of them, whose mean is known.
Any other is refused.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.estimators.market import Market
from hestonjax.estimators.own.trial_paths import Fields, Payoff, mean_path
from hestonjax.estimators.tails import HONEST_LACK, Tails, lacking
from hestonjax.estimators.unhedged import unhedged_shares

HEAVY_TAIL = (
    "this payoff grows without limit as the spot soars or collapses, and this model's tail is so "
    "heavy there that paths too rare for the run carry its mean: cap the payoff, or use a built-in "
    "product. More paths help only if the tail is just out of reach"
)
# Bounds on the share that the run lacks. The holding grows from the honest one until the first, and
# beyond the second a plain call's error often is not honest.
_HEDGED, _REFUSED = 0.08, 0.15
_FACTORS = np.array([1e3, 1e6, 1e9])
_HIGHEST_POWER, _MOST_ASSETS_ALONE = 4, 4
# Of a trial path: the shares of the dates at which its move starts and ends, whether it then moves
# back, and whether it first goes the other way.
_SHAPES = np.array(
    [(0, 1, 0, 0), (0, 1, 0, 1), (0, 0.5, 0, 0), (0, 0.5, 1, 0), (0, 0.25, 1, 0), (0.5, 1, 0, 0)]
)


class Growth(NamedTuple):
    """The share of the ``holdings`` to take off, and whether the payoff is out of reach anyway."""

    hedged: Array
    is_refused: Array


def growth_of(payoff: Payoff, market: Any) -> Growth:
    assets, unhedged = market.assets, unhedged_shares(market, market.last > 0).max()
    mean = mean_path(payoff, assets)
    dtype, last = mean.spot.dtype, assets.last[0]
    whole = jax.vmap(lambda x: lacking(x.at(last), 1.0))(assets.tails)
    wildest = jnp.argsort(-whole)[:_MOST_ASSETS_ALONE]
    groups = wildest[:, None] == jnp.arange(len(whole), dtype=wildest.dtype)[None]
    if len(whole) > 1:
        groups = jnp.vstack([groups, groups[0] | (whole > HONEST_LACK), jnp.ones(len(whole), bool)])
    grid = np.meshgrid(range(len(groups)), range(len(_SHAPES)), [1, -1], indexing="ij")
    group, shape, signs = groups[grid[0].ravel()], _SHAPES[grid[1].ravel()], grid[2].ravel()
    ends = jnp.ceil(shape[:, :2].astype(dtype) * (last + 1).astype(dtype)).astype(jnp.int32) - 1

    def trial(group: Array, ends: Array, turns: Any, sign: Any) -> tuple[Array, ...]:
        ramp = _ramp(payoff.contract.dates, ends, last, turns[0])[:, None] * group[None]
        dip = turns[1] * (ramp > 0) * (jnp.cumsum(ramp > 0, axis=0) == 1) * (ramp < 1)
        logs = jnp.where(
            dip > 0, -np.log(_FACTORS[0]), np.log(_FACTORS)[:, None, None] * ramp[None]
        )
        spots = mean.spot[None] * jnp.exp(sign * logs.astype(dtype))
        # The variance differs from that at which the holdings are found, in case they depend on it.
        wild = mean._replace(variance=2 * mean.variance, integral=2 * mean.integral)
        wild = wild._replace(vix=None if mean.vix is None else 1.4 * mean.vix)
        worths = jax.vmap(lambda x: payoff.worth(wild._replace(spot=x)))(spots)
        power = _power(jnp.abs(worths).reshape(len(_FACTORS), -1).sum(axis=1))

        def least(power: Array) -> Array:
            each = jax.vmap(lambda x: lacking(_between(x, ends), sign * power))(assets)
            return each.min(where=group, initial=1)

        shares = jax.vmap(least)(jnp.stack([power, jnp.maximum(power, 1.0 * (sign > 0))]))
        return (
            spots[-1],
            worths[-1].ravel(),
            power,
            *jnp.where(power > 0, shares, shares.at[0].set(0)),
        )

    turns, signs = shape[:, 2:].astype(dtype), signs.astype(dtype)
    spots, worths, powers, lacks, hedge_lacks = jax.vmap(trial)(group, ends, turns, signs)

    def with_holdings() -> Growth:
        shares = holdings(payoff, mean).reshape(mean.spot.size, -1)
        hedges = jnp.dot(spots.reshape(len(spots), -1), shares, precision="highest")
        misses = jnp.abs(worths - hedges).sum(axis=1) > 1e-3 * jnp.abs(worths).sum(axis=1).max()
        misses |= (powers > 0) & (powers * signs != 1)
        # Where the drift is random, the holding leaves a share of the tail, which no error shows.
        left = (
            hedge_lacks.max(where=misses, initial=0)
            + _HEDGED / HONEST_LACK * unhedged * lacks.max()
        )
        share = jnp.clip((lacks.max() - HONEST_LACK) / (_HEDGED - HONEST_LACK), 0, 1)
        return Growth(share * (left < lacks.max() / 2), jnp.minimum(left, lacks.max()) > _REFUSED)

    tame = Growth(jnp.zeros((), dtype), jnp.zeros((), bool))
    return lax.cond(lacks.max() > HONEST_LACK, with_holdings, lambda: tame)


def holdings(payoff: Payoff, mean: Fields) -> Array:
    """By date and asset: what the payoff gains for a unit of that spot, once it is very high."""
    usual, places = payoff.worth(mean), np.arange(mean.spot.size, dtype=np.int32)

    def slope(place: Array) -> Array:
        rise = jnp.where(places.reshape(mean.spot.shape) == place, _FACTORS[-1] * mean.spot, 0)
        rise = rise.astype(usual.dtype)
        return (payoff.worth(mean._replace(spot=mean.spot + rise)) - usual) / rise.sum()

    size = min(len(places), 64)
    batches = np.resize(places, (-(-len(places) // size), size))
    found = lax.map(jax.vmap(slope), batches).reshape(-1, *usual.shape)[: len(places)]
    return jnp.where(jnp.isfinite(found), found, 0).reshape(*mean.spot.shape, *usual.shape)


def _ramp(dates: Array, ends: Array, last: Array, comes_back: Array) -> Array:
    """A ramp from 0 to 1 between the dates at the ``ends``, of which -1 is today."""
    start = jnp.where((ends[0] < 0) | (ends[0] == ends[1]), 0, dates[ends[0]])
    peak, end = dates[ends[1]], dates[last]
    rise = jnp.clip((dates - start) / jnp.where(peak > start, peak - start, jnp.inf), 0, 1)
    return rise - comes_back * rise * jnp.clip(
        (dates - peak) / jnp.where(end > peak, end - peak, 1), 0, 1
    )


def _power(sizes: Array) -> Array:
    """In quarters. A strike may lie between two of the factors, so the lower of two counts."""
    sizes = jnp.maximum(jnp.nan_to_num(sizes, nan=0, posinf=jnp.inf), jnp.finfo(sizes.dtype).tiny)
    powers = jnp.diff(jnp.log(sizes)) / float(np.log(_FACTORS[0]))
    return jnp.round(4 * jnp.clip(jnp.nan_to_num(powers, nan=jnp.inf).min(), 0, _HIGHEST_POWER)) / 4


def _between(market: Market, ends: Array) -> Tails:
    """For the return between two dates, as if it started today."""
    tails, timeline, at = market.tails, market.timeline, market.positions
    later, is_later = tails.at(ends[1]), (ends[0] >= 0) & (ends[0] < ends[1])
    since = jax.tree.map(lambda x, y: x - is_later * y, later, tails.at(ends[0]))
    if timeline.hurst is not None:  # Its terms do not add up over time.
        steps, numbers = timeline.steps, np.arange(len(timeline.steps.dt), dtype=np.int32)
        counts = (~is_later | (numbers > at[ends[0]])) & (numbers <= at[ends[1]])
        alone = timeline._replace(steps=steps._replace(dt=jnp.where(counts, steps.dt, 0)))
        fresh = Tails.of(alone, tails.v0, tails.n_paths).at(at[-1])
        since = fresh._replace(jumps=since.jumps, of_rates=since.of_rates)
    jumps = later.jumps and since.jumps and later.jumps._replace(number=since.jumps.number)
    return since._replace(v0=tails.v0, n_paths=tails.n_paths, jumps=jumps)
