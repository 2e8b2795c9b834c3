"""``ladder``: the change in value over a grid of moves in the spot and the volatility."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.calibration.leverage.fit import calibrate_leverage
from hestonjax.calibration.quotes import Quotes
from hestonjax.models.basket import Basket, checked_model_or_basket
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import Piecewise, values_of, with_each_asset
from hestonjax.models.same_forwards import with_rate
from hestonjax.portfolio.batch import Batch
from hestonjax.portfolio.replicates import Replicated, stacked
from hestonjax.portfolio.trades import ByTrade, Trade
from hestonjax.pricing.estimate import Estimate
from hestonjax.support import progress
from hestonjax.support.annotations import Numbers
from hestonjax.support.checks import Checks, Range
from hestonjax.support.placement import follows_arguments

USUAL_SPOTS, USUAL_VOLATILITIES = (-0.1, -0.05, 0.0, 0.05, 0.1), (-0.02, 0.0, 0.02)
_SHARE = Range("fractions above -1 and below 1, such as 0.05 for 5%", lambda x: abs(x) < 1)


@follows_arguments
def ladder(
    key: Array,
    model: Heston | Basket,
    trades: Sequence[Trade],
    n_paths: float,
    *,
    spots: Numbers = USUAL_SPOTS,
    volatilities: Numbers = USUAL_VOLATILITIES,
    refit: Quotes | None = None,
) -> ByTrade:
    """How much each trade's value and the total change, for each move of the spot and volatility.

    Every rung has the same random numbers. It cannot be traced or differentiated.

    Args:
        key: A JAX key. The same key gives the same result.
        model: A ``Heston``, ``Bates`` or ``Basket``. A basket's assets all move together.
        trades: A list of ``Trade``.
        n_paths: For each trade and rung, as in ``risk``.
        spots: Moves of the spot, as shares of it.
        volatilities: Amounts to add to the volatility: 0.01 is one point. They move the roots of v0
            and theta, and any leverage stays as it is.
        refit: The quotes that the model's leverage was fitted to. If they are given, it is their
            volatilities that move. Each strike keeps its own when the spot moves, and the leverage
            is fitted again for every rung.

    Returns:
        A ``ByTrade``, whose ``total`` is an ``Estimate`` of shape (spots, volatilities).

    Raises:
        ValueError: Where ``risk`` does, or if a move would leave no volatility.

    Examples:
        >>> trades = [hj.Trade("call", hj.European(strike=100.0, maturity=1.0))]
        >>> hj.ladder(key, model, trades, 4096).total.value.shape
        (5, 3)
    """
    batch = Batch.of(key, model, trades, n_paths)
    given = {"spots": spots, "volatilities": volatilities}
    moves = [Checks().number(name, x, _SHARE, ndim=1).tolist() for name, x in given.items()]
    if refit is not None and (getattr(model, "leverage", None) is None):
        raise ValueError("refit is for one asset with a leverage, and this model has none")
    checked = checked_model_or_basket(model, Checks())

    def moved(spot: float, volatility: float) -> Any:
        if refit is None:
            return with_each_asset(checked, lambda x: _moved(x, spot, volatility))
        quotes = _moved_quotes(refit, spot, volatility)
        fitted = calibrate_leverage(key, checked, quotes).model
        return replace(with_rate(replace(fitted, quanto=None), checked.rate), quanto=checked.quanto)

    if refit is not None:  # Any refusal comes before the first fit.
        _moved_quotes(refit, 0, min(moves[1]))
    rungs = list(itertools.product(*moves))
    distinct = sorted({(0.0, 0.0), *rungs}, key=lambda rung: rung[1])
    runs = (Batch.of(key, moved(*rung), trades, n_paths).run() for rung in distinct)
    found = dict(zip(distinct, progress.each(runs, [1] * len(distinct)), strict=True))

    def change(number: int, rung: tuple) -> Replicated:
        return found[rung][number].minus(found[0, 0][number]).times(any(rung))

    def as_a_grid(found: Estimate) -> Estimate:
        return jax.tree.map(lambda x: jnp.reshape(x, (*map(len, moves), *x.shape[2:])), found)

    numbers = range(len(batch.requests))
    return batch.by_trade([stacked([change(n, x) for x in rungs], 0) for n in numbers], as_a_grid)


def _moved(asset: Any, spot: float, volatility: float) -> Any:
    """A leverage scales the volatility, by about its mean value at the spot."""
    if (leverage := asset.leverage) is not None:
        rows = zip(leverage.spots, np.log(leverage.values), strict=True)
        volatility /= np.exp(np.mean([np.interp(asset.spot, *row) for row in rows]))

    def shifted(variance: Any) -> Any:
        roots = np.sqrt(values_of(variance)) + volatility
        if (roots < 0).any():
            raise ValueError("the lowest of the volatilities would take that of the model below 0")
        return replace(variance, values=roots**2) if isinstance(variance, Piecewise) else roots**2

    fields = {"v0": shifted(asset.v0), "theta": shifted(asset.theta)}
    return replace(asset, spot=asset.spot * (1 + spot), **fields)


def _moved_quotes(quotes: Any, spot: float, volatility: float) -> Quotes:
    if not isinstance(quotes, Quotes):
        raise ValueError(f"refit must be the Quotes of the fit, or None, got {quotes!r}")
    names = (x for x in ("implied_vol", "bid_vol", "ask_vol") if getattr(quotes, x) is not None)
    fields: dict[str, Any] = {name: np.add(getattr(quotes, name), volatility) for name in names}
    if np.any(fields["implied_vol"] <= 0):
        raise ValueError("the lowest of the volatilities would take that of a quote below 0")
    return replace(quotes, spot=quotes.spot * (1 + spot), **fields)
