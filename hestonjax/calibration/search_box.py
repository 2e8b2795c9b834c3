"""The bounds and starting points of a fit, and the coordinates that it moves in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.calibration.surface import Surface
from hestonjax.models.heston import Heston
from hestonjax.support.checks import CORRELATION, NON_NEGATIVE, Checks, namespace, peek

# At |rho| = 1 some strikes are worth exactly 0, and their volatilities give no direction.
DEFAULT_BOUNDS = {
    "v0": (0.0, 25.0),
    "kappa": (0.0, 100.0),
    "theta": (0.0, 25.0),
    "sigma": (0.0, 25.0),
    "rho": (-0.999, 0.999),
}
FITTED = tuple(DEFAULT_BOUNDS)
MOST_STARTS = 1000

# The search moves in asinh(parameter / unit). Above the unit that is a logarithm, which straightens
# the valleys of constant kappa * theta and sigma^2 / kappa. Below it, 0 can still be reached.
_UNITS = np.array([1e-3, 0.05, 1e-3, 0.01, 1.0])


class Box(NamedTuple):
    """Arrays over ``FITTED``. A fixed parameter has equal bounds. A start not given is NaN."""

    lower: Array
    upper: Array
    start: Array


def checked_box(start: Any, fixed: Any, bounds: Any, checks: Checks) -> Box:
    if isinstance(start, Heston):
        start = {name: getattr(start, name) for name in FITTED}
    start, fixed, bounds = map(_mapping, ("start", "fixed", "bounds"), (start, fixed, bounds))
    rows = [_checked_row(name, start, fixed, bounds, checks) for name in FITTED]
    xp, dtype = namespace(*(x for row in rows for x in row)), jnp.result_type(float)
    return Box(*(xp.asarray(column, dtype) for column in zip(*rows, strict=True)))


def to_coordinates(parameters: Array) -> Array:
    return jnp.arcsinh(parameters / _UNITS.astype(parameters.dtype))


def to_parameters(point: Array) -> Array:
    return jnp.sinh(point) * _UNITS.astype(point.dtype)


def model_of(parameters: Array) -> Heston:
    """With no spot or rates, which the quotes' log strikes have taken in."""
    return Heston(spot=1.0, **dict(zip(FITTED, parameters, strict=True)))


def starting_point(box: Box, surface: Surface, number: Array) -> Array:
    """Start 0 is the user's, completed by a guess from the quotes. The rest surround the guess."""
    short, long = (_variance_near_the_money(surface, power) for power in (-1, 1))
    guess = jnp.array([short, 2, long, 3 * jnp.sqrt(long), -0.3], short.dtype)
    first = jnp.where(jnp.isnan(box.start), guess, box.start)
    # Kronecker's sequence is evenly spread at every length, and needs no key.
    spread = 2 * (number.astype(short.dtype) * np.sqrt([2, 3, 5, 7, 11], dtype=short.dtype) % 1) - 1
    factors = np.array([2, 10, 4, 5, 1], short.dtype)
    other = (guess * factors**spread).at[-1].set(0.9 * spread[-1])
    return to_coordinates(jnp.clip(jnp.where(number == 0, first, other), box.lower, box.upper))


def _variance_near_the_money(surface: Surface, power: int) -> Array:
    """A mean that favours long maturities for a ``power`` of 1, and short ones for -1."""
    variance = jnp.maximum(surface.volatility**2, 1e-6)
    closeness = 1 / (1 + surface.log_strike**2 / (variance * surface.maturity)) ** 2
    weight = jnp.where(surface.weight > 0, closeness * surface.maturity**power, 0)
    return (weight * variance).sum() / weight.sum()


def _mapping(argument: str, value: Any) -> Mapping[str, Any]:
    value = {} if value is None else value
    if not isinstance(value, Mapping) or not set(value) <= set(FITTED):
        raise ValueError(
            f"{argument} must be a dict with keys among {', '.join(FITTED)}, got {value!r}"
        )
    return value


def _checked_row(
    name: str, start: Mapping, fixed: Mapping, bounds: Mapping, checks: Checks
) -> tuple[Any, Any, Any]:
    allowed = CORRELATION if name == "rho" else NON_NEGATIVE
    if name in fixed:
        if name in bounds:
            raise ValueError(f"{name} must be in fixed or in bounds, got it in both")
        value = checks.number(f"fixed[{name!r}]", fixed[name], allowed, ndim=0)
        return value, value, value
    label = f"bounds[{name!r}]"
    pair = checks.number(label, bounds.get(name, DEFAULT_BOUNDS[name]), allowed)
    if pair.shape != (2,):
        raise ValueError(f"{label} must be a pair (lowest, highest), got {bounds[name]!r}")
    low, high = peek(pair)
    checks.require(low <= high, lambda: f"{label} must be in order, got ({low:g}, {high:g})")
    if name not in start:
        return pair[0], pair[1], np.nan
    value = checks.number(f"start[{name!r}]", start[name], allowed, ndim=0)
    at = peek(value)
    checks.require(
        (low <= at) & (at <= high),
        lambda: f"start[{name!r}] must be within its bounds ({low:g}, {high:g}), got {at:g}",
    )
    return pair[0], pair[1], value
