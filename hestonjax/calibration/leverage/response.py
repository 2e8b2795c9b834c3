"""How a fitted leverage would move with each quote, by the implicit function theorem.

Paths cannot tell the effect of L over a few weeks from their noise. So a few expiries are the
*pillars*, and log L moves alike at all times from one pillar to the next, by a sum of *hats*: tents
in the log of the spot over the forward. Each pillar is then fitted again as in ``row``, to first
order. Going backwards over them turns a price's slopes in the hats into slopes in the quotes.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from hestonjax.calibration.leverage.result import LeverageCalibration
from hestonjax.calibration.leverage.row import loss_weights, penalties
from hestonjax.calibration.leverage.smiles import Smile, half_spreads, smiles_of
from hestonjax.calibration.quotes import Quotes
from hestonjax.calibration.surface import checked_quotes
from hestonjax.models.heston import checked_model
from hestonjax.models.timeline import discount_to
from hestonjax.support.checks import Checks
from hestonjax.support.loops import padded

HATS, _MOST_OPTIONS, _FEWEST_ROWS = 8, 16, 3
# The first expiry from each maturity on is a pillar, unless another is within this share.
_CLOSEST = 1 / 50
# A short gap divides the noise by a small number. So any other pillar is about half the next at
# most, and about a quarter of a trade's life at least. Listed expiries miss those by some days.
_OF_THE_NEXT, _OF_A_LIFE = 0.54, 0.2
_ROUNDING = 1e-6


class _Pillar(NamedTuple):
    """``priced`` are the places in the smile of the options that are simulated, and ``spread``
    turns slopes of their prices into slopes of each quote's volatility."""

    smile: Smile
    priced: np.ndarray
    spread: np.ndarray
    weights: np.ndarray


class Response(NamedTuple):
    """``knots`` has those of each of the leverage's ``times``, as logs of shares of the forward."""

    pillars: list[_Pillar]
    times: np.ndarray
    knots: np.ndarray
    n_quotes: int

    @classmethod
    def of(cls, fit: LeverageCalibration, quotes: Quotes, maturities: np.ndarray) -> "Response":
        """For trades that end at the ``maturities``."""
        model: Any = checked_model(replace(fit.model, quanto=None), Checks())
        checked = checked_quotes(quotes, None, Checks())
        smiles = smiles_of(checked, half_spreads(quotes, checked.strike.shape))
        expiries = np.array([smile.maturity for smile in smiles])
        if model.leverage is None:
            raise ValueError("the fit's model has lost its leverage")
        times, logs = model.leverage.times, np.log(model.leverage.spots)
        knots = np.array([smiles[at].grid() for at in _next_of(expiries, times)])
        if knots.shape != logs.shape or np.ptp(logs - knots, axis=1).max() > 1e-4:
            raise ValueError("the leverage was not fitted to these quotes: give the same ones")
        errors, noise = (np.ravel(x).astype(float) for x in (fit.residuals, fit.stderr))

        def pillar(smile: Smile) -> _Pillar:
            slack = np.hypot(smile.slack, noise[smile.places])
            weights = loss_weights(smile, errors[smile.places] / slack) / slack**2
            places = np.log(smile.strikes)
            priced = np.unique(places, return_index=True)[1]
            if len(priced) > _MOST_OPTIONS:
                grid = np.clip(smile.grid(_MOST_OPTIONS), *places[[0, -1]])
                priced = np.unique(abs(places[None] - grid[:, None]).argmin(axis=1))
            vegas = smile.vegas[priced] * smile.forward * float(discount_to(model, smile.maturity))
            spread = np.ones((len(places), 1))
            if len(priced) > 1:
                curve = CubicSpline(places[priced], np.eye(len(priced)), bc_type="natural")
                spread = curve(np.clip(places, *places[priced[[0, -1]]]))
            return _Pillar(smile, priced, spread / np.maximum(vegas, 1e-30), weights)

        chosen = _pillars_among(expiries, maturities)
        return cls([pillar(smiles[at]) for at in chosen], times, knots, errors.size)

    def hats(self) -> np.ndarray:
        """The change in log L, by hat, time and knot. Each pillar has ``HATS`` in turn."""
        blocks = _next_of(np.array([x.smile.maturity for x in self.pillars]), self.times)
        return np.concatenate(
            [
                _hats_at(self.knots, pillar.smile) * (blocks == number)[:, None]
                for number, pillar in enumerate(self.pillars)
            ]
        )

    def options(self) -> tuple[np.ndarray, np.ndarray]:
        """The maturities and strikes whose slopes it needs, with a row for each pillar.

        They are padded to a few shapes, so that most trades share their program.
        """
        rows = [
            padded(smile.forward * smile.strikes[priced], _MOST_OPTIONS)
            for smile, priced, *_ in self.pillars
        ]
        maturities = np.array([[x.smile.maturity] for x in self.pillars])
        size = _FEWEST_ROWS * 2 ** ((len(rows) - 1) // _FEWEST_ROWS).bit_length()
        return padded(maturities, size), padded(np.array(rows), size)

    def by_quote(self, of_price: np.ndarray, of_options: np.ndarray) -> np.ndarray:
        """From slopes with a first axis of hats, to the price's with a last axis of quotes."""
        left = of_price.reshape(len(of_price), -1).copy()
        found, (bends, changes) = np.zeros((self.n_quotes, left.shape[1])), penalties(HATS)
        for number, (smile, priced, spread, weights) in reversed(list(enumerate(self.pillars))):
            slopes, first = spread @ of_options[:, number, : len(priced)].T, HATS * number
            own = slopes[:, first : first + HATS]
            curvature = (own.T * weights) @ own + bends.T @ bends + changes.T @ changes
            shifts = np.linalg.solve(curvature, left[first : first + HATS])
            found[smile.places] = weights[:, None] * (own @ shifts)
            left[:first] -= slopes[:, :first].T @ found[smile.places]
            if number:  # The penalty ties its row to the one before.
                earlier = _hats_at(smile.grid(HATS), self.pillars[number - 1].smile)
                left[first - HATS : first] += earlier @ changes.T @ changes @ shifts
        return found.T.reshape(*of_price.shape[1:], -1)


def _hats_at(places: np.ndarray, smile: Smile) -> np.ndarray:
    return np.array([np.interp(places, smile.grid(HATS), x) for x in np.eye(HATS)])


def _next_of(expiries: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The place of the first expiry after each time, or of the last."""
    return np.minimum(
        np.searchsorted(expiries, times * (1 + _ROUNDING), "right"), len(expiries) - 1
    )


def _pillars_among(expiries: np.ndarray, maturities: np.ndarray) -> list[int]:
    after = _next_of(expiries, maturities * (1 - 2 * _ROUNDING))
    chosen = [int(after.max())]
    for at in np.unique(after)[::-1].tolist():
        if expiries[chosen[-1]] - expiries[at] >= _CLOSEST * expiries[at]:
            chosen.append(at)
    for at in range(chosen[0] - 1, -1, -1):
        time, others = expiries[at], expiries[chosen]
        life = maturities[maturities >= time].min(initial=others[0])
        is_near = np.minimum(time, others) > _OF_THE_NEXT * np.maximum(time, others)
        if time >= _OF_A_LIFE * life and not is_near.any():
            chosen.append(at)
    return sorted(chosen)
