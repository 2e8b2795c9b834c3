"""The mean of the variance to come, and so the VIX. Both are affine in the variance's state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.models.bates import JUMP_PARAMETERS, Bates
from hestonjax.models.heston import Heston, Model
from hestonjax.models.memory import Lift, Remembered, flat_memory, weighted_sum
from hestonjax.models.parameters import Curve, changing
from hestonjax.models.rough import RoughHeston, hurst_of
from hestonjax.models.timeline import Step, Timeline, build_timeline, mean_path, timeline_to
from hestonjax.support.elementary import safe_sqrt

VIX_YEARS = 30 / 365
POINTS = 100.0
"""The VIX at a volatility of 1."""
_OF_THE_MEAN = ("kappa", "theta")
_GRADED = np.sin(np.arange(1, 129) * np.pi / 256) ** 2


class Loadings(NamedTuple):
    """An affine function of the variance, and of any memory.

    Each field may have a first axis of times. The speeds are the last axis of ``of_memory``.
    """

    constant: Array
    of_variance: Array
    of_memory: Array | None = None

    def at(self, index: Any) -> "Loadings":
        """Those of one time."""
        return jax.tree.map(lambda field: field[index], self)

    def on(self, variance: Array, memory: Array | None = None) -> Array:
        """The value of one time's loadings. A memory has the speeds on its first axis."""
        value = self.constant + self.of_variance * variance
        if self.of_memory is None:
            return value
        assert memory is not None
        return value + weighted_sum(self.of_memory, memory)

    def today(self, v0: Array) -> Array:
        """The value at time 0, when any memory is flat."""
        of_memory = 0 if self.of_memory is None else self.of_memory.sum(axis=-1)
        return self.constant + (self.of_variance + of_memory) * v0


def check_has_a_vix(model: Any) -> None:
    if hasattr(model, "assets"):
        raise ValueError(
            "the VIX is the forward variance of one asset, and a Basket's level has none in closed "
            "form: use the model of the index itself"
        )
    if model.leverage is not None:
        raise ValueError(
            "under a leverage the VIX depends on the spot's later path, and has no closed form: "
            "use a model without a leverage"
        )


def vix_from(square: Array) -> Array:
    """The VIX in points, from a value of the loadings of ``vix_square``."""
    return POINTS * safe_sqrt(square)


def vix_square(model: Model, times: Array) -> Loadings:
    """(VIX / 100)^2 at each time: -2 / VIX_YEARS times the mean log return of the forward."""
    loadings = mean_variance_ahead(model, times, VIX_YEARS)
    if not isinstance(model, Bates):
        return loadings

    def of_jumps(time: Array) -> Array:
        jumps: Any = timeline_after(model, JUMP_PARAMETERS, time, VIX_YEARS).jumps
        return 2 / VIX_YEARS * (jumps.compensator - jumps.number * jumps.mean).sum()

    return loadings._replace(constant=loadings.constant + jax.vmap(of_jumps)(jnp.asarray(times)))


def mean_variance_ahead(model: Model, times: Array, years: Any) -> Loadings:
    """The mean of the variance over the ``years`` after each time, given the state at that time."""

    def after(time: Array) -> Loadings:
        zero = jnp.zeros_like(time)
        nothing = Loadings(zero, zero, None if hurst_of(model) is None else flat_memory(zero))
        return _earlier(nothing, timeline_after(model, _OF_THE_MEAN, time, years), 1 / years)

    return jax.vmap(after)(jnp.asarray(times))


def mean_today(model: Model, time: Array, loadings: Loadings) -> Array:
    """The mean of these loadings on the state at that ``time``."""
    timeline = timeline_after(model, _OF_THE_MEAN, jnp.zeros_like(time), time)
    return _earlier(loadings, timeline, 0.0).today(model.v0)


def timeline_after(model: Model, names: Sequence[str], time: Array, years: Any) -> Timeline:
    """The steps over the ``years`` after a time. Parameters that are not named are 0.

    A rough variance's are short, and shortest at both ends, where its equations are singular.
    """
    zero, fields = jnp.zeros_like(time), {name: getattr(model, name) for name in names}
    for name in fields.keys() & changing(model):
        ends = jnp.where(fields[name].ends >= time, fields[name].ends - time, 0)
        fields[name] = Curve(ends=ends, values=fields[name].values)
    fields = dict.fromkeys(("spot", "v0", "kappa", "theta", "sigma", "rho"), zero) | fields
    if "intensity" in names:
        return timeline_to(Bates(**fields), (zero + years)[None])
    if (hurst := hurst_of(model)) is None:
        return timeline_to(Heston(**fields), (zero + years)[None])
    return build_timeline(RoughHeston(**fields, hurst=hurst), [years * _GRADED.astype(zero.dtype)])


def means_by_step(last: Loadings, timeline: Timeline, weight: Any) -> Loadings:
    """The mean of the ``last`` loadings, plus ``weight`` times the integral of the variance until
    then, given the state at the end of each step."""
    return _retreated(last, timeline, weight)[1]


def _earlier(last: Loadings, timeline: Timeline, weight: Any) -> Loadings:
    """The same, given the state at the timeline's start."""
    return _retreated(last, timeline, weight)[0]


def _retreated(last: Loadings, timeline: Timeline, weight: Any) -> tuple[Loadings, Loadings]:
    def retreat(later: Loadings, inputs: tuple[Step, Lift | None]) -> tuple[Loadings, Loadings]:
        (step, lift), state = inputs, Remembered(*later[1:])  # type: ignore[arg-type]
        on_integral, on_end = (0.0, later.of_variance) if lift is None else lift.exposed(state)
        zero, reversion = 0 * step.dt, step.kappa * step.dt
        means = mean_path(zero + 1, zero, reversion), mean_path(zero, step.dt, reversion)
        on_start, on_inflow = (
            on_end * end + (weight + on_integral) * step.dt * average for end, average in means
        )
        before = (on_start,) if lift is None else lift.earlier(state, on_start, on_inflow)
        return Loadings(later.constant + step.inflow * on_inflow, *before), later

    return lax.scan(retreat, last, (timeline.drawn_steps, timeline.lift), reverse=True)
