"""Paths that the fit takes from one expiry to the next.

The variance is drawn once for each stretch. Only the spot, which is cheap, is walked again for each
trial of the leverage. Beside it goes the *twin*: the same path with L = 1, no cash dividends
and fixed rates.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.dynamics.dividends import ABSORBED, after_any_drop
from hestonjax.dynamics.jumps import log_jumps
from hestonjax.dynamics.move import Increment
from hestonjax.dynamics.short_rate import ShortRate, rate_step
from hestonjax.execution import workers
from hestonjax.execution.compiling import lowered, programs_for
from hestonjax.models.leverage import interpolated
from hestonjax.models.timeline import Timeline
from hestonjax.sampling.uniforms import Stream, fold_key
from hestonjax.simulation import held_tables
from hestonjax.simulation.request import DEFAULT_SCHEME
from hestonjax.simulation.walk import moves_of, paths_today, walk
from hestonjax.support.elementary import safe_sqrt
from hestonjax.support.fusion import materialize
from hestonjax.support.loops import padded, scan_first
from hestonjax.support.placement import default_device

_LANES_ON_A_CPU, _MOST_LANES_ELSEWHERE = 4096, 2**17


class Stretch(NamedTuple):
    """The steps up to an expiry, padded. Amounts are shares of today's spot.

    ``log_forwards`` are at the steps' starts.
    """

    timeline: Timeline
    log_forwards: Any


class Ends(NamedTuple):
    """For each path: its spot, the dividends that it paid, deflated, its twin, and its discount
    as a share of their mean. ``slopes`` are the log spot's in each log L."""

    spot: np.ndarray
    deflated: np.ndarray
    twin: np.ndarray
    weight: np.ndarray
    slopes: np.ndarray | None


class _Spots(NamedTuple):
    log_return: Array
    leverage: Array
    deflated: Array


class _Setting(NamedTuple):
    """What all the blocks of a stretch share."""

    words: Any
    label: Any
    tables: Any
    stretch: Stretch
    row: Any
    """The knots as logs of shares of the forward, and log L at each."""
    like: Any
    """A block's variances, twins and any rates."""


class Ensemble:
    """Sets of paths with different ``label`` are independent, of those of ``price`` too."""

    def __init__(self, words: Any, label: int, model: Any, n_paths: int) -> None:
        # Any device takes the same paths, so that a key gives one fit.
        n_paths += -n_paths % _LANES_ON_A_CPU
        on_cpu = default_device().platform == "cpu"
        lanes = _LANES_ON_A_CPU if on_cpu else math.gcd(n_paths, _MOST_LANES_ELSEWHERE)
        zeros: Any = np.zeros(lanes, model.v0.dtype)
        self._zeros = zeros
        self._key, self._firsts = (words, np.uint32(label)), range(0, n_paths, lanes)
        rates = model.short_rate and ShortRate().factors(zeros)
        today = paths_today(model, lanes).driver
        self._variances: list = [(today, zeros, rates)] * len(self._firsts)
        self._starts: list = [_Spots(zeros, zeros + 1, zeros)] * len(self._firsts)
        self.n_paths = n_paths

    def draw(self, stretch: Stretch, row: np.ndarray) -> None:
        """The variance over the next stretch. Its rows will have the shape of this one."""
        betas, _ = held_tables.common_betas(stretch.timeline.drawn_steps, float(self.n_paths))
        tables = held_tables.for_the_host(DEFAULT_SCHEME, self._zeros.dtype, np.asarray(betas))
        self._setting = _Setting(*self._key, tables, stretch, row, self._variances[0])
        (draw, *self._walks), leaves = programs_for(_build, None, self._for_programs(row))
        self._noises: list = []  # The last stretch's are freed first.

        def block(at: int) -> Any:
            first = np.uint32(self._firsts[at])
            return jax.block_until_ready(draw(leaves, first, self._variances[at]))

        found = list(workers.in_order(block, range(len(self._firsts))))
        self._variances, self._noises = map(list, zip(*found, strict=True))
        logs = [
            (x, self._zeros if rates is None else rates.log_ratio)
            for _, x, rates in self._variances
        ]
        self._twin, discounts = np.exp(np.concatenate(logs, axis=1, dtype=np.float64))
        self._weights = discounts / discounts.mean()

    def walk(self, row: np.ndarray, with_slopes: bool = False) -> tuple[Ends, list]:
        """Then what ``keep`` needs to go on from there."""
        program, setting = self._walks[with_slopes], self._for_programs(row)
        leaves = jax.tree.leaves((setting.stretch, setting.row))

        def block(at: int) -> Any:
            return jax.device_get(program(leaves, self._starts[at], self._noises[at]))

        states, slopes = zip(*workers.in_order(block, range(len(self._firsts))), strict=True)
        logs, _, deflated = (np.concatenate(x, dtype=np.float64) for x in zip(*states, strict=True))
        slopes = np.concatenate(slopes, axis=1) if with_slopes else None  # type: ignore[assignment]
        return Ends(np.exp(logs), deflated, self._twin, self._weights, slopes), list(states)  # type: ignore[arg-type]

    def keep(self, states: list) -> None:
        self._starts = states

    def _for_programs(self, row: np.ndarray) -> _Setting:
        return self._setting._replace(row=row.astype(self._zeros.dtype))


def stretches_of(timeline: Timeline, spot: Array) -> list[Stretch]:
    """One for each of its dates. They all have one size, and so share their programs."""
    numbers: Any = np.arange(len(timeline.steps.dt), dtype=np.int32)
    readings = timeline.readings and timeline.readings._replace(is_idle=None)
    by_step: Any = timeline._replace(positions=(), changes=None, numbers=numbers, readings=readings)  # type: ignore[arg-type]
    moves, logs = (
        timeline.steps.dt > 0,
        np.cumsum((timeline.rate - timeline.dividend) * timeline.steps.dt),
    )
    matters = moves
    if (drops := timeline.drops) is not None:
        by_step = by_step._replace(drops=drops._replace(amount=drops.amount / spot))
        logs = logs + np.log1p(-np.cumsum(drops.amount / drops.growth) / spot)
        matters = moves | drops.is_due
    steps, starts = np.flatnonzero(matters), np.append(logs.dtype.type(0), logs[:-1])
    parts = np.split(steps, np.searchsorted(steps, timeline.positions[0], "right"))[:-1]
    size = 2 ** max(5, (max(map(len, parts)) - 1).bit_length())

    def stretch(own: np.ndarray) -> Stretch:
        rows = padded(own, size)
        window = jax.tree.map(lambda x: x[rows], by_step)._replace(n_real=np.int32(len(own)))
        dt = np.where(np.arange(size) < len(own), window.steps.dt, 0)
        window = window._replace(steps=window.steps._replace(dt=dt))
        return Stretch(window, starts[rows])

    return list(map(stretch, parts))


def _build(_: None, types: _Setting) -> Iterator[jax.stages.Lowered]:
    yield (drawn := lowered(_draw, types, np.uint32(0), types.like))
    given = (types.stretch, types.row), _Spots(*[types.like[1]] * 3), drawn.out_info[1]
    for with_slopes in (False, True):
        yield lowered(functools.partial(_walk_spots, with_slopes), *given)


def _draw(setting: _Setting, first_path: Array, start: tuple) -> tuple[tuple, tuple]:
    """The driver, the twin's log return and any rates at the end. Then each step's increment at
    L = 1, whose log weight is the log ratio of any random discount so far."""

    def record(state: tuple, move: Any, _: Array) -> tuple[tuple, Increment]:
        (driver, twin, rates), increment = state, move.increment()
        if move.terms.jumps is not None:
            increment = increment._replace(
                drift=increment.drift + log_jumps(move.stream, move.terms.jumps)[0]
            )
        drift = increment.drift
        if rates is not None:
            variance = jax.tree.leaves(driver)[0]
            increment, rates = rate_step(increment, move, rates, variance, None)
        shock = increment.shock + safe_sqrt(increment.noise_variance) * move.normal
        drawn = Increment(
            increment.drift, shock, None, move.integral, log_weight=rates and rates.log_ratio
        )
        return (move.driver, twin + drawn._replace(drift=drift).mean, rates), drawn

    paths = first_path + jnp.arange(len(start[1]), dtype=jnp.uint32)
    stream = Stream(fold_key(setting.words), paths, tables=setting.tables).fork(setting.label)
    draw = moves_of(None, DEFAULT_SCHEME)
    return walk(draw, stream, setting.stretch.timeline, start[0], record, start)


def _walk_spots(
    with_slopes: bool, given: tuple[Stretch, Array], start: _Spots, noises: tuple
) -> tuple[_Spots, Array | None]:
    """The slopes only guide the search. So they are float32, and take each step for a reading."""
    (timeline, log_forwards), (knots, logs) = given

    def advance(both: tuple, inputs: tuple) -> tuple[tuple, None]:
        (spots, slopes), (is_due, log_forward, drop, increment) = both, inputs
        place = spots.log_return - log_forward
        leverage = lax.cond(
            is_due, lambda: jnp.exp(interpolated(place, knots, logs)), lambda: spots.leverage
        )
        increment = increment.scaled(leverage)
        log_return = spots.log_return + increment.mean
        if drop is not None and increment.log_weight is not None:
            drop = drop._replace(growth=drop.growth * jnp.exp(-increment.log_weight))
        log_spot, deflated = after_any_drop(1.0, log_return, spots.deflated, drop)
        if with_slopes:
            push = increment.shock - increment.diffusion
            slopes = _slopes_after(
                slopes, *(x.astype(jnp.float32) for x in (place, push, knots, logs))
            )
        if with_slopes and drop is not None:
            gearing = jnp.where(log_spot > ABSORBED / 2, jnp.exp(log_return - log_spot), 0)
            slopes *= gearing.astype(jnp.float32)[None]
        return (_Spots(log_spot, leverage, deflated), slopes), None

    assert timeline.readings is not None
    inputs = timeline.readings.is_due, log_forwards, timeline.drops, noises
    zeros = jnp.zeros((len(knots), len(start.log_return)), jnp.float32) if with_slopes else None
    return scan_first(timeline.n_real, advance, (start, zeros), inputs)[0]


def _slopes_after(slopes: Array, place: Array, push: Array, knots: Array, logs: Array) -> Array:
    """Of the log spot in each log L, by the chain rule. ``push`` is the step's in its own log L.

    Autodiff would carry every knot through every ramp, at ten times the cost.
    """
    tilt = jax.jvp(lambda x: interpolated(x, knots, logs), (place,), (jnp.ones_like(place),))[1]
    push, kept, place = materialize((push, 1 + push * tilt, jnp.clip(place, knots[0], knots[-1])))
    steepness = materialize(jnp.pad(1 / jnp.diff(knots), 1))[:, None]
    gap = place[None] - knots[:, None]
    hats = jnp.maximum(1 - jnp.maximum(gap * steepness[1:], -gap * steepness[:-1]), 0)
    return kept[None] * slopes + push[None] * hats
