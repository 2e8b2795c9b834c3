"""The forward start: with the spot at the reset as numeraire, an option on the later return."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.fourier.inversion import elementwise, vanilla
from hestonjax.fourier.rates import RateLaw
from hestonjax.fourier.transform import LogReturn
from hestonjax.models.timeline import Timeline


def forward_start(
    spot: Array,
    v0: Array,
    timeline: Timeline,
    moneyness: Array,
    is_call: Array,
    rates: RateLaw | None = None,
) -> Array:
    """Undiscounted, on the timeline of the reset and the maturity."""
    reset, dt = timeline.positions[0][0], timeline.steps.dt
    later = jnp.asarray(np.arange(len(dt), dtype=np.int32) > reset, dt.dtype)
    law = LogReturn.on(timeline, v0, later, 1 - later)
    growth = jnp.exp(((timeline.rate - timeline.dividend) * dt * later).sum())
    if rates is not None:
        first, last = jnp.eye(2, dtype=dt.dtype)
        log_mean, variance = rates.of_a_sum(last - first, first)
        law, growth = law._replace(of_rates=variance), growth * jnp.exp(log_mean)
        spot = spot * jnp.exp(rates.of_a_sum(first, 0 * first)[0])
    option = elementwise(
        lambda one: vanilla(law, jnp.zeros_like(growth), growth, one, is_call), moneyness
    )
    return spot * jnp.exp(timeline.log_growth[reset]) * option
