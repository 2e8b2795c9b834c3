"""The worth of early exercise under Black and Scholes, for many quotes at once, in NumPy.

It is Kim's (1990) integral over the boundary of exercise, which comes from the fixed point "B" of
Andersen, Lake and Offengenden (2016). A call is a put with the spot and the strike exchanged, and
the two rates too (McDonald and Schroder 1998). So all is said here of a put with a strike of 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import ndtr

_TIMES, _VOLATILITIES, _TURNS = 5, 6, 6
_MOST_STEPS, _TOLERANCE = 30, 1e-5
# An American volatility is below the European one of the same price, but seldom by this factor.
_LOWEST_SHARE = 0.25


def _quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """On (0, 1), crowded at both ends, where the integrands go as square roots."""
    nodes, weights = legendre.leggauss(count)
    angles = np.pi / 4 * (nodes + 1)
    return np.sin(angles) ** 2, np.pi / 4 * weights * np.sin(2 * angles)


def _interpolation(nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The last axis has the weights of the values at ``nodes``. All lie in [-1, 1]."""
    degree = len(nodes) - 1
    return chebyshev.chebvander(at, degree) @ np.linalg.inv(chebyshev.chebvander(nodes, degree))


def _in_time(shares: np.ndarray) -> np.ndarray:
    """To these shares of the maturity. The depth of the boundary is 0 at the expiry."""
    return _interpolation(_TIME_NODES, 2 * np.sqrt(shares) - 1)[..., 1:]


_TIME_NODES, _VOLATILITY_NODES = chebyshev.chebpts2(_TIMES + 1), chebyshev.chebpts1(_VOLATILITIES)
_NODE_SHARES = ((_TIME_NODES[1:] + 1) / 2) ** 2
(_INNER, _INNER_WEIGHTS), (_OUTER, _OUTER_WEIGHTS) = _quadrature(5), _quadrature(10)
_TO_INNER = _in_time(np.outer(_NODE_SHARES, _INNER).ravel()).T
_TO_OUTER = _in_time(np.append(_OUTER, 1)).T


class Puts(NamedTuple):
    """``interest`` and ``dividend`` are rates times the maturity."""

    log_spot: np.ndarray
    interest: np.ndarray
    dividend: np.ndarray

    def at(self, chosen: np.ndarray) -> "Puts":
        return Puts(*(field[chosen] for field in self))

    def european(self, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The price, and its slope in the deviation."""
        lower = (self.log_spot + self.interest - self.dividend) / deviation - deviation / 2
        cash, asset = np.exp(-self.interest), np.exp(self.log_spot - self.dividend)
        price = cash * ndtr(-lower) - asset * ndtr(-lower - deviation)
        return price, cash * np.exp(-(lower**2) / 2) / np.sqrt(2 * np.pi)

    @property
    def intrinsic(self) -> np.ndarray:
        return np.maximum(-np.expm1(self.log_spot), 0)

    @property
    def may_be_exercised(self) -> np.ndarray:
        return (self.interest > 0) | (self.dividend < self.interest)

    def with_one_boundary(self) -> "Puts":
        """Two negative rates give a second one, deep in the money. The carry alone stands in."""
        shift = np.minimum(self.interest, 0)
        return Puts(self.log_spot, self.interest - shift, self.dividend - shift)


def european_prices(puts: Puts, prices: np.ndarray) -> np.ndarray:
    """Those at the volatilities that give these American prices, or NaN where none does."""
    found = np.where(puts.may_be_exercised, np.nan, prices)
    live = puts.may_be_exercised & (prices > puts.intrinsic * (1 + 1e-9)) & (prices < 1)
    if live.any():
        puts = puts.at(live)
        found[live] = puts.european(_deviations(puts, prices[live]))[0]
    return found


def _ceilings(puts: Puts, prices: np.ndarray) -> np.ndarray:
    """A little above the deviations that would give these prices with no early exercise."""
    log_deviation, step = np.full(len(prices), -3.0), 3.0
    for _ in range(8):
        log_deviation += np.where(puts.european(np.exp(log_deviation))[0] > prices, -step, step)
        step /= 2
    return np.exp(log_deviation + 2 * step)


def _deviations(puts: Puts, prices: np.ndarray) -> np.ndarray:
    """By the secant method on the premium, within a bracket."""
    exercised, ceilings = puts.with_one_boundary(), _ceilings(puts, prices)
    boundaries = _Boundaries.covering(exercised, ceilings)
    low, high, now = np.exp(boundaries.lowest), ceilings.copy(), ceilings.copy()
    lowest, before, earlier = low.copy(), 2 * ceilings, np.full(len(prices), np.nan)
    moving = np.arange(len(prices))
    for _ in range(_MOST_STEPS):
        own, deviation = puts.at(moving), now[moving]
        (price, slope), boundary = own.european(deviation), boundaries.at(moving, deviation)
        premium = _premium(exercised.at(moving), deviation, boundary[:, :-1])
        is_held = own.log_spot > boundary[:, -1]
        excess = np.where(is_held, price + premium, own.intrinsic) - prices[moving]
        high[moving[excess > 0]], low[moving[excess < 0]] = (
            deviation[excess > 0],
            deviation[excess < 0],
        )
        slope += np.nan_to_num((premium - earlier[moving]) / (deviation - before[moving]))
        step = deviation - excess / np.maximum(slope, 1e-300)
        is_inside = is_held & (low[moving] <= step) & (step <= high[moving])
        now[moving] = np.where(is_inside, step, (low[moving] + high[moving]) / 2)
        before[moving], earlier[moving] = deviation, premium
        if not len(moving := moving[np.abs(now[moving] / deviation - 1) > _TOLERANCE]):
            break
    return np.where(now > 1.001 * lowest, now, np.nan)


class _Boundaries(NamedTuple):
    """For each put, the log of its boundary's depth by (node of the deviation, time).

    The nodes run over ``width`` from ``lowest``, in the log. Puts of one expiry share them.
    """

    log_depths: np.ndarray
    groups: np.ndarray
    tops: np.ndarray
    lowest: np.ndarray
    width: np.ndarray

    @classmethod
    def covering(cls, puts: Puts, ceilings: np.ndarray) -> "_Boundaries":
        rates, groups = np.unique(puts.interest + 1j * puts.dividend, return_inverse=True)
        low, high = np.full(len(rates), np.inf), np.zeros(len(rates))
        np.minimum.at(low, groups, _LOWEST_SHARE * ceilings)
        np.maximum.at(high, groups, ceilings)
        lowest, width = np.log(low), np.log(high / low)
        deviations = np.exp(lowest[:, None] + width[:, None] * (_VOLATILITY_NODES + 1) / 2)
        interest, dividend = (np.repeat(x, _VOLATILITIES) for x in (rates.real, rates.imag))
        depths = _depths(interest, dividend, deviations.ravel())
        table = np.log(np.maximum(depths**2 @ _TO_OUTER, 1e-20)).reshape(*deviations.shape, -1) / 2
        return cls(table, groups, _top(*puts[1:]), lowest[groups], width[groups])

    def at(self, chosen: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Log boundaries, at the times of the outer quadrature and then today."""
        place = 2 * (np.log(deviation) - self.lowest[chosen]) / self.width[chosen] - 1
        weights = _interpolation(_VOLATILITY_NODES, place)[:, None]
        log_depths = (weights @ self.log_depths[self.groups[chosen]])[:, 0]
        return self.tops[chosen, None] - np.exp(log_depths)


def _top(interest: np.ndarray, dividend: np.ndarray) -> np.ndarray:
    """The log boundary at the expiry."""
    is_lower = dividend > interest
    return np.log(np.where(is_lower, interest, 1) / np.where(is_lower, dividend, 1))


def _depths(interest: np.ndarray, dividend: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """How far the log boundary is below its top, at each node of the time left."""
    top = _top(interest, dividend)[:, None]
    interest, dividend = (np.outer(x, _NODE_SHARES)[..., None] for x in (interest, dividend))
    # The last entry is the strike's own term, which has all the time left and a weight of 1.
    spans = np.append(1 - _INNER, 1)
    widths = np.outer(deviation, np.sqrt(_NODE_SHARES))[..., None] * np.sqrt(spans)
    drifts = (interest - dividend) * spans / widths - widths / 2
    cash, asset = (
        np.exp(-x * spans) * np.concatenate([x * _INNER_WEIGHTS, np.ones_like(x)], axis=-1)
        for x in (interest, dividend)
    )
    # It starts between the depths of a short option and of a perpetual one.
    pull = np.maximum(np.abs(interest - dividend), interest)[..., 0] + 1e-8
    short = widths[..., -1] * np.sqrt(np.log(2 + widths[..., -1] ** 2 / (8 * np.pi * pull**2)))
    depths = np.minimum(short, widths[..., -1] ** 2 / (2 * pull))
    for _ in range(_TURNS):
        later = np.sqrt(np.maximum(depths**2 @ _TO_INNER, 0)).reshape(*depths.shape, -1)
        gaps = np.concatenate([later, np.broadcast_to(top, depths.shape)[..., None]], axis=-1)
        lower = (gaps - depths[..., None]) / widths + drifts
        above, below = (
            (cash * ndtr(lower)).sum(axis=-1),
            (asset * ndtr(lower + widths)).sum(axis=-1),
        )
        depths = np.maximum(top - np.log(np.maximum(above, 1e-100) / np.maximum(below, 1e-100)), 0)
    return depths


def _premium(puts: Puts, deviation: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    """The interest less the dividend, for as long as the spot is below the boundary."""
    log_spot, interest, dividend = (field[:, None] for field in puts)
    waits = 1 - _OUTER
    widths = deviation[:, None] * np.sqrt(waits)
    upper = (boundary - log_spot - (interest - dividend) * waits) / widths + widths / 2
    cash = interest * np.exp(-interest * waits) * ndtr(upper)
    asset = dividend * np.exp(log_spot - dividend * waits) * ndtr(upper - widths)
    return np.maximum((cash - asset) @ _OUTER_WEIGHTS, 0)
