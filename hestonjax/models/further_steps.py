"""The further steps that a short rate or a quanto needs, to keep its bias below a run's error.

Both read the integral of sqrt(v) over each step, which ``dynamics.root_integral`` estimates. For a
step of length h and a mean variance v, its mean is off by a share of at most about

    0.0007 (sqrt(sigma^2 h / v) / (1 + 4 kappa theta / sigma^2) + kappa h).

A short rate also takes sqrt(v) as level in a step. Up to a time t that errs by (h / t)^2 / 3.
Each is multiplied by the *coupling*: how far the whole term moves a payoff, in its deviations.

The steps end at the breakpoints of a correlation, which becomes a ``Piecewise`` of equal values.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from hestonjax.models.parameters import (
    Piecewise,
    assets_of,
    breakpoints,
    parameter_names,
    parameter_of,
    values_of,
    with_each_asset,
    with_fields,
)
from hestonjax.models.rate_curves import quantos_of, short_rate_of
from hestonjax.support.checks import is_known, namespace

CARRIERS = ("short_rate_correlation", "quanto_correlation")
MOST_CUTS = 256
_FEW_CUTS = 64
_ERROR, _OF_LEVELNESS, _MOST_REVERSION = 7e-4, 1 / 3, 2.0
# The bias may be this share of the standard error. More is added to that error.
_ALLOWED = 0.5
# A derivative in a correlation or a volatility needs the steps too, even where that is 0.
_LEAST_CORRELATION, _LEAST_VOLATILITIES = 0.5, {"short_rate": 0.005, "quanto": 0.05}
STORED_PATHS = 2.0**20
"""``simulate`` and ``step`` take the steps of so many paths, however many they draw."""


def needs_further_steps(model: Any) -> bool:
    return short_rate_of(model) is not None or bool(quantos_of(model))


def with_further_steps(
    model: Any,
    schedules: Sequence[Array],
    n_paths: Any,
    horizon: Any = 0.0,
    room: int | None = None,
) -> tuple[Any, Array]:
    """The model with breakpoints that cut each gap between its times evenly. Then the bias that is
    left if there is too little room for them, in standard errors.

    ``n_paths`` counts independent paths. A ``horizon`` says that they go on beyond the dates.
    """
    starts, gaps, counts, left = _counts(model, schedules, n_paths, horizon, breakpoints(model))
    xp, totals = namespace(counts), (counts - 1).cumsum()
    if not (room := _room_for(totals[-1]) if room is None else room):
        return model, left
    numbers = np.arange(room + 1, dtype=gaps.dtype)
    gap = xp.minimum((totals[None] <= numbers[:, None]).sum(axis=1), len(gaps) - 1)
    cuts = starts[gap] + gaps[gap] * (1 - (totals[gap] - numbers) / counts[gap])
    cuts = xp.where(numbers < xp.minimum(totals[-1], room), cuts, 2 * gaps.sum() + 1 + numbers)
    carriers = iter([next(x for x in assets_of(model) if _carrier_in(x))])

    def cut(asset: Any) -> Any:
        if not (name := _carrier_in(asset)) or next(carriers, None) is None:
            return asset
        value = parameter_of(asset, name)
        values = namespace(value).broadcast_to(value, cuts.shape)
        return with_fields(asset, {name: Piecewise(ends=cuts, values=values)})

    return with_each_asset(model, cut), left


def room_for_further_steps(
    model: Any, schedules: Sequence[Array], n_paths: Any, horizon: Any
) -> int:
    """Enough ``room`` for one step, wherever the model's breakpoints fall in it."""
    if not all(map(is_known, jax.tree.leaves((model, schedules, horizon)))):
        return MOST_CUTS
    counts = _counts(model, schedules, n_paths, horizon, [])[2]
    return _room_for(2 * (counts - 1).sum())


def bias_share(steps: Any, mean_integrals: Array) -> Array:
    """The sum of the two bounds above, over these ``steps`` of a timeline: a share of what the
    correlation adds to a price at their end."""
    (kappa, inflow, sigma, _, dt), total = lax.stop_gradient((steps, mean_integrals[-1]))
    xp, years = namespace(dt), dt.sum() + 1e-9
    near_zero = sigma**2 / xp.maximum(sigma**2 + 4 * inflow, 1e-12)
    of_noise = near_zero * sigma * xp.sqrt(dt * years / xp.maximum(total, 1e-12))
    shares = _ERROR * (of_noise + kappa * dt) + _OF_LEVELNESS * (dt / years) ** 2
    return xp.minimum((shares * dt).sum() / years, 1)


def _room_for(count: Any) -> int:
    """Any that is spare lies after the last date, and leaves the paths as they are."""
    if not is_known(count) or count > _FEW_CUTS:
        return MOST_CUTS
    return _FEW_CUTS if count else 0


def _carrier_in(asset: Any) -> str | None:
    return next((name for name in CARRIERS if name in parameter_names(asset)), None)


def _counts(
    model: Any, schedules: Sequence[Array], n_paths: Any, horizon: Any, breaks: list
) -> tuple:
    """For each gap between the dates and breakpoints: its start, its length and its steps."""
    given = model, schedules, n_paths, horizon, breaks
    xp = namespace(*jax.tree.leaves(given))
    model, schedules, n_paths, horizon, breaks = given if xp is np else lax.stop_gradient(given)
    dates = xp.concatenate([x.ravel() for x in schedules])
    ends = xp.minimum(xp.sort(xp.concatenate([dates, *breaks])), dates.max())
    gaps, whole = xp.diff(ends, prepend=0 * ends[:1]), xp.maximum(ends[-1], horizon) + 1e-9
    errors = xp.sqrt(xp.asarray(n_paths, ends.dtype)) / _ALLOWED
    a_year = [_steps_a_year(x, ends + 1e-9, whole, errors, xp) for x in assets_of(model)]
    wanted = xp.nan_to_num(gaps * xp.max(xp.stack(a_year), axis=0), posinf=0)
    # Doubling keeps the paths the same over wide ranges of the model.
    counts = xp.round(2 ** xp.ceil(xp.log2(xp.clip(wanted, 1, 2.0**20)) - 1e-3))
    share = xp.minimum(MOST_CUTS / xp.maximum((counts - 1).sum(), 1), 1)
    counts = 1 + xp.floor((counts - 1) * share)
    shortfall = (gaps * wanted / counts).sum() / xp.maximum(ends[-1], 1e-9)
    left = xp.where(share < 1, _ALLOWED * xp.sqrt(xp.maximum(shortfall - 1, 0)), 0)
    return ends - gaps, gaps, counts, left


def _steps_a_year(asset: Any, times: Array, horizon: Array, errors: Array, xp: Any) -> Array:
    kappa, sigma = (xp.max(values_of(x)) for x in (asset.kappa, asset.sigma))
    theta = xp.min(values_of(asset.theta))
    variance = xp.maximum(theta + (asset.v0 - theta) / (1 + kappa * horizon / 2), 1e-8)

    def strength(name: str) -> Array:
        if (part := getattr(asset, name)) is None:
            return 0 * variance
        volatility, correlation = xp.max(values_of(part.volatility)), abs(part.correlation)
        least = _LEAST_CORRELATION * volatility, correlation * _LEAST_VOLATILITIES[name]
        return xp.maximum(correlation * volatility, xp.maximum(*least))

    def of_rates(years: Array) -> Array:
        if asset.short_rate is None:
            return 0 * years
        reversion = xp.maximum(asset.short_rate.reversion * years, -20)
        duration = years * xp.where(reversion > 0, 1 / (2 + abs(reversion)), 2 ** (-reversion) / 2)
        own = (duration * xp.max(values_of(asset.short_rate.volatility))) ** 2
        return strength("short_rate") * duration * xp.sqrt(variance) / (variance + own)

    error = _ERROR * errors * (of_rates(horizon) + strength("quanto") * xp.sqrt(horizon))
    near_zero = sigma**2 / xp.maximum(sigma**2 + 4 * kappa * theta, 1e-12)
    of_noise = (error * near_zero * sigma) ** 2 / variance
    of_reversion = kappa * xp.where(error > 0, xp.maximum(error, 1 / _MOST_REVERSION), 0)
    of_levelness = xp.sqrt(_OF_LEVELNESS * errors * of_rates(times)) / times
    return xp.maximum(of_noise + of_reversion, of_levelness)
