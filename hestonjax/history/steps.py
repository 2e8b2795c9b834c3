"""The returns and their steps, sorted by length so that steps can share their tables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MOST_LENGTHS = 8


class Steps(NamedTuple):
    """Only the first ``n_real`` steps are real.

    The commonest lengths each have a *slot*, with tiles of its own. The tables of the first
    ``n_shared`` slots are made once, for the step in ``examples``. Any other step has the slot
    after all those of the examples, and makes its own tables.
    """

    returns: Array
    dts: Array
    n_real: Array
    slots: Array
    examples: Array
    n_shared: Array

    @classmethod
    def of(cls, returns: Array, dt: Array, count: Array) -> "Steps":
        dts, slots = jnp.broadcast_to(dt, returns.shape), jnp.zeros(len(returns), jnp.int32)
        if not dt.ndim:
            return cls(returns, dts, count, slots, slots[:1], jnp.int32(1))
        # Lengths that differ only by rounding count as one.
        keys, is_real = jnp.round(1e6 * jnp.log(dts / dts[0])), jnp.arange(len(dts)) < count
        order = jnp.argsort(keys).astype(jnp.int32)

        def take_the_median(slots: Array, slot: Array) -> tuple[Array, Array]:
            is_left = is_real & (slots == _MOST_LENGTHS)
            middle = order[(2 * jnp.cumsum(is_left[order]) >= is_left.sum()).argmax()]
            return jnp.where(is_left & (keys == keys[middle]), slot, slots), middle

        numbers = jnp.arange(_MOST_LENGTHS, dtype=jnp.int32)
        slots, examples = lax.scan(take_the_median, slots + _MOST_LENGTHS, numbers)
        return cls(returns, dts, count, slots, examples, jnp.int32(_MOST_LENGTHS))

    @property
    def is_real(self) -> Array:
        return jnp.arange(len(self.returns)) < self.n_real

    def sharing(self, n_shared: Array) -> "Steps":
        """With the steps of any later slots moved to the last slot."""
        slots = jnp.where(self.slots < n_shared, self.slots, len(self.examples))
        return self._replace(slots=slots, n_shared=n_shared)

    def apart(self) -> "Steps":
        """With no tables shared."""
        return self._replace(n_shared=0 * self.n_shared)
