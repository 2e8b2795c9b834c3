"""Sums of samples and of their products over any number of paths, in fixed memory."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.pricing import probes
from hestonjax.sampling.sobol import REPLICATES
from hestonjax.sampling.uniforms import Stream
from hestonjax.simulation.blocks import SMALLEST_BLOCK
from hestonjax.simulation.request import Request
from hestonjax.support.loops import entry, with_entry


class Sums(NamedTuple):
    """Sums about ``pivots``, in a last axis with a column for each path number modulo REPLICATES.

    ``second[i, j]`` is for the product of samples i and j >= i. The pivots start as the means of
    a few paths. Sums about them stay small, so float32 loses nothing. ``effects`` is None, or has
    for each sample what the jumps of ``probes`` did to it.
    """

    pivots: list[Array]
    first: list[Array]
    second: dict[tuple[int, int], Array]
    effects: list[Array] | None = None

    def about(self, pivots: Sequence[Array], counts: Array) -> "Sums":
        """The same sums about other pivots. ``counts`` has the number of samples in each."""
        shifts = [old - new for old, new in zip(self.pivots, pivots, strict=True)]
        first = [total + counts * shift for total, shift in zip(self.first, shifts, strict=True)]
        second = {
            (i, j): total + shifts[i] * first[j] + shifts[j] * self.first[i]
            for (i, j), total in self.second.items()
        }
        return Sums(list(pivots), first, second, self.effects)

    def plus(self, other: "Sums") -> "Sums":
        """These sums plus others about the same pivots. Every block has the same probes."""
        first, second = jax.tree.map(operator.add, self[1:3], other[1:3])
        return self._replace(first=first, second=second)


Samples = list[tuple[Array, ...]]
"""A tuple for each holding. Its arrays share a rank, and end in an axis of paths. Any paths beyond
the block are probes."""


def accumulate(
    sample: Callable[[Any, Stream], Samples], inputs: Any, request: Request
) -> tuple[list[Sums], Array]:
    """The sums of ``sample(inputs, stream)`` over a whole run, and the samples in each column."""
    # One trace serves both the shapes and the loop.
    sample = jax.jit(sample, inline=True)

    def on_device(device: Array, inputs: Any, request: Request) -> tuple[list[Sums], Array]:
        def staged(block: Array) -> Callable[[Any], Samples]:
            return lambda _: sample(inputs, stream_of(request, block))

        blocks = request.layout.blocks_per_device(request.last_path)
        like = sample.eval_shape(inputs, stream_of(request, device))
        return sum_blocks(staged, like, request, device * blocks, blocks)

    totals, counts = request.layout.map_devices(on_device, inputs, request)
    counts = counts.astype(float)
    return [_over_devices(sums, counts) for sums in totals], counts.sum(axis=0)


def sum_blocks(
    staged: Callable[[Array], Callable[[Array], Samples]],
    like: Samples,
    request: Request,
    first: Array,
    blocks: Any,
    strikes: tuple[Array, int] | None = None,
) -> tuple[list[Sums], Array]:
    """The sums of ``staged(block)(the number of a strike)``, over so many ``blocks`` from the
    ``first``.

    Given how many ``strikes`` are real and how many there is room for, they get a first axis.
    """
    layout, per_sample = request.layout, 2 if request.sampling == "antithetic" else 1

    def add_block(number: Array, carry: tuple[list[Sums], Array]) -> tuple[list[Sums], Array]:
        (totals, counts), block = carry, first + number.astype(jnp.uint32)
        count = layout.real_paths(block, request.last_path) // per_sample
        samples_at = staged(block)

        def summed(terms: Sequence[Array], pivots: list[Array]) -> Sums:
            real, effects = jnp.arange(layout.size // per_sample, dtype=jnp.uint32) < count, None
            if terms[0].shape[-1] > layout.size:
                effects = [probes.effects(x) / per_sample for x in terms]
                terms = [x[..., : layout.size] for x in terms]
            if per_sample == 2:
                terms = [(x[..., ::2] + x[..., 1::2]) / 2 for x in terms]
            return _sum(terms, real, number == 0, pivots)._replace(effects=effects)

        # Reverse mode redoes a block rather than store every block's terms.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def block_sums(strike: Array, pivots: list) -> list[Sums]:
            return list(map(summed, samples_at(strike), pivots))

        def added(strike: Array, totals: list[Sums]) -> list[Sums]:
            return list(map(Sums.plus, block_sums(strike, [x.pivots for x in totals]), totals))

        def add_strike(strike: Array, every: list[Sums]) -> list[Sums]:
            return with_entry(every, strike, added(strike, entry(every, strike)))

        if strikes is None:
            totals = added(jnp.int32(0), totals)
        else:
            totals = lax.fori_loop(jnp.int32(0), strikes[0], add_strike, totals)
        return totals, counts + (count + np.arange(REPLICATES, dtype=np.uint32)[::-1]) // REPLICATES

    start = [_no_sums(x, layout.size) for x in like]
    if strikes is not None:
        start = jax.tree.map(lambda x: jnp.broadcast_to(x, (strikes[1], *x.shape)), start)
    return lax.fori_loop(0 * blocks, blocks, add_block, (start, jnp.zeros(REPLICATES, jnp.uint32)))


def merged(earlier: tuple[list[Sums], Any], later: tuple[list[Sums], Any]) -> tuple[list, Any]:
    """Two results of ``sum_blocks``, in NumPy. The total is kept in float64."""
    counts = later[1].astype(np.float64)
    pairs = zip(earlier[0], later[0], strict=True)
    return [old.plus(new.about(old.pivots, counts)) for old, new in pairs], earlier[1] + later[1]


def stream_of(request: Request, block: Array) -> Stream:
    return request.stream(request.layout.paths_of(block))


def _pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(count), 2))


def _no_sums(terms: Sequence[Any], size: int) -> Sums:
    first = [jnp.zeros((*x.shape[:-1], REPLICATES), x.dtype) for x in terms]
    second = {(i, j): first[i] + first[j] for i, j in _pairs(len(terms))}
    effects = first if terms[0].shape[-1] > size else None
    return Sums([x[..., :1] for x in first], first, second, effects)


def _sum(terms: Sequence[Array], real: Array, is_first: Array, pivots: list[Array]) -> Sums:
    fresh = [x[..., : SMALLEST_BLOCK // 2].mean(axis=-1, keepdims=True) for x in terms]
    pivots = lax.stop_gradient([jnp.where(is_first, *p) for p in zip(fresh, pivots, strict=True)])
    rows = [
        jnp.where(jnp.broadcast_to(real, x.shape), x - pivot, 0).reshape(
            *x.shape[:-1], -1, REPLICATES
        )
        for x, pivot in zip(terms, pivots, strict=True)
    ]
    second = {(i, j): (rows[i] * rows[j]).sum(axis=-2) for i, j in _pairs(len(rows))}
    return Sums(pivots, [x.sum(axis=-2) for x in rows], second)


def _over_devices(sums: Sums, counts: Array) -> Sums:
    """Add up the devices, which are the first axis, about the first one's pivots."""
    if len(counts) > 1:
        counts = jnp.expand_dims(counts, tuple(range(1, sums.first[0].ndim - 1)))
        sums = sums.about([pivot[:1] for pivot in sums.pivots], counts)
    effects = jax.tree.map(lambda x: x[:1], sums.effects)
    return jax.tree.map(lambda x: x.sum(axis=0), sums._replace(effects=effects))
