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
from hestonjax.models.bates import Jumps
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


def with_forced_jumps(leg: Leg, index: Array, jumps: Jumps) -> Leg:
    """``jumps`` is that of ``Tails``: so far, at each of the times that a product sees."""
    assert leg.jump_squares is not None and leg.log_weight is not None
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
        log_weight=leg.log_weight + hit * (safe_ratio(number, lax.stop_gradient(number)) - 1),
    )


def forced_jumps_of_assets(jumps: Jumps, index: Array, lanes: int) -> tuple[Array, Array]:
    """For a basket, whose ``jumps`` have a first axis of assets: each one's log jump up to the date
    at ``index``, and the log weight. A probe has one jump in all."""
    totals, dtype = jumps.number[:, -1], jumps.number.dtype
    when, scores = (np.pad(x, (lanes - PROBES, 0)).astype(dtype)[None] for x in (_WHEN, _SCORES))
    number, mean, std = (field[:, index, None] for field in jumps)
    place = when * totals.sum() - (jnp.cumsum(totals) - totals)[:, None]
    hit = ((when > 0) & (place > 0) & (place <= number)).astype(dtype)
    log_weights = hit * (safe_ratio(number, lax.stop_gradient(number)) - 1)
    return hit * (mean + std * scores), log_weights.sum(axis=0)


def effects(samples: Array) -> Array:
    return samples[..., -PROBES:] - samples[..., -2 * PROBES : -PROBES]


def unseen_variance(effects: Array, expected: Array) -> Array:
    """From the ``effects`` on the estimate, in a run that expects so many jumps."""
    squares = effects**2
    mean = squares.mean(axis=-1, keepdims=True)
    # Where few jumps matter, it is one of those that the run may lack.
    typical = (squares * safe_ratio(squares, mean)).mean(axis=-1, keepdims=True)
    return jnp.minimum(_JUMPS_ALLOWED_FOR * typical, expected * mean)
