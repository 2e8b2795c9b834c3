"""The program of ``step``, which sets the model's clock back and walks to one date."""

import functools
import math
import operator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.programs import VALUES_IN_A_STEP, Kernel
from hestonjax.dynamics.component import Property
from hestonjax.dynamics.path_state import PathState
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.models.basket import Basket
from hestonjax.models.basket_timeline import timeline_of
from hestonjax.models.dividends import are_paid_by, dividends_of
from hestonjax.models.further_steps import (
    FEW_CUTS,
    MOST_CUTS,
    STORED_PATHS,
    Need,
    coupled_need,
    has_own_steps,
    needs_further_steps,
    room_for_further_steps,
    with_further_steps,
)
from hestonjax.models.heston import Model
from hestonjax.models.leverage import window
from hestonjax.models.parameters import (
    Curve,
    assets_of,
    curves,
    has_leverage,
    values_of,
    with_dividends,
    with_each_asset,
    with_fields,
)
from hestonjax.models.rate_curves import curves_of, short_rate_of
from hestonjax.models.rough import hurst_of
from hestonjax.models.timeline import Timeline, integral_to
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import check_limits, is_continuous
from hestonjax.simulation.blocks import plan
from hestonjax.simulation.request import Request
from hestonjax.simulation.rough_steps import rough_need
from hestonjax.simulation.state import MEMORY_LANES
from hestonjax.simulation.walk import moves_of, walk
from hestonjax.simulation.whole_paths import Schedule, over_blocks
from hestonjax.support.checks import (
    Checks,
    is_known,
    namespace,
    nan_unless,
    peek_tree,
)
from hestonjax.support.records import Static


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
    """The room for the readings of each asset's leverage, or None."""
    room_for_steps: Static


RATE_LANES = ("short_rate", "discount")
_USUAL_HORIZON = 5.0


def room_for_steps(model: Any, dt: Array) -> int:
    if hurst_of(model) is not None:
        return FEW_CUTS
    if not needs_further_steps(model):
        return 0
    model, dt = peek_tree((model, dt))
    is_seen = all(map(is_known, jax.tree.leaves((model, dt))))
    return room_for_further_steps(dt, _need_of(model, dt)) if is_seen else MOST_CUTS


def _need_of(model: Any, dt: Array) -> Need:
    """A step knows neither today's variance nor how far its paths will go, and takes usual ones."""

    def usual(asset: Any) -> Any:
        theta = values_of(asset.theta)
        return replace(asset, v0=namespace(theta).min(theta))

    model = with_each_asset(model, usual)
    if hurst_of(model) is None:
        return coupled_need(model, STORED_PATHS, _USUAL_HORIZON)
    return rough_need(model, [dt[None]], [dt[None]], STORED_PATHS, None)


def for_the_step(model: Model, time: Array, dt: Array, keeps_rates: bool = False) -> Model:
    """The model with its clock set back to the step's start."""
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


def _needs_rates(model: Any) -> bool:
    """True unless the spot's growth over the step can be put in afterwards."""
    free = Property.IGNORES_SPOT | Property.NO_CASH | Property.ONE_ASSET | Property.FIXED_CARRY
    return free not in dynamics_of(model).properties


def _step(argument: tuple[Shared, dict, Array | None, bool]) -> dict[str, Array]:
    """Arrays here have the paths first, and then the assets. A path with one bad asset is NaN."""
    (words, model, time, dt, valid, can_run, setting, rooms, room), lanes, numbers, on_cpu = (
        argument
    )
    assets, scheme, keeps_rates = assets_of(model), setting.value, _needs_rates(model)
    fields = {name: x.reshape(-1, len(assets)) for name, x in lanes.items()}
    spot, variance = fields["spot"], fields["variance"]
    given: Any = fields["leverage"].T if "leverage" in fields else [None] * len(assets)
    later, leverage, are_ready = zip(
        *(
            _with_its_readings(for_the_step(asset, time, dt, keeps_rates), time, dt, *own)
            for asset, *own in zip(assets, rooms.value, spot.T, given, strict=True)
        ),
        strict=True,
    )
    ahead = replace(model, assets=later) if isinstance(model, Basket) else later[0]
    if room.value:
        most = MOST_CUTS if hurst_of(model) is None else FEW_CUTS
        ahead = with_further_steps(ahead, [dt[None]], _need_of(ahead, dt), most, room.value)[0]
    steps = timeline_of(ahead, [dt[None]]).steps

    def is_served(variance: Array) -> Array:
        checks = Checks()
        check_limits(scheme, checks, steps, variance)
        return checks.valid & (variance >= 0) & (variance < math.inf)

    pays_cash = np.array([[dividends_of(x) is not None for x in assets]])
    good = ((spot > 0) | ((spot == 0) & pays_cash)) & (spot < math.inf)
    good &= jax.vmap(jax.vmap(is_served))(variance) & jnp.stack(are_ready, axis=1)
    rows = [fields[name] for name in MEMORY_LANES if name in fields]
    good = functools.reduce(operator.and_, ((x >= 0) & (x < math.inf) for x in rows), good)
    good, count, first = good.all(axis=1, keepdims=True), len(spot), jnp.uint32(0)
    if numbers is not None:
        first = numbers.ravel()[:: len(assets)] // len(assets) - jnp.arange(count, dtype=jnp.uint32)
    can_run &= is_served(jnp.array([jnp.max(values_of(x.theta)) for x in assets]).max())
    layout, last = plan(count, None, True).on(on_cpu, VALUES_IN_A_STEP), jnp.uint32(count - 1)
    terms = (Schedule(dt[None]),), first, last, None, valid & can_run, scheme, "pseudo", layout
    # Where a scheme's loops might not end, a variance of NaN ends them at once.
    starts = {
        "spot": jnp.where(good, spot, 1),
        "variance": nan_unless(can_run, jnp.where(good, variance, 0)),
        "leverage": jnp.where(good, jnp.stack(leverage, axis=1), 1),
    }
    if hurst_of(model) is not None:
        starts["memory"] = jnp.where(good, jnp.concatenate(rows, axis=1), 0)
    shows_rates = short_rate_of(model) is not None or not lanes.keys().isdisjoint(RATE_LANES)
    if short_rate_of(model) is not None:
        forward = curves_of(model).forward(time)
        starts["departure"] = fields.get("short_rate", forward + 0 * spot) - forward
        starts["rate_variance"] = curves_of(model).variance(time)
    ends = over_blocks(_to_the_end, Request(words, ahead, *terms), starts)
    if "memory" in ends:
        ends |= zip(MEMORY_LANES, jnp.split(ends.pop("memory"), len(rows), axis=1), strict=True)
    if shows_rates:
        ends |= nan_unless(valid, _rates_after(model, time, dt, fields, ends.pop("rates", None)))
    ends["integrated_variance"] += fields["integrated_variance"]
    if is_continuous(scheme):  # Its derivative is refused at 0, which an underflow must not reach.
        tiny = jnp.finfo(dt.dtype).tiny * ((steps.inflow * steps.dt).max(axis=0) > 0)
        ends["variance"] = jnp.maximum(ends["variance"], tiny.reshape(1, -1))
    if not keeps_rates:
        growth = _carry(model.rate, time, dt) - _carry(model.dividend, time, dt)
        ends["spot"] *= jnp.exp(nan_unless(valid, growth))
    shape = lanes["spot"].shape
    return lanes | {name: jnp.where(good, x, jnp.nan).reshape(shape) for name, x in ends.items()}


def _to_the_end(request: Request, timeline: Timeline, stream: Stream, starts: dict) -> dict:
    """A block's fields of a ``State`` after the step."""
    model, n_paths = request.model, len(stream.paths)
    by_path = {name: x for name, x in starts.items() if x.ndim}
    own = {name: x.T if isinstance(model, Basket) else x[:, 0] for name, x in by_path.items()}
    path = PathState.at_start(model, own["spot"], own["variance"])
    if has_leverage(model):
        path = path.with_factors("leverage", own["leverage"])
    if path.memory is not None:
        path = path.with_factors("hurst", starts["memory"].T)
    if rates := path.factors.get("short_rate"):
        rates = rates._replace(
            departure=starts["departure"][:, 0], variance=starts["rate_variance"]
        )
        path = path.with_factors("short_rate", rates)
    given = moves_of(model, request.scheme), stream, timeline, path.driver
    path, _ = walk(*given, lambda path, move, _: (path.stepped(move), None), path)
    ends = {"spot": path.spots, "variance": path.variance, "integrated_variance": path.integral}
    ends |= {"leverage": path.factors["leverage"]} if has_leverage(model) else {}
    ends |= {} if path.rates is None else {"rates": path.rates}
    ends |= {} if path.memory is None else {"memory": path.memory}
    return {name: x.reshape(-1, n_paths).T for name, x in ends.items()}


def _rates_after(model: Any, time: Array, dt: Array, fields: dict, rates: Array | None) -> dict:
    """By lane and asset. ``rates`` has each lane's departure and log ratio, if they are random."""
    own, like = curves_of(model), fields["spot"]
    names = [x for x in RATE_LANES if x in fields or rates is not None]
    rates = jnp.zeros((len(like), 2), like.dtype) if rates is None else rates
    rate, discount = (jnp.broadcast_to(x[:, None], like.shape) for x in own.shown(time + dt, rates))
    if "discount" in fields:
        discount = discount * fields["discount"] / own.discount(time)
    return {name: x for name, x in zip(RATE_LANES, (rate, discount), strict=True) if name in names}


def _with_its_readings(
    asset: Model, time: Array, dt: Array, room: Any, spot: Array, current: Array | None
) -> tuple[Model, Array, Array]:
    """The asset with the leverage's readings in this step alone. Then each lane's ``current``
    leverage, which is read from its spot if it is None, and whether the lane can go on."""
    if asset.leverage is None:
        return asset, jnp.ones_like(spot), jnp.ones(spot.shape, bool)
    leverage, in_force, fits = window(asset.leverage, time, dt, room)
    current = in_force.at(jnp.where(spot > 0, spot, 0)) if current is None else current
    return replace(asset, leverage=leverage), current, fits & (current > 0) & (current < math.inf)


def _carry(parameter: Array | Curve, time: Array, dt: Array) -> Array:
    if not isinstance(parameter, Curve):
        return parameter * dt
    return integral_to(parameter, time + dt) - integral_to(parameter, time)


def _drivers(argument: tuple) -> tuple:
    (words, model, _, dt, *_), lanes, _ = argument
    moving = model if has_own_steps(model) else (model.kappa, model.theta, model.sigma)
    return words, moving, dt, [lanes[x] for x in ("variance", *MEMORY_LANES) if x in lanes]


def _with_platform(argument: tuple, width: int, on_cpu: bool) -> tuple:
    return *argument, on_cpu


KERNEL = Kernel(_step, drivers=_drivers, plan=_with_platform)
