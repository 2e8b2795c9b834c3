"""The geometric average of the spot, whose log is a weighted sum of log returns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.fourier.inversion import elementwise, put_and_masses_below, vanilla
from hestonjax.fourier.transform import LogReturn, cumulant
from hestonjax.models.timeline import Timeline
from hestonjax.products.asian import Seasoning


class GeometricAverage(NamedTuple):
    """The average is ``mean * exp(X - log_mean)``, where X has the law ``law``."""

    law: LogReturn
    log_mean: Array
    mean: Array

    def option(self, strike: Array, is_call: Array | bool) -> Array:
        """The undiscounted call or put, shaped like ``strike``."""
        return elementwise(lambda one: vanilla(*self, one, is_call), strike)

    def put_and_gap(
        self, strike: Array, forwards: Array, positions: Array, blur: Array
    ) -> tuple[Array, Array]:
        """The put, and the mean of the arithmetic less the geometric average where that put pays.

        That event is blurred by a Gaussian in the log. Each term is a mass under the measure that
        its spot or average makes (Curran 1994), so the work grows as the square of the dates.
        """
        weights = self.law.weights
        up_to_dates = np.arange(len(weights), dtype=np.int32)[None, :] <= positions[:, None]
        tilts = jnp.vstack([0 * weights, weights, up_to_dates.astype(weights.dtype)])
        laws = self.law._replace(
            tilts=tilts, blur=blur * (np.arange(len(tilts)) > 0).astype(blur.dtype)
        )
        masses = jnp.ones(len(tilts), blur.dtype).at[1].set(jnp.exp(self.log_mean))

        def at(strike: Array) -> tuple[Array, Array]:
            put, below = put_and_masses_below(laws, masses, self.log_mean, self.mean, strike)
            return put, (forwards * below[2:]).mean() - self.mean * below[1] / masses[1]

        return elementwise(at, strike)


def geometric_average(
    spot: Array, v0: Array, timeline: Timeline, positions: Array, past: Seasoning | None = None
) -> GeometricAverage:
    """Over the dates that end the steps at ``positions``, and any ``past`` spots.

    Each step counts by the share of the dates that it comes before (Kim, Kim, Kim and Wee 2016).
    """
    places, is_real = np.arange(len(timeline.steps.dt), dtype=np.int32), timeline.is_real(positions)
    count = is_real.sum(dtype=v0.dtype) + (0 if past is None else past.number)
    is_before = (positions[None, :] >= places[:, None]) & is_real[None, :]
    weights = is_before.sum(axis=1, dtype=v0.dtype) / count
    law = LogReturn.on(timeline, v0, weights, jnp.zeros_like(weights))
    log_mean = jnp.zeros_like(v0)
    if len(positions) > 1 or past is not None:
        log_mean = cumulant(law, lax.complex(log_mean + 1, log_mean))[0].real
    growth = jnp.exp(timeline.log_growth[positions].sum(where=is_real) / count + log_mean)
    return GeometricAverage(law, log_mean, seasoned_level(spot, past, count) * growth)


def seasoned_level(spot: Array, past: Seasoning | None, count: Array | int) -> Array:
    """The geometric average of ``count`` spots, if those to come were today's."""
    return spot if past is None else spot * (past.level / spot) ** (past.number / count)
