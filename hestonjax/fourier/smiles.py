"""Many strikes at once: neighbours with one maturity share a contour and the transform on it.

The strikes are taken in order, a tile at a time. The contour suits the middle one, and each of the
others is kept only if its own sum shows that it lost no accuracy. The rest wait for the next tile.
The loops have no fixed length, so derivatives must go forward.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.tangents import stored, with_derivative
from hestonjax.fourier.complex_functions import exp_in_parts, reciprocal
from hestonjax.fourier.contour import Contour
from hestonjax.fourier.inversion import (
    MOST_NODES,
    MOST_REFINED_NODES,
    REMOTE,
    Integral,
    contour_for,
    is_tolerable,
    is_unresolved,
)
from hestonjax.fourier.transform import LogReturn, cumulant
from hestonjax.support.elementary import is_double
from hestonjax.support.fusion import materialize

_TILE = 32
# Tiles in flight: a CPU wants them in its cache, and an accelerator wants many.
_CPU_TILES, _ACCELERATOR_TILES = 2, 512


class _Rule(NamedTuple):
    nodes: int
    """Taken so many at a time, until they are no more than ``step`` apart."""
    step: float
    cancellation: float
    """How many times its sum a strike's terms may be."""
    doubt: float
    """The share by which the rule of twice the step may differ. The error is about its square."""


_RULES = (_Rule(48, 0.07, 30.0, 1e-4), _Rule(64, 0.05, 1000.0, 1e-9))


class _Sums(NamedTuple):
    """For each strike of a tile, as multiples of exp(height)."""

    total: Array
    alternating: Array
    absolute: Array
    last: Array


def integrate_sorted(
    law_at: Callable[[Array], LogReturn],
    maturity: Array,
    log_strike: Array,
    count: Array | int,
    digital: bool = False,
) -> Integral:
    """The first ``count`` of these, which are sorted by maturity and then by strike.

    Only the vanilla's integral is right, or only the ``digital`` one. A derivative in the
    maturities must move them all alike.
    """
    size, on_cpu = len(maturity), jax.default_backend() == "cpu"
    width = min(size, _TILE)
    n_lanes = min(-(-size // width), _CPU_TILES if on_cpu else _ACCELERATOR_TILES)
    # Each lane works through its own share of the strikes.
    edges = jnp.minimum(np.arange(n_lanes + 1, dtype=np.int32) * -(-count // n_lanes), count)
    ends, offsets = edges[1:, None].astype(jnp.int32), np.arange(width, dtype=np.int32)[None]

    def next_tiles(state: tuple) -> tuple:
        first, waiting, results = state
        places = first[:, None] + offsets
        times, strikes = (x.at[places].get(mode="clip") for x in (maturity, log_strike))
        waits = waiting.at[places].get(mode="clip") & (places < ends)
        side = strikes >= 0
        alike = waits & (times == times[:, :1]) & (side == side[:, :1])
        leader = jnp.where(alike, width, offsets).min(axis=1) // 2
        found, good = _integrate_tiles(jax.vmap(law_at)(times[:, 0]), strikes, leader, digital)
        done = (alike & good) | (waits & (offsets == leader[:, None]))
        targets = jnp.where(done, places, size)
        results = jax.tree.map(lambda x, y: x.at[targets].set(y, mode="drop"), results, found)
        waiting = waiting.at[targets].set(False, mode="drop")
        first = first + jnp.where(waits & ~done, offsets, width).min(axis=1)
        return first, waiting, results

    ones, never = jnp.ones_like(log_strike), jnp.zeros(size, bool)
    # Strikes past the count keep this, so it must be a possible price: 1 / e of the option's bound.
    unread = Integral(ones, ones, -1 - jnp.maximum(log_strike, 0), -ones, never)
    start = (edges[:-1].astype(jnp.int32), ~never, unread)
    return lax.while_loop(lambda state: (state[0] < ends[:, 0]).any(), next_tiles, start)[2]


def _integrate_tiles(
    laws: LogReturn, log_strike: Array, leader: Array, digital: bool
) -> tuple[Integral, Array]:
    """A row for each tile, and which of its strikes the leader's contour served."""
    double, fixed = is_double(log_strike), lax.stop_gradient(log_strike)
    rule, eps = _RULES[double], float(jnp.finfo(fixed.dtype).eps)
    leading = jnp.take_along_axis(fixed, leader[:, None], axis=1, mode="clip")
    contours = jax.vmap(contour_for)(laws, jnp.zeros_like(leading[:, 0]), leading[:, 0])
    crossing = jnp.broadcast_to(contours.crossing[:, None], fixed.shape)
    height = contours.height[:, None] - crossing * (fixed - leading)
    remote = height + jnp.maximum(fixed, 0) < REMOTE

    def summed(rounds: Array) -> tuple[_Sums, Array, Array]:
        step = contours.reach[:, None] / (rounds * rule.nodes)

        def add_nodes(number: Array, state: tuple) -> tuple[_Sums, Array, Array]:
            sums, saddle, certain = state
            places = (
                np.arange(rule.nodes, dtype=step.dtype) + number.astype(step.dtype) * rule.nodes
            )
            z, slope = jax.vmap(Contour.at)(contours, step * (places[None] + 0.5))
            z = materialize(z)
            value = stored(jax.vmap(cumulant)(laws, z)[0])
            measure = slope * reciprocal(z if digital else z * (z - 1)) * (step / math.pi)
            new = _sum_nodes(z, value, measure, log_strike, height)
            nearest = value[:, :1].real - z[:, :1].real * log_strike
            return (
                _Sums._make([*map(jnp.add, sums[:3], new[:3]), new.last]),
                jnp.where(number == 0, nearest, saddle),
                certain & (value == 0).all(axis=1),
            )

        return lax.fori_loop(jnp.int32(0), rounds.astype(jnp.int32), add_nodes, start)

    def of_leaders(values: Array) -> Array:
        return jnp.take_along_axis(lax.stop_gradient(values), leader[:, None], axis=1, mode="clip")

    def is_rough(state: tuple) -> Array:
        """Only jumps make the integrand oscillate, as ``inversion`` explains."""
        unresolved = is_unresolved(*map(of_leaders, state[1][0][:3])) & ~of_leaders(remote)
        return (state[0] == rounds) | (
            unresolved.any() & (state[0] * rule.nodes <= MOST_REFINED_NODES)
        )

    zeros, upper = jnp.zeros_like(log_strike), 0 if digital else jnp.maximum(fixed, 0)
    start = (_Sums(zeros, zeros, zeros, zeros), zeros, jnp.ones(len(zeros), bool))
    wanted = jnp.ceil(jnp.nan_to_num(contours.reach).max() / (rule.step * rule.nodes))
    rounds = jnp.clip(wanted, 1, MOST_NODES[double] // rule.nodes)
    if laws.jumps is None:
        sums, saddle, certain = summed(rounds)
    else:
        doubled = lax.while_loop(is_rough, lambda at: (2 * at[0], summed(at[0])), (rounds, start))
        sums, saddle, certain = doubled[1]
        sound = is_tolerable(sums.alternating, sums.absolute, height + upper)
        sums = sums._replace(total=sums.total * jnp.where(sound, 1, jnp.nan).astype(zeros.dtype))

    size = jnp.abs(lax.stop_gradient(sums.total))
    bound = jnp.exp(height + upper)
    good = (sums.absolute <= rule.cancellation * size) & (sums.absolute * bound <= 2)
    good &= (jnp.abs(sums.alternating) <= rule.doubt * size) & (sums.last <= 100 * eps * size)
    total = jnp.where(remote, 1, sums.total)
    certain = jnp.broadcast_to(certain[:, None], total.shape)
    found = Integral(
        total, jnp.where(remote, 0, total), jnp.where(remote, saddle, height), crossing, certain
    )
    return found, good & ~remote & (size < jnp.inf)


def _sum_nodes(z: Array, value: Array, measure: Array, log_strike: Array, height: Array) -> _Sums:
    """By (tile, strike, node). The transform's tangent is in the weights, which strikes share."""
    fixed, strikes = lax.stop_gradient(value)[:, None], log_strike[:, :, None]
    exponent = fixed.real - z.real[:, None] * strikes - height[:, :, None]
    # The cap keeps a strike that this contour cannot serve from overflowing.
    real, imag = materialize(
        exp_in_parts(jnp.minimum(exponent, 60), fixed.imag - z.imag[:, None] * strikes)
    )

    def times(terms: Array, weights: Array) -> Array:
        return jnp.einsum("tsn,tn->ts", terms, weights, precision="highest")

    weights = materialize(measure * _unit(value))
    total = times(real, weights.imag) + times(imag, weights.real)
    real, imag = lax.stop_gradient((real, imag))
    signed = materialize(measure * np.resize(np.array([1, -1], real.dtype), (1, z.shape[1])))
    sizes = materialize(jnp.abs(measure.real) + jnp.abs(measure.imag))
    magnitudes = jnp.abs(real) + jnp.abs(imag)
    return _Sums(
        total,
        times(real, signed.real) - times(imag, signed.imag),
        times(magnitudes, sizes),
        magnitudes[:, :, -1] * sizes[:, -1:],
    )


@with_derivative(lambda one, _, d_value: one * d_value[0])
def _unit(value: Array) -> Array:
    """exp(value) over its own present value."""
    return jnp.ones_like(value)
