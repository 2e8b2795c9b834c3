"""Where the paths of a user's own loop stand."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.models.memory import SPEEDS
from hestonjax.support.annotations import Numbers, Time
from hestonjax.support.checks import (
    as_floats,
    broadcast_shape,
    is_real,
    namespace,
)
from hestonjax.support.meshes import laid_out_alike
from hestonjax.support.records import YEARS, pytree

_LANES = ("spot", "variance", "integrated_variance", "leverage", "short_rate", "discount")
_OPTIONAL = _LANES[3:]
MEMORY_LANES = tuple(f"memory {at}" for at in range(len(SPEEDS)))


@pytree
@dataclass(frozen=True, kw_only=True)
class State:
    """Where some paths stand at one ``time``. The other fields broadcast to the shape of the lanes.

    They are broadcast at once, and sharded alike, so that a state has the same types before and
    after a ``step``, as ``lax.scan`` needs.

    Args:
        time: In years from the model's time 0.
        spot: Of each lane. For a ``Basket`` the last axis is that of its assets.
        variance: Likewise.
        integrated_variance: The integral of the variance so far.
        leverage: The value of a model's ``Leverage`` that each lane holds until it is next read.
            If it is None, ``step`` reads it from the spot, and returns a state that has it. So
            start a ``lax.scan`` at time 0 with ``leverage=1.0``, which the first reading replaces.
        short_rate: That of the paying currency. If it is None and the model's is random, it starts
            at the forward rate, and ``step`` returns a state that has it. So start a ``lax.scan``
            at time 0 with today's rate. A basket has the same one for each asset.
        discount: exp(-the integral of the short rate) so far. Likewise, and it starts at today's
            discount to ``time``, which is 1 at time 0.
        memory: For a ``RoughHeston``: moving averages of the past variance, along one more axis.
            At time 0 it may be None, and ``step`` returns a state that has it. It broadcasts,
            and one number stands for a past at that level. So start a ``lax.scan`` with v0.

    Examples:
        >>> state = hj.State(time=0.0, spot=jnp.full(1000, 100.0), variance=0.04)
        >>> state.variance.shape
        (1000,)
    """

    time: Time = field(metadata=YEARS)
    spot: Numbers
    variance: Numbers
    integrated_variance: Numbers = 0.0
    leverage: Numbers | None = None
    short_rate: Numbers | None = None
    discount: Numbers | None = None
    memory: Numbers | None = None

    def __post_init__(self) -> None:
        # A state of axes or of partition specs holds no arrays, and stays as it is.
        if any(isinstance(getattr(self, name), Array | np.ndarray | list) for name in _LANES):
            vars(self).update(lanes_of(self))
            if self.memory is not None:
                vars(self).update(memory=memory_of(self, self.spot))


def lanes_of(state: State) -> dict[str, Array]:
    names = [x for x in _LANES if x not in _OPTIONAL or getattr(state, x) is not None]
    lanes = {name: _as_lanes(name, getattr(state, name)) for name in names}
    shape = broadcast_shape(lanes)
    xp = namespace(*lanes.values())
    fitted = [
        x if x.shape == shape else (jnp if isinstance(x, Array) else xp).broadcast_to(x, shape)
        for x in lanes.values()
    ]
    return dict(zip(lanes, laid_out_alike(fitted), strict=True))


def memory_of(state: State, lanes: Any) -> Array:
    """In the shape of these ``lanes`` and laid out like them, with a last axis of speeds."""
    memory, shape = _as_lanes("memory", state.memory), (*lanes.shape, len(SPEEDS))
    if memory.shape == shape:
        return memory
    pairs = zip(memory.shape[::-1], shape[::-1], strict=False)
    if memory.ndim > len(shape) or any(own not in (1, size) for own, size in pairs):
        raise ValueError(
            f"memory must broadcast to {shape}, the shape of the lanes and then of its own axis, "
            f"got {memory.shape}"
        )
    xp = jnp if isinstance(lanes, Array) else namespace(memory)
    zeros = xp.zeros_like(lanes)[..., None] + np.zeros((1,) * lanes.ndim + shape[-1:], lanes.dtype)
    return zeros + xp.expand_dims(memory, tuple(range(len(shape) - memory.ndim)))


def _as_lanes(name: str, value: Any) -> Array:
    """A JAX array stays where it lies."""
    if not (isinstance(value, Array) and is_real(value)):
        return as_floats(name, value)
    dtype = jnp.result_type(float)
    return value.astype(dtype) if value.dtype != dtype or value.weak_type else value
