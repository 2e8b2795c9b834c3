"""How a finished fit's parameters would move with each quote, by the implicit function theorem.

Derivatives through ``calibrate`` give the same, but fit again, and compile for each set of quotes.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.calibration.fit import Calibration
from hestonjax.calibration.quotes import QuoteArrays
from hestonjax.calibration.search_box import Unknowns, checked_box, layout_of
from hestonjax.calibration.surface import FittedQuotes, in_order, model_volatilities, surface_of
from hestonjax.support.checks import Checks

_STEP, _QUOTES_AT_A_TIME = 1e-4, 512
_WORST_CONDITION = 1e12
_SAME_RESIDUALS = 1e-3
# A minimum leaves no more than this share of the cost to gain, beside errors of that size.
_LEFT_TO_GAIN, _NO_ERROR = 1e-4, 1e-5


def parameters_by_quote(fit: Calibration, quotes: QuoteArrays, fixed: Any) -> np.ndarray:
    """The derivative of each unknown in each quote's volatility."""
    if not fit.converged:
        raise ValueError("the fit did not converge, so it has no derivative in the quotes")
    layout, values = layout_of(fit.model)
    if layout.short_rate is not None and layout.short_rate.correlation:
        raise ValueError(
            "a fit with a correlated short_rate rests on simulation, and has no derivative in the "
            "quotes: fit a leverage too, and take the quote_vega of that"
        )
    box = checked_box(layout, None, fixed, None, Checks())
    free = np.flatnonzero((box.lower < values) & (values < box.upper) & (box.lower < box.upper))
    values, residuals = values.astype(np.float64), np.ravel(fit.residuals)
    is_used = np.isfinite(residuals)
    weights = np.where(is_used, np.ravel(quotes.weight), 0)
    surface = jax.tree.map(lambda x: x.astype(np.float64), surface_of(quotes))

    def linearised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, errors = _in_float64(layout, values, surface)
        return np.where(is_used[:, None], slopes[:, free], 0), np.where(is_used, errors, 0)

    def gradient(values: np.ndarray) -> np.ndarray:
        slopes, errors = linearised(values)
        return (weights * errors) @ slopes

    slopes, errors = linearised(values)
    if not np.abs(errors - residuals)[is_used].max() < _SAME_RESIDUALS:
        raise ValueError("the fit's model does not give its residuals: give the same quotes")
    # Steps stay inside the domain, and suit the size of each unknown.
    sizes = np.where(np.array(layout.names) == "rho", 1 - abs(values), abs(values) + 1e-9)[free]
    sizes = np.where(np.array(layout.names)[free] == "jump_mean", 0.1, sizes)
    steps = _STEP * sizes[:, None] * np.eye(len(values))[free]
    curvature = np.array([gradient(values + x) - gradient(values - x) for x in steps])
    curvature = curvature.reshape(len(free), len(free)) * sizes / (2 * _STEP)
    spectrum = np.linalg.eigvalsh(curvature + curvature.T)
    pull = (weights * errors) @ slopes * sizes
    gain = abs(pull @ np.linalg.lstsq(curvature, pull)[0])
    if gain > weights @ (_LEFT_TO_GAIN * errors**2 + _NO_ERROR**2):
        raise ValueError(
            "the fit is not the best one with these parameters free: give the fixed and weights "
            "that calibrate had, and put in fixed any parameter that ended on a bound of yours"
        )
    if len(free) and not spectrum[0] * _WORST_CONDITION > spectrum[-1]:
        raise ValueError(
            "the quotes do not determine the fit's parameters, so it has no derivative in them: "
            "hold some with fixed, or add quotes"
        )
    found = np.zeros((len(values), len(weights)))
    found[free] = sizes[:, None] * np.linalg.solve(curvature, (slopes * sizes).T * weights)
    return found


def _in_float64(layout: Unknowns, values: np.ndarray, surface: FittedQuotes) -> list[np.ndarray]:
    """The slopes of the model's volatilities, and their errors. One program serves any count."""
    count, size = len(surface.weight), _QUOTES_AT_A_TIME
    ordered, places = in_order(surface, count + -count % size)
    ends = jax.tree.map(lambda x: x.astype(np.float64), layout)

    def part(first: int) -> Any:
        own = jax.tree.map(lambda x: x[first : first + size], ordered)
        return call_kernel(
            Kernel(_linearised), (ends, values, own, np.int32(min(count - first, size)))
        )

    with jax.enable_x64(True):
        parts = zip(*map(part, range(0, count, size)), strict=True)
        return [np.concatenate(x)[places] for x in parts]


def _linearised(argument: tuple[Unknowns, Array, FittedQuotes, Array]) -> tuple[Array, Array]:
    layout, values, quotes, count = argument

    def errors(values: Array) -> tuple[Array, Array]:
        return (model_volatilities(layout.model(values), quotes, count) - quotes.volatility,) * 2

    return jax.jacfwd(errors, has_aux=True)(values)
