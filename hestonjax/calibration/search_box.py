"""The unknowns of a fit: their order, bounds and starts, and the coordinates that it moves in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.models.bates import JUMP_PARAMETERS
from hestonjax.models.heston import Heston, checked_model
from hestonjax.models.parameters import Piecewise, range_of, values_of
from hestonjax.models.rough import RoughBates, class_with
from hestonjax.support.checks import POSITIVE, Checks, as_floats, as_years, namespace, peek
from hestonjax.support.records import STATIC, pytree

MOST_STARTS = 1000
_MOST_UNKNOWNS = 64


class _Unknown(NamedTuple):
    """The search moves in asinh(parameter / unit). Above the unit that is a logarithm, which
    straightens the valleys of constant kappa * theta and sigma^2 / kappa. Below it, 0 can still be
    reached. Later starts are up to ``spread`` times the guess, or that far from 0 if it is below 1.
    """

    bounds: tuple[float, float]
    unit: float
    spread: float


# At |rho| = 1 some strikes are worth exactly 0, and their volatilities give no direction.
UNKNOWNS = {
    "v0": _Unknown((0.0, 25.0), 1e-3, 2),
    "kappa": _Unknown((0.0, 100.0), 0.05, 10),
    "theta": _Unknown((0.0, 25.0), 1e-3, 4),
    "sigma": _Unknown((0.0, 25.0), 0.01, 5),
    "rho": _Unknown((-0.999, 0.999), 1.0, 0.9),
    "intensity": _Unknown((0.0, 100.0), 0.01, 10),
    "jump_mean": _Unknown((-2.0, 2.0), 0.2, 0.4),
    "jump_std": _Unknown((0.0, 2.0), 0.1, 3),
    "hurst": _Unknown((0.01, 0.5), 0.3, 4),
}
FITTED = tuple(name for name in UNKNOWNS if name not in (*JUMP_PARAMETERS, "hurst"))


@pytree
@dataclass(frozen=True)
class Unknowns:
    """The parameter of each unknown, and the ``ends`` of those that have several pieces.

    Any ``short_rate`` is given, and is not fitted.
    """

    names: tuple[str, ...] = field(metadata=STATIC)
    ends: Mapping[str, Any]
    short_rate: Any = None

    def model(self, values: Any) -> Heston:
        """With no spot or rates, which the quotes' log strikes have taken in."""
        fields: dict[str, Any] = {}
        for name in dict.fromkeys(self.names):
            own = values[self.names.index(name) :][: self.names.count(name)]
            fields[name] = Piecewise(ends=self.ends[name], values=own) if len(own) > 1 else own[0]
        return class_with(fields)(spot=1.0, short_rate=self.short_rate, **fields)

    def labels(self) -> list[str]:
        return [
            f"{name}[{at - self.names.index(name)}]" if name in self.ends else name
            for at, name in enumerate(self.names)
        ]

    def to_coordinates(self, values: Array) -> Array:
        return jnp.arcsinh(values / self.each("unit", values))

    def to_values(self, point: Array) -> Array:
        return jnp.sinh(point) * self.each("unit", point)

    def each(self, term: str, like: Array) -> np.ndarray:
        return np.array([getattr(UNKNOWNS[name], term) for name in self.names], like.dtype)


class Box(NamedTuple):
    """Arrays over the unknowns. A fixed one has equal bounds. A start not given is NaN."""

    lower: Array
    upper: Array
    start: Array
    layout: Unknowns


def checked_layout(
    jumps: Any, rough: Any, pieces: Any, short_rate: Any, checks: Checks
) -> Unknowns:
    for name, switch in {"jumps": jumps, "rough": rough}.items():
        if not isinstance(switch, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {switch!r}")
    names = (*FITTED, *JUMP_PARAMETERS * bool(jumps), *["hurst"] * bool(rough))
    changing = tuple(name for name in names if name not in ("v0", "hurst"))
    ends = {}
    for name, times in _mapping("pieces", pieces, changing).items():
        label = f"pieces[{name!r}]"
        times = checks.increasing(label, as_years(label, times).reshape(-1), POSITIVE)
        times = refuse_derivative(times, "calibrate has no derivative in the times of the pieces")
        ends[name] = namespace(times).concatenate([times, times[-1:] + 1])
    each = tuple(name for name in names for _ in range(len(ends.get(name, [0]))))
    if len(each) > _MOST_UNKNOWNS:
        raise ValueError(f"pieces may give at most {_MOST_UNKNOWNS} unknowns, got {len(each)}")
    short_rate = refuse_derivative(
        _checked_rate(short_rate, checks, names), "calibrate has no derivative in the short_rate"
    )
    return Unknowns(each, ends, short_rate)


def _checked_rate(short_rate: Any, checks: Checks, names: tuple[str, ...]) -> Any:
    """As a part of a model with these unknowns."""
    lowest: Any = {name: max(UNKNOWNS[name].bounds[0], 0.0) for name in names}
    holder = class_with(names)(spot=1.0, short_rate=short_rate, **lowest)
    return checked_model(holder, checks).short_rate


def layout_of(model: Heston) -> tuple[Unknowns, np.ndarray]:
    """That of a fitted model, and its values."""
    fields = {name: getattr(model, name) for name in UNKNOWNS if hasattr(model, name)}
    values = {name: np.atleast_1d(values_of(value)) for name, value in fields.items()}
    ends = {name: np.asarray(x.ends) for name, x in fields.items() if isinstance(x, Piecewise)}
    names = tuple(name for name, own in values.items() for _ in own)
    layout = Unknowns(names, ends, _checked_rate(model.short_rate, Checks(), names))
    return layout, np.concatenate(list(values.values()))


def checked_box(layout: Unknowns, start: Any, fixed: Any, bounds: Any, checks: Checks) -> Box:
    names = tuple(dict.fromkeys(layout.names))
    if isinstance(start, Heston):
        if start.cash_dividends is not None:
            raise ValueError(
                "calibrate fits a model with a dividend yield, so it would lose the cash_dividends "
                "of start: pass a start without them"
            )
        if start.leverage is not None:
            raise ValueError(
                "calibrate fits a model with no leverage, so it would lose that of start: pass a "
                "start without one, and then use calibrate_leverage"
            )
        if start.quanto is not None or (start.short_rate and layout.short_rate is None):
            raise ValueError(
                "calibrate would lose the quanto or the short_rate of start: give it the short "
                "rate as short_rate, and add any quanto to the fitted model"
            )
        start = {name: getattr(start, name) for name in (*names, "hurst") if hasattr(start, name)}
    given = {"start": start, "fixed": fixed, "bounds": bounds}
    for argument, value in given.items():
        if isinstance(value, Mapping) and "hurst" in value and "hurst" not in names:
            raise ValueError(f"{argument} has a hurst, which only a fit with rough=True has")
    start, fixed, bounds = (_mapping(argument, value, names) for argument, value in given.items())
    rows = [_checked_rows(layout, name, start, fixed, bounds, checks) for name in names]
    xp, dtype = namespace(*jax.tree.leaves(rows)), jnp.result_type(float)
    lower, upper, first = (
        xp.asarray([x for own in column for x in own], dtype) for column in zip(*rows, strict=True)
    )
    return Box(lower, upper, first, layout)


def _mapping(argument: str, value: Any, names: tuple[str, ...]) -> Mapping[str, Any]:
    value = {} if value is None else value
    if not isinstance(value, Mapping) or not set(value) <= set(names):
        raise ValueError(
            f"{argument} must be a dict with keys among {', '.join(names)}, got {value!r}"
        )
    return value


def _checked_rows(
    layout: Unknowns, name: str, start: Mapping, fixed: Mapping, bounds: Mapping, checks: Checks
) -> tuple[list, list, list]:
    """For each of the parameter's pieces: the lower bound, the upper one, and the start."""
    allowed, count = range_of(RoughBates, name), layout.names.count(name)

    def for_each_piece(argument: str, given: Any) -> list:
        label = f"{argument}[{name!r}]"
        if count == 1:
            return [checks.number(label, given, allowed, ndim=0)]
        values = checks.number(label, values_of(given), allowed)
        if values.shape not in ((), (count,)):
            raise ValueError(f"{label} must be one value or {count}, got shape {values.shape}")
        return [values[at] if values.ndim else values for at in range(count)]

    if name in fixed:
        if name in bounds:
            raise ValueError(f"{name} must be in fixed or in bounds, got it in both")
        held = for_each_piece("fixed", fixed[name])
        if isinstance(fixed[name], Piecewise):
            own, wanted = (
                peek(as_floats(name, x))[:-1] for x in (fixed[name].ends, layout.ends[name])
            )
            checks.require(
                own == wanted, lambda: f"fixed[{name!r}] must change at its pieces' times"
            )
        return held, held, held
    label = f"bounds[{name!r}]"
    pair = checks.number(label, bounds.get(name, UNKNOWNS[name].bounds), allowed)
    if pair.shape != (2,):
        raise ValueError(f"{label} must be a pair (lowest, highest), got {bounds[name]!r}")
    if name == "rho" and layout.short_rate is not None:
        xp = namespace(pair, correlation := layout.short_rate.correlation)
        most = UNKNOWNS[name].bounds[1] * xp.sqrt(1 - correlation**2)
        pair = xp.clip(pair, -most, most)
    low, high = peek(pair)
    checks.require(low <= high, lambda: f"{label} must be in order, got ({low:g}, {high:g})")

    def within(value: Array) -> Array:
        at = peek(value)
        checks.require(
            (low <= at) & (at <= high),
            lambda: f"start[{name!r}] must be within its bounds ({low:g}, {high:g}), got {at:g}",
        )
        return value

    values = (
        map(within, for_each_piece("start", start[name])) if name in start else [np.nan] * count
    )
    return [pair[0]] * count, [pair[1]] * count, list(values)
