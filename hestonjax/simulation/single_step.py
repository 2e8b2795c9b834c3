"""``step``: one exact step from any state, for the user's own loop."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec, reshard

from hestonjax.autodiff.sealing import call_kernel
from hestonjax.models.basket import Basket, checked_model_or_basket
from hestonjax.models.heston import Heston
from hestonjax.models.leverage import room_in_a_step
from hestonjax.models.parameters import (
    assets_of,
    has_leverage,
    with_each_asset,
)
from hestonjax.models.rate_curves import short_rate_of
from hestonjax.models.rough import hurst_of
from hestonjax.schemes.step import Scheme, has_limits
from hestonjax.simulation.guards import Guards, guard_raw_paths, without_second_derivatives
from hestonjax.simulation.not_finite import check_in_range
from hestonjax.simulation.request import DEFAULT_SCHEME, checked_scheme, within_limits
from hestonjax.simulation.state import MEMORY_LANES, State, lanes_of, memory_of
from hestonjax.simulation.step_kernel import (
    KERNEL,
    RATE_LANES,
    Shared,
    for_the_step,
    room_for_steps,
)
from hestonjax.simulation.whole_paths import check_output_size
from hestonjax.support.annotations import Time
from hestonjax.support.checks import (
    NON_NEGATIVE,
    Checks,
    check_fixed_shape,
    is_known,
    key_words,
    peek,
)
from hestonjax.support.meshes import sharding_of
from hestonjax.support.placement import follows_arguments
from hestonjax.support.records import Static

_ROW = 1024
# Above 0, where no derivative is refused, and too small to count against a scheme's limits.
_UNREAD_V0 = 1e-30
_NO_MEMORY = (
    "a rough variance depends on its past, so after time 0 the state needs the memory that step "
    "returned. To start with no past, give it memory=variance[..., None]"
)


@follows_arguments
def step(
    key: Array, model: Heston | Basket, state: State, dt: Time, scheme: Scheme = DEFAULT_SCHEME
) -> State:
    """Take one exact step from any state, for a loop of your own.

    Each entry of the state's arrays is an independent path, called a lane. A lane whose spot is not
    above 0, or whose variance is below 0, becomes NaN alone. But under cash dividends a spot of 0
    stays 0. A continuous function of the result can be differentiated once in the model, the state
    and dt.

    Args:
        key: A JAX key. Give each step its own.
        model: A ``Heston``, ``Bates`` or ``Basket``. Its spot and v0 are not read. Cash dividends
            after the state's time, and up to the new one, are paid.
        state: A ``State``.
        dt: The length of the step in years, at least 0.
        scheme: How the variance is drawn. The default is exact.

    Returns:
        The ``State`` that much later.

    Raises:
        ValueError: If an argument is out of range. A traced one gives NaN instead.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> state = hj.State(time=0.0, spot=jnp.full(1000, 100.0), variance=0.04)
        >>> float(hj.step(jax.random.key(0), model, state, 0.25).time)
        0.25
    """
    if not isinstance(state, State):
        raise ValueError(f"state must be a State, got {state!r}")
    checks, of_variance = Checks(), Checks()
    model = checked_model_or_basket(_without_its_start(model), checks, of_variance)
    time, dt = (
        checks.years(n, x, NON_NEGATIVE, ndim=0) for n, x in (("time", state.time), ("dt", dt))
    )
    scheme = checked_scheme(scheme, model)
    check_in_range(model, dt)
    lanes, later = lanes_of(state), time + dt
    size = lanes["spot"].size
    if isinstance(model, Basket):
        _check_axis_of_assets(lanes["spot"], len(model.assets))
    if not jax.export.is_symbolic_dim(size):
        check_output_size(size, 1, dt.dtype.itemsize)
    seen = (
        jax.tree.map(peek, (model, time, dt))
        if has_limits(scheme) and isinstance(model, Heston)
        else None
    )
    # The kernel holds each lane to the limits. Known values are refused here, by name.
    if seen is not None and all(map(is_known, jax.tree.leaves(seen))):
        within_limits(
            scheme, for_the_step(replace(seen[0], leverage=None), *seen[1:]), [seen[2][None]]
        )
    guards = Guards(model, scheme)
    model, time, dt, lanes["variance"] = guards.on_step(time, dt, lanes["variance"])
    model, dt = guard_raw_paths(model, dt)
    if hurst_of(model) is not None:
        lanes |= _memory_lanes(state, lanes, checks)
    # The time stays out of the kernel, where it would seem to depend on the model.
    rooms = tuple(x.leverage and room_in_a_step(x.leverage, peek(dt)) for x in assets_of(model))
    settings = Static(scheme), Static(rooms), Static(room_for_steps(model, dt))
    shared = Shared(key_words(key), model, time, dt, checks.valid, of_variance.valid, *settings)
    if jax.export.is_symbolic_dim(size):
        found = _row_by_row(shared, lanes)
    elif not size:
        found = jax.tree.map(jnp.asarray, lanes)
        found |= {"leverage": found["spot"]} if has_leverage(model) else {}
        found |= dict.fromkeys(RATE_LANES if short_rate_of(model) else (), found["spot"])
    elif isinstance(lanes["spot"], Array) and any(sharding_of(lanes["spot"]).spec):
        found = _on_each_shard(shared, lanes)
    else:
        found = call_kernel(KERNEL, (shared, lanes, None), size)
    found = without_second_derivatives(model, found)
    rows = [found.pop(name) for name in MEMORY_LANES if name in found]
    memory = jnp.stack(rows, axis=-1) if rows else state.memory
    return State(time=jnp.asarray(later), memory=memory, **found)


def _memory_lanes(state: State, lanes: dict[str, Array], checks: Checks) -> dict[str, Array]:
    """Each of its rows is a lane of its own, which is sharded as the others are."""
    if state.memory is not None:
        rows = memory_of(state, lanes["spot"])
        return {name: rows[..., at] for at, name in enumerate(MEMORY_LANES)}
    checks.require(peek(state.time) == 0, lambda: _NO_MEMORY)
    return dict.fromkeys(MEMORY_LANES, lanes["variance"])


def _without_its_start(model: Any) -> Any:
    if isinstance(model, Basket) and isinstance(model.assets, tuple):
        return with_each_asset(model, _without_its_start)
    return replace(model, spot=1.0, v0=_UNREAD_V0) if isinstance(model, Heston) else model


def _check_axis_of_assets(lanes: Array, count: int) -> None:
    check_fixed_shape("the state of a Basket", lanes.shape)
    if lanes.shape[-1:] != (count,):
        raise ValueError(
            f"the state of a Basket needs a last axis of {count} assets, got shape {lanes.shape}"
        )
    if isinstance(lanes, Array) and any(sharding_of(lanes).spec[lanes.ndim - 1 :]):
        raise ValueError("the assets of a Basket move together: shard its state along the paths")


def _numbered(shared: Shared, lanes: dict[str, Array], numbers: Array) -> dict[str, Array]:
    """Steps some of the lanes, under the numbers that they have in the whole."""
    return call_kernel(KERNEL, (shared, lanes, numbers), numbers.size)


def _row_by_row(shared: Shared, lanes: dict[str, Array]) -> dict[str, Array]:
    """A kernel needs a fixed size, so a symbolic number of lanes is cut into rows of one."""
    size, shape = lanes["spot"].size, lanes["spot"].shape
    numbers = jnp.arange((size + _ROW - 1) // _ROW * _ROW, dtype=jnp.uint32).reshape(-1, _ROW)
    rows = {name: x.ravel().take(numbers, mode="clip") for name, x in lanes.items()}
    found = jax.vmap(_numbered, (None, 0, 0))(shared, rows, numbers)
    return {name: x.ravel()[jnp.arange(size)].reshape(shape) for name, x in found.items()}


@jax.jit
def _on_each_shard(shared: Shared, lanes: dict[str, Array]) -> dict[str, Array]:
    sharding, shape = sharding_of(lanes["spot"]), lanes["spot"].shape
    numbers = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return jax.shard_map(
        _numbered,
        mesh=sharding.mesh,
        in_specs=(PartitionSpec(), sharding.spec, sharding.spec),
        out_specs=sharding.spec,
        axis_names=frozenset(jax.tree.leaves(tuple(sharding.spec))),
    )(shared, lanes, reshard(numbers, sharding))
