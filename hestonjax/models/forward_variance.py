"""The mean of the variance to come, and so the VIX. Both are affine in the variance's state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.bates import JUMP_PARAMETERS, Bates
from hestonjax.models.heston import Heston, Model
from hestonjax.models.parameters import Curve, changing
from hestonjax.models.timeline import Step, Timeline, build_timeline, mean_path
from hestonjax.support.elementary import safe_sqrt

VIX_YEARS = 30 / 365
POINTS = 100.0
"""The VIX at a volatility of 1."""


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
        # XLA would hand a sum over so short an axis to a library.
        return sum(map(jnp.multiply, self.of_memory, memory), value)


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
        jumps: Any = _ahead(model, JUMP_PARAMETERS, time, jnp.full(1, VIX_YEARS, time.dtype)).jumps
        return 2 / VIX_YEARS * (jumps.compensator - jumps.number * jumps.mean).sum()

    return loadings._replace(constant=loadings.constant + jax.vmap(of_jumps)(jnp.asarray(times)))


def mean_variance_ahead(model: Model, times: Array, years: Any) -> Loadings:
    """The mean of the variance over the ``years`` after each time, given the state at that time."""

    def retreat(later: Loadings, step: Step) -> tuple[Loadings, None]:
        def mean_of(variance: Any, inflow: Any) -> Array:
            end, average = mean_path(variance, inflow * step.dt, step.kappa * step.dt)
            return later.of_variance * end + step.dt / years * average

        return Loadings(later.constant + mean_of(0, step.inflow), mean_of(1, 0)), None

    def after(time: Array) -> Loadings:
        zero = jnp.zeros_like(time)
        steps = _ahead(model, ("kappa", "theta"), time, (zero + years)[None]).steps
        return lax.scan(retreat, Loadings(zero, zero), steps, reverse=True)[0]

    return jax.vmap(after)(jnp.asarray(times))


def _ahead(model: Model, names: tuple[str, ...], time: Array, grid: Array) -> Timeline:
    """The steps of these parameters alone, over a ``grid`` that counts from ``time``."""
    fields = {name: getattr(model, name) for name in names}
    for name in fields.keys() & changing(model):
        ends = fields[name].ends
        ends = jnp.where(ends >= time, ends - time, 0)
        fields[name] = Curve(ends=ends, values=fields[name].values)
    blank = dict.fromkeys(("spot", "v0", "kappa", "theta", "sigma", "rho"), jnp.zeros_like(time))
    cls: Any = Bates if "intensity" in names else Heston
    return build_timeline(cls(**blank | fields), [grid])
