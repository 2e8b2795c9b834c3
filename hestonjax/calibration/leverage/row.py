"""One expiry's row of the leverage, by Gauss-Newton steps on fixed variance paths."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from hestonjax.calibration.leverage.ensemble import Ends, Ensemble
from hestonjax.calibration.leverage.repricing import Controls, Pricer
from hestonjax.calibration.leverage.smiles import Smile

LARGEST_FACTOR = 8
"""How far L may stray from the constant that would fit the quotes at the money."""
MET = 0.5
"""The misfit below which the quotes count as met."""
# A change in log L of this size costs as much as one quote that misses by its slack: in its second
# differences, and then in the differences and the values of its change since the last expiry.
_BEND, _TILT, _SHIFT = 0.8, 1.0, 2.5
# Beyond so many slacks a residual counts in proportion, so that no bad quote can bend a smile.
_OUTLIER = 2.0
_MOST_STEPS, _MOST_HALVINGS, _LONGEST_STEP = 12, 4, 0.7
# The fit has settled once a step gains so little, or is so short that its model is good.
_LEAST_GAIN, _SHORT_STEP = 0.05, 0.04
# The slopes are rough, so a step that promises less than this, and a tenth of the cost, may fail.
_NOISY_GAIN = 1.0


class Fitted(NamedTuple):
    """``misfit`` is the mean loss of a quote, which is about 1 if each misses by its slack."""

    logs: np.ndarray
    converged: bool
    is_on_a_bound: bool
    misfit: float


def fit_row(
    paths: Ensemble, pricer: Pricer, knots: np.ndarray, before: np.ndarray, level: float
) -> Fitted:
    """Leaves the paths at the expiry. ``before`` is log L of the expiry before, at these knots."""
    bounds = level + np.log(LARGEST_FACTOR) * np.array([-1, 1])
    logs, (bends, changes) = np.clip(before, *bounds), penalties(len(knots))
    penalty = np.vstack([bends, changes])
    offset = np.append(np.zeros(len(knots) - 2), changes @ logs)

    def loss(residuals: np.ndarray) -> float:
        return pricer.smile.weights @ (2 * _OUTLIER * (np.hypot(_OUTLIER, residuals) - _OUTLIER))

    def cost(logs: np.ndarray, residuals: np.ndarray) -> float:
        return loss(residuals) + ((penalty @ logs - offset) ** 2).sum()

    converged = False
    for _ in range(_MOST_STEPS):
        ends, states = paths.walk(np.stack([knots, logs]), with_slopes=True)
        controls = pricer.controls(ends)
        residuals, by_price = _residuals(pricer, ends, controls)
        roots = np.sqrt(loss_weights(pricer.smile, residuals))
        matrix = np.vstack([(roots * by_price)[:, None] * pricer.slopes(ends, controls), penalty])
        target = -np.append(roots * residuals, penalty @ logs - offset)
        room = [np.clip(x - logs, -_LONGEST_STEP, _LONGEST_STEP) for x in bounds]
        step = lsq_linear(matrix, target, room, "bvls").x
        old, gain = cost(logs, residuals), target @ target - ((matrix @ step - target) ** 2).sum()
        promises_little = gain < _NOISY_GAIN + old / 10
        for halvings in range(_MOST_HALVINGS if gain > _LEAST_GAIN else 0):
            ends, trial = paths.walk(np.stack([knots, tried := logs + step / 2**halvings]))
            if (new := cost(tried, left := _residuals(pricer, ends, controls)[0])) < old:
                logs, states, residuals = tried, trial, left
                break
        else:
            converged = promises_little
            break
        is_stalled = old - new < _LEAST_GAIN + old / 100 and promises_little
        if converged := is_stalled or abs(step).max() < _SHORT_STEP:
            break
    paths.keep(states)
    misfit = loss(residuals) / pricer.smile.weights.sum()
    is_on_a_bound = bool(np.isclose(logs[:, None], bounds).any())
    # Where every quote is met, a search that finds no better step has nothing left to find.
    return Fitted(logs, bool(converged or misfit < MET), is_on_a_bound, misfit)


def penalties(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices for a row of so many knots, and for its change since the last expiry."""
    unit = np.eye(count)
    changes = np.vstack([np.diff(unit, axis=0) / _TILT, unit / _SHIFT])
    return np.diff(unit, 2, axis=0) / _BEND, changes


def loss_weights(smile: Smile, residuals: np.ndarray) -> np.ndarray:
    """Those of the squares that stand in for the loss, near these residuals in slacks."""
    return smile.weights * _OUTLIER / np.hypot(_OUTLIER, residuals)


def _residuals(pricer: Pricer, ends: Ends, controls: Controls) -> tuple[np.ndarray, np.ndarray]:
    """In slacks, which allow for the paths' noise. Then their slopes in the prices.

    They compare logs of prices, which are nearly linear in the volatility. Within the noise of 0,
    they compare the prices themselves.
    """
    smile, noise, prices = pricer.smile, controls.stderr, pricer.prices(ends, controls)
    factor = np.hypot(smile.prices, noise) / np.hypot(smile.vegas * smile.slack, noise)
    gaps = np.arcsinh(prices / noise) - np.arcsinh(smile.prices / noise)
    return factor * gaps, factor / np.hypot(prices, noise)
