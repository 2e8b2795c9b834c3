"""``quote_vega``: the derivative of a price in each quoted volatility, through the fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.calibration.fit import Calibration
from hestonjax.calibration.leverage.response import Response
from hestonjax.calibration.leverage.result import LeverageCalibration
from hestonjax.calibration.quotes import QuoteArrays, Quotes
from hestonjax.calibration.response import parameters_by_quote
from hestonjax.calibration.search_box import layout_of
from hestonjax.calibration.surface import checked_quotes
from hestonjax.portfolio.batch import Batch, check_plain_call, last_dates
from hestonjax.portfolio.replicates import Replicated, jackknife
from hestonjax.portfolio.slopes import leverage_slopes, parameter_slopes
from hestonjax.portfolio.trades import Trade
from hestonjax.pricing.estimate import Estimate
from hestonjax.products.european import European
from hestonjax.products.product import Product
from hestonjax.support import progress
from hestonjax.support.annotations import Numbers
from hestonjax.support.checks import Checks
from hestonjax.support.placement import follows_arguments


@follows_arguments
def quote_vega(
    key: Array,
    fit: Calibration | LeverageCalibration,
    quotes: Quotes,
    product: Product | Sequence[Product] | Sequence[Trade],
    n_paths: float,
    *,
    fixed: Mapping[str, Numbers] | None = None,
    weights: Numbers | None = None,
) -> Any:
    """The derivative of a price in each quote's volatility, with the model fitted again.

    Under a leverage only that is fitted again, and the rest of the model stays. Expiries that are
    close together then count as one, whose quotes take their risk. A payoff that jumps takes
    differences in the leverage, whose small bias is not in the standard error. It cannot be traced
    or differentiated.

    Args:
        key: A JAX key. The same key gives the same result.
        fit: From ``calibrate`` or ``calibrate_leverage``. Its ``model`` prices the product, and may
            have been given other rates or cash dividends with ``fit._replace(model=...)``.
        quotes: Those that it was fitted to.
        product: One product, or a list of them. Or a list of ``Trade``, for their total.
        n_paths: At least 1,024. It is rounded up to a multiple of that. An exotic's buckets need
            some hundreds of thousands to be steady between keys.
        fixed: As ``calibrate`` had it. Add any parameter that ended on a bound of your own.
        weights: As ``calibrate`` had them. The fit of a leverage takes neither.

    Returns:
        An ``Estimate`` in the quotes' shape, after any axes of the product's strikes. A list of
        products gives a list. Divide by 100 for a move of one point. ``vega_buckets`` sums it.

    Raises:
        ValueError: Where ``greeks`` does. Also if ``calibrate`` did not converge, had other
            ``fixed`` or ``weights``, or if the quotes do not determine its parameters.

    Examples:
        >>> held, call = {"kappa": 2.0, "theta": 0.04}, hj.European(strike=100.0, maturity=1.0)
        >>> fit = hj.calibrate(quotes, fixed=held)
        >>> vega = hj.quote_vega(key, fit, quotes, call, 4096, fixed=held)
        >>> int(vega.value.argmax())
        1
    """
    if isinstance(product, list | tuple) and product and isinstance(product[0], Product):
        return [
            quote_vega(key, fit, quotes, x, n_paths, fixed=fixed, weights=weights) for x in product
        ]
    if not isinstance(fit, Calibration | LeverageCalibration):
        raise ValueError(f"fit must be from calibrate or calibrate_leverage, got {type(fit)}")
    check_plain_call(fit.model, quotes)
    checked = checked_quotes(quotes, weights, Checks())
    if checked.strike.shape != fit.residuals.shape:
        raise ValueError(
            f"the quotes have the shape {checked.strike.shape}, and those of the fit had "
            f"{fit.residuals.shape}: give the same quotes"
        )
    is_lone = isinstance(product, Product)
    trades = [Trade("", product)] if isinstance(product, Product) else product
    batch = Batch.of(key, fit.model, trades, n_paths, True, has_one_price=not is_lone)
    if isinstance(fit, Calibration):
        found = _through_parameters(batch, fit, checked, fixed)
    elif fixed or weights is not None:
        raise ValueError("fixed and weights are for a fit by calibrate, and not for a leverage")
    else:
        found = _through_a_leverage(key, batch, fit, quotes, n_paths)
    return jax.tree.map(lambda x: jnp.reshape(x, x.shape[:-1] + checked.strike.shape), found)


def _through_parameters(
    batch: Batch, fit: Calibration, quotes: QuoteArrays, fixed: Any
) -> Estimate:
    by_quote, layout = parameters_by_quote(fit, quotes, fixed), layout_of(fit.model)[0]
    unit, names = np.eye(len(layout.names)), np.array(layout.names)
    directions = {
        name: unit[:, names == name] if name in layout.ends else unit[:, layout.names.index(name)]
        for name in layout.names
    }
    total = batch.total(parameter_slopes(batch, directions))
    return jackknife(lambda x: np.tensordot(x, by_quote, (0, 0)), total)


def _through_a_leverage(
    key: Array, batch: Batch, fit: LeverageCalibration, quotes: Quotes, n_paths: float
) -> Estimate:
    """The quoted options take the product's random numbers, so that much of its noise cancels."""
    response = Response.of(fit, quotes, np.concatenate(last_dates(fit.model, batch.trades)))
    hats, (maturities, strikes) = response.hats(), response.options()
    puts = Trade("", European(strike=strikes, maturity=maturities, kind="put"))
    options = Batch.of(
        key, replace(fit.model, quanto=None), [puts], n_paths, True, has_one_price=False
    )

    def parts() -> Iterator[Replicated]:
        yield batch.total(leverage_slopes(batch, hats))
        yield leverage_slopes(options, hats)[0]

    return jackknife(response.by_quote, *progress.each(parts(), [len(batch.requests), 1]))
