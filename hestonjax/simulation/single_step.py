"""``step``: one exact step from any state, for the user's own loop."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec, reshard

from hestonjax.autodiff.programs import VALUES_IN_A_STEP, Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.models.dividends import are_paid_by, dividends_of
from hestonjax.models.heston import Heston, Model, checked_model
from hestonjax.models.parameters import Curve, curves, values_of, with_dividends, with_fields
from hestonjax.models.timeline import build_timeline, integral_to
from hestonjax.schemes.step import Scheme, check_limits, has_limits, is_continuous
from hestonjax.simulation.blocks import plan
from hestonjax.simulation.guards import Guards, guard_raw_paths
from hestonjax.simulation.request import DEFAULT_SCHEME, Request, check_scheme_type, within_limits
from hestonjax.simulation.whole_paths import Schedule, check_output_size, stored_paths
from hestonjax.support.annotations import Numbers, Scalar
from hestonjax.support.checks import (
    NON_NEGATIVE,
    Checks,
    as_floats,
    broadcast_shape,
    is_known,
    is_real,
    key_words,
    namespace,
    nan_unless,
    peek,
)
from hestonjax.support.meshes import laid_out_alike, sharding_of
from hestonjax.support.placement import follows_arguments
from hestonjax.support.records import Static, pytree

_LANES = ("spot", "variance", "integrated_variance")
_ROW = 1024
# Above 0, where no derivative is refused, and too small to count against a scheme's limits.
_UNREAD_V0 = 1e-30


@pytree
@dataclass(frozen=True, kw_only=True)
class State:
    """Where some paths stand at one ``time``. The other fields broadcast to the shape of the lanes.

    They are broadcast at once, and sharded alike, so that a state has the same types before and
    after a ``step``, as ``lax.scan`` needs.
    """

    time: Scalar
    spot: Numbers
    variance: Numbers
    integrated_variance: Numbers = 0.0

    def __post_init__(self) -> None:
        # A state of axes or of partition specs holds no arrays, and stays as it is.
        if any(isinstance(getattr(self, name), Array | np.ndarray | list) for name in _LANES):
            vars(self).update(_lanes_of(self))


@follows_arguments
def step(
    key: Array, model: Heston, state: State, dt: Scalar, scheme: Scheme = DEFAULT_SCHEME
) -> State:
    """The state ``dt`` later. Give each step a key of its own.

    Lanes are independent paths, numbered by position, and the model's spot and v0 are not read. A
    lane whose spot is not above 0, or whose variance is below 0, becomes NaN alone. But under cash
    dividends a spot of 0 stays 0. Those after the state's time, and up to the new one, are paid.
    A continuous function of the result can be differentiated once in the model, the state and dt.
    """
    if not isinstance(state, State):
        raise ValueError(f"state must be a State, got {state!r}")
    checks, of_variance = Checks(), Checks()
    model = replace(model, spot=1.0, v0=_UNREAD_V0) if isinstance(model, Heston) else model
    model = checked_model(model, checks, of_variance)
    time, dt = (
        checks.number(n, x, NON_NEGATIVE, ndim=0) for n, x in (("time", state.time), ("dt", dt))
    )
    check_scheme_type(scheme)
    lanes, later = _lanes_of(state), time + dt
    size = lanes["spot"].size
    if not jax.export.is_symbolic_dim(size):
        check_output_size(size, 1, dt.dtype.itemsize)
    seen = jax.tree.map(peek, (model, time, dt)) if has_limits(scheme) else None
    # The kernel holds each lane to the limits. Known values are refused here, by name.
    if seen is not None and all(map(is_known, jax.tree.leaves(seen))):
        within_limits(scheme, _for_the_step(*seen), [seen[2][None]])
    guards = Guards(model, scheme)
    model, time, dt, lanes["variance"] = guards.on_step(time, dt, lanes["variance"])
    model, dt = guard_raw_paths(model, dt)
    # The time stays out of the kernel, where it would seem to depend on the model.
    shared = _Shared(
        key_words(key), model, time, dt, checks.valid, of_variance.valid, Static(scheme)
    )
    if jax.export.is_symbolic_dim(size):
        found = _row_by_row(shared, lanes)
    elif not size:
        found = jax.tree.map(jnp.asarray, lanes)
    elif isinstance(lanes["spot"], Array) and any(sharding_of(lanes["spot"]).spec):
        found = _on_each_shard(shared, lanes)
    else:
        found = call_kernel(_KERNEL, (shared, lanes, None), size)
    return State(time=jnp.asarray(later), **found)


class _Shared(NamedTuple):
    """What all the lanes of a step have in common."""

    words: Array
    model: Model
    time: Array
    dt: Array
    valid: Array
    can_run: Array
    scheme: Static


def _numbered(shared: _Shared, lanes: dict[str, Array], numbers: Array) -> dict[str, Array]:
    """Steps some of the lanes, under the numbers that they have in the whole."""
    return call_kernel(_KERNEL, (shared, lanes, numbers), numbers.size)


def _row_by_row(shared: _Shared, lanes: dict[str, Array]) -> dict[str, Array]:
    """A kernel needs a fixed size, so a symbolic number of lanes is cut into rows of one."""
    size, shape = lanes["spot"].size, lanes["spot"].shape
    numbers = jnp.arange((size + _ROW - 1) // _ROW * _ROW, dtype=jnp.uint32).reshape(-1, _ROW)
    rows = {name: x.ravel().take(numbers, mode="clip") for name, x in lanes.items()}
    found = jax.vmap(_numbered, (None, 0, 0))(shared, rows, numbers)
    return {name: x.ravel()[jnp.arange(size)].reshape(shape) for name, x in found.items()}


@jax.jit
def _on_each_shard(shared: _Shared, lanes: dict[str, Array]) -> dict[str, Array]:
    sharding, shape = sharding_of(lanes["spot"]), lanes["spot"].shape
    numbers = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return jax.shard_map(
        _numbered,
        mesh=sharding.mesh,
        in_specs=(PartitionSpec(), sharding.spec, sharding.spec),
        out_specs=sharding.spec,
        axis_names=frozenset(jax.tree.leaves(tuple(sharding.spec))),
    )(shared, lanes, reshard(numbers, sharding))


def _lanes_of(state: State) -> dict[str, Array]:
    lanes = {name: _as_lanes(name, getattr(state, name)) for name in _LANES}
    shape = broadcast_shape(lanes)
    xp = namespace(*lanes.values())
    fitted = [
        x if x.shape == shape else (jnp if isinstance(x, Array) else xp).broadcast_to(x, shape)
        for x in lanes.values()
    ]
    return dict(zip(lanes, laid_out_alike(fitted), strict=True))


def _as_lanes(name: str, value: Any) -> Array:
    """A JAX array stays where it lies."""
    if not (isinstance(value, Array) and is_real(value)):
        return as_floats(name, value)
    dtype = jnp.result_type(float)
    return value.astype(dtype) if value.dtype != dtype or value.weak_type else value


def _for_the_step(model: Model, time: Array, dt: Array) -> Model:
    """With its clock set back to the step's start."""
    xp = namespace(*jax.tree.leaves((model, time, dt)))
    if not _needs_rates(model):
        model = replace(model, rate=0 * model.spot, dividend=0 * model.spot)
    if (dividends := dividends_of(model)) is not None:
        # By the same test at both ends, so that a chain of steps pays each once.
        is_due = are_paid_by(dividends.times, time + dt) & ~are_paid_by(dividends.times, time)
        model = with_dividends(
            model,
            times=lambda times: xp.where(is_due & (times - time < dt), times - time, dt),
            amounts=lambda amounts: xp.where(is_due, amounts, 0),
        )
    moved = {
        name: replace(curve, ends=xp.where(curve.ends > time, curve.ends - time, 0))
        for name, curve in curves(model).items()
    }
    return with_fields(model, moved)


def _needs_rates(model: Model) -> bool:
    """Their changes need not cut the step, unless something reads the spot that they move."""
    return dynamics_of(model).reads_spot or dividends_of(model) is not None


def _step(argument: tuple[_Shared, dict, Array | None, bool]) -> dict[str, Array]:
    (words, model, time, dt, valid, can_run, setting), lanes, numbers, on_cpu = argument
    spot, variance, integral = (lanes[name].ravel() for name in _LANES)
    scheme, ahead = setting.value, _for_the_step(model, time, dt)
    steps = build_timeline(ahead, [dt[None]]).steps

    def is_served(variance: Array) -> Array:
        checks = Checks()
        check_limits(scheme, checks, steps, variance)
        return checks.valid & (variance >= 0) & (variance < math.inf)

    is_high_enough = spot > 0 if dividends_of(model) is None else spot >= 0
    good = is_high_enough & (spot < math.inf) & jax.vmap(is_served)(variance)
    count, first = len(spot), jnp.uint32(0)
    if numbers is not None:
        first = numbers.ravel() - jnp.arange(count, dtype=jnp.uint32)
    request = Request(
        words,
        replace(ahead, spot=jnp.where(good, spot, 1), v0=jnp.where(good, variance, 0)),
        (Schedule(dt[None]),),
        first,
        jnp.uint32(count - 1),
        None,
        valid,
        scheme,
        "pseudo",
        plan(count, None, True).on(on_cpu, VALUES_IN_A_STEP),
    )
    request = request.void_unless(can_run & is_served(jnp.max(values_of(model.theta))))
    spot, end, gain = (x[:, 0] for x in stored_paths(request))
    if is_continuous(scheme):  # Its derivative is refused at 0, which an underflow must not reach.
        end = jnp.maximum(end, jnp.finfo(end.dtype).tiny * (steps.inflow.max() > 0))
    if not _needs_rates(model):
        growth = _carry(model.rate, time, dt) - _carry(model.dividend, time, dt)
        spot = spot * jnp.exp(nan_unless(valid, growth))
    found = (spot, end, integral + gain)
    return {
        name: jnp.where(good, x, jnp.nan).reshape(lanes[name].shape)
        for name, x in zip(_LANES, found, strict=True)
    }


def _carry(parameter: Array | Curve, time: Array, dt: Array) -> Array:
    if not isinstance(parameter, Curve):
        return parameter * dt
    return integral_to(parameter, time + dt) - integral_to(parameter, time)


def _drivers(argument: tuple) -> tuple:
    (words, model, _, dt, *_), lanes, _ = argument
    return words, model.kappa, model.theta, model.sigma, dt, lanes["variance"]


def _with_platform(argument: tuple, width: int, on_cpu: bool) -> tuple:
    return *argument, on_cpu


_KERNEL = Kernel(_step, drivers=_drivers, plan=_with_platform)
