"""The strikes of quotes that are given by their deltas (Reiswich and Wystup 2010)."""

import numpy as np
from scipy.special import log_ndtr, ndtri

from hestonjax.calibration.chain import Chain, filled

CONVENTIONS = ("forward", "spot", "forward-adjusted", "spot-adjusted")
_FARTHEST, _HALVINGS = 40.0, 64


def strikes_of(chain: Chain, spot: float, convention: str) -> np.ndarray:
    """NaN where no strike has the delta. A put's is negative, and 0 stands for at the money.

    That is the strike at which a straddle has no delta.
    """
    delta, deviation = filled(chain.delta), chain.quoted_vol * np.sqrt(chain.maturity)
    sign, size = np.where(delta < 0, -1, 1), np.where(delta == 0, 0.25, np.abs(delta))
    if convention.startswith("spot"):
        size = size * np.exp(filled(chain.dividend) * chain.maturity)
    if convention.endswith("adjusted"):
        lower = np.where(delta == 0, 0, _adjusted_score(size, sign, deviation))
    else:
        lower = np.where(delta == 0, 0, sign * ndtri(np.where(size < 1, size, np.nan))) - deviation
    carry = (filled(chain.rate) - filled(chain.dividend)) * chain.maturity
    return spot * np.exp(carry - deviation * (lower + deviation / 2))


def _adjusted_score(size: np.ndarray, sign: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """The d2 at which strike / forward * Phi(sign d2) has this size, by bisection.

    A call's delta peaks, so it has two such strikes. The market takes the higher.
    """

    def excess(score: np.ndarray) -> np.ndarray:
        return log_ndtr(sign * score) - deviation * (score + deviation / 2) - np.log(size)

    low, high = np.full(len(size), -_FARTHEST), np.full(len(size), _FARTHEST)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        rises = -(middle**2) / 2 - log_ndtr(middle) > np.log(np.sqrt(2 * np.pi) * deviation)
        is_below = np.where(sign > 0, rises & (excess(middle) < 0), excess(middle) > 0)
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return np.where(np.abs(excess(low)) < 1e-9, low, np.nan)
