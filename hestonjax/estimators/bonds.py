"""What an estimator may read of interest rates, beyond today's discounts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.fourier.transform import log_return_to
from hestonjax.models.rate_curves import packed_curves, short_rate_of
from hestonjax.products.rates import Curves


class Bonds(NamedTuple):
    """Samples are in bonds that mature at the ``horizon``, when the last payment is made.

    A payment at a date buys exp(slope * the rate's departure + level) times as many as today's
    curve says. All but the packed ``curves`` are None under fixed rates.
    """

    curves: Array
    horizon: Array | None = None
    slopes: Array | None = None
    levels: Array | None = None
    transform: Any = None
    """For an estimator that asks: the last log return's law, were the rate independent of it."""


def carry(market: Any, index: Any, rates: Array | None) -> Array:
    """What 1 paid at that date is worth at the last, on paths with these ``PathState.rates``."""
    if rates is None:
        return market.carries[index]
    slopes, levels = market.bonds.slopes, market.bonds.levels
    return market.carries[index] * jnp.exp(slopes[index] * rates[0] + levels[index])


def horizon_in(market: Any) -> Array | None:
    return market.bonds and market.bonds.horizon


def with_bonds(market: Any, model: Any, estimator: Any) -> Any:
    """The market with its ``bonds``, if rates are random or the contract reads them."""
    contract = estimator.contract
    if short_rate_of(model) is None:
        return (
            market._replace(bonds=Bonds(packed_curves(model))) if contract.reads_rates else market
        )
    curves, first = packed_curves(model), jax.tree.map(lambda x: x[0], market.assets)
    times, own = jnp.cumsum(first.timeline.steps.dt)[first.positions], Curves(*jnp.asarray(curves))
    lags = 0 * times + (0 if contract.settlement is None else contract.settlement.lags)
    horizon = times[-1] + lags[-1]
    far, near = own.duration(horizon - times), own.duration(lags)
    bonds = Bonds(curves, horizon, far - near, (far**2 - near**2) * own.variance(times) / 2)
    if estimator.reads_its_transform:
        bonds = bonds._replace(transform=log_return_to(model, contract.dates[-1]))
    return market.with_variance(own.integral_variance(times))._replace(bonds=bonds)
