"""``explain``: the change in value from one day to a later one, by cause."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.models.basket import Basket, checked_model_or_basket
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import assets_of, parameter_of, with_each_asset, with_fields
from hestonjax.models.rolling import rolled
from hestonjax.portfolio.batch import Batch, last_dates
from hestonjax.portfolio.replicates import Replicated, stacked
from hestonjax.portfolio.trades import ByTrade, Trade, naming
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.fourier import fourier_price
from hestonjax.products.cancellable import Cancellable
from hestonjax.products.live import live
from hestonjax.products.vix import OnTheVix, VixFuture
from hestonjax.support import progress
from hestonjax.support.annotations import Time
from hestonjax.support.checks import NON_NEGATIVE, Checks
from hestonjax.support.placement import follows_arguments

_RATES = ("rate", "dividend", "cash_dividends", "quanto_rate")
_HALF_A_DAY = 0.5 / 365


class Explanation(NamedTuple):
    """Two days' values, and the six parts that add up to ``after`` less ``before``.

    Each is an ``Estimate``.

    Attributes:
        before: The value on the first day.
        time: The clock moves on, under the first day's model. The spot stays, but for any cash
            dividends, and gives the new fixings.
        payments: Minus the cash that the trades paid, which has left their value.
        spot: The spot moves to the second day's, and the new fixings to their true values.
        rates: From there, the rates, the yield and the cash dividends alone move.
        volatility: From there too, all else in the model moves, with any correlations.
        rest: What those two do together, beyond their sum.
        after: The value on the second day.

    Examples:
        >>> hj.Explanation._fields[1:-1]
        ('time', 'payments', 'spot', 'rates', 'volatility', 'rest')
    """

    before: Estimate
    time: Estimate
    payments: Estimate
    spot: Estimate
    rates: Estimate
    volatility: Estimate
    rest: Estimate
    after: Estimate


@follows_arguments
def explain(
    key: Array,
    models: Sequence[Heston | Basket],
    trades: Sequence[Sequence[Trade]],
    elapsed: Time,
    n_paths: float,
) -> ByTrade:
    """Split the change in the trades' value into time, payments, spot, rates and volatility.

    Each part is a difference of full prices on the same random numbers, so a large move is as well
    explained as a small one. It cannot be traced or differentiated.

    Args:
        key: A JAX key. The same key gives the same result.
        models: The first day's and the second's.
        trades: The same list of ``Trade`` as each day sees it, such as ``book.on(day)`` gives.
        elapsed: The years from the first day to the second.
        n_paths: For each of a trade's six prices, as in ``risk``.

    Returns:
        A ``ByTrade``, whose ``trades`` and ``total`` are each an ``Explanation``.

    Raises:
        ValueError: Where ``price`` does, or if the two lists are not the same trades.

    Examples:
        >>> days = [[hj.Trade("call", hj.European(strike=100.0, maturity=x))] for x in (1, 0.9)]
        >>> found = hj.explain(key, [model, model], days, 0.1, 4096)
        >>> print(f"{found.total.time.value:.1f}")
        -0.4
    """
    for name, pair in {"models": models, "trades": trades}.items():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(f"{name} must be a pair: the first day's, and the second's")
    elapsed = float(Checks().years("elapsed", elapsed, NON_NEGATIVE, ndim=0))
    first, last = (Batch.of(key, *day, n_paths) for day in zip(models, trades, strict=True))
    old, new = (checked_model_or_basket(x, Checks()) for x in models)
    _check_same(old, new, first.trades, last.trades, elapsed)
    later = with_each_asset(old, lambda asset: rolled(asset, elapsed))
    still = [_held_still(*pair, later) for pair in zip(first.trades, last.trades, strict=True)]
    moved = _with_those_of(new, later, ["spot"])
    moved = replace(moved, weights=new.weights) if isinstance(new, Basket) else moved
    others = moved, _with_those_of(new, moved, _RATES), _with_those_of(moved, new, _RATES)
    batches = [first, Batch.of(key, later, still, n_paths)]
    batches += [*(Batch.of(key, x, last.trades, n_paths) for x in others), last]
    runs = list(progress.each((x.run() for x in batches), [1] * len(batches)))

    def parts(number: int) -> Replicated:
        pairs = zip(runs, batches, strict=True)
        before, aged, shifted, at_rates, at_volatility, after = (
            run[batch.places[number]] for run, batch in pairs
        )
        cash, cash_if_still = (_cash(x[number], new, elapsed) for x in (last.trades, still))
        rates, volatility = at_rates.minus(shifted), at_volatility.minus(shifted)
        time = aged.minus(before).plus(cash_if_still)
        spot = shifted.minus(aged).plus(cash - cash_if_still)
        rest = after.minus(at_volatility).minus(rates)
        paid = before.times(0).plus(-cash)
        return stacked([before, time, paid, spot, rates, volatility, rest, after], 0)

    def named(found: Estimate) -> Explanation:
        return jax.tree.map(jnp.asarray, Explanation(*map(Estimate, *(x[:, 0] for x in found))))

    numbers = list(range(len(still)))
    return last._replace(places=numbers).by_trade(list(map(parts, numbers)), named)


def _check_same(
    old: Any, new: Any, before: Sequence[Trade], after: Sequence[Trade], elapsed: float
) -> None:
    if isinstance(old, Basket) != isinstance(new, Basket) or len(assets_of(old)) != len(
        assets_of(new)
    ):
        raise ValueError("the two models must have the same assets")
    if len({tuple(x.quanto is None for x in assets_of(model)) for model in (old, new)}) > 1:
        raise ValueError("the two models must pay in one currency, but only one has a quanto")
    if len({tuple((x.name, float(x.quantity)) for x in day) for day in (before, after)}) > 1:
        raise ValueError("both days must have the same names and quantities, in the same order")
    for trade, (was,), (end,) in zip(
        after, last_dates(old, before), last_dates(new, after), strict=True
    ):
        with naming(trade.name):
            if was > elapsed and abs(was - elapsed - end) > _HALF_A_DAY:
                raise ValueError(
                    f"it ends in {was:.4g} years on the first day and {end:.4g} on the second, but "
                    f"{elapsed:.4g} have passed: give it calendar dates, and not years"
                )


def _with_those_of(source: Any, model: Any, names: Sequence[str]) -> Any:
    """The model, with these parameters of each asset from the ``source``."""
    sources = iter(assets_of(source))

    def changed(asset: Any) -> Any:
        own = next(sources)
        held = [x for x in names if x != "quanto_rate" or own.quanto]
        return with_fields(asset, {name: parameter_of(own, name) for name in held})

    return with_each_asset(model, changed)


def _held_still(before: Trade, after: Trade, model: Any) -> Trade:
    """The later trade, had each of its new fixings been the model's spot, or its VIX."""
    if isinstance(after.product, Cancellable) and isinstance(before.product, Cancellable):
        inner = (replace(x, product=x.product._checked_product()) for x in (before, after))  # type: ignore[attr-defined]
        held = _held_still(next(inner), next(inner), model).product
        return replace(after, product=replace(after.product, product=held, past_fixings=None))
    if after.product.past_fixings is None:
        return after
    earlier: Any = before.product.past_fixings
    known = 0 if earlier is None else len(np.atleast_1d(earlier))
    fixings = np.array(after.product.past_fixings, float, ndmin=1)
    if isinstance(after.product, OnTheVix):
        fixings[known:] = fourier_price(model, VixFuture(maturity=0.0))
    else:
        fixings[known:] = model.spot if fixings.ndim == 1 else [x.spot for x in assets_of(model)]
    return replace(after, product=replace(after.product, past_fixings=fixings))


def _cash(trade: Trade, model: Any, elapsed: float) -> float:
    """What one of it paid in the years that have just passed."""
    fixed = live(trade.product, Checks(), model).fixed
    return 0.0 if fixed is None else float(np.sum(fixed.between(-elapsed, 0)))
