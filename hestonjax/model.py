"""The Heston model's parameters and their valid domain."""

from dataclasses import dataclass, fields
from typing import Any

from hestonjax.records import pytree
from hestonjax.validation import CORRELATION, FINITE, NON_NEGATIVE, POSITIVE, Checks, Range


@pytree
@dataclass(frozen=True, kw_only=True)
class Piecewise:
    """A parameter that is ``values[i]`` up to time ``ends[i]``, and keeps its last value after."""

    ends: Any
    values: Any


@pytree
@dataclass(frozen=True, kw_only=True)
class Heston:
    """dS / S = (rate - dividend) dt + sqrt(v) dB,  dv = kappa (theta - v) dt + sigma sqrt(v) dW.

    ``rho`` is the correlation of B and W. Rates are continuous and times are in years. Valid are
    spot > 0; v0, kappa, theta, sigma >= 0; |rho| <= 1. The Feller condition is not required.
    Fields are scalars, or ``Piecewise`` from ``kappa`` on. Batch models with ``jax.vmap``.
    """

    spot: Any
    v0: Any
    kappa: Any
    theta: Any
    sigma: Any
    rho: Any
    rate: Any = 0.0
    dividend: Any = 0.0


PARAMETERS = tuple(field.name for field in fields(Heston))
TIME_DEPENDENT = PARAMETERS[2:]
_RANGES = {"spot": POSITIVE, "rho": CORRELATION, "rate": FINITE, "dividend": FINITE}


def checked_model(model: Heston, checks: Checks) -> Heston:
    """A copy whose numbers are arrays of the working precision."""
    if not isinstance(model, Heston):
        raise ValueError(f"model must be a Heston, got {model!r}")
    return Heston(
        **{
            name: _checked(name, getattr(model, name), _RANGES.get(name, NON_NEGATIVE), checks)
            for name in PARAMETERS
        }
    )


def _checked(name: str, value: Any, allowed: Range, checks: Checks) -> Any:
    if not (isinstance(value, Piecewise) and name in TIME_DEPENDENT):
        return checks.number(name, value, allowed, ndim=0)
    ends = checks.increasing(f"{name}.ends", value.ends, POSITIVE)
    values = checks.number(f"{name}.values", value.values, allowed, ndim=1)
    if len(ends) != len(values):
        raise ValueError(f"{name} needs one value for each end, got {len(values)} and {len(ends)}")
    return Piecewise(ends=ends, values=values)


def values_of(parameter: Any) -> Any:
    """The value, or all the values of a ``Piecewise``."""
    return parameter.values if isinstance(parameter, Piecewise) else parameter


def changing(model: Heston) -> dict[str, Piecewise]:
    """The parameters that have more than one piece."""
    curves = {name: getattr(model, name) for name in TIME_DEPENDENT}
    return {n: p for n, p in curves.items() if isinstance(p, Piecewise) and len(p.ends) > 1}


def breakpoints(model: Heston) -> list[Any]:
    """For each parameter that changes, the times at which it does."""
    return [curve.ends[:-1] for curve in changing(model).values()]
