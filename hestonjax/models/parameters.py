"""What every model shares. A model is a dataclass with a field for each parameter.

A *part*, such as its short rate, has parameters too. Their names begin with the part's own.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.models.dividends import checked_dividends, dividends_of
from hestonjax.models.leverage import checked_leverage, leverage_of
from hestonjax.support.annotations import Numbers, Times
from hestonjax.support.checks import (
    CORRELATION,
    FINITE,
    HURST,
    POSITIVE,
    Checks,
    Range,
    is_known,
    namespace,
    nan_unless,
    peek,
)
from hestonjax.support.records import YEARS, pytree

_Model = TypeVar("_Model")
_DISCOUNT = Range("factors from 0 to 10, such as 0.97", lambda x: (x > 0) & (x < 10))


@pytree
@dataclass(frozen=True, kw_only=True)
class Piecewise:
    """A parameter that changes in steps over time.

    Args:
        ends: The end of each piece in years, above 0 and increasing.
        values: One for each piece. The last one also holds after its end.

    Examples:
        >>> rate = hj.Piecewise(ends=[0.5, 2.0], values=[0.02, 0.03])
        >>> model = hj.Heston(spot=1.0, v0=0.04, kappa=2, theta=0.04, sigma=1, rho=0, rate=rate)
    """

    ends: Times = dataclasses.field(metadata=YEARS)
    values: Numbers

    @classmethod
    def from_discounts(cls, times: Times, discounts: Numbers) -> "Piecewise":
        """The rate that has these discount factors, and is constant between their times.

        Args:
            times: In years, increasing. They may start with 0, whose factor is 1.
            discounts: What 1 paid at each time is worth today. They may be traced.

        Examples:
            >>> rate = hj.Piecewise.from_discounts([1.0, 2.0], [0.97, 0.93])
        """
        checks = Checks()
        ends = checks.increasing("times", times)
        factors = checks.number("discounts", discounts, _DISCOUNT, ndim=1)
        if len(ends) != len(factors):
            raise ValueError(f"each time needs one discount, got {len(ends)} and {len(factors)}")
        if is_known(peek(ends)) and peek(ends)[0] == 0:
            checks.require(
                (abs(peek(factors)[0] - 1) < 1e-7) & (len(ends) > 1),
                lambda: "the discount at time 0 must be 1, and a later one must follow it",
            )
            ends, factors = ends[1:], factors[1:]
        xp = namespace(ends, factors)
        values = -xp.diff(xp.pad(xp.log(factors), (1, 0))) / xp.diff(xp.pad(ends, (1, 0)))
        return cls(
            ends=ends, values=values if checks.valid is True else nan_unless(checks.valid, values)
        )


if TYPE_CHECKING:

    @dataclass(frozen=True, kw_only=True)
    class Curve(Piecewise):
        """The type of a ``Piecewise`` after its checks."""

        ends: Array
        values: Array

else:
    Curve = Piecewise


def parameter(allowed: Range, may_change: bool = True, default: Any = dataclasses.MISSING) -> Any:
    """A model's field. One that ``may_change`` in time can be a ``Piecewise``."""
    return dataclasses.field(default=default, metadata={"range": allowed, "changes": may_change})


def optional_part(cls: type) -> Any:
    """A model's field that is None, or a record of this class."""
    return dataclasses.field(default=None, metadata={"part": cls})


def parameter_names(model: Any, changing_only: bool = False) -> tuple[str, ...]:
    """In order, for a model or its class."""
    every = _parameters(model).items()
    return tuple(name for name, f in every if f.metadata["changes"] or not changing_only)


def parameter_of(model: Any, name: str, *default: Any) -> Any:
    """``getattr``, for the parameters of its parts too."""
    for owner, part in parts_of(model).items():
        if name.startswith(f"{owner}_"):
            return getattr(part, name.removeprefix(f"{owner}_"))
    return getattr(model, name, *default)


def parts_of(model: Any) -> dict[str, Any]:
    return {x: part for x in _fields_with("part", model) if (part := getattr(model, x)) is not None}


def _parameters(model: Any) -> dict[str, dataclasses.Field]:
    parts = parts_of(model).items()
    return _fields_with("range", model) | {
        f"{owner}_{name}": f for owner, part in parts for name, f in _parameters(part).items()
    }


def _fields_with(mark: str, record: Any) -> dict[str, dataclasses.Field]:
    return _marked_fields(mark, record if isinstance(record, type) else type(record))


@functools.cache
def _marked_fields(mark: str, cls: type) -> dict[str, dataclasses.Field]:
    return {f.name: f for f in dataclasses.fields(cls) if mark in f.metadata}


def checked_parameters(model: Any, checks: Checks, of_variance: Checks | None = None) -> Any:
    """A copy whose numbers are arrays of the working precision.

    The checks of the variance's parameters may be gathered apart.
    """
    apart = dict.fromkeys(variance_parameters(model), of_variance or checks)
    fields = {
        name: _checked(name, f, getattr(model, name), apart.get(name, checks))
        for name, f in _fields_with("range", model).items()
    }
    for owner, part in parts_of(model).items():
        cls = _fields_with("part", model)[owner].metadata["part"]
        if not isinstance(part, cls):
            raise ValueError(f"{owner} must be a {cls.__name__} or None, got {part!r}")
        own = _parameters(part).items()
        fields[owner] = cls(
            **{x: _checked(f"{owner}.{x}", f, getattr(part, x), checks) for x, f in own}
        )
    if (dividends := checked_dividends(dividends_of(model), checks)) is not None:
        fields["cash_dividends"] = dividends
    if (leverage := checked_leverage(leverage_of(model), checks)) is not None:
        fields["leverage"] = leverage
    return type(model)(**fields)


def _checked(name: str, field: dataclasses.Field, value: Any, checks: Checks) -> Any:
    allowed = field.metadata["range"]
    if field.metadata["changes"]:
        return checked_curve(name, value, allowed, checks)
    return checks.number(name, value, allowed, ndim=0)


def checked_curve(name: str, value: Any, allowed: Range, checks: Checks) -> Any:
    """A number, or a ``Piecewise``."""
    if not isinstance(value, Piecewise):
        return checks.number(name, value, allowed, ndim=0)
    ends = checks.increasing(f"{name}.ends", value.ends, POSITIVE)
    values = checks.number(f"{name}.values", value.values, allowed, ndim=1)
    if len(ends) != len(values):
        raise ValueError(f"{name} needs one value for each end, got {len(values)} and {len(ends)}")
    return Piecewise(ends=ends, values=values)


def with_fields(model: _Model, fields: Mapping[str, Any]) -> _Model:
    """``dataclasses.replace``, for names that are known only at run time, or are a part's."""
    record: Any = model
    own = dict(fields)
    for owner, part in parts_of(model).items():
        names = [name for name in fields if name.startswith(f"{owner}_")]
        if changes := {name.removeprefix(f"{owner}_"): own.pop(name) for name in names}:
            own[owner] = dataclasses.replace(part, **changes)
    return dataclasses.replace(record, **own)


def assets_of(model: Any) -> tuple[Any, ...]:
    """The assets of a basket, or the model alone."""
    return getattr(model, "assets", (model,))


def has_leverage(model: Any) -> bool:
    return any(map(leverage_of, assets_of(model)))


def with_each_asset(model: _Model, change: Callable[[Any], Any]) -> _Model:
    if not hasattr(model, "assets"):
        return change(model)
    return with_fields(model, {"assets": tuple(map(change, model.assets))})


def values_of(parameter: Any) -> Any:
    """The value, or all the values of a ``Piecewise``."""
    return parameter.values if isinstance(parameter, Piecewise) else parameter


def shifted(parameter: Any, shift: Any) -> Any:
    """All the pieces of a ``Piecewise`` move together."""
    if isinstance(parameter, Piecewise):
        return Piecewise(ends=parameter.ends, values=jnp.asarray(parameter.values) + shift)
    return parameter + shift


def with_shifts(model: _Model, shifts: Mapping[tuple[str, int | None], Any]) -> _Model:
    """Each key is a parameter's name, and the number of its asset or None for all that have it."""
    numbers = itertools.count()

    def moved(asset: Any) -> Any:
        number, names = next(numbers), parameter_names(asset)
        own = {x: by for (x, at), by in shifts.items() if at in (None, number) and x in names}
        return with_fields(asset, {x: shifted(parameter_of(asset, x), by) for x, by in own.items()})

    return with_each_asset(model, moved)


def range_of(model: Any, name: str) -> Range:
    return _parameters(model)[name].metadata["range"]


def variance_parameters(model: Any) -> tuple[str, ...]:
    names = "v0", "kappa", "theta", "inflow", "sigma", "hurst"
    return tuple(name for name in names if hasattr(model, name))


def variance_part(model: _Model) -> _Model:
    """Any other parameter becomes 0, and keeps only its breakpoints, which cut the steps."""

    def blank(parameter: Any) -> Any:
        zeros = np.zeros(np.shape(values_of(parameter)), np.float32)
        return (
            Piecewise(ends=parameter.ends, values=zeros)
            if isinstance(parameter, Piecewise)
            else zeros
        )

    others = set(parameter_names(model)) - set(variance_parameters(model))
    model = with_fields(model, {name: blank(parameter_of(model, name)) for name in others})
    model = with_leverage(
        model, **dict.fromkeys(("spots", "values"), lambda _: np.ones((1, 1), np.float32))
    )
    return with_dividends(model, amounts=blank)


def with_dividends(model: _Model, **changes: Callable[[Any], Any]) -> _Model:
    """The model with a function applied to the ``times`` or the ``amounts`` of any cash
    dividends."""
    return _with_part(model, "cash_dividends", changes)


def with_leverage(model: _Model, **changes: Callable[[Any], Any]) -> _Model:
    """The model with a function applied to some fields of any leverage."""
    return _with_part(model, "leverage", changes)


def _with_part(model: _Model, name: str, changes: Mapping[str, Callable[[Any], Any]]) -> _Model:
    if (part := getattr(model, name, None)) is None:
        return model
    fields = {field: change(getattr(part, field)) for field, change in changes.items()}
    return with_fields(model, {name: with_fields(part, fields)})


def room_of(model: Any, name: str) -> Any:
    """How far a parameter is from the edge of its domain. One with no edge gets 0.1."""
    allowed = range_of(model, name)
    sizes = jnp.abs(jnp.asarray(values_of(parameter_of(model, name))))
    if allowed is FINITE:
        return jnp.asarray(0.1, sizes.dtype)
    if allowed is HURST:
        return jnp.minimum(sizes, 0.5 - sizes).min()
    return 1 - sizes.max() if allowed is CORRELATION else sizes.min()


def curves(model: Any) -> dict[str, Curve]:
    names, parts = _fields_with("range", model), parts_of(model).items()
    found = {name: value for name in names if isinstance(value := getattr(model, name), Curve)}
    return found | {f"{x}_{name}": own for x, part in parts for name, own in curves(part).items()}


def changing(model: Any) -> dict[str, Curve]:
    """The parameters that have more than one piece."""
    return {name: curve for name, curve in curves(model).items() if len(curve.ends) > 1}


def breakpoints(model: Any) -> list[Any]:
    """For each parameter that changes, the times at which it does. Then those of any leverage,
    and of any cash dividends."""
    if hasattr(model, "assets"):
        return [times for asset in model.assets for times in breakpoints(asset)]
    ends = [curve.ends[:-1] for curve in changing(model).values()]
    return ends + [part.times for part in (leverage_of(model), dividends_of(model)) if part]
