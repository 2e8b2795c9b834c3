"""The program of ``step``, which sets the model's clock back and walks to one date."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.programs import VALUES_IN_A_STEP, Kernel
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.models.basket import Basket
from hestonjax.models.dividends import are_paid_by, dividends_of
from hestonjax.models.heston import Model
from hestonjax.models.leverage import window
from hestonjax.models.parameters import (
    Curve,
    curves,
    has_leverage,
    values_of,
    with_dividends,
    with_fields,
)
from hestonjax.models.timeline import build_timeline, integral_to
from hestonjax.schemes.step import check_limits, is_continuous
from hestonjax.simulation.basket_walk import stored_basket_paths
from hestonjax.simulation.blocks import plan
from hestonjax.simulation.request import Request
from hestonjax.simulation.whole_paths import Schedule, stored_paths
from hestonjax.support.checks import (
    Checks,
    namespace,
    nan_unless,
)
from hestonjax.support.records import Static

_MOVING = ("spot", "variance", "integrated_variance")


class Shared(NamedTuple):
    """What all the lanes of a step have in common."""

    words: Array
    model: Any
    time: Array
    dt: Array
    valid: Array
    can_run: Array
    scheme: Static
    rooms: Static
    """For the readings of each asset's leverage, or None."""


def for_the_step(model: Model, time: Array, dt: Array, keeps_rates: bool = False) -> Model:
    """With its clock set back to the step's start."""
    xp = namespace(*jax.tree.leaves((model, time, dt)))
    if not (keeps_rates or _needs_rates(model)):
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


def _step(argument: tuple[Shared, dict, Array | None, bool]) -> dict[str, Array]:
    (words, model, time, dt, valid, can_run, setting, rooms), lanes, numbers, on_cpu = argument
    if isinstance(model, Basket):
        return _step_of_basket(*argument)
    spot, variance, integral = (lanes[name].ravel() for name in _MOVING)
    scheme, ahead = setting.value, for_the_step(model, time, dt)
    held = lanes["leverage"].ravel() if "leverage" in lanes else None
    ahead, held, is_ready = _with_its_readings(ahead, time, dt, rooms.value[0], spot, held)
    steps = build_timeline(ahead, [dt[None]]).steps

    def is_served(variance: Array) -> Array:
        checks = Checks()
        check_limits(scheme, checks, steps, variance)
        return checks.valid & (variance >= 0) & (variance < math.inf)

    is_high_enough = spot > 0 if dividends_of(model) is None else spot >= 0
    good = is_high_enough & (spot < math.inf) & jax.vmap(is_served)(variance) & is_ready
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
    held = jnp.where(good, held, 1) if has_leverage(model) else None
    spot, end, gain, *leverage = (x[:, 0] for x in stored_paths(request, held))
    if is_continuous(scheme):  # Its derivative is refused at 0, which an underflow must not reach.
        end = jnp.maximum(end, jnp.finfo(end.dtype).tiny * (steps.inflow.max() > 0))
    if not _needs_rates(model):
        growth = _carry(model.rate, time, dt) - _carry(model.dividend, time, dt)
        spot = spot * jnp.exp(nan_unless(valid, growth))
    return _moved(lanes, good, spot, end, integral + gain, *leverage)


def _with_its_readings(
    asset: Model, time: Array, dt: Array, room: Any, spot: Array, held: Array | None
) -> tuple[Model, Array, Array]:
    """Those of the step alone. Then the leverage that each lane holds, and whether it can go on."""
    if asset.leverage is None:
        return asset, jnp.ones_like(spot), jnp.ones(spot.shape, bool)
    leverage, in_force, fits = window(asset.leverage, time, dt, room)
    held = in_force.at(jnp.where(spot > 0, spot, 0)) if held is None else held
    return replace(asset, leverage=leverage), held, fits & (held > 0) & (held < math.inf)


def _moved(lanes: dict[str, Array], good: Array, *fields: Array) -> dict[str, Array]:
    found = zip((*_MOVING, "leverage"), fields, strict=False)
    return lanes | {
        name: jnp.where(good, x, jnp.nan).reshape(lanes["spot"].shape) for name, x in found
    }


def _step_of_basket(
    shared: Shared, lanes: dict[str, Array], numbers: Array | None, on_cpu: bool
) -> dict[str, Array]:
    """A path with one bad asset becomes NaN as a whole."""
    words, basket, time, dt, valid, can_run, setting, rooms = shared
    spot, variance, integral = (lanes[name].reshape(-1, len(basket.assets)) for name in _MOVING)
    held: Any = (
        lanes["leverage"].reshape(spot.shape).T
        if "leverage" in lanes
        else [None] * len(basket.assets)
    )
    assets, held, are_ready = zip(
        *(
            _with_its_readings(for_the_step(asset, time, dt, keeps_rates=True), time, dt, *own)
            for asset, *own in zip(basket.assets, rooms.value, spot.T, held, strict=True)
        ),
        strict=True,
    )
    pays_cash = np.array([[dividends_of(x) is not None for x in basket.assets]])
    good = ((spot > 0) | ((spot == 0) & pays_cash)) & (variance >= 0) & (spot + variance < math.inf)
    good &= jnp.stack(are_ready, axis=1)
    good, (count, n_assets) = good.all(axis=1, keepdims=True), spot.shape
    first = jnp.uint32(0)
    if numbers is not None:
        first = numbers.ravel()[::n_assets] // n_assets - jnp.arange(count, dtype=jnp.uint32)
    request = Request(
        words,
        replace(basket, assets=assets),
        (Schedule(dt[None]),),
        first,
        jnp.uint32(count - 1),
        None,
        valid & can_run,
        setting.value,
        "pseudo",
        plan(count, None, True).on(on_cpu, VALUES_IN_A_STEP),
    )
    held = jnp.where(good, jnp.stack(held, axis=1), 1) if has_leverage(basket) else None
    starts = jnp.where(good, spot, 1), jnp.where(good, variance, 0), held
    _, spot, end, gain, *leverage = jax.tree.leaves(stored_basket_paths(request, starts))
    # A derivative is refused at a variance of 0, which an underflow must not reach.
    end = jnp.where(end == 0, jnp.finfo(end.dtype).tiny * (dt > 0), end)
    return _moved(lanes, good, spot, end, integral + gain, *leverage)


def _carry(parameter: Array | Curve, time: Array, dt: Array) -> Array:
    if not isinstance(parameter, Curve):
        return parameter * dt
    return integral_to(parameter, time + dt) - integral_to(parameter, time)


def _drivers(argument: tuple) -> tuple:
    (words, model, _, dt, *_), lanes, _ = argument
    moving = model if isinstance(model, Basket) else (model.kappa, model.theta, model.sigma)
    return words, moving, dt, lanes["variance"]


def _with_platform(argument: tuple, width: int, on_cpu: bool) -> tuple:
    return *argument, on_cpu


KERNEL = Kernel(_step, drivers=_drivers, plan=_with_platform)
