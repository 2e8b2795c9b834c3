"""What a fit to a history moves: the box, the coordinates of the search, and its first guesses."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from hestonjax.models.bates import JUMP_PARAMETERS, Bates
from hestonjax.models.parameters import range_of
from hestonjax.support.checks import FINITE, POSITIVE, Checks, Range

_INSIDE = Range("strictly between -1 and 1", lambda x: abs(x) < 1)
_IN_LOGS = ("kappa", "theta", "sigma", "intensity", "jump_std")
_SMALLEST = 1e-6  # Stands in for a bound of 0.
_JUMP_SCALE = 0.1


class Bounds(NamedTuple):
    """``limits`` has the lowest and highest value of each parameter that is not ``held``."""

    held: dict[str, float]
    limits: dict[str, tuple[float, float]]

    def values(self, point: np.ndarray) -> dict[str, float]:
        return self.held | {n: float(_value(n, x)) for n, x in zip(self.limits, point, strict=True)}

    def inside(self, point: np.ndarray) -> dict[str, float]:
        """``values``, which rounding has not taken past their limits."""
        values = self.values(point)
        return values | {n: float(np.clip(values[n], *pair)) for n, pair in self.limits.items()}

    def point(self, values: Mapping[str, float]) -> np.ndarray:
        return np.array([_coordinate(n, np.clip(values[n], *x)) for n, x in self.limits.items()])

    def corners(self) -> list[np.ndarray]:
        return [self.point({n: x[side] for n, x in self.limits.items()}) for side in range(2)]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of the values in the coordinates."""
        values = self.values(point)
        own = {"rho": 1 - values["rho"] ** 2, "drift": 1.0, "jump_mean": _JUMP_SCALE}
        return np.array([own.get(name, values[name]) for name in self.limits])


def _coordinate(name: str, value: Any) -> float:
    if name in _IN_LOGS:
        return np.log(value)
    return (
        np.arctanh(value) if name == "rho" else value / (_JUMP_SCALE if name == "jump_mean" else 1)
    )


def _value(name: str, x: float) -> float:
    if name in _IN_LOGS:
        return np.exp(x)
    return np.tanh(x) if name == "rho" else x * (_JUMP_SCALE if name == "jump_mean" else 1)


def checked_box(jumps: bool, fixed: Any, bounds: Any, variance: float, dt: float) -> Bounds:
    """The usual bounds follow the returns' variance a year, and their usual step."""
    volatility = variance**0.5
    usual = {
        "kappa": (0.02, 2 / dt),
        "theta": (variance / 100, 100 * variance),
        "sigma": (volatility / 20, 10 * volatility / dt**0.5),
        "rho": (-0.99, 0.99),
        "drift": (-np.inf, np.inf),
        "intensity": (0.01, 0.25 / dt),
        "jump_mean": (-1.0, 1.0),
        "jump_std": (volatility * dt**0.5 / 10, 1.0),
    }
    names = [name for name in usual if jumps or name not in JUMP_PARAMETERS]
    fixed, bounds = ({} if x is None else x for x in (fixed, bounds))
    for argument, given in (("fixed", fixed), ("bounds", bounds)):
        if not isinstance(given, Mapping) or not set(given) <= set(names):
            raise ValueError(
                f"{argument} must be a dict with keys among {', '.join(names)}, got {given!r}"
            )
    if both := fixed.keys() & bounds.keys():
        raise ValueError(f"{min(both)} must be in fixed or in bounds, got it in both")
    held = {name: _held(name, value) for name, value in fixed.items()}
    limits = {n: _limits(n, bounds[n]) if n in bounds else usual[n] for n in names if n not in held}
    held |= {name: low for name, (low, high) in limits.items() if low == high}
    return Bounds(held, {name: pair for name, pair in limits.items() if name not in held})


def _held(name: str, value: Any) -> float:
    own = {"drift": FINITE, "rho": _INSIDE} | dict.fromkeys(("kappa", "theta", "sigma"), POSITIVE)
    return float(
        Checks().number(f"fixed[{name!r}]", value, own.get(name) or range_of(Bates, name), 0)
    )


def _limits(name: str, given: Any) -> tuple[float, float]:
    label, allowed = f"bounds[{name!r}]", FINITE if name == "drift" else range_of(Bates, name)
    pair = np.asarray(Checks().number(label, given, allowed))
    if pair.shape != (2,) or pair[0] > pair[1]:
        raise ValueError(f"{label} must be a pair (lowest, highest), got {given!r}")
    if name in _IN_LOGS:
        pair = np.maximum(pair, _SMALLEST)
    elif name == "rho":
        pair = np.clip(pair, _SMALLEST - 1, 1 - _SMALLEST)
    return float(pair[0]), float(pair[1])


def guesses(returns: np.ndarray, dts: np.ndarray) -> Iterator[dict[str, float]]:
    """From rough moments, with a spread of the two things that those tell least."""
    variance, dt = float(returns.var() / dts.mean()), float(np.median(dts))
    scaled = returns / np.sqrt(dts)
    sizes = np.sqrt(uniform_filter1d(np.diff(scaled, prepend=0) ** 2, 9).clip(0) + 1e-12 * variance)
    # The quietest days tell the drift best.
    order, weights = np.argsort(returns / dts), dts**0.5 / sizes
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    drift = float((returns / dts)[order][middle])
    rise = np.roll(sizes, -6) - np.roll(sizes, 6)
    lean = np.corrcoef(np.sign(returns - drift * dts) * np.abs(scaled), rise)[0, 1]
    rho = float(np.clip(np.nan_to_num(3 * lean), -0.7, 0.7))
    shared = {"theta": variance, "rho": rho, "drift": drift, "intensity": min(2.0, 0.05 / dt)}
    shared |= {"jump_mean": 0.0, "jump_std": 3 * (variance * dt) ** 0.5}
    for kappa, shape in itertools.product((1.5, 6.0), (0.1, 0.5, 2.0, 10.0)):
        kappa = max(kappa, 0.004 / dt)
        yield shared | {"kappa": kappa, "sigma": (2 * kappa * variance / shape) ** 0.5}
