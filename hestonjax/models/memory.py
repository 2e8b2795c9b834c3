"""A rough variance as a square-root process with a *memory*. docs/rough.md derives this.

The memory has a row for each of the ``SPEEDS``: a moving average of the variance, which forgets at
that rate. Each pulls the variance towards itself. Over a step the pull is frozen, and what is left
is one step of Heston's variance, with parameters of its own.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.support.checks import namespace
from hestonjax.support.elementary import horner

if TYPE_CHECKING:
    from hestonjax.models.timeline import Step

_RATIO = 3.0
SPEEDS = np.append(0.0, _RATIO ** np.arange(-5, 12))
"""A year. They are the same for every model and horizon. The first row stays at v0."""
_LANGEVIN = (1 / 6, -1 / 360, 1 / 15120, -1 / 604800, 1 / 23950080)


class Remembered(NamedTuple):
    """All that a rough variance's future depends on, or the loadings on that."""

    variance: Array
    memory: Array


def flat_memory(variance: Array) -> Array:
    """That of time 0."""
    return namespace(variance).broadcast_to(variance, (len(SPEEDS), *variance.shape))


class Lift(NamedTuple):
    """The coefficients of a step. The last five have a last axis of speeds.

    The variance moves as if it had this ``mass``, of which these shares are its ``own`` and those
    of the averages that are ``near`` enough to move with it. The ``far`` ones pull on it.
    """

    mass: Array
    own: Array
    near: Array
    far: Array
    decay: Array
    of_integral: Array
    of_end: Array

    @classmethod
    def of(cls, hurst: Array, dt: Array) -> "Lift":
        """``dt`` may have any shape. It works in NumPy on known values."""
        xp = namespace(hurst, dt)
        weights, fastest = _weights(xp.asarray(hurst, dt.dtype), xp)
        speeds, weights = (
            xp.expand_dims(x, tuple(range(dt.ndim))) for x in (SPEEDS.astype(dt.dtype), weights)
        )
        x = speeds * dt[..., None]
        # An average takes this share of its news from the step's end, and the rest from its mean.
        is_small, decay = x < 0.3, xp.exp(-x)
        small, large = xp.where(is_small, x, 0), xp.where(is_small, 1, x)
        closed = (1 + decay) / xp.where(is_small, 1, 1 - decay) - 2 / large
        late = xp.where(is_small, small * horner(_LANGEVIN, small * small), closed)
        mean_decay = 2 / (2 + x * (1 + late))
        near, far = weights * mean_decay * late * dt[..., None], weights * mean_decay * (1 - late)
        mass = fastest + near.sum(axis=-1)
        gains = speeds * mean_decay * (1 - late), x * mean_decay * late
        return cls(
            mass, fastest / mass, near / mass[..., None], far / mass[..., None], decay, *gains
        )

    def scaled(self, step: "Step") -> "Step":
        """The square-root step, but for the memory's part of its inflow."""
        return step._replace(
            kappa=step.kappa / self.mass + self.far.sum(axis=-1),
            inflow=step.inflow / self.mass,
            sigma=step.sigma / self.mass,
        )

    def begun(self, step: "Step", state: Remembered) -> tuple["Step", Array]:
        """The square-root step, whose inflow differs by path, and the variance at its start."""
        rows = jnp.stack([self.near, self.far])
        near, far = jnp.tensordot(rows, state.memory, 1, precision="highest")
        step = self.scaled(step)
        return step._replace(inflow=step.inflow + far), self.own * state.variance + near

    def remembered(self, memory: Array, integral: Array, end: Array) -> Remembered:
        """The state after a step with this integral of the variance, and this end."""
        decay, of_integral, of_end = (_by_row(x, memory) for x in self[4:])
        return Remembered(end, decay * memory + of_integral * integral[None] + of_end * end[None])

    def exposed(self, later: Remembered) -> tuple[Array, Array]:
        """Loadings on the state after the step, as those on its integral and on its end."""
        on_integral, on_end = (_in_parts(partial(weighted_sum, x), later.memory) for x in self[5:])
        return on_integral, later.variance + on_end

    def earlier(self, later: Remembered, on_start: Array, on_inflow: Array) -> Remembered:
        """The loadings before the step, from those on the square-root step's start and inflow."""
        near, far, decay = (_by_row(x, later.memory) for x in self[2:5])

        def before(memory: Array, on_start: Array, on_inflow: Array) -> Array:
            return decay * memory + near * on_start[None] + far * on_inflow[None]

        return Remembered(self.own * on_start, _in_parts(before, later.memory, on_start, on_inflow))


def weighted_sum(weights: Array, memory: Array) -> Array:
    """Unrolled, or XLA would call a library for it."""
    return reduce(operator.add, map(operator.mul, weights, memory))


def _in_parts(linear: Callable[..., Array], *arrays: Array) -> Array:
    """Real arrays vectorise where complex ones do not."""
    if not jnp.iscomplexobj(arrays[0]):
        return linear(*arrays)
    return lax.complex(*(linear(*map(part, arrays)) for part in (jnp.real, jnp.imag)))


def _weights(hurst: Array, xp: Any) -> tuple[Array, Array]:
    """The trapezoid rule in log y for the measure sin(pi a) / pi y^(a - 1) dy. Then the sum of
    weight / speed over all the faster nodes.

    The slower nodes are shared between the first two speeds, and keep their mass and their mean.
    """
    a, gap, spacing = hurst + 0.5, 0.5 - hurst, math.log(_RATIO)
    powers = xp.exp(a * np.log(SPEEDS[1:]).astype(hurst.dtype))
    weights = spacing / math.pi * xp.sin(math.pi * gap) * powers
    slower, lent = (weights[:1] / xp.expm1(spacing * x) for x in (a, a + 1))
    # Both ratios are 0 / 0 at a hurst of 1/2.
    sinc = horner([1 / math.factorial(2 * n + 1) for n in range(11)], -((math.pi * gap) ** 2))
    series = horner([1 / math.factorial(n + 1) for n in range(14)], spacing * gap)
    fastest = sinc / series * xp.exp(-gap * math.log(SPEEDS[-1]))
    return xp.concatenate([slower - lent, weights[:1] + lent, weights[1:]]), fastest


def _by_row(coefficients: Array, memory: Array) -> Array:
    return coefficients.reshape(-1, *[1] * (memory.ndim - 1))
