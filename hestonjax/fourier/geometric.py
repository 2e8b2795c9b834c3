"""The geometric average of the spot, whose log is a weighted sum of log returns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.fourier.inversion import elementwise, vanilla
from hestonjax.fourier.transform import LogReturn, cumulant
from hestonjax.models.timeline import Timeline


class GeometricAverage(NamedTuple):
    """The average is ``mean * exp(X - log_mean)``, where X has the law ``law``."""

    law: LogReturn
    log_mean: Array
    mean: Array

    def option(self, strike: Array, kind: str) -> Array:
        """The undiscounted call or put, shaped like ``strike``."""
        return elementwise(lambda one: vanilla(*self, one, kind), strike)


def geometric_average(
    spot: Array, v0: Array, timeline: Timeline, positions: Array
) -> GeometricAverage:
    """Over the dates that end the steps at ``positions``.

    Each step counts by the share of the dates that it comes before (Kim, Kim, Kim and Wee 2016).
    """
    places = np.arange(len(timeline.steps.dt), dtype=np.int32)
    weights = (positions[None, :] >= places[:, None]).sum(axis=1, dtype=v0.dtype) / len(positions)
    law = LogReturn(v0, timeline.steps, weights, jnp.zeros_like(weights))
    log_mean = jnp.zeros_like(v0)
    if len(positions) > 1:
        log_mean = cumulant(law, lax.complex(log_mean + 1, log_mean))[0].real
    mean = spot * jnp.exp(timeline.log_growth[positions].mean() + log_mean)
    return GeometricAverage(law, log_mean, mean)
