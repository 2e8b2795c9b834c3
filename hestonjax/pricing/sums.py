"""Sums of samples and of their products over any number of paths, in fixed memory."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.pricing import probes
from hestonjax.sampling.sobol import REPLICATES, SobolStream, directions
from hestonjax.sampling.uniforms import Stream, fold_key
from hestonjax.simulation.blocks import SMALLEST_BLOCK
from hestonjax.simulation.request import Request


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


def accumulate(
    sample: Callable[[Any, Stream], list[tuple[Array, ...]]],
    inputs: Any,
    request: Request,
    n_steps: int,
) -> tuple[list[Sums], Array]:
    """The sums for each tuple of ``sample(inputs, stream)``, and the samples in each column.

    A tuple's arrays share a rank, and end in an axis of paths. Any beyond the block are probes.
    """
    layout, per_sample = request.layout, 2 if request.sampling == "antithetic" else 1
    # One trace serves both the shapes and the loop.
    sample = jax.jit(sample, inline=True)

    def on_device(device: Array, inputs: Any, request: Request) -> tuple[list[Sums], Array]:
        blocks = layout.blocks_per_device(request.last_path)

        # Reverse mode redoes a block rather than store every block's terms.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def block_sums(block: Array, count: Array, is_first: Array, pivots: list) -> list[Sums]:
            samples = sample(inputs, _stream(request, block, n_steps))
            real = jnp.arange(layout.size // per_sample, dtype=jnp.uint32) < count

            def summed(terms: Sequence[Array], pivots: list[Array]) -> Sums:
                effects = None
                if terms[0].shape[-1] > layout.size:
                    effects = [probes.effects(x) / per_sample for x in terms]
                    terms = [x[..., : layout.size] for x in terms]
                if per_sample == 2:
                    terms = [(x[..., ::2] + x[..., 1::2]) / 2 for x in terms]
                return _sum(terms, real, is_first, pivots)._replace(effects=effects)

            return list(map(summed, samples, pivots))

        def add_block(number: Array, carry: tuple[list[Sums], Array]) -> tuple[list[Sums], Array]:
            layout.report_block(blocks)
            (totals, counts), block = carry, device * blocks + number.astype(jnp.uint32)
            count = layout.real_paths(block, request.last_path) // per_sample
            sums = block_sums(block, count, number == 0, [total.pivots for total in totals])
            return [
                Sums._make([new.pivots, *jax.tree.map(jnp.add, old[1:3], new[1:3]), new.effects])
                for old, new in zip(totals, sums, strict=True)
            ], counts + (count + np.arange(REPLICATES, dtype=np.uint32)[::-1]) // REPLICATES

        shapes = sample.eval_shape(inputs, _stream(request, device, n_steps))
        start = [_no_sums(x, layout.size) for x in shapes], jnp.zeros(REPLICATES, jnp.uint32)
        return lax.fori_loop(0 * blocks, blocks, add_block, start)

    totals, counts = layout.map_devices(on_device, inputs, request)
    counts = counts.astype(float)
    return [_merge(sums, counts) for sums in totals], counts.sum(axis=0)


def _stream(request: Request, block: Array, n_steps: int) -> Stream:
    key, paths = fold_key(request.words), request.layout.paths_of(block)
    if request.sampling == "sobol":
        return SobolStream(key, paths, directions=directions(request.sobol_numbers, n_steps))
    return Stream(key, paths, antithetic=request.sampling == "antithetic")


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


def _merge(sums: Sums, counts: Array) -> Sums:
    """Add up the devices, which are the first axis, about the first one's pivots."""
    if len(counts) > 1:
        counts = jnp.expand_dims(counts, tuple(range(1, sums.first[0].ndim - 1)))
        sums = sums.about([pivot[:1] for pivot in sums.pivots], counts)
    effects = jax.tree.map(lambda x: x[:1], sums.effects)
    return jax.tree.map(lambda x: x.sum(axis=0), sums._replace(effects=effects))
