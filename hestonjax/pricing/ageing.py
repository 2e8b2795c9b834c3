"""How time passes, for the time decay.

A product's dates all draw nearer by the same amount. Taking that out of the first step alone would
be very noisy where a breakpoint, a grid or another product has made that step short. So all the
steps up to a *horizon* share the loss. Any horizon serves a product if it is no later than its
first date, and the later the better. A list has a few, each of which is one more derivative.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.estimators.estimator import Estimator
from hestonjax.models.heston import Model
from hestonjax.models.parameters import (
    breakpoints,
    curves,
    with_dividends,
    with_each_asset,
    with_fields,
    with_leverage,
)
from hestonjax.models.rough import hurst_of
from hestonjax.pricing.bumps import leading
from hestonjax.pricing.stacks import Holding, changed, is_lone, settings_of
from hestonjax.simulation.request import Request
from hestonjax.support.checks import is_known, namespace

_MOST_HORIZONS = 4


def count_horizons(request: Request[Estimator]) -> int:
    """One for each first date, up to a limit."""
    schedules = [item.contract.dates for item in request.items]
    if not all(map(is_known, schedules)):
        return min(sum(dates[..., 0].size for dates in schedules), _MOST_HORIZONS)
    return min(len({x for dates in schedules for x in np.ravel(_first(dates))}), _MOST_HORIZONS)


class Ageing(NamedTuple):
    horizons: Array

    @classmethod
    def of(cls, model: Model, holdings: tuple[Holding, ...], count: int) -> "Ageing":
        """Each horizon is a first date. Their ratios are about even if there are too many."""
        firsts = jnp.concatenate([_first(settings_of(h).contract.dates).ravel() for h in holdings])
        uncut = (
            model if (hurst := hurst_of(model)) is None else with_fields(model, {"hurst": hurst})
        )
        change = jnp.array([jnp.inf, *map(_first, breakpoints(uncut))]).min()
        firsts = jnp.minimum(firsts, change)
        last = jnp.where(firsts < jnp.inf, firsts, 0).max()
        horizons = [jnp.where(last > 0, firsts.min(), 1)]
        distinct = (jnp.diff(jnp.sort(firsts)) > 0).sum() + 1
        for left in range(1 if is_lone(holdings) else count, 1, -1):
            ratio = jnp.where(distinct > count, (last / horizons[-1]) ** (1 / left), 1)
            later = jnp.where(firsts > horizons[-1] * ratio, firsts, jnp.inf).min()
            horizons.append(jnp.where(later < jnp.inf, later, horizons[-1]))
        return cls(jnp.stack(horizons))

    def after(
        self, times: Array, model: Any, holdings: tuple[Holding, ...]
    ) -> tuple[Model, tuple[Holding, ...]]:
        """Once each of the ``times`` has passed up to its horizon."""

        def nearer(dates: Array) -> Array:
            ends, horizons = dates[:, None], self.horizons[None]
            return dates - (times[None] * jnp.where(ends < horizons, ends / horizons, 1)).sum(
                axis=1
            )

        def older(estimator: Estimator) -> Estimator:
            aged = estimator.aged(nearer(estimator.dates))
            if (terms := aged.contract.settlement) is None:
                return aged
            terms = terms._replace(owed=terms.owed._replace(times=terms.owed.times - times.sum()))
            return replace(aged, contract=replace(aged.contract, settlement=terms))

        def later(asset: Model) -> Model:
            fields = {
                name: replace(x, ends=x.ends - times.sum()) for name, x in curves(asset).items()
            }
            if "hurst" in fields:  # Its breakpoints only cut the steps.
                fields["hurst"] = replace(fields["hurst"], ends=nearer(curves(asset)["hurst"].ends))
            asset = with_leverage(asset, times=lambda x: jnp.where(x > 0, x - times.sum(), 0))
            return with_dividends(with_fields(asset, fields), times=lambda x: x - times.sum())

        return with_each_asset(model, later), tuple(changed(h, older) for h in holdings)

    def decay(self, holding: Holding, slopes: Array) -> Array:
        """The time decay: of the derivatives for each horizon, that for the last which serves."""
        first, best = leading(_first(settings_of(holding).contract.dates), slopes[0]), slopes[0]
        for horizon, slope in zip(self.horizons[1:], slopes[1:], strict=True):
            best = jnp.where(horizon <= first, slope, best)
        return best


def _first(dates: Array) -> Array:
    """The first after today, along the last axis."""
    return namespace(dates).where(dates > 0, dates, np.inf).min(axis=-1)
