"""Refuses the derivatives that simulation would get wrong."""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hestonjax.autodiff.refusal import refuse_derivative, void_derivative
from hestonjax.models.basket import CheckedBasket
from hestonjax.models.bates import JUMP_PARAMETERS, Bates
from hestonjax.models.dividends import dividends_of
from hestonjax.models.heston import Model, explained_share
from hestonjax.models.leverage import leverage_of
from hestonjax.models.parameters import (
    Curve,
    Piecewise,
    assets_of,
    breakpoints,
    curves,
    has_leverage,
    parameter_of,
    values_of,
    variance_parameters,
    with_dividends,
    with_fields,
    with_leverage,
)
from hestonjax.models.rate_curves import short_rate_of
from hestonjax.models.rough import hurst_of
from hestonjax.schemes.step import Scheme, is_continuous
from hestonjax.support.checks import is_known, namespace, peek

# A derivative's noise grows like 1 / sqrt(gap) as two times close in. From about five minutes in
# a year it swamps any practical run.
_NEAR = 1e-5
_ROUNDINGS = 8
_MOST_APART = 16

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
_NO_OWN_NOISE = (
    "where the squares of rho and of short_rate.correlation add up to 1, simulation has no "
    "derivative in either: hold them fixed, or make one smaller"
)
_SINGULAR = (
    "a singular correlation matrix is on the edge of its domain, and has no derivative there: "
    "shrink it towards the identity, or hold it fixed and use jax.grad for the rest"
)
_SINGULAR_VARIANCES = (
    "a singular variance_correlation is on the edge of its domain, and has no derivative there: "
    "shrink it towards the identity, or hold it fixed"
)
_TIED_DATES = (
    "simulation has no derivative in a date that is 0, that all but equals the next one, or that "
    "a Piecewise, a leverage or a dividend shares: hold the dates fixed, or use greeks for the "
    "time decay"
)
KINKED_LEVERAGE = (
    "second derivatives would miss the kinks of the leverage at its knots: use greeks or hessian"
)


class Refusal(NamedTuple):
    parameters: tuple[str, ...]
    message: str
    applies: Any
    stops_greeks: bool = True


@dataclass(frozen=True)
class Guards:
    """The guards of one request. Each fact about the model is found once."""

    model: Any
    scheme: Scheme

    @functools.cached_property
    def fully_correlated(self) -> Any:
        if isinstance(self.model, CheckedBasket):
            return _any(x.fully_correlated for x in self._of_assets) | self.model.is_singular
        if short_rate_of(self.model) is None:
            return _reaches(self.model.rho, 1)
        return explained_share(self.model) >= 1 - _ROUNDINGS * np.finfo(self.model.v0.dtype).eps

    @functools.cached_property
    def _of_assets(self) -> list["Guards"]:
        return [Guards(asset, self.scheme) for asset in self.model.assets]

    @functools.cached_property
    def _lacks_inflow(self) -> Any:
        if isinstance(self.model, CheckedBasket):
            return _any(x._lacks_inflow for x in self._of_assets)
        if hasattr(self.model, "inflow"):
            return _reaches(self.model.inflow, 0)
        lacks = _reaches(self.model.kappa, 0) | _reaches(self.model.theta, 0)
        if (hurst := hurst_of(self.model)) is None:
            return lacks
        return lacks & (_reaches(hurst, 0.5) | _reaches(self.model.v0, 0))  # A memory gives one.

    def refusals(self) -> list[Refusal]:
        """The derivatives that simulation gets wrong on the domain's boundary."""
        model = self.model
        if isinstance(model, CheckedBasket):
            singular = Refusal(("correlation",), _SINGULAR, model.spectrum.is_singular)
            return [singular, *(x for guards in self._of_assets for x in guards.refusals())]
        starved = variance_parameters(model)
        if is_continuous(self.scheme):
            # It follows a path into absorption, and lacks only a first inflow.
            starved = ("inflow",) if hasattr(model, "inflow") else ("kappa", "theta")
            starved += ("hurst",) * hasattr(model, "hurst")
        refusals = [
            Refusal(starved, _NO_INFLOW, self._lacks_inflow),
            # Pure local volatility is a model that desks use. Only its d_sigma is NaN.
            Refusal(("sigma",), _NO_NOISE, lacks_noise(model), leverage_of(model) is None),
            Refusal(("rho",), _FULL_CORRELATION, self.fully_correlated),
        ]
        if short_rate_of(model) is not None:
            both = "rho", "short_rate_correlation"
            refusals[-1] = Refusal(both, _NO_OWN_NOISE, self.fully_correlated)
        if is_continuous(self.scheme):
            refusals.append(Refusal(("v0",), _NO_START, _reaches(model.v0, 0)))
        if isinstance(model, Bates):
            refusals.append(Refusal(("intensity",), _NO_JUMPS, _reaches(model.intensity, 0)))
        return refusals

    def on_model(self, schedules: Sequence[Array]) -> Any:
        model = self.model
        if all(map(is_known, jax.tree.leaves(model))):
            return model
        horizon = horizon_of(schedules)
        every_time = [*schedules, *_fewer(breakpoints(model))]
        # Only a lone schedule's last date is sure to come before the breakpoints that it meets.
        is_lone = len(schedules) == schedules[0].ndim == 1
        if not isinstance(model, CheckedBasket):
            return self._on_asset(every_time, horizon, is_lone)
        if (spectrum := model.variance_spectrum) is not None:
            matrix = model.variance_correlation
            matrix = refuse_derivative(matrix, _SINGULAR_VARIANCES, spectrum.is_singular)
            model = replace(model, variance_correlation=matrix)
        assets = [x._on_asset(every_time, horizon, is_lone) for x in self._of_assets]
        for at, x in enumerate(assets) if short_rate_of(model) else ():
            own = refuse_derivative(x.short_rate.correlation, _SINGULAR, model.is_singular)
            assets[at] = with_fields(x, {"short_rate_correlation": own})
        return replace(
            model,
            assets=tuple(assets),
            correlation=refuse_derivative(model.correlation, _SINGULAR, model.spectrum.is_singular),
        )

    def _on_asset(self, every_time: list[Array], horizon: Any, is_lone: bool) -> Model:
        model = self.model

        def guard_times(times: Array, matters: Any) -> Array:
            # A whole model's gradient includes its times, which often tie. The rest of it is right.
            guarded = void_derivative(times, matters & (_count_near(peek(times), every_time) > 1))
            return refuse_derivative(guarded, _NO_INFLOW, self._lacks_inflow)

        def guard_ends(curve: Curve) -> Curve:
            ends = peek(curve.ends)
            matters = ends < horizon if is_lone else ends <= horizon
            return replace(curve, ends=guard_times(curve.ends, matters))

        guarded = with_fields(model, {name: guard_ends(p) for name, p in curves(model).items()})
        guarded = with_dividends(
            guarded, times=lambda times: guard_times(times, peek(times) <= horizon * (1 + _NEAR))
        )
        guarded = with_leverage(
            guarded,
            times=lambda times: guard_times(times, (peek(times) > 0) & (peek(times) <= horizon)),
        )
        if hurst_of(model) is not None and model.short_rate is not None:
            voided = void_derivative(guarded.short_rate.correlation, True)
            guarded = with_fields(guarded, {"short_rate_correlation": voided})
        for parameters, message, applies, _ in self.refusals():
            fields = {name: parameter_of(guarded, name) for name in parameters}
            guarded = with_fields(guarded, refuse_derivative(fields, message, applies))
        return guarded

    def on_dates(self, dates: Array) -> Array:
        """Refuse derivatives that would stretch a step of length 0, or of nearly 0."""
        if is_known(dates):
            return dates
        at = peek(dates)
        xp, leading = namespace(at), [(0, 0)] * (at.ndim - 1)
        gaps = xp.diff(xp.pad(at, [*leading, (1, 0)]))
        opens = gaps <= _ROUNDINGS * float(np.finfo(at.dtype).eps) * at
        opens = opens | xp.pad(opens[..., 1:], [*leading, (0, 1)])
        for times in _fewer(breakpoints(self.model)):
            ends = peek(times).reshape([1] * at.ndim + [-1])
            meets = _is_near(at[..., None], ends) & (ends < at[..., -1:, None])
            opens = opens | meets.any(axis=-1)
        for paid in _fewer([x.times for x in map(dividends_of, assets_of(self.model)) if x]):
            times = peek(paid).reshape([1] * at.ndim + [-1])
            opens = opens | _is_near(at[..., None], times).any(axis=-1)
        dates = refuse_derivative(dates, _TIED_DATES, opens)
        return refuse_derivative(dates, _NO_INFLOW, self._lacks_inflow)

    def on_step(self, time: Array, dt: Array, variance: Array) -> tuple[Model, Array, Array, Array]:
        """Guards a step from ``time``.

        The gradient of a whole state or model never raises for a tie.
        """
        start, length = peek(time), peek(dt)
        ends = [peek(times) for times in _fewer(breakpoints(self.model))]
        at_start, at_end = (
            _any(_is_near(x, at).any() for x in ends) for at in (start, start + length)
        )
        lacks, jumps = self._lacks_inflow, any(isinstance(x, Bates) for x in assets_of(self.model))
        dt = refuse_derivative(dt, _NO_INFLOW, lacks)
        dt = refuse_derivative(dt, _TIED_DATES, at_end | (length == 0))
        time = void_derivative(time, at_start | at_end | ((lacks | jumps) & bool(ends)))
        if is_continuous(self.scheme):
            variance = void_derivative(variance, peek(variance) == 0)
        else:
            variance = refuse_derivative(variance, _NO_INFLOW, lacks)
        span = namespace(start, length).asarray([start, start + length])
        return self.on_model([span]), time, dt, variance


def guard_raw_paths(model: Any, times: Array) -> tuple[Any, Array]:
    """Only a mean can take in the likelihood of the number of jumps."""
    if isinstance(model, CheckedBasket):
        assets = []
        for asset in model.assets:
            asset, times = guard_raw_paths(asset, times)
            assets.append(asset)
        return replace(model, assets=tuple(assets)), times
    if not isinstance(model, Bates):
        return model, times
    jumps = (peek(values_of(model.intensity)) > 0).any()
    moved = {
        name: replace(curve, ends=void_derivative(curve.ends, jumps))
        for name, curve in curves(model).items()
        if name in JUMP_PARAMETERS
    }
    if isinstance(rate := moved.get("intensity", model.intensity), Piecewise):
        rate = replace(rate, values=refuse_derivative(rate.values, _RAW_JUMPS))
    else:
        rate = refuse_derivative(rate, _RAW_JUMPS)
    guarded = with_fields(model, {**moved, "intensity": rate})
    for with_part in (with_dividends, with_leverage):
        guarded = with_part(guarded, times=lambda times: void_derivative(times, jumps))
    return guarded, refuse_derivative(times, _RAW_JUMPS, jumps)


def without_second_derivatives(model: Any, results: Any) -> Any:
    """If it has a leverage."""
    return refuse_derivative(results, KINKED_LEVERAGE, has_leverage(model), order=2)


def lacks_noise(asset: Any) -> Any:
    return _reaches(asset.sigma, 0)


def horizon_of(schedules: Sequence[Array]) -> Any:
    last_dates = [peek(dates).max() for dates in schedules]
    return namespace(*last_dates).asarray(last_dates).max()


def _any(conditions: Iterable) -> Any:
    return functools.reduce(operator.or_, conditions, np.False_)


def _fewer(times: list[Any]) -> list[Any]:
    """A large basket's arrays are joined, or comparing each pair would take long to trace."""
    if len(times) <= _MOST_APART:
        return times
    times = list(map(peek, times))
    return [namespace(*times).concatenate(times)]


def _count_near(times: Any, others: Sequence[Any]) -> Any:
    # One at a time, since JAX cannot join known and batched arrays on a mesh.
    near = (_is_near(times[:, None], peek(x).reshape(1, -1)) for x in others)
    return sum(matches.sum(axis=1) for matches in near)


def _is_near(time: Any, other: Any) -> Any:
    return abs(time - other) <= _NEAR * time


def _reaches(parameter: Any, size: float) -> Any:
    return (abs(peek(values_of(parameter))) == size).any()
