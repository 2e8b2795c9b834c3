"""What one more jump would do to an estimate, so that its error allows for jumps that a run lacks.

A short option under rare jumps may expect only one or two in all its paths. So each block gets
extra lanes, which repeat the run's first paths twice: as they are, and with one jump forced in.
The difference serves any payoff and any derivative. These lanes have no part in the mean.
"""

from dataclasses import replace
from statistics import NormalDist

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
    """The leg to the date ``index``, with the jumps of the probes that have theirs then.

    ``market`` has any axis of assets first. A probe has one jump in all.
    """
    jumps, dtype = market.tails.jumps, leg.drift.dtype
    assert jumps is not None
    when, scores = (
        jnp.pad(x.astype(dtype), (len(leg.noise) - PROBES, 0)).reshape(
            *[1] * (leg.drift.ndim - 1), -1
        )
        for x in (_WHEN, _SCORES)
    )
    number, mean, std = (field[..., index, None] for field in jumps)
    before, totals = (
        jnp.where(index > 0, jumps.number[..., index - 1, None], 0),
        jumps.number[..., -1:],
    )
    place = when * totals.sum() - (jnp.cumsum(totals, axis=0) - totals)
    hit = ((before < place) & (place <= number)).astype(dtype)
    rank = safe_ratio(place, totals.sum()) * PROBES
    weights = hit * _log_weight(number - before, _first_number(market), rank)
    leg = leg.weighted(jnp.atleast_2d(weights).sum(axis=0))
    if leg.jump_squares is None:  # The jumps are no part of the noise.
        return leg._replace(drift=leg.drift + hit * (mean + std * scores))
    return leg._replace(
        drift=leg.drift + hit * mean,
        noise_variance=leg.noise_variance + hit * std**2,
        noise=leg.noise + hit * std * scores,
        jump_squares=leg.jump_squares + hit * (mean + std * scores) ** 2,
    )


def _first_number(market: Market) -> Array:
    """The number of jumps that the first step expects."""
    timeline = market.timeline
    assert timeline.jumps is not None
    first = jnp.argmax(timeline.steps.dt > 0, axis=-1, keepdims=True)
    return jnp.take_along_axis(timeline.jumps.number, first, axis=-1)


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
    """The variance to add, from the ``effects`` on the estimate, in a run that expects so many
    jumps."""
    squares = effects**2
    mean = squares.mean(axis=-1, keepdims=True)
    # Where few jumps matter, it is one of those that the run may lack.
    typical = (squares * safe_ratio(squares, mean)).mean(axis=-1, keepdims=True)
    return jnp.minimum(_JUMPS_ALLOWED_FOR * typical, expected * mean)
