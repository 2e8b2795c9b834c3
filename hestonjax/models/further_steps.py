"""The further steps that some models need, to keep their bias below a run's error.

They end at the breakpoints of a *carrier*: a parameter that becomes a ``Piecewise`` of equal
values. ``simulation.rough_steps`` finds the need of a rough variance, and this file the others.

A short rate and a quanto read the integral of sqrt(v) over each step, which
``dynamics.root_integral`` estimates. For a step of length h and a mean variance v, its mean is off
by a share of at most about

    0.0007 (sqrt(sigma^2 h / v) / (1 + 4 kappa theta / sigma^2) + kappa h).

A short rate also takes sqrt(v) as level in a step. Up to a time t that errs by (h / t)^2 / 3.
Each is multiplied by the *coupling*: how far the whole term moves a payoff, in its deviations.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
from hestonjax.support.checks import is_known, namespace

CARRIERS = ("hurst", "short_rate_correlation", "quanto_correlation")
MOST_CUTS = 256
FEW_CUTS = 64
_ERROR, _OF_LEVELNESS, _MOST_REVERSION = 7e-4, 1 / 3, 2.0
ALLOWED_BIAS = 0.5
"""As a share of the standard error. More is added to that error."""
# A derivative in a correlation or a volatility needs the steps too, even where that is 0.
_LEAST_CORRELATION, _LEAST_VOLATILITIES = 0.5, {"short_rate": 0.005, "quanto": 0.05}
STORED_PATHS = 2.0**20
"""``simulate`` and ``step`` take the steps of so many paths, however many they draw."""


class Need(NamedTuple):
    """``steps_a_year`` is for the gaps with these ends. The bias falls as it to this ``order``."""

    steps_a_year: Callable[[Array], Array]
    order: float
    bends: Callable[[Array], Array] | None = None
    """Likewise: by what share the first steps of a gap are longer, and its last ones shorter."""


def needs_further_steps(model: Any) -> bool:
    return any(map(_carrier_in, assets_of(model)))


def has_own_steps(model: Any) -> bool:
    """True if its steps, and so its paths, depend on all of its parameters."""
    return hasattr(model, "assets") or needs_further_steps(model)


def coupled_need(model: Any, n_paths: Any, horizon: Any = 0.0) -> Need:
    """That of a short rate or a quanto.

    ``n_paths`` counts independent paths. A ``horizon`` says that they go on beyond the dates.
    """

    def steps_a_year(ends: Array) -> Array:
        given = model, n_paths, horizon
        xp = namespace(ends, *jax.tree.leaves(given))
        still, count, least = given if xp is np else lax.stop_gradient(given)
        errors = xp.sqrt(xp.asarray(count, ends.dtype)) / ALLOWED_BIAS
        terms = ends + 1e-9, xp.maximum(ends[-1], least) + 1e-9, errors, xp
        return xp.max(xp.stack([_steps_a_year(x, *terms) for x in assets_of(still)]), axis=0)

    return Need(steps_a_year, 0.5)


def with_further_steps(
    model: Any,
    schedules: Sequence[Array],
    need: Need,
    most: int = MOST_CUTS,
    room: int | None = None,
) -> tuple[Any, Array]:
    """The model with breakpoints that cut each gap between its times. Then the bias that is
    left if the ``most`` of them are too few, in standard errors."""
    ends, gaps, counts, left = _counts(schedules, breakpoints(model), need, most)
    xp, totals = namespace(counts), (counts - 1).cumsum()
    if not (room := _room_for(totals[-1], most) if room is None else room):
        return model, left
    numbers = np.arange(room + 1, dtype=gaps.dtype)
    gap = xp.minimum(xp.searchsorted(totals, numbers, side="right"), len(gaps) - 1)
    shares = (totals[gap] - numbers) / counts[gap]
    if need.bends is not None:
        shares = shares * (1 - need.bends(ends)[gap] * (1 - shares))
    cuts = (ends - gaps)[gap] + gaps[gap] * (1 - shares)
    cuts = xp.where(numbers < xp.minimum(totals[-1], room), cuts, 2 * gaps.sum() + 1 + numbers)
    carriers = iter([next(x for x in assets_of(model) if _carrier_in(x))])

    def cut(asset: Any) -> Any:
        if not (name := _carrier_in(asset)) or next(carriers, None) is None:
            return asset
        value = parameter_of(asset, name)
        values = namespace(value).broadcast_to(value, cuts.shape)
        return with_fields(asset, {name: Piecewise(ends=cuts, values=values)})

    return with_each_asset(model, cut), left


def room_for_further_steps(dt: Array, need: Need) -> int:
    """Enough ``room`` for one step, wherever the model's breakpoints fall in it."""
    return _room_for(2 * (_counts([dt[None]], [], need, MOST_CUTS)[2] - 1).sum(), MOST_CUTS)


def bias_share(steps: Any, mean_integrals: Array) -> Array:
    """The sum of the two bounds above, over these ``steps`` of a timeline: a share of what the
    correlation adds to a price at their end."""
    (kappa, inflow, sigma, _, dt), total = lax.stop_gradient((steps, mean_integrals[-1]))
    xp, years = namespace(dt), dt.sum() + 1e-9
    near_zero = sigma**2 / xp.maximum(sigma**2 + 4 * inflow, 1e-12)
    of_noise = near_zero * sigma * xp.sqrt(dt * years / xp.maximum(total, 1e-12))
    shares = _ERROR * (of_noise + kappa * dt) + _OF_LEVELNESS * (dt / years) ** 2
    return xp.minimum((shares * dt).sum() / years, 1)


def _room_for(count: Any, most: int) -> int:
    """Any that is spare lies after the last date, and leaves the paths as they are."""
    if not is_known(count) or count > FEW_CUTS:
        return most
    return FEW_CUTS if count else 0


def _carrier_in(asset: Any) -> str | None:
    return next((name for name in CARRIERS if name in parameter_names(asset)), None)


def _counts(schedules: Sequence[Array], breaks: list, need: Need, most: int) -> tuple:
    """For each gap between the dates and breakpoints: its end, its length and its steps."""
    xp = namespace(*schedules, *breaks)
    schedules, breaks = (schedules, breaks) if xp is np else lax.stop_gradient((schedules, breaks))
    dates = xp.concatenate([x.ravel() for x in schedules])
    ends = xp.minimum(xp.sort(xp.concatenate([dates, *breaks])), dates.max())
    gaps, a_year = xp.diff(ends, prepend=0 * ends[:1]), need.steps_a_year(ends)
    xp = namespace(a_year, ends)
    ends, gaps = xp.asarray(ends), xp.asarray(gaps)
    wanted = xp.nan_to_num(gaps * a_year, posinf=0)
    # Doubling keeps the paths the same over wide ranges of the model.
    counts = xp.round(2 ** xp.ceil(xp.log2(xp.clip(wanted, 1, 2.0**20)) - 1e-3))
    share = xp.minimum(most / xp.maximum((counts - 1).sum(), 1), 1)
    counts = 1 + xp.floor((counts - 1) * share)
    shortfall = (gaps * wanted / counts).sum() / xp.maximum(ends[-1], 1e-9)
    excess = xp.maximum(shortfall ** (2 * need.order) - 1, 0)
    left = xp.where(share < 1, ALLOWED_BIAS * xp.sqrt(excess), 0)
    return ends, gaps, counts, left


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
