"""The forward start: with the spot at the reset as numeraire, an option on the later return."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.fourier.inversion import elementwise, vanilla
from hestonjax.fourier.transform import LogReturn
from hestonjax.models.timeline import Timeline


def forward_start(
    spot: Array, v0: Array, timeline: Timeline, moneyness: Array, is_call: Array
) -> Array:
    """Undiscounted, on the timeline of the reset and the maturity."""
    reset, dt = timeline.positions[0][0], timeline.steps.dt
    later = jnp.asarray(np.arange(len(dt), dtype=np.int32) > reset, dt.dtype)
    law = LogReturn.on(timeline, v0, later, 1 - later)
    growth = jnp.exp(((timeline.rate - timeline.dividend) * dt * later).sum())
    option = elementwise(
        lambda one: vanilla(law, jnp.zeros_like(growth), growth, one, is_call), moneyness
    )
    return spot * jnp.exp(timeline.log_growth[reset]) * option
