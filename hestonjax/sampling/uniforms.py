"""Counter-based uniforms: each is a pure function of (key, path, step, slot).

A uniform is held as a signed tail probability, so that both tails keep full precision in
float32: -p stands for u = p and +p for u = 1 - p, with 2^-53 <= p < 1/2.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.sampling.surface import Tables
from hestonjax.support.fusion import by_platform, computed_apart, materialize
from hestonjax.support.records import STATIC, WHOLE, pytree

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA

Words = tuple[Array, Array]

PATH_NUMBERS = 2**32
_SLOTS_PER_STEP = 8
_FORK_SLOT = 7
JUMP_SLOTS = 2


class Slot(IntEnum):
    """The uniforms of a step, most important first. Most schemes take the first five."""

    GAMMA = 0
    SPOT = 1
    COUNT = 2
    P_PART = 3
    X_PART = 4
    V_PART = 5
    X_INFLOW = 6


@jax.jit
def threefry(key: Words, first: Any, second: Any) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), elementwise in its counters.

    JAX does not promise that its own streams stay the same between versions.
    """
    schedule = (*key, key[0] ^ key[1] ^ jnp.uint32(_PARITY))
    x = jnp.asarray(first, jnp.uint32) + schedule[0]
    y = jnp.asarray(second, jnp.uint32) + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << bits) | (y >> (32 - bits)))
        x = x + schedule[group % 3]
        y = y + (schedule[(group + 1) % 3] + group)
    return x, y


@jax.jit
def uniform_from_bits(high: Array, low: Array) -> Array:
    """The top bit picks the tail and the next 51 give its probability. Increasing in the bits."""
    dtype = jnp.result_type(float)
    upper = lax.bitcast_convert_type(high, jnp.int32) >> 31
    flip = lax.bitcast_convert_type(upper, jnp.uint32)
    coarse = (high ^ flip).astype(jnp.int32).astype(dtype)
    fine = ((low ^ flip) >> 12).astype(jnp.int32).astype(dtype)
    tail = (coarse + (fine + 0.5) * 2.0**-20) * 2.0**-32
    return jnp.where(upper < 0, tail, -tail)


@pytree
@dataclass(frozen=True)
class Stream:
    """The uniforms of a block of paths. With ``antithetic``, each odd path mirrors the last.

    It also brings a step the ``tables`` that the run holds.
    """

    key: Words
    paths: Array
    step: Any = 0
    antithetic: bool = field(default=False, metadata=STATIC)
    tables: Tables | None = field(default=None, metadata=WHOLE)
    drawn: Any = None
    """The uniforms of this step's first slots, if they are known already."""
    recording: Any = field(default=None, metadata=WHOLE)
    """If another program has drawn the variance: this block's first row, and all the rows."""

    def at_step(self, step: Any) -> Self:
        return replace(self, step=step, drawn=None)

    def drawing(self, slots: int) -> Self:
        """With so many slots drawn together, which takes half the time on a CPU."""
        if not slots:
            return self

        def words() -> Words:
            return self._bits(self._counters[None], np.arange(slots, dtype=np.uint32)[:, None])

        return replace(self, drawn=self._from_bits(by_platform(lambda: _in_one_loop(words), words)))

    def fork(self, label: Any) -> Self:
        """An independent stream for the same paths, whose steps count attempts or substeps."""
        return replace(self, key=self._bits(label, _FORK_SLOT)).at_step(0)

    def select(self, lanes: Array) -> Self:
        return replace(self, paths=self.paths[lanes], drawn=None)

    def uniform(self, slot: int) -> Array:
        if self.drawn is not None and slot < len(self.drawn):
            return self.drawn[int(slot)]
        return self._from_bits(self._bits(self._counters, slot))

    def for_jumps(self, number: int) -> Array:
        """One of ``JUMP_SLOTS`` more uniforms, which leave the others as they are."""
        return self.fork(_SLOTS_PER_STEP).uniform(number)

    @property
    def _counters(self) -> Array:
        return self.paths >> 1 if self.antithetic else self.paths

    def _from_bits(self, words: Words) -> Array:
        uniform = uniform_from_bits(*words)
        if self.antithetic:
            uniform = jnp.where(jnp.broadcast_to(self.paths & 1, uniform.shape), -uniform, uniform)
        return materialize(uniform)

    def places(self, slot: Any) -> Array:
        """The counter of each of these slots at this step."""
        first = jnp.asarray(self.step, jnp.uint32) * _SLOTS_PER_STEP
        return jnp.expand_dims(first, range(np.ndim(slot))) + np.asarray(slot, np.uint32)

    def _bits(self, counter: Any, slot: Any) -> Words:
        return threefry(self.key, jnp.asarray(counter, jnp.uint32), self.places(slot))


def _in_one_loop(words: Callable[[], Words]) -> Words:
    """A fused loop has one result, and its widest type sets how many lanes a vector holds. So the
    two words leave it as the halves of a complex number."""
    cast = lax.bitcast_convert_type
    both = computed_apart(lambda: lax.complex(*(cast(word, jnp.float32) for word in words())))
    return cast(both.real, jnp.uint32), cast(both.imag, jnp.uint32)


def fold_key(words: Array) -> Words:
    """One Threefry key from the two or four words of a JAX key."""
    key = (words[0], words[1])
    return key if len(words) == 2 else threefry(key, words[2], words[3])


def as_probability(uniform: Array) -> Array:
    return jnp.where(uniform > 0, 1 - uniform, -uniform)
