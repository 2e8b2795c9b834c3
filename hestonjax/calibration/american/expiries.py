"""The few quotes of an expiry from which its dividends are inferred."""

from typing import NamedTuple

import numpy as np

from hestonjax.calibration.parity import Pairs

_MOST_STRIKES, _WIDEST = 9, 2.0
_STEEP_SMILE = 0.3  # The range of the log of its volatilities.


class Expiry(NamedTuple):
    """Some strikes that have both kinds, with a rough volatility and the doubt in their prices.

    ``prices`` has the calls and then the puts. Under a steep smile, early exercise is worth about
    ``model_error`` more or less than under Black and Scholes.
    """

    maturity: float
    strikes: np.ndarray
    prices: np.ndarray
    noise: np.ndarray
    model_error: np.ndarray
    volatility: float

    @classmethod
    def of(cls, pairs: Pairs, spot: float) -> "Expiry":
        prices, middle = np.stack([pairs.call, pairs.call - pairs.gap]), np.abs(pairs.gap).argmin()
        root = np.sqrt(pairs.maturity)
        deviation = np.clip(1.25 * prices[:, middle].sum() / pairs.strike[middle], 0.02 * root, 3)
        distance = np.abs(np.log(pairs.strike / pairs.strike[middle])) / deviation
        near = np.flatnonzero(distance <= max(_WIDEST, np.sort(distance)[:5][-1]))
        at = near[spread_out(len(near), _MOST_STRIKES)]
        error = 1e-3 * spot * pairs.maturity * np.minimum(0.1 + 0.25 * distance[at] ** 2, 0.5)
        noise = pairs.spread[at] / 3 + 3e-5 * spot
        return cls(pairs.maturity, pairs.strike[at], prices[:, at], noise, error, deviation / root)

    @property
    def forward(self) -> float:
        """Roughly, with no regard to early exercise."""
        gaps = self.prices[0] - self.prices[1]
        return np.median((self.strikes + gaps)[np.argsort(np.abs(gaps))[:3]])

    def after(self, earlier: np.ndarray | None) -> "Expiry":
        """With the model's error in its noise, as far as an earlier expiry's volatilities vary."""
        smile = 1.0 if earlier is None else np.ptp(np.log(earlier)) / _STEEP_SMILE
        return self._replace(noise=np.hypot(self.noise, np.clip(smile, 0.15, 1) * self.model_error))

    def european_misfit(self, interest: float | None) -> float:
        """The misfit of parity's line. Its slope is free unless ``interest`` is given."""
        gaps, noise = self.prices[0] - self.prices[1], 2**0.5 * self.after(None).noise
        if interest is not None:
            gaps = gaps + self.strikes * np.exp(-interest)
        weights = np.ones(len(gaps))
        for _ in range(3):
            line = np.polynomial.Polynomial.fit(
                self.strikes, gaps, int(interest is None), w=weights / noise
            )
            weights = robust_weights(residuals := (gaps - line(self.strikes)) / noise)
        return ((weights * residuals) ** 2).sum()


def robust_weights(residuals: np.ndarray) -> np.ndarray:
    """With these, the square of a stale quote's residual grows only in proportion to it."""
    usual = 1 + np.median(residuals**2, axis=-1, keepdims=True)
    return (1 + residuals**2 / 9 / usual) ** -0.25


def spread_out(count: int, most: int) -> np.ndarray:
    """At most so many places of a list, evenly from its first to its last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
