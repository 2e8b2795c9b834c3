"""A fit with a short rate that is correlated with the spot, for which there is no transform.

The correlation adds a *cross variance* to each quote's total variance. That is taken off the
quotes, and the rest is fitted as if there were no correlation. Simulating that fit gives the next
cross variance. The fit hardly moves it, so a few rounds serve.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.interpolate import PchipInterpolator

from hestonjax.calibration.stops import Stop
from hestonjax.calibration.surface import FittedQuotes, surface_of
from hestonjax.execution.compiling import is_immediate
from hestonjax.models.parameters import with_fields
from hestonjax.pricing.fourier import fourier_price
from hestonjax.pricing.implied_volatility import implied_volatility
from hestonjax.pricing.monte_carlo import price
from hestonjax.products.european import European
from hestonjax.support.checks import is_known
from hestonjax.support.loops import padded

_MOST_EXPIRIES, _N_STRIKES, _N_PATHS = 12, 9, 2**15
_MOST_ROUNDS, _SETTLED = 12, 5e-5
# In deviations. Paths say little of a strike further out, which takes the cross variance from here.
_REACH = 2.5
_LEAST_SHARE_LEFT = 0.01


def is_correlated(short_rate: Any) -> bool:
    return short_rate is not None and not (
        is_known(short_rate.correlation) and short_rate.correlation == 0
    )


def with_a_correlated_rate(fitted: Callable, quotes: Any, box: Any, n_starts: int) -> Any:
    """The ``Fit`` that ``fitted`` would give, if it knew of the correlation."""
    if not is_immediate(jax.tree.leaves((quotes, box))):
        raise ValueError(
            "a fit with a correlated short_rate rests on simulation, so it cannot be under jit, "
            "vmap or grad: call it outside them, or use a constant correlation of 0"
        )
    whole, years = quotes.implied_vol**2 * quotes.maturity, quotes.maturity
    cross = np.zeros_like(whole)
    for _ in range(_MOST_ROUNDS):
        left = np.sqrt(np.maximum(whole - cross, _LEAST_SHARE_LEFT * whole) / years)
        # An error in what is left is this much of one in the quote.
        weight = quotes.weight * np.where(whole > 0, left**2 * years / (whole + 1e-30), 1)
        fit = fitted(replace(quotes, implied_vol=left, weight=weight), box, n_starts, True)
        if fit.stop == Stop.NOT_FINITE:
            return fit
        box, n_starts = box._replace(start=np.asarray(fit.values)), 1
        new = _cross_variances(jax.device_get(fit.model), surface_of(quotes)).reshape(whole.shape)
        change = abs(new - cross) / np.maximum(2 * quotes.implied_vol * years, 1e-30)
        cross = new.astype(whole.dtype)
        if is_settled := change.max(where=(whole > 0) & (weight > 0), initial=0) < _SETTLED:
            break
    squares = np.maximum((left + np.asarray(fit.residuals)) ** 2 + cross / years, 0)
    residuals = np.sqrt(squares) - quotes.implied_vol
    cost = (quotes.weight * np.where(np.isfinite(residuals), residuals, 0) ** 2).sum()
    fit = fit._replace(residuals=jax.device_put(residuals), sum_of_squares=jax.device_put(cost))
    if is_settled:
        return fit
    return fit._replace(converged=fit.converged & False, stop=np.int32(Stop.RATES_UNSETTLED))


def _cross_variances(model: Any, quotes: FittedQuotes) -> np.ndarray:
    """From a grid of options, since they grow smoothly, and about as the square of the maturity."""
    every = np.unique(quotes.maturity)
    places = np.linspace(len(every) - 1, 0, min(len(every), _MOST_EXPIRIES)).round().astype(int)
    times = padded(every[np.sort(places)], _MOST_EXPIRIES)[:, None]
    apart = with_fields(model, {"short_rate_correlation": 0.0})

    def total_variances(prices: Any, strikes: Any) -> np.ndarray:
        return (
            np.asarray(
                implied_volatility(prices, spot=1.0, strike=strikes, maturity=times, kind="put")
            )
            ** 2
            * times
        )

    scores, ones = np.linspace(-_REACH, _REACH, _N_STRIKES)[None], np.ones((1, _N_STRIKES))
    at_the_money = fourier_price(apart, European(strike=ones, maturity=times, kind="put"))
    strikes = np.exp(scores * np.sqrt(total_variances(at_the_money, ones)))
    puts = European(strike=strikes, maturity=times, kind="put")
    key: Any = np.zeros(2, np.uint32)
    both, exact = jax.device_get((price(key, model, puts, _N_PATHS), fourier_price(apart, puts)))
    found = [total_variances(x, strikes) for x in (both.value, exact)]
    growths, log_strikes = (found[0] - found[1]) / times**2, np.log(strikes)
    # A price that few paths reach says little, so the nearest that many do stands in.
    is_seen = np.isfinite(growths) & (exact - np.maximum(strikes - 1, 0) > 20 * both.stderr)
    is_seen[:, _N_STRIKES // 2] = True
    by_expiry = []
    for at in range(len(places)):
        known, ratio = log_strikes[at, is_seen[at]], np.sqrt(times[at] / quotes.maturity)
        own = np.clip(quotes.log_strike * ratio, known[0], known[-1])
        by_expiry.append(_interpolated(known, np.nan_to_num(growths[at, is_seen[at]]), own))
    hats = np.array(
        [np.interp(quotes.maturity, times[: len(places), 0], x) for x in np.eye(len(places))]
    )
    return (hats * by_expiry).sum(axis=0) * quotes.maturity**2


def _interpolated(places: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    return PchipInterpolator(places, values)(at) if len(places) > 1 else values[0] + 0 * at
