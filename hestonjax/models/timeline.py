"""Turns dates and a model into steps of constant parameters."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.tangents import slope_once
from hestonjax.models.bates import Bates, Jumps
from hestonjax.models.dividends import Drops, are_paid_by, dividends_of, drops_on
from hestonjax.models.further_steps import CARRIERS
from hestonjax.models.heston import Heston
from hestonjax.models.leverage import Readings, leverage_of, readings_on
from hestonjax.models.memory import Lift, Remembered, flat_memory
from hestonjax.models.parameters import (
    Curve,
    Piecewise,
    assets_of,
    breakpoints,
    changing,
    parameter_names,
    parameter_of,
    values_of,
    with_fields,
)
from hestonjax.models.rate_curves import paying_rates, quantos_of
from hestonjax.models.rough import hurst_of
from hestonjax.support.checks import namespace
from hestonjax.support.elementary import mean_decay, mean_filling, safe_ratio
from hestonjax.support.loops import scan_first

_ROUNDING = 2e-15
_USUAL_YEARS = 5
_GRADED = np.sin(np.arange(1, 8) * np.pi / 16) ** 2


class Step(NamedTuple):
    """The parameters that hold over a step of length ``dt``. ``inflow`` is kappa theta."""

    kappa: Array
    inflow: Array
    sigma: Array
    rho: Array
    dt: Array


class Pieces(NamedTuple):
    """For each step of a basket, the part of a span that each asset takes: see ``staggering``."""

    is_staggered: Array
    """False if every asset takes the whole span."""
    number: Array
    """How many steps of the span came before."""
    n_substeps: Array
    """The span's number of substeps."""
    substep: Array
    """Their length in years."""
    begin: Array
    end: Array
    """An asset takes the substeps from ``begin`` up to this."""
    first_excess: Array
    last_excess: Array
    """By what share its first and last substep are longer than the rest."""


class Timeline(NamedTuple):
    """One entry for each date and each breakpoint of the model, in order.

    Coincident times, and breakpoints after the last date, give steps of length 0. Among tied times
    the dates come first, and then the breakpoints in the order of the model's fields.
    ``positions[j]`` has the step that ends at each date of schedule j, which may be a stack.
    ``changes`` has the step that ends at each breakpoint.
    """

    steps: Step
    rate: Array
    dividend: Array
    positions: tuple[Array, ...]
    changes: Array
    jumps: Jumps | None = None
    n_real: Array | None = None
    """If it is given, the steps after so many are padding. They have length 0, and are skipped."""
    drops: Drops | None = None
    """Any cash dividends by step. For one asset they are given only if there is one schedule."""
    readings: Readings | None = None
    """The rows of any leverage function by step."""
    numbers: Array | None = None
    """Each step's number in its stream, if some steps have been left out."""
    others: dict[str, Array] | None = None
    """By name, the values by step of any parameters that Bates's model lacks."""
    substeps: Array | None = None
    """For a basket: how many substeps a year each step takes."""
    ends_at_a_dividend: Array | None = None
    """For a basket: the steps that end at a dividend, which other assets need not stop for."""
    pieces: Pieces | None = None
    lift: Lift | None = None
    """By step, if the variance is rough."""

    @property
    def hurst(self) -> Array | None:
        return None if self.lift is None else self.others["hurst"][0]  # type: ignore[index]

    @property
    def drawn_steps(self) -> Step:
        """The square-root steps that a scheme takes, but for any memory's inflow."""
        return self.steps if self.lift is None else self.lift.scaled(self.steps)

    def is_real(self, positions: Array) -> Array:
        return positions < (len(self.steps.dt) if self.n_real is None else self.n_real)

    @property
    def has_random_rates(self) -> bool:
        return "short_rate_volatility" in (self.others or ())

    @property
    def may_have_spare_steps(self) -> bool:
        """True if hundreds of its breakpoints may lie after the last date."""
        is_cut = len(self.changes) > 0 and not set(CARRIERS).isdisjoint(self.others or ())
        return self.readings is not None or is_cut

    @property
    def log_growth(self) -> Array:
        """log(forward / spot) at the end of each step."""
        return jnp.cumsum((self.rate - self.dividend) * self.steps.dt)

    @property
    def discount(self) -> Array:
        return jnp.exp(-jnp.cumsum(self.rate * self.steps.dt))

    def mean_integral(self, v0: Array) -> Array:
        """The mean quadratic variation, with any jumps', from time 0 to the end of each step."""

        def advance(state: Any, inputs: tuple[Step, Lift | None]) -> tuple[Any, Array]:
            step, lift = inputs
            step, start = (step, state) if lift is None else lift.begun(step, state)
            end, average = mean_path(start, step.inflow * step.dt, step.kappa * step.dt)
            integral = average * step.dt
            return end if lift is None else lift.remembered(state.memory, integral, end), integral

        today = v0 if self.lift is None else Remembered(v0, flat_memory(v0))
        squares = 0 if self.jumps is None else self.jumps.mean_squares
        means = scan_first(self.n_real, advance, today, (self.steps, self.lift))[1]
        if self.readings is not None and self.readings.typical is not None:
            means = means * self.readings.typical**2
        return jnp.cumsum(means + squares)

    def share_since_spot_was_read(self) -> Array:
        """The share of the whole time that lies after the last reading or dividend which comes
        before its end."""
        ends = jnp.cumsum(dt := jax.lax.stop_gradient(self.steps.dt))
        times = jnp.zeros_like(ends)
        if self.readings is not None:
            times = jnp.where(self.readings.is_due, ends - dt, times)
        if self.drops is not None:
            times = jnp.where(self.drops.is_due & ~are_paid_by(ends[-1], ends), ends, times)
        return 1 - safe_ratio(times.max(), ends[-1])

    def seen_from(self, spot: Array) -> "Timeline":
        """The timeline with the sizes of any leverage near the forward."""
        if self.readings is None:
            return self
        readings, forwards = jax.lax.stop_gradient((self.readings, spot * jnp.exp(self.log_growth)))
        typical = jax.vmap(Readings.at)(readings, forwards[:, None])[:, 0]
        above = jnp.where(readings.spots > forwards[:, None], readings.values, typical[:, None])
        highest = jnp.maximum(typical, above.max(axis=1))
        return self._replace(readings=self.readings._replace(typical=typical, highest=highest))


def mean_path(variance: Array, inflow: Array, reversion: Array) -> tuple[Array, Array]:
    """The mean variance at a step's end, and over it. Both rates are times the step's length."""
    decay, share, filling = _decays(reversion)
    return variance * decay + inflow * share, variance * share + inflow * filling


@slope_once
def _decays(reversion: Array) -> tuple[Array, Array, Array]:
    return jnp.exp(-reversion), mean_decay(reversion), mean_filling(reversion)


class Cuts(NamedTuple):
    """The steps between some schedules' dates and some breakpoints, as ``Timeline`` orders them.

    ``at_changes`` has the steps that end at each array of breakpoints, and ``changes`` joins them.
    """

    dt: Array
    ends: Array
    at_dates: tuple[Array, ...]
    at_changes: list[Array]
    changes: Array
    n_real: Array | None

    @classmethod
    def of(
        cls,
        schedules: Sequence[Array],
        breaks: Sequence[Array],
        open_at_0: bool = False,
        n_real: Array | None = None,
        xp: Any = jnp,
    ) -> "Cuts":
        every_time = [*(dates.ravel() for dates in schedules), *breaks]
        times = xp.concatenate(every_time)
        places = steps = np.arange(len(times), dtype=np.int32)
        if len(every_time) > 1 or schedules[0].ndim > 1:
            order = xp.argsort(times, stable=True)
            times, places = times[order], xp.argsort(order).astype(np.int32)
        positions = xp.split(places, np.cumsum([len(part) for part in every_time[:-1]]))
        starts = xp.concatenate([xp.zeros(1, times.dtype), times[:-1]])
        horizon = xp.max(xp.stack([dates[..., -1].max() for dates in schedules]))
        dt = xp.where((starts >= horizon) & ((steps > 0) | (not open_at_0)), 0, times - starts)
        at_dates = tuple(
            at.reshape(dates.shape) for at, dates in zip(positions, schedules, strict=False)
        )
        changes = xp.asarray(places)[sum(dates.size for dates in schedules) :]
        if n_real is not None and len(every_time) > 1:
            n_real = at_dates[0][n_real - 1] + 1
        ends = xp.minimum(times, horizon)
        return cls(dt, ends, at_dates, positions[len(schedules) :], changes, n_real)


def build_timeline(
    model: Heston, schedules: Sequence[Array], open_at_0: bool = False, n_real: Array | None = None
) -> Timeline:
    """Works in NumPy on known values, so that argument checks can use it too.

    With ``open_at_0`` the first step follows a lone date even at 0, which then has a derivative.
    A lone schedule may be padding after ``n_real`` dates.
    """
    xp, curves = namespace(*jax.tree.leaves((model, schedules))), changing(model)
    cuts = Cuts.of(schedules, breakpoints(model), open_at_0, n_real, xp)
    dt, changes = cuts.dt, dict(zip(curves, cuts.at_changes, strict=False))
    steps = np.arange(len(dt), dtype=np.int32)

    def on_steps(name: str) -> Array:
        if name not in curves:
            return xp.broadcast_to(values_of(parameter_of(model, name)), dt.shape)
        if name in CARRIERS:
            return xp.broadcast_to(curves[name].values[0], dt.shape)
        # By place and not by time, or a step between tied times would get the wrong derivative.
        passed = (steps[:, None] > changes[name][None, :]).sum(axis=1)
        return xp.asarray(curves[name].values)[passed]

    kappa, sigma, rho = map(on_steps, ("kappa", "sigma", "rho"))
    inflow = on_steps("inflow") if hasattr(model, "inflow") else kappa * on_steps("theta")
    parameters = Step(kappa, inflow, sigma, rho, dt)
    jumps = None
    if isinstance(model, Bates):
        jumps = Jumps(on_steps("intensity") * dt, on_steps("jump_mean"), on_steps("jump_std"))
    others = {name: on_steps(name) for name in other_parameters(model)}
    rate, dividend = on_steps("rate"), on_steps("dividend")
    if quantos_of(model):
        rate, dividend, others = as_paid(
            model.v0, parameters, on_steps, others["quanto_rate"], others
        )
    drops, dividends = None, dividends_of(model)
    if dividends is not None and len(schedules) == schedules[0].ndim == 1:
        growth = xp.exp(xp.cumsum((rate - dividend) * dt))
        drops = drops_on(dividends, cuts.at_changes[-1], schedules[0], cuts.at_dates[0], growth)
    readings = None
    if (leverage := leverage_of(model)) is not None:
        readings = readings_on(leverage, cuts.ends)
        is_its_own = (steps[:, None] == cuts.at_changes[len(curves)][None]).any(axis=1)
        is_empty = (dt <= _ROUNDING * cuts.ends) & ~readings.is_due
        readings = readings._replace(is_idle=is_its_own & is_empty)
    terms = cuts.at_dates, cuts.changes, jumps, cuts.n_real, drops, readings
    lift = None if (hurst := hurst_of(model)) is None else Lift.of(hurst, dt)
    return Timeline(parameters, rate, dividend, *terms, others=others or None, lift=lift)


def as_paid(
    v0: Any, steps: Step, on_steps: Callable[[str], Array], rate: Array, others: dict[str, Array]
) -> tuple[Array, Array, dict[str, Array]]:
    """For a quanto: the ``rate`` that it pays at, its yield against that, and its other terms.

    The yield has the quanto's drift at a usual volatility, so that forwards are about right where
    the spot soars. The component takes that out again, so any level would do.
    """
    reversion = steps.kappa - steps.rho * steps.sigma
    level = (v0 + _USUAL_YEARS * steps.inflow) / (1 + _USUAL_YEARS * reversion * (reversion > 0))
    usual = others["quanto_correlation"] * others["quanto_volatility"] * (0.9 * level + 1e-8) ** 0.5
    dividend = on_steps("dividend") + (rate - on_steps("rate")) + usual
    return rate, dividend, others | {"usual_quanto_yield": usual}


def other_parameters(model: Any) -> list[str]:
    """The names of the parameters that any asset has beyond those of Bates's model."""
    names = {name for asset in assets_of(model) for name in parameter_names(asset)}
    return sorted(names - {*parameter_names(Bates), "inflow"})


def timeline_to(model: Heston, dates: Array) -> Timeline:
    """For a transform. A rough one has further steps, which are shortest at both ends of the whole
    time and of the last gap, where its equations are singular."""
    if (hurst := hurst_of(model)) is not None:
        shares, last = _GRADED.astype(dates.dtype), dates[-1]
        cuts = shares * last
        if len(dates) > 1:
            cuts = jnp.sort(jnp.append(cuts, last - shares * (last - dates[-2])))
        ends = jnp.append(cuts, last)
        carrier = Piecewise(ends=ends, values=jnp.broadcast_to(hurst, ends.shape))
        model = with_fields(model, {"hurst": carrier})
    return build_timeline(model, [dates], open_at_0=True)


def integral_to(parameter: Array | Curve, times: Array) -> Array:
    """A parameter's integral from time 0.

    As in a timeline, a time comes before a breakpoint that it ties with.
    """
    if not isinstance(parameter, Curve):
        return parameter * times
    ends, values = jnp.asarray(parameter.ends)[:-1], jnp.asarray(parameter.values)
    starts = jnp.pad(ends, (1, 0))
    before = jnp.pad(jnp.cumsum(values[:-1] * jnp.diff(starts)), (1, 0))
    piece = (times[..., None] > jnp.expand_dims(ends, range(times.ndim))).sum(axis=-1)
    return before[piece] + values[piece] * (times - starts[piece])


def discount_to(model: Any, times: Any) -> Array:
    """Today's, in the currency that it pays in."""
    rates = paying_rates(model)
    return jnp.exp(-sum(integral_to(x, jnp.asarray(times)) for x in rates) / len(rates))
