"""Turns a product into the contract that is left of it today."""

from dataclasses import replace
from typing import Any, NamedTuple

from hestonjax.products.cancellable import Cancellable
from hestonjax.products.product import Contract, Past, Product
from hestonjax.products.settlement import Payments, Settlement
from hestonjax.support.checks import POSITIVE, Checks, as_floats


class Live(NamedTuple):
    """``fixed`` has all that the past dates pay, whether or not that is paid by now."""

    contract: Contract
    fixed: Payments | None


def contract_of(product: Product, checks: Checks, model: Any = None) -> Contract:
    """The checked ``model`` matters only to a basket, a right or a payoff that reads rates."""
    return live(product, checks, model).contract


def live(product: Product, checks: Checks, model: Any = None) -> Live:
    if isinstance(product, Cancellable):
        inner, fixed = live(product._checked_product(), checks, model)
        return Live(product._around(inner, checks, model), fixed)
    n_assets = len(model.assets) if hasattr(model, "assets") else None
    past = _checked_past(product, checks, model if n_assets else None)
    whole, count = product._contract_on(checks, model, past), product._n_past
    if not count and product.payment_lag is None:
        return Live(whole, None)
    dates, lags = product._paid_at(whole, checks)
    if past is None or not count:
        return Live(replace(whole, settlement=Settlement.plain(lags[-whole.n_own_dates :])), None)
    rest, amounts, held = product._resumed(whole, past)
    fixed = Payments(dates[:count] + lags[:count], amounts)
    settlement = Settlement(lags[-rest.n_own_dates :], held, fixed.outstanding())
    return Live(replace(rest, settlement=settlement), fixed)


def _checked_past(product: Product, checks: Checks, basket: Any) -> Past | None:
    if product.past_fixings is None:
        return None
    spots = as_floats("past_fixings", product.past_fixings)
    if not spots.size:
        return None
    spots = checks.number("past_fixings", spots.reshape(spots.shape or 1), POSITIVE)
    if spots.ndim == 1:
        return Past(spots, None if basket else spots)
    if basket is None or spots.shape[1:] != (len(basket.assets),):
        rows = f", or a row of {len(basket.assets)} spots for each" if basket else ""
        raise ValueError(
            f"past_fixings must have one number for each past date{rows}, got shape {spots.shape}"
        )
    return Past(basket.level(spots.T), spots)
