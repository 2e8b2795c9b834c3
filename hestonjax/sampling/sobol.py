"""Scrambled Sobol points behind the interface of ``Stream``.

Path i is point i // REPLICATES of replicate i % REPLICATES. Each replicate has its own nested
scramble, drawn from the key, so the replicates' means are independent and give the error.
"""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.sampling.uniforms import Slot, Stream, uniform_from_bits
from hestonjax.support.fusion import materialize
from hestonjax.support.records import pytree

REPLICATES = 32
# The limit of the direction numbers of Joe and Kuo (2008), which SciPy ships.
DIMENSIONS = 21201
MOST_STEPS = DIMENSIONS // len(Slot)

_LEADING_SLOTS = 3
_BIT_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


@pytree
@dataclass(frozen=True)
class SobolStream(Stream):
    """``directions`` is indexed by (step, slot, bit of the point's number)."""

    directions: Any = field(kw_only=True)

    def uniform(self, slot: int) -> Array:
        directions = jnp.asarray(self.directions)[self.step, int(slot)]
        point = self.paths // REPLICATES
        bits = jnp.zeros_like(point)
        for place in range(len(directions)):
            bits ^= ((point >> place) & 1) * directions[place]
        # Blocks hold whole sets of replicates, so the seeds repeat along them.
        replicates = jnp.arange(REPLICATES, dtype=jnp.uint32)
        seeds = materialize(self.fork(slot)._bits(replicates, 0))
        shift, factor = (jnp.tile(seed, len(point) // REPLICATES) for seed in seeds)
        high = materialize(_reverse(_scramble(bits, shift, factor)))
        return materialize(uniform_from_bits(high, self._bits(self.paths, slot)[0]))


def _scramble(bits: Array, shift: Array, factor: Array) -> Array:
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


def _reverse(bits: Any) -> Any:
    for distance, mask in _BIT_SWAPS:
        bits = ((bits >> distance) & mask) | ((bits & mask) << distance)
    return bits


@functools.cache
def directions(n_steps: int, n_paths: int) -> np.ndarray:
    """Bit-reversed direction numbers. The leading slots of all steps take the first dimensions."""
    from scipy.stats import qmc  # Importing it takes most of a second.

    engine = qmc.Sobol(n_steps * len(Slot), scramble=False, bits=32)
    columns = []
    for place in range(max(1, ((n_paths - 1) // REPLICATES).bit_length())):
        # Points come in Gray-code order, so point 2^k differs from the last by direction k.
        skipped = 2**place - 1 - engine.num_generated
        if skipped >= 0:
            last = (engine.fast_forward(skipped) if skipped else engine).random(1)
        point = engine.random(1)
        columns.append((last * 2**32).astype(np.uint32) ^ (point * 2**32).astype(np.uint32))
        last = point
    numbers = _reverse(np.concatenate(columns).T)
    leading, trailing = np.split(numbers, [n_steps * _LEADING_SLOTS])
    return np.hstack([part.reshape(n_steps, -1, len(columns)) for part in (leading, trailing)])
