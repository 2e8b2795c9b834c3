"""What one more jump would do to an estimate, so that its error allows for jumps that a run lacks.

A short option under rare jumps may expect only one or two in all its paths. So each block gets
extra lanes, which repeat the run's first paths twice: as they are, and with one jump forced in.
The difference serves any payoff and any derivative. These lanes have no part in the mean.
"""

from dataclasses import replace
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.dynamics.leg import Leg
from hestonjax.estimators.market import Market
from hestonjax.sampling.sobol import REPLICATES
from hestonjax.sampling.uniforms import Stream
from hestonjax.support.elementary import safe_ratio

PROBES = REPLICATES
# When each probe's jump comes, as a quantile, and its size as a normal score: a lattice.
_WHEN = (np.arange(PROBES) + 0.5) / PROBES
_SCORES = np.array([NormalDist().inv_cdf(_WHEN[13 * n % PROBES]) for n in range(PROBES)])
# A run that draws no jump then misses by four errors once in a thousand times, at the worst.
_JUMPS_ALLOWED_FOR = 3


def with_probes(stream: Stream) -> Stream:
    first = np.tile(np.arange(PROBES, dtype=np.uint32), 2)
    return replace(stream, paths=jnp.concatenate([stream.paths, first]))


def with_forced_jumps(leg: Leg, index: Array, market: Market) -> Leg:
    jumps = market.tails.jumps
    assert jumps is not None and leg.jump_squares is not None and leg.log_weight is not None
    totals, dtype = jnp.pad(jumps.number, (1, 0)), leg.drift.dtype
    before, after = totals[index], totals[index + 1]
    when, scores = (np.pad(x, (len(leg.noise) - PROBES, 0)).astype(dtype) for x in (_WHEN, _SCORES))
    hit = ((before < when * totals[-1]) & (when * totals[-1] <= after)).astype(dtype)
    mean, std, number = jumps.mean[index], jumps.std[index], after - before
    return leg._replace(
        drift=leg.drift + jnp.broadcast_to(hit * mean, leg.drift.shape),
        noise_variance=leg.noise_variance + hit * std**2,
        noise=leg.noise + hit * std * scores,
        jump_squares=leg.jump_squares + hit * (mean + std * scores) ** 2,
        log_weight=leg.log_weight + hit * _log_weight(number, _first_number(market), when * PROBES),
    )


def forced_jumps_of_assets(markets: Market, index: Array, lanes: int) -> tuple[Array, Array]:
    """For a basket, whose ``markets`` have a first axis of assets: each one's log jump up to the
    date at ``index``, and the log weight. A probe has one jump in all."""
    jumps = markets.tails.jumps
    assert jumps is not None
    totals, dtype = jumps.number[:, -1], jumps.number.dtype
    when, scores = (np.pad(x, (lanes - PROBES, 0)).astype(dtype)[None] for x in (_WHEN, _SCORES))
    number, mean, std = (field[:, index, None] for field in jumps)
    place = when * totals.sum() - (jnp.cumsum(totals) - totals)[:, None]
    hit = ((when > 0) & (place > 0) & (place <= number)).astype(dtype)
    first = jax.vmap(_first_number)(markets)[:, None]
    rank = safe_ratio(place, totals.sum()) * PROBES
    return hit * (mean + std * scores), (hit * _log_weight(number, first, rank)).sum(axis=0)


def _first_number(market: Market) -> Array:
    """Of the jumps that the first step expects."""
    timeline = market.timeline
    assert timeline.jumps is not None
    return timeline.jumps.number[jnp.argmax(timeline.steps.dt > 0)]


def _log_weight(number: Array, first: Array, rank: Array) -> Array:
    """0, with the derivatives of the log of a jump's chance.

    The time decay may rest on the jumps of a short ``first`` step alone. So the earliest probe,
    whose ``rank`` is at most 1, counts as one of those.
    """
    expected = jnp.where((rank <= 1) & (first > 0), first, number)
    return safe_ratio(expected, lax.stop_gradient(expected)) - 1


def effects(samples: Array) -> Array:
    return samples[..., -PROBES:] - samples[..., -2 * PROBES : -PROBES]


def unseen_variance(effects: Array, expected: Array) -> Array:
    """From the ``effects`` on the estimate, in a run that expects so many jumps."""
    squares = effects**2
    mean = squares.mean(axis=-1, keepdims=True)
    # Where few jumps matter, it is one of those that the run may lack.
    typical = (squares * safe_ratio(squares, mean)).mean(axis=-1, keepdims=True)
    return jnp.minimum(_JUMPS_ALLOWED_FOR * typical, expected * mean)
