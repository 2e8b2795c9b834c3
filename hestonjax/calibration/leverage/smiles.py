"""The quotes of each expiry as the fit reads them. Amounts are shares of that expiry's forward."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hestonjax.calibration.quotes import QuoteArrays, Quotes

# The volatility may miss by half the spread, and by this share of itself.
_SLACK_BESIDE_A_SPREAD, _SLACK_ALONE = 0.002, 0.005
# The errors of one smile move together, so it counts as so many quotes at most.
_MOST_INDEPENDENT = 40
# An even number, so that today's spot is not on a knot, where its gamma would have a spike.
_KNOTS = 16
# In deviations: what the knots always span, and the most that they may.
_CORE, _LOWEST, _HIGHEST = 2.0, -8.0, 5.0
_EVEN_WITHIN = 1.5


class Smile(NamedTuple):
    """``places`` are those of its quotes among them all, in order of strike. ``prices`` are those
    of the options that are out of the money, and ``slack`` is the error that each can bear."""

    maturity: float
    forward: float
    places: np.ndarray
    strikes: np.ndarray
    prices: np.ndarray
    vegas: np.ndarray
    slack: np.ndarray
    weights: np.ndarray
    deviation: float
    """Of the log return, by the quote nearest the money."""

    def grid(self, count: int = _KNOTS) -> np.ndarray:
        """Logs of spots across the strikes, which are closest near the money."""
        low, high = np.log(self.strikes[[0, -1]]) / self.deviation
        centre = self.deviation / 2
        ends = np.clip(low, _LOWEST - centre, -_CORE - centre), np.clip(high, _CORE, _HIGHEST)
        first, last = np.arcsinh(np.divide(ends, _EVEN_WITHIN))
        steps = np.linspace(first, last, count)
        return self.deviation * _EVEN_WITHIN * np.sinh(steps)


def smiles_of(quotes: QuoteArrays, half_spreads: np.ndarray) -> list[Smile]:
    """A quote with no volatility or no weight has no part in them. An unknown spread is NaN."""
    maturity, strike, volatility, weight, rate, dividend = (
        np.asarray(getattr(quotes, name), np.float64).ravel()
        for name in ("maturity", "strike", "implied_vol", "weight", "rate", "dividend")
    )
    forward = float(quotes.spot) * np.exp((rate - dividend) * maturity)
    slack = np.hypot(half_spreads, _SLACK_BESIDE_A_SPREAD * volatility)
    slack = np.where(np.isnan(slack), np.nanmax(slack, initial=0), slack)
    slack = slack if slack.any() else _SLACK_ALONE * volatility

    def smile(places: np.ndarray) -> Smile:
        years, strikes = maturity[places[0]], strike[places] / forward[places[0]]
        deviations = volatility[places] * np.sqrt(years)
        sign, score = np.where(strikes < 1, -1, 1), deviations / 2 - np.log(strikes) / deviations
        return Smile(
            years,
            forward[places[0]],
            places,
            strikes,
            sign * (ndtr(sign * score) - strikes * ndtr(sign * (score - deviations))),
            np.exp(-(score**2) / 2) * np.sqrt(years / (2 * np.pi)),
            slack[places],
            weight[places] / weight[places].sum() * min(len(places), _MOST_INDEPENDENT),
            deviations[np.abs(np.log(strikes)).argmin()],
        )

    used = np.flatnonzero((volatility > 0) & (weight > 0))
    if not len(used):
        raise ValueError("quotes must hold a quote with a volatility and a weight above 0")
    order = used[np.lexsort((strike[used], maturity[used]))]
    return list(map(smile, np.split(order, np.flatnonzero(np.diff(maturity[order])) + 1)))


def half_spreads(quotes: Quotes, shape: tuple[int, ...]) -> np.ndarray:
    bid, ask = (np.asarray(np.nan if x is None else x) for x in (quotes.bid_vol, quotes.ask_vol))
    return np.broadcast_to((ask - bid) / 2, shape).ravel()
