"""The distribution function of a ``Law``, by integrating along a parabola through its saddle.

With w^2 = b^2 + pi^2 the path is s = (omega^2 - w^2) / 2, omega = abscissa + i t, and the rule is
the midpoint rule in t. Every singularity of the transform has Re omega = 0, so the rule converges
geometrically. The pole of 1 / s, at omega = w, is corrected for in closed form.
"""

import functools
import itertools
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np

from tablegen.law import Law, exponents, tilted_mean

_FLOAT_DIGITS = 16
_FLOAT_NODES = 72
_BISECTIONS = 32


class Distribution(NamedTuple):
    """Both tails, each to full relative accuracy, and the density."""

    lower: Any
    upper: Any
    density: Any


class Contour(NamedTuple):
    abscissa: Any
    step: Any


def choose_contour(law: Law, y: Any, digits: int) -> Contour:
    """Minimise s y + log transform - 4 log abscissa, whose last term keeps off the axis."""

    def balance(log_abscissa: np.ndarray) -> np.ndarray:
        square = np.exp(2 * log_abscissa)
        return tilted_mean(law, square - np.pi**2) + 4 / square

    low = np.log(2 / np.sqrt(y))
    high = np.log(8 + 4 / np.sqrt(y) + 2 * (law.P + law.x) / y)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_low = balance(middle) > y
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    curvature = (balance(low - 1e-3) - balance(low + 1e-3)) / 2e-3
    # A singularity is at least 2 / sqrt(curvature) away, so the error is exp(-4 pi / fraction).
    fraction = 4 * np.pi / (np.log(10) * (digits + 2))
    # Rounding the contour to a grid lets neighbouring points share its transform values.
    step = 2 ** (np.floor(4 * np.log2(fraction / np.sqrt(curvature))) / 4)
    return Contour(np.ceil(np.exp(low) / (2 * step)) * 2 * step, step)


def distribution(law: Law, y: Any, digits: int, contour: Contour | None = None) -> Distribution:
    """Evaluate to about ``digits`` digits in mpmath, whose precision must be higher still."""
    if contour is None:
        near = Law(float(law.P + law.z**2 / (4 + law.z)), float(law.x), float(law.b))
        contour = choose_contour(near, float(y), digits)
    contour = Contour(*map(float, contour))
    y, shape_p, shape_x = mp.mpf(y), mp.mpf(law.P), mp.mpf(law.x)
    kind = Law(bool(law.P), bool(law.x), law.b)
    tolerance = mp.mpf(10) ** -digits
    bessel = mp.hyp0f1(2, mp.mpf(law.z) ** 2 / 4)
    terms, nodes, smallest = [], [], None
    for index in itertools.count():
        node = _node(kind, contour, index, mp.mp.prec)
        exponent = node.s * y
        if shape_p:
            exponent += shape_p * node.per_p
        if shape_x:
            exponent += shape_x * node.per_x
        if law.z:
            exponent += mp.log(mp.hyp0f1(2, (law.z * mp.exp(node.per_p)) ** 2 / 4) / bessel)
        terms.append(mp.exp(exponent))
        nodes.append(node)
        if smallest is None:
            # With tiny shapes the upper tail is smaller than the terms by their size.
            smallest = exponent.real + mp.log(tolerance * min(1, shape_p + shape_x))
        elif exponent.real < smallest:
            break
    integral = mp.fdot(terms, [node.tail_weight for node in nodes]).real
    density = mp.fdot(terms, [node.density_weight for node in nodes]).real
    pole = 2 * mp.pi * (contour.abscissa - mp.hypot(law.b, mp.pi)) / contour.step
    return Distribution(
        integral + 1 / (1 + mp.exp(pole)), 1 / (1 + mp.exp(-pole)) - integral, density
    )


class _Node(NamedTuple):
    s: Any
    per_p: Any
    per_x: Any
    density_weight: Any
    tail_weight: Any


@functools.lru_cache(maxsize=200_000)
def _node(kind: Law, contour: Contour, index: int, precision: int) -> _Node:
    omega = mp.mpc(contour.abscissa, (index + mp.mpf(0.5)) * contour.step)
    s = (omega * omega - mp.mpf(kind.b) ** 2 - mp.pi**2) / 2
    weight = omega * contour.step / mp.pi
    return _Node(s, *exponents(s, kind, mp), weight, weight / s)


def float_distribution(law: Law, y: np.ndarray) -> Distribution:
    """The same in float64, vectorised over y and the shapes. Huge shapes lose digits."""
    abscissa, step = choose_contour(law, y, _FLOAT_DIGITS)
    w = np.hypot(law.b, np.pi)
    offsets = (np.arange(_FLOAT_NODES) + 0.5).reshape(-1, *[1] * np.ndim(step))
    omega = abscissa + 1j * offsets * step
    s = (omega - w) * (omega + w) / 2
    per_p, per_x = exponents(s, law, np)
    exponent = law.P * per_p + law.x * per_x
    # Where the transform is near 1, integrate its difference from 1, which has no pole.
    near_one = np.abs(exponent[0]) < 1
    with np.errstate(over="ignore", invalid="ignore"):
        terms = np.where(near_one, np.exp(s * y) * np.expm1(exponent), np.exp(s * y + exponent))
        terms *= omega * step / np.pi
        integral = (terms / s).real.sum(axis=0)
        pole = np.where(near_one, -np.inf, 2 * np.pi * (abscissa - w) / step)
        lower, upper = integral + 1 / (1 + np.exp(pole)), 1 / (1 + np.exp(-pole)) - integral
    return Distribution(lower, upper, terms.real.sum(axis=0))
