"""Refuses the derivatives that simulation would get wrong."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hestonjax.autodiff.refusal import refuse_derivative, refuse_use_of_derivative, void_derivative
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import breakpoints, curves, values_of
from hestonjax.schemes.step import Scheme, is_continuous
from hestonjax.support.annotations import Checked
from hestonjax.support.checks import is_known, namespace, peek

# A derivative's noise grows like 1 / sqrt(gap) as two times close in. From about five minutes in
# a year it swamps any practical run.
_NEAR = 1e-5
_ROUNDINGS = 8

_NO_INFLOW = (
    "where kappa * theta = 0, simulation has no derivative in v0, kappa, theta, sigma or the "
    "dates: hold them fixed, use a small positive kappa and theta, or use fourier_price"
)
_NO_NOISE = (
    "at sigma = 0 simulation has no derivative in sigma: hold it fixed, use a sigma such as 0.01, "
    "or use fourier_price"
)
_NO_START = (
    "at v0 = 0 SmoothInversion has no derivative in v0: hold it fixed, or use TiltedInversion"
)
_FULL_CORRELATION = (
    "at |rho| = 1 simulation has no derivative in rho: hold it fixed, move it inside (-1, 1), or "
    "use fourier_price"
)
_TIED_DATES = (
    "simulation has no derivative in a date that is 0, that all but equals the next one, or that "
    "a Piecewise shares: hold the dates fixed, or use greeks for the time decay"
)
_KINKED = "second derivatives of this product would miss its kink: use hessian"
_NOT_SMOOTH = (
    "at |rho| = 1 the spot has no noise of its own to smooth this payoff, so this derivative "
    "would be wrong: move rho inside (-1, 1)"
)


class Smoothness(Enum):
    """How many derivatives of a product's samples are right."""

    SMOOTHED_KINK = auto()
    """Any number, thanks to the spot's own noise. At |rho| = 1 there is none, and one is right."""
    SMOOTHED_JUMP = auto()
    """The same, but none at |rho| = 1."""
    KINK = auto()
    """One."""
    UNKNOWN = auto()
    """The user must judge. ``greeks`` reports no second derivative."""


class Refusal(NamedTuple):
    parameters: tuple[str, ...]
    message: str
    applies: Any


def boundary_refusals(model: Heston, scheme: Scheme) -> list[Refusal]:
    """The derivatives that simulation gets wrong on the domain's boundary."""
    return [
        Refusal(("v0", "kappa", "theta", "sigma"), _NO_INFLOW, _lacks_inflow(model)),
        Refusal(("sigma",), _NO_NOISE, _reaches(model.sigma, 0)),
        Refusal(("rho",), _FULL_CORRELATION, _reaches(model.rho, 1)),
        *[Refusal(("v0",), _NO_START, _reaches(model.v0, 0))] * is_continuous(scheme),
    ]


def guard_model(model: Heston, schedules: Sequence[Array], scheme: Scheme) -> Heston:
    if all(map(is_known, jax.tree.leaves(model))):
        return model
    last_dates = [peek(dates).max() for dates in schedules]
    horizon = namespace(*last_dates).asarray(last_dates).max()
    every_time = [*schedules, *breakpoints(model)]

    def guard_ends(curve: Checked) -> Checked:
        ends = peek(curve.ends)
        # Only a lone schedule's last date is sure to come before the breakpoints that it meets.
        matters = ends < horizon if len(schedules) == schedules[0].ndim == 1 else ends <= horizon
        # The gradient of a whole model includes its ends, which often tie. The rest of it is right.
        guarded = void_derivative(curve.ends, matters & (_count_near(ends, every_time) > 1))
        return replace(curve, ends=refuse_derivative(guarded, _NO_INFLOW, _lacks_inflow(model)))

    guarded = replace(model, **{name: guard_ends(p) for name, p in curves(model).items()})
    for parameters, message, applies in boundary_refusals(model, scheme):
        fields = {name: getattr(guarded, name) for name in parameters}
        guarded = replace(guarded, **refuse_derivative(fields, message, applies))
    return guarded


def guard_dates(model: Heston, dates: Array) -> Array:
    """Refuse derivatives that would stretch a step of length 0, or of nearly 0."""
    if is_known(dates):
        return dates
    at = peek(dates)
    xp, leading = namespace(at), [(0, 0)] * (at.ndim - 1)
    gaps = xp.diff(xp.pad(at, [*leading, (1, 0)]))
    opens = gaps <= _ROUNDINGS * float(np.finfo(at.dtype).eps) * at
    opens = opens | xp.pad(opens[..., 1:], [*leading, (0, 1)])
    for times in breakpoints(model):
        ends = peek(times).reshape([1] * at.ndim + [-1])
        meets = _is_near(at[..., None], ends) & (ends < at[..., -1:, None])
        opens = opens | meets.any(axis=-1)
    dates = refuse_derivative(dates, _TIED_DATES, opens)
    return refuse_derivative(dates, _NO_INFLOW, _lacks_inflow(model))


def guard_result(result: Any, model: Heston, smoothness: Smoothness, taken: int = 0) -> Any:
    """``result`` is the price, or is itself a derivative of order ``taken``."""
    if all(map(is_known, jax.tree.leaves(result))):
        return result
    for message, applies, order in (
        (_KINKED, smoothness is Smoothness.KINK, 2),
        (_NOT_SMOOTH, _reaches(model.rho, 1), 1 if smoothness is Smoothness.SMOOTHED_JUMP else 2),
    ):
        if taken:
            result = refuse_use_of_derivative(result, message, applies)
        else:
            result = refuse_derivative(result, message, applies, order)
    return result


def _count_near(times: Any, others: Sequence[Any]) -> Any:
    # One at a time, since JAX cannot join known and batched arrays on a mesh.
    near = (_is_near(times[:, None], peek(x).reshape(1, -1)) for x in others)
    return sum(matches.sum(axis=1) for matches in near)


def _is_near(time: Any, other: Any) -> Any:
    return abs(time - other) <= _NEAR * time


def _lacks_inflow(model: Heston) -> Any:
    return _reaches(model.kappa, 0) | _reaches(model.theta, 0)


def _reaches(parameter: Any, size: float) -> Any:
    return (abs(peek(values_of(parameter))) == size).any()
