"""What put-call parity says of each expiry: call - put = discount * (forward - strike)."""

from typing import NamedTuple

import numpy as np

from hestonjax.calibration.chain import Chain

# A rate counts as determined if its standard error is below this, and it lies in this range.
_RATE_ERROR = 0.003
_PLAUSIBLE_RATES = (-0.03, 0.6)
_MOST_FOR_A_START = 60
_NEAREST = 12


class Measured(NamedTuple):
    """For each maturity, NaN where the quotes do not say."""

    value: np.ndarray
    error: np.ndarray


class Pairs(NamedTuple):
    """The strikes of one expiry that have both kinds. ``gap`` is the call less the put.

    ``scale`` is the doubt in that, up to a factor. ``spread`` is the mean of theirs, if known.
    """

    maturity: float
    strike: np.ndarray
    gap: np.ndarray
    scale: np.ndarray
    rounding: float
    call: np.ndarray
    spread: np.ndarray


def pairs_of(chain: Chain) -> list[Pairs]:
    price = np.full(len(chain.row), np.nan) if chain.price is None else chain.price
    is_call = np.ones(len(price), bool) if chain.is_call is None else chain.is_call
    live, rounding = price > 0, rounding_of(price)
    # With no spread to go by, dearer options trade less often and are staler.
    doubt, spread = np.sqrt(np.abs(price)), np.full(len(price), rounding)
    if chain.bid is not None and chain.ask is not None:
        live &= (chain.bid > 0) & (chain.ask >= chain.bid)
        doubt = spread = chain.ask - chain.bid + rounding
    found = []
    for at in chain.expiries():
        calls, puts = at[live[at] & is_call[at]], at[live[at] & ~is_call[at]]
        strike, i, j = np.intersect1d(chain.strike[calls], chain.strike[puts], return_indices=True)
        gap, scale = price[calls[i]] - price[puts[j]], np.hypot(doubt[calls[i]], doubt[puts[j]])
        both = price[calls[i]], (spread[calls[i]] + spread[puts[j]]) / 2
        found.append(Pairs(chain.maturity[at[0]], strike, gap, scale, rounding, *both))
    return found


def rounding_of(values: np.ndarray) -> float:
    """The last decimal place that these use."""
    known = values[np.isfinite(values)]
    places = (10.0**-n for n in range(10) if np.allclose(known, known.round(n), 1e-13, 0))
    return next(places, 1e-10 * np.abs(known).max(initial=1))


def implied_rates(expiries: list[Pairs], sound_only: bool = True) -> Measured:
    rates, errors = np.array([_rate(pairs) for pairs in expiries]).T
    sound = (errors < _RATE_ERROR) & (rates > _PLAUSIBLE_RATES[0]) & (rates < _PLAUSIBLE_RATES[1])
    return Measured(np.where(sound | (not sound_only), rates, np.nan), errors)


def implied_forwards(expiries: list[Pairs], rates: np.ndarray) -> Measured:
    """From the strikes nearest the money, which depend least on the rate and on early exercise."""

    def forward(pairs: Pairs, rate: float) -> tuple[float, float]:
        if not len(pairs.strike):
            return np.nan, np.nan
        each = pairs.strike + pairs.gap * np.exp(rate * pairs.maturity)
        near = np.argsort(np.abs(pairs.strike - np.median(each)))[:_NEAREST]
        centre = np.median(each[near])
        spread = 1.5 * np.median(np.abs(each[near] - centre))
        error = 1.25 * spread / np.sqrt(len(near)) + pairs.rounding
        return (centre, error) if centre > 0 else (np.nan, np.nan)

    return Measured(*np.array(list(map(forward, expiries, rates))).T)


def slope_of(pairs: Pairs) -> tuple[float, float]:
    """The line's slope and intercept."""
    some = np.unique(np.linspace(0, len(pairs.gap) - 1, _MOST_FOR_A_START).astype(int))
    slope = float(robust_slope(pairs.strike[some], pairs.gap[some]))
    return slope, float(np.median(pairs.gap - slope * pairs.strike))


def robust_slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Along the last axis, by repeated medians (Siegel 1982). Half the points cannot move it."""
    count = x.shape[-1]
    others = (np.arange(count)[:, None] + np.arange(1, count)) % count
    run, rise = (values[..., others] - values[..., None] for values in (x, y))
    slopes = np.divide(rise, run, out=np.zeros_like(run), where=run != 0)
    return np.median(np.median(slopes, axis=-1), axis=-1)


def _rate(pairs: Pairs) -> tuple[float, float]:
    """By least squares with Tukey's biweight. Two points would show no error."""
    if len(pairs.strike) < 3:
        return np.nan, np.nan
    slope, intercept = slope_of(pairs)
    for _ in range(4):
        misses = (pairs.gap - intercept - slope * pairs.strike) / pairs.scale
        noise = 1.5 * np.median(np.abs(misses)) + pairs.rounding / 2 / np.median(pairs.scale)
        weights = np.maximum(1 - (misses / (5 * noise)) ** 2, 0) ** 2 / pairs.scale**2
        strike, gap = (np.average(x, weights=weights) for x in (pairs.strike, pairs.gap))
        leverage = (weights * (pairs.strike - strike) ** 2).sum()
        if not leverage > 0:
            return np.nan, np.nan
        slope = (weights * (pairs.strike - strike) * (pairs.gap - gap)).sum() / leverage
        intercept = gap - slope * strike
    if slope >= 0:
        return np.nan, np.nan
    return -np.log(-slope) / pairs.maturity, noise / np.sqrt(leverage) / -slope / pairs.maturity
