"""The V family in float64, at any size:

    log E[exp(-s V)] = m B(s) + 2 A(s) + f(z exp(A(s))) - f(z),    f(x) = log(2 I_1(x) / x),

with m = sqrt(a^2 + 4) - 2 and z = a b / sinh b. The path and the rule are those of ``contour``. Its
table has two million nodes, too many for mpmath, which checks it afterwards. To keep its digits at
huge sizes, the exponent is taken about the mean, from Taylor's series where that would cancel.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tablegen.law import Law, exponents

_CIRCLE = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
_TO_SERIES = _CIRCLE[:, None] ** -np.arange(44) / len(_CIRCLE)
_NODES, _STEP = np.arange(88) + 0.5, 0.27
_SEARCH = np.linspace(-12, 28, 81)


def law_of(a: Any, b: Any, library: Any = np) -> Law:
    tilt = 2 * b * library.exp(-b) / -library.expm1(-2 * b) if b else 1
    return Law(2, a * a / (library.sqrt(a * a + 4) + 2), b, a * tilt)


class _Centred(NamedTuple):
    """A function that is analytic within twice ``radius`` of 0, less its tangent there."""

    function: Callable[[np.ndarray], np.ndarray]
    radius: float
    series: np.ndarray

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], radius: float) -> "_Centred":
        return cls(function, radius, (function(radius * _CIRCLE[None]) @ _TO_SERIES).real)

    def derivative(self, order: int) -> np.ndarray:
        return self.series[:, order, None] * math.factorial(order) / self.radius**order

    def __call__(self, s: np.ndarray) -> np.ndarray:
        x = s / self.radius
        near, total = np.abs(x) < 0.5, np.zeros_like(x)
        for coefficient in self.series.T[:1:-1]:
            total = total * np.where(near, x, 0) + coefficient[:, None]
        if near.all():
            return total * x * x
        direct = self.function(s) - self.series[:, :1] - self.series[:, 1:2] * x
        return np.where(near, total * x * x, direct)


def scaled_logs(a: np.ndarray, b: float, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(quantile / mean) * mean / deviation, and its density.

    ``a`` is a column. Each row of signed tail probabilities must be close enough to share a path.
    """
    law, w = law_of(a, b), math.hypot(b, math.pi)

    def plain(s: np.ndarray) -> np.ndarray:
        per_p, per_x = exponents(s, Law(1, 1, b), np)
        return law.P * per_p + law.x * per_x

    def bessel(s: np.ndarray) -> np.ndarray:
        return _log_bessel(law.z * np.exp(exponents(s, Law(1, 0, b), np)[0]))

    parts = [_Centred.of(plain, w * w / 4)]
    if law.z.max() > 1e-12:
        parts.append(_Centred.of(bessel, w / 2))
    mean = -sum(part.derivative(1) for part in parts)
    deviation = np.sqrt(sum(part.derivative(2) for part in parts))

    def transform(offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At omega = w + offset."""
        s = offset * (w + offset / 2) + 0j
        return s, sum(part(s) for part in parts)  # type: ignore[return-value]

    gap, abscissa, step = _start(transform, w, deviation, uniform)
    offset = abscissa + 1j * step * _NODES
    s, exponent = (x[:, None] for x in transform(offset))
    measure, pole = ((w + offset) * step / np.pi)[:, None], 2 * np.pi * abscissa / step
    for _ in range(60):
        terms = np.exp(s * gap[..., None] + exponent) * measure
        integral, density = (terms / s).real.sum(axis=-1), terms.real.sum(axis=-1)
        tail = np.where(
            uniform > 0, special.expit(pole) - integral, special.expit(-pole) + integral
        )
        move = np.sign(uniform) * np.log(tail / np.abs(uniform)) * tail / density
        gap = gap + np.maximum(move, -(mean + gap) / 4)
        if np.abs(move / deviation).max() < 1e-8:
            return np.log1p(gap / mean) * mean / deviation, density * deviation * (1 + gap / mean)
    raise ArithmeticError(f"quantiles did not converge at b = {b}")


def _start(transform: Callable, w: float, deviation: np.ndarray, uniform: np.ndarray) -> tuple:
    """Chernoff's bound guesses each quantile less the mean. Then the path for the middle one."""
    spacing = 1 / (deviation * w * w)
    offsets = w * np.expm1((_SEARCH + 0.1) * spacing)
    s, exponent = (x.real for x in transform(offsets))
    score = np.abs(special.ndtri(np.abs(uniform)))[..., None]
    bounds = -(score**2 / 2 + exponent[:, None]) / s[:, None]
    lower = np.where(s[:, None] > 0, bounds, -np.inf).max(axis=-1)
    gap = np.where(uniform > 0, np.where(s[:, None] < 0, bounds, np.inf).min(axis=-1), lower)

    height = s * np.median(gap, axis=1, keepdims=True) + exponent - 4 * np.log1p(offsets / w)
    around = height.argmin(axis=1).clip(1, len(_SEARCH) - 2)[:, None] + np.arange(-1, 2)
    x, y = (np.take_along_axis(values, around, 1) for values in (offsets, height))
    curvature = 2 * np.diff(np.diff(y) / np.diff(x)) / (x[:, 2:] - x[:, :1])
    return gap, x[:, 1:2], _STEP / np.sqrt(curvature)


def _log_bessel(x: np.ndarray) -> np.ndarray:
    """log(2 I_1(x) / x), on one branch in the right half-plane away from the zeros."""
    x = np.where(x.real < 0, -x, x)
    small, large = np.abs(x) < 1e-4, (np.abs(x) > 1e4) & (x.real > 20)
    middle, huge = np.where(small | large, 1, x), np.where(large, x, 1)
    scaled = special.ive(1, middle) * np.exp(-1j * middle.imag)
    series = (1 - (3 / 8 + (15 / 128 + 105 / 1024 / huge) / huge) / huge) / np.sqrt(
        2 * np.pi * huge
    )
    logs = x + np.log(2 * np.where(large, series, scaled)) - np.log(np.where(small, 1, x))
    return np.where(small, x * x / 8, logs)
