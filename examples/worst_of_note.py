"""From three fitted models to a worst-of autocallable note and its Greeks."""

import jax
import numpy as np

import hestonjax as hj

RATE, MATURITIES = 0.03, np.array([[0.25], [0.5], [1.0], [2.0]])
SCORES = np.linspace(-1.5, 1.5, 7)


def fitted(spot, volatility, skew):
    """The smile stands in for a stock's quotes. With a file of them, use hj.read_quotes."""
    smile = volatility * (1 + skew * SCORES / (1 + MATURITIES) + 0.02 * SCORES**2)
    strikes = spot * np.exp(SCORES * volatility * np.sqrt(MATURITIES))
    quotes = hj.Quotes(spot=spot, strike=strikes, maturity=MATURITIES, implied_vol=smile, rate=RATE)
    return hj.calibrate(quotes, fixed={"kappa": 2.0}).model  # So few quotes do not settle it.


spots = np.array([180.0, 42.0, 3900.0])
basket = hj.Basket(
    assets=list(map(fitted, spots, [0.28, 0.35, 0.19], [-0.12, -0.08, -0.2])),
    correlation=[[1.0, 0.5, 0.7], [0.5, 1.0, 0.6], [0.7, 0.6, 1.0]],
    weights=1 / spots,  # So the level starts at 1, and follows the worst performance.
    combine="worst",
)
note = hj.Autocallable(
    strike=1.0, dates=[0.25, 0.5, 0.75, 1.0], trigger=1.0, coupon=0.025, protection=0.65
)
greeks = hj.greeks(jax.random.key(0), basket, note, 30_000)


def show(label, estimate, at=(), unit=1.0):
    value, stderr = (100 * unit * x[at] for x in estimate)
    print(f"{label:<36} {value:8.4f} +- {stderr:.4f}")


show("price, in % of notional", greeks.price)
for number, spot in enumerate(spots):
    show(f"asset {number} rises by 1%", greeks.d_spot, number, spot / 100)
for pair in (0, 1), (0, 2), (1, 2):
    show(f"correlation {pair} rises by 0.01", greeks.d_correlation, pair, 0.01)
