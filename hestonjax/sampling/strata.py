"""Uniforms that are spread evenly over a run's paths, in any number of dimensions.

As in ``sobol``, path i is point i // REPLICATES of replicate i % REPLICATES. The few uniforms that
matter most are coordinates of Sobol points. Each of the others takes the points in a random order
of its own, as in a Latin hypercube (Owen 1998, Burley 2020). Every uniform has an independent
random shift, so each path alone has the exact law.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.sampling import tables
from hestonjax.sampling.sobol import REPLICATES, coordinates, reverse, scramble
from hestonjax.sampling.uniforms import Slot, Stream, Words, threefry, uniform_from_bits
from hestonjax.support.fusion import computed_apart, materialize
from hestonjax.support.records import STATIC, pytree

SOBOL_DIMENSIONS = 256
_MIDDLE = np.uint32(2**31)


@pytree
@dataclass(frozen=True)
class StratifiedStream(Stream):
    """The paths must be consecutive whole sets of replicates."""

    dimension: Any = None
    """The first of this step's own Sobol dimensions, if it has any."""
    n_steps: Any = None
    """The number of steps in the walk. A step's own dimensions are so far apart."""
    motions: Any = None
    """The normals that the bridge gives this step."""
    ignores_times: bool = field(default=False, metadata=STATIC)
    """True if the bridge takes all steps as equal, so that no date moves a uniform."""

    def at_step(self, step: Any) -> Self:
        return replace(self, step=step, drawn=None, dimension=None, motions=None)

    def drawing(self, slots: int) -> Self:
        return self if self.drawn is not None else replace(self, drawn=self._of(range(slots)))

    def uniform(self, slot: int) -> Array:
        return self._of([slot])[0] if self.drawn is None else self.drawn[int(slot)]

    def own_uniforms(self, slots: int) -> Array:
        """Those of the first so many slots, after the two that the bridge serves."""
        return self._of(range(Slot.COUNT, slots), self._dimensions(range(slots - Slot.COUNT)))

    def for_jumps(self, number: int) -> Array:
        dimensions = self._dimensions([len(Slot) - Slot.COUNT + number])
        return self.fork(len(Slot) + 1)._of([number], dimensions)[0]

    def _dimensions(self, ranks: Any) -> Array | None:
        if self.dimension is None:
            return None
        return self.dimension + self.n_steps * np.array(ranks, np.int32)

    def _of(self, slots: Any, dimensions: Array | None = None) -> Array:
        return stratified(self.key, self.paths, self.places(np.array(slots)), dimensions)


@jax.jit
def stratified(key: Words, paths: Array, labels: Array, dimensions: Array | None) -> Array:
    """A row of uniforms for each label, from its Sobol dimension if the table has that."""
    numbers = paths[::REPLICATES] // REPLICATES
    counters = jnp.arange(2 * REPLICATES, dtype=jnp.uint32)[None]
    words = computed_apart(lambda: threefry(key, counters, labels[:, None]))
    of_order, of_value = (
        [x[:, None, at : at + REPLICATES] for x in words] for at in (0, REPLICATES)
    )
    points = jnp.broadcast_to(reverse(numbers)[None], (len(labels), len(numbers)))
    is_sobol: Any = np.zeros((len(labels), 1, 1), bool)
    if dimensions is not None:
        directions = jnp.asarray(tables.load("sobol")["directions"]).at[dimensions].get(mode="clip")
        is_sobol = (dimensions < SOBOL_DIMENSIONS)[:, None, None]
        points = jnp.where(is_sobol[..., 0], coordinates(numbers, directions), points)

    def high_bits() -> Array:
        shuffled = reverse(scramble(points[..., None], *of_order))
        return reverse(scramble(jnp.where(is_sobol, points[..., None], shuffled), *of_value))

    points = computed_apart(lambda: points)
    # Fused into a flat loop, the scramble would not vectorise.
    high = computed_apart(high_bits).reshape(len(labels), -1)
    return materialize(uniform_from_bits(high, jnp.full_like(high, _MIDDLE)))
