"""A rough variance's state in a few numbers, on which a value can be regressed.

The variance itself says little, since it forgets its value within hours. Its mean over the rest of
the contract takes its place. A contract that reads the VIX also has two *shapes*: how far the VIX's
square, and the mean of that at the last date, are from what the variance's mean implies.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.forward_variance import VIX_YEARS, Loadings, means_by_step
from hestonjax.models.memory import SPEEDS, flat_memory
from hestonjax.support.elementary import safe_ratio

_USUAL_GAP = 1 / 16  # Between two stops, as a share of the contract's life.


class Ahead(NamedTuple):
    """By date. ``mean`` is over the ``years`` that are left, under the run's own steps. So the
    variance's integral, plus their product, is a martingale."""

    years: Array
    mean: Loadings
    shapes: list[Loadings]

    @classmethod
    def of(cls, market: Any) -> "Ahead":
        """A contract that reads the VIX lasts until the end of its last 30 days."""
        timeline, at, vix = market.timeline, market.positions, market.vix
        dt, zero = timeline.steps.dt, jnp.zeros_like(market.v0)
        last = Loadings(zero, zero, flat_memory(zero)) if vix is None else vix.at(-1)
        years = jnp.append(jnp.cumsum(dt[::-1])[-2::-1], zero)[at] + VIX_YEARS * (vix is not None)
        total = means_by_step(jax.tree.map(lambda x: VIX_YEARS * x, last), timeline, 1.0).at(at)
        mean = _times(total, safe_ratio(jnp.ones_like(years), years))

        def shape(other: Loadings) -> Loadings:
            """The usual shock leaves it as it is, so the slope in the mean alone is a hedge."""
            gaps = jnp.full_like(years, _USUAL_GAP * dt.sum())
            shares = safe_ratio(response(other, gaps), response(mean, gaps))
            rest = jax.tree.map(jnp.subtract, other, _times(mean, shares))
            # A regression tells a signal from rounding by the size of the values.
            shift = mean.today(market.v0) - rest.today(market.v0)
            return lax.stop_gradient(rest._replace(constant=rest.constant + shift))

        others = [] if vix is None else [vix, means_by_step(last, timeline, 0.0).at(at)]
        return cls(years, mean, list(map(shape, others)))

    def on(self, variance: Array, memory: Array | None, index: Any) -> Array:
        """The mean and then each shape, at the date ``index``."""
        return jnp.stack([x.at(index).on(variance, memory) for x in (self.mean, *self.shapes)])


def response(loadings: Loadings, years: Array) -> Array:
    """By date: their slope in a change of the variance that has lasted for so many years."""
    if loadings.of_memory is None:
        return loadings.of_variance
    reached = -jnp.expm1(-years[:, None] * SPEEDS[None].astype(years.dtype))
    return loadings.of_variance + (loadings.of_memory * reached).sum(axis=1)


def _times(loadings: Loadings, by_date: Array) -> Loadings:
    return jax.vmap(lambda own, factor: jax.tree.map(factor.__mul__, own))(loadings, by_date)
