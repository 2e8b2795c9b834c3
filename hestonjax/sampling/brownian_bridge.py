"""Gives the best Sobol dimensions to the largest moves of some Brownian motions.

The steps are cut into a few *sections* of equally many. The first dimensions give each motion's
change over all of them, and later ones split that in halves, and those again. A step then splits
its own part from the rest of its section. A change is held as a standard normal, and each split is
a rotation. So the steps' normals are independent however the shares are rounded.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.strata import StratifiedStream, stratified
from hestonjax.sampling.uniforms import Stream
from hestonjax.support.fusion import by_platform, computed_apart, materialize
from hestonjax.support.loops import entry, with_entry

_MOST_SECTIONS, _MOST_DIMENSIONS = 32, 128
# Labels of the forks for the sections and the steps, below those of a basket's assets.
_OF_SECTIONS, _OF_STEPS = 14, 15


class Split(NamedTuple):
    """For each step: its section, whether it is the first or last there, its share of what is left
    of it, and the first Sobol dimension of its other uniforms."""

    section: Array
    opens: Array
    closes: Array
    share: Array
    dimension: Array


class Bridge(NamedTuple):
    """For one block of paths. ``sections`` is None if a recording has used them already."""

    sections: Array | None
    splits: Split
    n_steps: Array

    @classmethod
    def of(cls, stream: Stream, dt: Array, n_motions: int) -> "Bridge | None":
        """None unless the stream is stratified."""
        if not isinstance(stream, StratifiedStream):
            return None
        dt = lax.stop_gradient((dt > 0).astype(dt.dtype) if stream.ignores_times else dt)
        splits, is_drawn = _splits_of(dt, n_motions), stream.recording is not None
        sections = None if is_drawn else _normals_of_sections(stream, dt, splits, n_motions)
        return cls(sections, splits, (dt > 0).sum(dtype=jnp.int32))

    def start(self) -> Array | None:
        """The first ``rest``."""
        return None if self.sections is None else self.sections[0]

    def at(self, stream: Any, position: Array, rest: Any) -> tuple[Stream, Any]:
        """A step's stream with its normals, and the normals of the ``rest`` of its section."""
        own = entry(self.splits, position)
        stream = replace(stream, dimension=own.dimension, n_steps=self.n_steps)
        if self.sections is None:
            return stream, None

        def in_part(rest: Array) -> tuple[Array, Array]:
            new = _normals(stream.fork(_OF_STEPS).key, stream.paths, 0, len(rest), False)
            return split(rest, new, own.share)

        rest = jnp.where(own.opens, entry(self.sections, own.section), rest)
        motions, rest = lax.cond(own.closes, lambda x: (x, x), in_part, rest)
        return replace(stream, motions=motions), rest


def most_sections(n_motions: int) -> int:
    return 2 ** (min(max(_MOST_DIMENSIONS // n_motions, 1), _MOST_SECTIONS).bit_length() - 1)


def _splits_of(dt: Array, n_motions: int) -> Split:
    """Steps of length 0 take no part, so padding changes nothing."""
    moves, most = dt > 0, most_sections(n_motions)
    count, number = moves.sum(dtype=jnp.int32), jnp.cumsum(moves, dtype=jnp.int32) - moves
    n_sections = jnp.minimum(count, most)
    before, section, after = (
        (number + x) * n_sections // jnp.maximum(count, 1) for x in (-1, 0, 1)
    )
    ends = jnp.cumsum(dt)
    left = lax.cummin(jnp.where(moves & (after > section), ends, jnp.inf), reverse=True) - ends
    share = jnp.where(moves, dt / jnp.where(moves, dt + jnp.maximum(left, 0), 1), 0)
    dimension = n_motions * n_sections + number
    opens, closes = moves & (before < section), moves & (after > section)
    return Split(jnp.minimum(section, most - 1), opens, closes, share, dimension)


def _normals_of_sections(
    stream: StratifiedStream, dt: Array, splits: Split, n_motions: int
) -> Array:
    """By section, motion and path."""
    most, n_sections = most_sections(n_motions), splits.opens.sum(dtype=jnp.int32)
    is_before = splits.section[None] < np.arange(most + 1, dtype=np.int32)[:, None]
    times = jnp.where(is_before, dt[None], 0).sum(axis=1)
    low, middle, high = _halvings(most) * n_sections // most
    # The first has no halves: it is the whole.
    is_needed = ((low < middle) & (middle < high)).at[0].set(True)
    whole = times[high] - times[low]
    shares = jnp.where(whole > 0, (times[middle] - times[low]) / jnp.where(whole > 0, whole, 1), 0)
    order, key = jnp.argsort(~is_needed, stable=True), stream.fork(_OF_SECTIONS).key
    # The others leave their section whole.
    middle, shares = jnp.where(is_needed, middle, low), jnp.where(is_needed, shares, 1)
    halvings = low[order], middle[order], jnp.clip(shares[order], 0, 1)

    @jax.jit
    def halve(number: Array, sections: Array) -> Array:
        first, second, share = entry(halvings, number)
        new = _normals(key, stream.paths, number, n_motions, True)
        whole = entry(sections, first)
        # Fused with the writes, this would make XLA copy all the sections.
        own, rest = computed_apart(lambda: split(whole, new, share))
        return with_entry(with_entry(sections, second, rest), first, own)

    sections = jnp.zeros((min(most, len(dt)), n_motions, len(stream.paths)), dt.dtype)
    # An accelerator would wait for the host at each turn of a loop of unknown length.
    return by_platform(
        lambda: lax.fori_loop(0 * n_sections, n_sections, halve, sections),
        lambda: lax.fori_loop(np.int32(0), np.int32(len(sections)), halve, sections),
    )


def split(whole: Array, new: Array, share: Array) -> tuple[Array, Array]:
    """The normals of the first ``share`` of a change, and of the remainder."""
    first, second = jnp.sqrt(share), jnp.sqrt(1 - share)
    return first * whole + second * new, second * whole - first * new


def _normals(key: Any, paths: Array, number: Any, count: int, are_sobol: bool) -> Array:
    """So many rows, as the set with this ``number``."""
    rows = number * count + np.arange(count, dtype=np.int32)
    uniforms = stratified(key, paths, rows.astype(np.uint32), rows if are_sobol else None)
    return materialize(normal_quantile(uniforms))


def _halvings(count: int) -> np.ndarray:
    """The start, middle and end of each range that is halved, widest first."""
    found, width = [(0, 0, count)], count
    while width > 1:
        found += [(at, at + width // 2, at + width) for at in range(0, count, width)]
        width //= 2
    return np.array(found, np.int32).T
