"""Scrambled Sobol points behind the interface of ``Stream``.

Path i is point i // REPLICATES of replicate i % REPLICATES. Each replicate has its own nested
scramble, drawn from the key, so the replicates' means are independent and give the error.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.sampling.uniforms import JUMP_SLOTS, Slot, Stream, uniform_from_bits
from hestonjax.support.fusion import computed_apart, materialize
from hestonjax.support.records import pytree

REPLICATES = 32
# The limit of the direction numbers of Joe and Kuo (2008), which SciPy ships.
DIMENSIONS = 21201

_LEADING_SLOTS, _USUAL_SLOTS = 3, 5
POINT_BITS = 27  # Of PATH_NUMBERS / REPLICATES.
_BIT_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


@pytree
@dataclass(frozen=True)
class SobolStream(Stream):
    """``directions`` is indexed by (step, slot, bit of the point's number).

    The paths must be consecutive whole sets of replicates.
    """

    directions: Any = field(kw_only=True)

    def drawing(self, slots: int) -> Self:
        return self

    def uniform(self, slot: int) -> Array:
        return self._scrambled(slot, self.fork(slot), self._bits(self.paths, slot)[0])

    def for_jumps(self, number: int) -> Array:
        own = self.fork(2 * len(Slot) + number)
        return self._scrambled(number - JUMP_SLOTS, own, own._bits(self.paths, 1)[0])

    def _scrambled(self, column: int, own: Stream, low: Array) -> Array:
        """``own`` gives the scramble, and ``low`` the bits below those of the points."""
        directions = jnp.asarray(self.directions)[self.step, int(column)]
        bits = coordinates(self.paths[::REPLICATES] // REPLICATES, directions[None])[0]
        replicates = jnp.arange(REPLICATES, dtype=jnp.uint32)
        shift, factor = own._bits(replicates, 0)
        # Fused into a flat loop, the scramble would not vectorise.
        high = computed_apart(lambda: reverse(scramble(bits[:, None], shift[None], factor[None])))
        return materialize(uniform_from_bits(high.ravel(), low))


def coordinates(numbers: Array, directions: Array) -> Array:
    """For each row of ``directions``, the reversed bits of the points with these ``numbers``."""
    places = jnp.arange(POINT_BITS, dtype=jnp.uint32)
    chosen = ((numbers[None] >> places[:, None]) & 1)[None] * directions[..., None]
    return jnp.bitwise_xor.reduce(chosen, axis=1)


def scramble(bits: Array, shift: Array, factor: Array) -> Array:
    """Owen's scramble by hashing (Laine and Karras 2011), on bits in reversed order.

    Each operation changes a bit as a function of the lower bits alone, and is a bijection. The
    uniform ``shift`` therefore makes every point exactly uniform.
    """
    bits ^= bits * jnp.uint32(0x9E3779B8)
    bits += shift
    bits *= factor | 1
    bits ^= bits * jnp.uint32(0x85EBCA6A)
    bits += factor >> 7
    return bits ^ (bits * jnp.uint32(0xC2B2AE36))


def reverse(bits: Any) -> Any:
    for distance, mask in _BIT_SWAPS:
        bits = ((bits >> distance) & mask) | ((bits & mask) << distance)
    return bits


def directions(n_steps: int, slots: int, n_paths: int) -> np.ndarray:
    """Bit-reversed. Bits that so many paths do not reach are left at 0.

    The leading slots of all steps take the first dimensions, the other usual ones come next, and
    then each further slot.
    """
    numbers = direction_numbers(n_steps * slots, max(1, ((n_paths - 1) // REPLICATES).bit_length()))
    leading, usual, further = np.split(numbers, [n_steps * _LEADING_SLOTS, n_steps * _USUAL_SLOTS])
    by_step = [part.reshape(n_steps, -1, POINT_BITS) for part in (leading, usual)]
    by_slot = further.reshape(len(further) // n_steps, n_steps, POINT_BITS)
    return np.hstack([*by_step, by_slot.swapaxes(0, 1)])


@functools.cache
def direction_numbers(dimensions: int, bits: int) -> np.ndarray:
    from scipy.stats import qmc  # Importing it takes most of a second.

    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    columns = []
    for place in range(bits):
        # Points come in Gray-code order, so point 2^k differs from the last by direction k.
        skipped = 2**place - 1 - engine.num_generated
        if skipped >= 0:
            last = (engine.fast_forward(skipped) if skipped else engine).random(1)
        point = engine.random(1)
        columns.append((last * 2**32).astype(np.uint32) ^ (point * 2**32).astype(np.uint32))
        last = point
    return np.pad(reverse(np.concatenate(columns).T), [(0, 0), (0, POINT_BITS - bits)])
