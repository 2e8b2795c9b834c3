"""A five-year worst-of note on three indices, paid in dollars, with random rates."""

from dataclasses import replace

import jax
import numpy as np

import hestonjax as hj

DOLLARS = hj.Piecewise.from_discounts([1, 3, 5], [0.958, 0.888, 0.825])
rates = hj.HullWhite(reversion=0.03, volatility=0.01, correlation=0.2)
at_home = hj.Heston(
    spot=5900.0, v0=0.03, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7, rate=DOLLARS, dividend=0.013
)
at_home = replace(at_home, short_rate=rates)


def abroad(spot, rate, dividend, volatility, correlation):
    """The index stays in its own currency. The last two are those of the exchange rate."""
    quanto = hj.Quanto(rate=DOLLARS, volatility=volatility, correlation=correlation)
    return replace(at_home, spot=spot, rate=rate, dividend=dividend, quanto=quanto)


assets = [at_home, abroad(4900.0, 0.022, 0.03, 0.08, 0.1), abroad(39e3, 0.008, 0.018, 0.11, -0.35)]
basket = hj.Basket(
    assets=assets, correlation=0.65, weights=[1 / x.spot for x in assets], combine="worst"
)
note = hj.Autocallable(strike=1.0, dates=np.arange(1, 6), trigger=1.0, coupon=0.11, protection=0.6)
greeks = hj.greeks(jax.random.key(0), basket, note, 8192)


def show(label, estimate, unit=1.0, at=()):
    value, stderr = (100 * unit * x[at] for x in estimate)
    print(f"{label:<44} {value:8.4f} +- {stderr:.4f}")


show("price, in % of notional", greeks.price)
show("discounting rises by a basis point", greeks.d_quanto_rate, 1e-4)
show("the rate's volatility rises by 10 of them", greeks.d_short_rate_volatility, 1e-3)
show("the yen's correlation rises by 0.1", greeks.d_quanto_correlation, 0.1, 2)
