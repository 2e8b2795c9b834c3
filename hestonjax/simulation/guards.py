"""Refuses the derivatives that simulation would get wrong."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hestonjax.autodiff.refusal import refuse_derivative, refuse_use_of_derivative, void_derivative
from hestonjax.models.bates import JUMP_PARAMETERS, Bates
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import (
    Piecewise,
    breakpoints,
    curves,
    values_of,
    variance_parameters,
)
from hestonjax.schemes.step import Scheme, is_continuous
from hestonjax.support.annotations import Checked
from hestonjax.support.checks import is_known, namespace, peek

# A derivative's noise grows like 1 / sqrt(gap) as two times close in. From about five minutes in
# a year it swamps any practical run.
_NEAR = 1e-5
_ROUNDINGS = 8

_NO_INFLOW = (
    "where kappa * theta = 0, or the inflow of a SquareRoot is, simulation has no derivative in "
    "the variance's parameters or the dates: hold them fixed, use a small positive kappa and "
    "theta or inflow, or use fourier_price"
)
_NO_JUMPS = (
    "at intensity = 0 simulation has no derivative in the intensity: hold it fixed, make it "
    "positive, or use fourier_price"
)
_RAW_JUMPS = (
    "paths with jumps have no derivative in the intensity or the times, which move the number of "
    "jumps: hold them fixed, or use price with a PathPayoff"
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
_FIXED_RULE = "second derivatives would miss how the rule of exercise moves: difference the first"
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
    DIFFERENCED = auto()
    """One. ``greeks`` takes its second ones from differences in the spot."""
    FITTED_RULE = auto()
    """One, which holds a rule of exercise fixed. ``greeks`` reports no second derivative."""
    UNKNOWN = auto()
    """The user must judge. ``greeks`` reports no second derivative."""


class Refusal(NamedTuple):
    parameters: tuple[str, ...]
    message: str
    applies: Any


def boundary_refusals(model: Heston, scheme: Scheme) -> list[Refusal]:
    """The derivatives that simulation gets wrong on the domain's boundary."""
    starved = variance_parameters(model)
    if is_continuous(scheme):  # It follows a path into absorption, and lacks only a first inflow.
        starved = ("inflow",) if hasattr(model, "inflow") else ("kappa", "theta")
    refusals = [
        Refusal(starved, _NO_INFLOW, _lacks_inflow(model)),
        Refusal(("sigma",), _NO_NOISE, _reaches(model.sigma, 0)),
        Refusal(("rho",), _FULL_CORRELATION, _reaches(model.rho, 1)),
    ]
    if is_continuous(scheme):
        refusals.append(Refusal(("v0",), _NO_START, _reaches(model.v0, 0)))
    if isinstance(model, Bates):
        refusals.append(Refusal(("intensity",), _NO_JUMPS, _reaches(model.intensity, 0)))
    return refusals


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


def guard_step(
    model: Heston, time: Array, dt: Array, variance: Array, scheme: Scheme
) -> tuple[Heston, Array, Array, Array]:
    """For a step from ``time``. The gradient of a whole state or model never raises for a tie."""
    start, length = peek(time), peek(dt)
    ends = [peek(times) for times in breakpoints(model)]
    at_start, at_end = (
        functools.reduce(operator.or_, (_is_near(x, at).any() for x in ends), np.False_)
        for at in (start, start + length)
    )
    lacks = _lacks_inflow(model)
    dt = refuse_derivative(dt, _NO_INFLOW, lacks)
    dt = refuse_derivative(dt, _TIED_DATES, at_end | (length == 0))
    time = void_derivative(
        time, at_start | at_end | ((lacks | isinstance(model, Bates)) & bool(ends))
    )
    if is_continuous(scheme):
        variance = void_derivative(variance, peek(variance) == 0)
    else:
        variance = refuse_derivative(variance, _NO_INFLOW, lacks)
    span = namespace(start, length).asarray([start, start + length])
    return guard_model(model, [span], scheme), time, dt, variance


def guard_raw_paths(model: Heston, times: Array) -> tuple[Heston, Array]:
    """Only a mean can take in the likelihood of the number of jumps."""
    if not isinstance(model, Bates):
        return model, times
    jumps = (peek(values_of(model.intensity)) > 0).any()
    moved = {
        name: replace(curve, ends=void_derivative(curve.ends, jumps))
        for name, curve in curves(model).items()
        if name in JUMP_PARAMETERS
    }
    guarded: Checked = replace(model, **moved)
    if isinstance(rate := guarded.intensity, Piecewise):
        rate = replace(rate, values=refuse_derivative(rate.values, _RAW_JUMPS))
    else:
        rate = refuse_derivative(rate, _RAW_JUMPS)
    return replace(guarded, intensity=rate), refuse_derivative(times, _RAW_JUMPS, jumps)


def guard_result(result: Any, model: Heston, smoothness: Smoothness, taken: int = 0) -> Any:
    """``result`` is the price, or is itself a derivative of order ``taken``."""
    if all(map(is_known, jax.tree.leaves(result))):
        return result
    for message, applies, order in (
        (_KINKED, smoothness in (Smoothness.KINK, Smoothness.DIFFERENCED), 2),
        (_FIXED_RULE, smoothness is Smoothness.FITTED_RULE, 2),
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
    if hasattr(model, "inflow"):
        return _reaches(model.inflow, 0)
    return _reaches(model.kappa, 0) | _reaches(model.theta, 0)


def _reaches(parameter: Any, size: float) -> Any:
    return (abs(peek(values_of(parameter))) == size).any()
