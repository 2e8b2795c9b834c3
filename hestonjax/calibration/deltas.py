"""The strikes of quotes that are given by their deltas (Reiswich and Wystup 2010)."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize
from scipy.special import log_ndtr, ndtr, ndtri

from hestonjax.calibration.chain import Chain, filled
from hestonjax.calibration.notes import Routine

CONVENTIONS = ("forward", "spot", "forward-adjusted", "spot-adjusted")
_FARTHEST, _HALVINGS = 40.0, 64
# A tenor's expiry may be put off by a weekend and holidays.
_A_WEEK = 7 / 365


class Convention(NamedTuple):
    """``name`` is one of ``CONVENTIONS``. Spot deltas give way to forward ones after ``until``."""

    name: str
    until: float

    def is_spot(self, maturity: np.ndarray) -> np.ndarray:
        return self.name.startswith("spot") & (maturity <= self.until + _A_WEEK)


def with_strikes(
    chain: Chain, spot: float, name: str | None, until: float, notes: list[str]
) -> Chain:
    """``name`` is that of the convention, if it is known."""
    convention, curves = Convention(name or "forward", until), chain.with_zero_rates()
    if name is None:
        notes.append(
            "the deltas are taken as forward deltas with no adjustment for the premium; "
            "pass delta='forward' to say so, or another convention"
        )
    elif name.startswith("spot") and not convention.is_spot(chain.maturity).all():
        notes.append(
            f"the deltas are {name} deltas, and forward ones beyond {until:g} years as the market "
            "quotes them; pass spot_deltas_until if that differs"
        )
    else:
        notes.append(Routine(f"the deltas are {name} deltas"))
    if chain.strangle is not None and not np.isnan(strikes_of(curves, spot, convention)).any():
        curves = with_smile_strangles(curves, spot, convention)
        for line in chain.row[np.isnan(curves.quoted_vol)]:
            raise ValueError(f"in row {line}, no smile has both the risk reversal and the strangle")
    strike = strikes_of(curves, spot, convention)
    for at in np.flatnonzero(np.isnan(strike)):
        raise ValueError(
            f"in row {chain.row[at]}, no strike has a {convention.name} delta of "
            f"{filled(chain.delta)[at]:.0%} at that maturity and volatility; check the convention"
        )
    return chain._replace(strike=strike, implied_vol=curves.implied_vol)


def strikes_of(chain: Chain, spot: float, convention: Convention) -> np.ndarray:
    """NaN where no strike has the delta. A put's is negative, and 0 stands for at the money.

    That is the strike at which a straddle has no delta.
    """
    delta, deviation = filled(chain.delta), chain.quoted_vol * np.sqrt(chain.maturity)
    sign, size = np.where(delta < 0, -1, 1), np.where(delta == 0, 0.25, np.abs(delta))
    foreign = filled(chain.dividend) * chain.maturity
    size = np.where(convention.is_spot(chain.maturity), size * np.exp(foreign), size)
    if convention.name.endswith("adjusted"):
        lower = np.where(delta == 0, 0, _adjusted_score(size, sign, deviation))
    else:
        lower = np.where(delta == 0, 0, sign * ndtri(np.where(size < 1, size, np.nan))) - deviation
    carry = (filled(chain.rate) - filled(chain.dividend)) * chain.maturity
    return spot * np.exp(carry - deviation * (lower + deviation / 2))


def with_smile_strangles(chain: Chain, spot: float, convention: Convention) -> Chain:
    """With the wings that give each broker's strangle its price, or NaN if none do.

    A broker's strangle has the strikes and the price of one volatility: that at the money plus the
    quote. Both wings move together, so the risk reversal stays.
    """
    volatility = chain.quoted_vol.copy()
    for at in chain.expiries():
        if not np.isnan(filled(chain.strangle)[at]).all():
            volatility[at] = _smile_of(chain.at(at), spot, convention)
    return chain._replace(implied_vol=volatility)


def _smile_of(smile: Chain, spot: float, convention: Convention) -> np.ndarray:
    """Between the quotes, the square of the variance is a cubic spline in the log of the strike.

    That holds a hyperbola exactly, and the smiles of stochastic volatility are close to those.
    """
    delta, years = filled(smile.delta), smile.maturity[0]
    is_broker, middle = ~np.isnan(filled(smile.strangle)), smile.quoted_vol[delta == 0][0]
    pairs = np.abs(delta) == np.unique(np.abs(delta[is_broker]))[:, None]
    forward = spot * np.exp((filled(smile.rate) - filled(smile.dividend))[0] * years)
    single = np.where(is_broker, middle + filled(smile.strangle), smile.quoted_vol)
    strikes = strikes_of(smile._replace(implied_vol=single), spot, convention) / forward

    def prices(volatility: np.ndarray) -> np.ndarray:
        sign, deviation = np.sign(delta), volatility * np.sqrt(years)
        upper = deviation / 2 - np.log(strikes) / deviation
        return pairs @ (sign * (ndtr(sign * upper) - strikes * ndtr(sign * (upper - deviation))))

    def misses(shifts: np.ndarray) -> np.ndarray:
        own = np.maximum(smile.quoted_vol + shifts @ pairs, 1e-3 * middle)
        nodes = np.log(strikes_of(smile._replace(implied_vol=own), spot, convention) / forward)
        if not np.diff(np.sort(nodes)).min() > 0:
            return np.ones_like(shifts)
        order = np.argsort(nodes)
        curve = interpolate.CubicSpline(nodes[order], own[order] ** 4)
        return prices(np.abs(curve(np.log(strikes))) ** 0.25) / prices(single) - 1

    found = optimize.root(misses, np.zeros(len(pairs)), options={"factor": 0.1 * middle})
    return smile.quoted_vol + (found.x @ pairs if np.abs(found.fun).max() < 1e-7 else np.nan)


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
