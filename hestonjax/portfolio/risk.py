"""``risk``: the price and Greeks of each trade, and of their total."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.models.basket import Basket
from hestonjax.models.heston import Heston
from hestonjax.portfolio.batch import Batch
from hestonjax.portfolio.trades import ByTrade, Trade
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.greeks import named_greeks, run_of_greeks
from hestonjax.pricing.tolerance import Pilot, for_a_pilot, within
from hestonjax.support.placement import follows_arguments


@follows_arguments
def risk(
    key: Array,
    model: Heston | Basket,
    trades: Sequence[Trade],
    n_paths: float,
    *,
    tolerance: float | None = None,
) -> ByTrade:
    """The price and Greeks of each trade and of the total, with their standard errors.

    All the trades are checked before any runs. They share their random numbers, so a hedge offsets
    the noise of what it hedges, and a trade's result does not depend on the others. Trades of one
    kind share a program. It cannot be traced or differentiated.

    Args:
        key: A JAX key, such as ``jax.random.key(0)``. The same key gives the same result.
        model: A ``Heston``, ``Bates`` or ``Basket``. Any leverage is held fixed.
        trades: A list of ``Trade``, such as ``read_book(path).on(today)``.
        n_paths: For each trade. It is at least 1,024, and is rounded up to a multiple of that.
        tolerance: The largest standard error to accept in the price of the total or of any trade,
            times its quantity. ``n_paths`` is then the most to use.

    Returns:
        A ``ByTrade``, whose ``trades`` and ``total`` are ``Greeks``.

    Raises:
        ValueError: Where ``greeks`` does. It names the trade.

    Examples:
        >>> call = hj.European(strike=100.0, maturity=1.0)
        >>> found = hj.risk(key, model, [hj.Trade("a", call, 3), hj.Trade("b", call, -1)], 4096)
        >>> print(f"{found.total.price.value:.0f}", found.trades.d_spot.value.shape)
        15 (2,)
    """
    batch = Batch.of(key, model, trades, n_paths, differentiates=True)
    run = run_of_greeks(batch.requests[0])

    def named(found: Estimate) -> Any:
        return named_greeks(batch.model, jax.tree.map(jnp.asarray, run.split(found)))

    def on(batch: Batch, n_paths: int) -> tuple[ByTrade, float]:
        found = batch.by_trade(batch.changed(lambda x: x.with_paths(n_paths)).run(run), named)
        return found, float(np.max([*found.trades.price.stderr, found.total.price.stderr]))

    def pilot(n_paths: int) -> Pilot:
        return Pilot(on(batch.changed(for_a_pilot), n_paths)[1])

    if tolerance is None:
        return batch.by_trade(batch.run(run), named)
    return within(tolerance, batch.requests[0], pilot, lambda n_paths: on(batch, n_paths))
