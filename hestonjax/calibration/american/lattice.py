"""The worth of early exercise under Black and Scholes with cash dividends, in NumPy.

The spot falls by each dividend, as in ``Dividends``. Values live on a grid of the Brownian motion
over the root of the maturity, which is the same for every option, so one cosine transform takes a
step of any length for all of them. Exercise is allowed on some even dates and at each dividend, and
Richardson's extrapolation from two numbers of dates gives the American limit.

A call is held less its forward contract. It then ends as a put does, and shares its European price.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr

_REACH = 5.25
_TYPE = np.float32  # Twice as fast, and its rounding is far below the error of the grid.


class Grid(NamedTuple):
    """An odd number of nodes, and the smaller number of even dates."""

    nodes: int
    dates: int


ROUGH, FINE = Grid(51, 5), Grid(105, 12)


class Payouts(NamedTuple):
    """Some scenarios of what a stock pays, one in each row of all but ``ends``.

    ``interest`` and ``yields`` are integrals from 0 to each of ``ends``, and linear between them.
    ``times`` and ``amounts`` are those of the cash dividends, none of which is after the last end.
    """

    ends: np.ndarray
    interest: np.ndarray
    yields: np.ndarray
    times: np.ndarray
    amounts: np.ndarray

    def at(self, chosen: list[int]) -> "Payouts":
        return Payouts(self.ends, *(field[chosen] for field in self[1:]))

    def until(self, maturity: float) -> "Payouts":
        """For one scenario. Beyond the last end, the mean rates go on."""
        is_paid = (self.times[0] <= maturity * (1 + 1e-9)) & (self.amounts[0] > 0)
        ends = np.append(self.ends[self.ends < maturity], maturity)
        beyond = np.maximum(ends / self.ends[-1], 1)
        interest, yields = (self.integral(x, ends[None]) * beyond for x in self[1:3])
        times = np.minimum(self.times[:, is_paid], maturity)
        return Payouts(ends, interest, yields, times, self.amounts[:, is_paid])

    def integral(self, curves: np.ndarray, times: np.ndarray) -> np.ndarray:
        """``interest``, ``yields`` or their difference, at each scenario's own times."""
        pairs = zip(curves, times, strict=True)
        return np.array([np.interp(at, [0, *self.ends], [0, *curve]) for curve, at in pairs])

    def forwards(self, spot: float) -> np.ndarray:
        """Each scenario's forward at the last end."""
        carry = self.interest - self.yields
        paid = (self.amounts * np.exp(-self.integral(carry, self.times))).sum(axis=1)
        return (spot - paid) * np.exp(carry[:, -1])


class Values(NamedTuple):
    """By (kind, scenario, strike), where the kinds are the call and the put."""

    european: np.ndarray
    american: np.ndarray


def values(
    spot: float, payouts: Payouts, strikes: np.ndarray, volatilities: np.ndarray, grid: Grid
) -> Values:
    """The options expire at the last of ``payouts.ends``."""
    few, many = (
        _unexercised(spot, payouts, strikes, volatilities, grid._replace(dates=x * grid.dates))
        for x in (1, 2)
    )
    premiums = np.maximum(2 * (many[1:] - many[0]) - (few[1:] - few[0]), 0)
    contract = np.exp(-payouts.interest[:, -1:]) * (payouts.forwards(spot)[:, None] - strikes)
    european, today = np.stack([many[0] + contract, many[0]]), np.outer([1, -1], spot - strikes)
    return Values(european, np.maximum(european + premiums, today[:, None]))


def _unexercised(
    spot: float, payouts: Payouts, strikes: np.ndarray, volatilities: np.ndarray, grid: Grid
) -> np.ndarray:
    """Present values if not exercised today: of the European put, the call and the put."""
    maturity, (places, transform, decays) = float(payouts.ends[-1]), _transform(grid.nodes)
    even = np.tile(np.linspace(0, maturity, grid.dates + 1), (len(payouts.times), 1))
    times = np.concatenate([even, payouts.times], axis=1)
    order = np.argsort(times, axis=1, kind="stable")
    amounts = np.take_along_axis(np.concatenate([0 * even, payouts.amounts], axis=1), order, 1)
    times = np.take_along_axis(times, order, 1)
    discount = np.exp(-payouts.integral(payouts.interest, times))
    growth = np.exp(payouts.integral(payouts.interest - payouts.yields, times))
    # The grid follows the forward, so that no dividend takes the spot off it.
    left = np.maximum(spot - np.cumsum(amounts / growth, axis=1), 1e-3 * spot)
    # From here the axes are (date,) scenario, strike and node.
    times, amounts, discount, growth, left = (
        x.T[:, :, None, None].astype(_TYPE) for x in (times, amounts, discount, growth, left)
    )
    deviation = (volatilities[..., None] * np.sqrt(maturity)).astype(_TYPE)
    strike = strikes[:, None].astype(_TYPE)
    shape = np.exp(deviation * places)

    def exercised(worths: np.ndarray, at: int, spots: np.ndarray, owed: np.ndarray) -> None:
        """In place. ``owed`` is the sum of the dividends to come, each over its growth."""
        now = discount[at] * (spots - strike)
        contract = discount[-1] * ((spots / growth[at] - owed) * growth[-1] - strike)
        np.maximum(worths[1], now - contract, out=worths[1])
        np.maximum(worths[2], -now, out=worths[2])

    worths = np.zeros((3, *shape.shape), _TYPE)
    for at in range(len(times) - 1, 0, -1):
        drift = np.exp(-(deviation**2) * times[at] / maturity / 2)
        centre, owed = left[at] * growth[at] * drift, left[at] - left[-1]
        if at == len(times) - 1:
            worths[:] = discount[-1] * _smooth_put(centre * shape, strike, deviation, places)
        else:
            exercised(worths, at, centre * shape, owed)
        if amounts[at].any():
            before = left[at - 1] * growth[at] * drift * shape
            after = np.log(np.maximum(before - amounts[at], 1e-30) / centre) / deviation
            worths = _interpolated(worths, (after - places[0]) / (places[1] - places[0]))
            exercised(worths, at, before, left[at - 1] - left[-1])
        spectrum = (worths.reshape(-1, grid.nodes) @ transform).reshape(worths.shape)
        spectrum *= np.exp(np.maximum(decays * (times[at] - times[at - 1]) / maturity, -20))
        worths = (spectrum.reshape(-1, grid.nodes) @ transform.T).reshape(worths.shape)
    return worths[..., grid.nodes // 2].astype(np.float64)


@functools.cache
def _transform(count: int) -> tuple[np.ndarray, ...]:
    """The nodes, the matrix of the cosine transform, and the rate at which each wave decays."""
    places = np.linspace(-_REACH, _REACH, count)
    waves = np.pi * np.arange(count) / (count * (places[1] - places[0]))
    return tuple(
        x.astype(_TYPE) for x in (places, fft.dct(np.eye(count), norm="ortho"), -(waves**2) / 2)
    )


def _smooth_put(
    spots: np.ndarray, strike: np.ndarray, deviation: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The payoff with its kink spread over a node or two, so that its place between them does not
    show. Two widths cancel the variance that this adds."""

    def black(width: np.ndarray) -> np.ndarray:
        upper = np.log(strike / spots) / width + width / 2
        return strike * ndtr(upper) - spots * ndtr(upper - width)

    width = deviation * (places[1] - places[0]) / 2
    return 2 * black(width) - black(np.sqrt(2) * width)


def _interpolated(worths: np.ndarray, places: np.ndarray) -> np.ndarray:
    """By cubics along the last axis, at places that count its nodes."""
    count = worths.shape[-1]
    first = np.clip(np.floor(places), 1, count - 3) - 1
    x, first = np.clip(places, 0, count - 1) - first, first.astype(int)
    weights = (
        (1 - x) * (2 - x) * (3 - x) / 6,
        x * (2 - x) * (3 - x) / 2,
        x * (x - 1) * (3 - x) / 2,
        x * (x - 1) * (x - 2) / 6,
    )
    first = first + np.arange(0, first.size, count).reshape(*first.shape[:-1], 1)
    flat = worths.reshape(3, -1)
    return np.sum([weight * flat[:, first + at] for at, weight in enumerate(weights)], axis=0)
