"""Advances the variances of a basket's block of paths along a timeline, and stores its paths."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.basket import Assets, BasketMove
from hestonjax.dynamics.bates import log_jumps
from hestonjax.models.basket import CheckedBasket
from hestonjax.models.basket_steps import steps_per_year_for
from hestonjax.models.basket_timeline import basket_timeline
from hestonjax.models.dividends import are_paid_by
from hestonjax.models.timeline import Timeline
from hestonjax.sampling.uniforms import Stream, fold_key
from hestonjax.schemes.joint_step import Roots, joint_step, streams_of_assets
from hestonjax.simulation.request import Request
from hestonjax.simulation.walk import scan_steps, step_numbers
from hestonjax.support.checks import nan_unless


def walk_basket(
    basket: CheckedBasket,
    stream: Stream,
    timeline: Timeline,
    variance: Array,
    observe: Callable[[Any, BasketMove, Array], tuple[Any, Any]],
    state: Any,
    held: bool = False,
    n_paths: Array | None = None,
) -> tuple[Any, Any]:
    """As ``walk`` does for one asset. ``held`` is that of ``joint_step``.

    Given the ``n_paths`` of an estimate, it takes the substeps that their error calls for.
    """
    root, dt = basket.spectrum.root(basket.correlation), timeline.steps.dt[:, 0]
    roots, times = Roots(root, basket.spectrum.inverse_root(root)), jnp.cumsum(dt)
    rates = jnp.full_like(dt, basket.steps_per_year)
    if n_paths is not None:
        rates = steps_per_year_for(*lax.stop_gradient((basket, times, n_paths))).astype(dt.dtype)

    def advance(carry: tuple[Array, Any], inputs: tuple) -> tuple[tuple[Array, Any], Any]:
        step, growth, jumps, fall, reading, time, rate, number, position = inputs
        here, length = stream.at_step(stream.step + number), step.dt[0]
        joint = joint_step(here, step, carry[0], roots, rate, held)
        drift, log_weight = growth[:, None], joint.log_weight
        if jumps is not None:
            keys = streams_of_assets(here, len(growth))
            sizes, weights = lax.map(
                lambda own: log_jumps(own[0], replace(here, key=own[1]).at_step(0)), (jumps, keys)
            )
            drift, log_weight = drift + sizes, weights.sum(axis=0) + (log_weight if held else 0)
        move = BasketMove(
            joint,
            drift,
            log_weight,
            step.rho,
            roots.inverse,
            jnp.asarray(basket.spectrum.is_singular),
            ~are_paid_by(time, time - length),
            fall,
            time,
            length,
            reading,
        )
        state, record = observe(carry[1], move, position)
        return (joint.variance, state), record

    growths = (timeline.rate - timeline.dividend) * timeline.steps.dt
    terms = timeline.steps, growths, timeline.jumps, timeline.falls, timeline.readings, times
    inputs = (*terms, rates, step_numbers(dt), jnp.arange(len(dt), dtype=jnp.int32))
    (_, state), records = scan_steps(advance, (variance, state), inputs, timeline)
    return state, records


def assets_today(basket: CheckedBasket, timeline: Timeline, lanes: int) -> Assets:
    variance = jnp.broadcast_to(basket.stacked("v0")[:, None], (len(basket.assets), lanes))
    spots, leverage = basket.stacked("spot")[:, None], timeline.readings and jnp.ones_like(variance)
    return Assets.at_start(timeline.falls is not None, spots, variance, leverage)


def stored_basket_paths(request: Request, starts: tuple | None = None) -> tuple[Any, ...]:
    """Level, spot, variance and integral.

    For a step, ``starts`` has each path's spots, variances and any leverage. That is returned last.
    """
    layout = request.layout
    blocks = layout.blocks_per_device(request.last_path)

    def run(device: Array, request: Request, starts: tuple | None) -> tuple[Array, ...]:
        basket: Any = request.model
        timeline = basket_timeline(basket, request.dates())

        def fields(assets: Assets) -> tuple[Array, ...]:
            return basket.level(assets.spots), assets.spots, assets.variance, assets.integral

        def record(assets: Assets, move: BasketMove, _: Array) -> tuple[Assets, tuple | None]:
            assets = assets.after(move)
            return assets, None if starts else fields(assets)

        def one_block(block: Array) -> tuple[Array, ...]:
            paths, first = layout.paths_of(block), jnp.asarray(request.first_path)
            start = assets_today(basket, timeline, layout.size)
            if starts is not None:
                own = jax.tree.map(lambda x: x.take(paths, axis=0, mode="clip").T, starts)
                start = Assets.at_start(start.cash is not None, *own)
            first = first.take(paths, mode="clip") if first.ndim else first
            stream = Stream(fold_key(request.words), first + paths)
            end, visited = walk_basket(basket, stream, timeline, start.variance, record, start)
            if starts is not None:
                return nan_unless(
                    request.valid, jax.tree.map(jnp.transpose, (*fields(end), end.leverage))
                )
            at_dates = (jnp.moveaxis(x[timeline.positions[0]], -1, 0) for x in visited)
            return nan_unless(request.valid, tuple(at_dates))

        return lax.map(one_block, device * blocks + jnp.arange(blocks, dtype=jnp.uint32))

    arrays = layout.map_devices(run, request, starts)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:])[: layout.n_paths], arrays)
