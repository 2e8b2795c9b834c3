"""Barriers that are watched all the time.

Between two dates the log spot is taken as a Brownian bridge with the step's integrated variance.
A path is weighted by its chance of not crossing, which is continuous in the path. The bias is of
first order in the step, so every second date of the same path gives a way to cancel it. Every
fourth date then shows how much is left, and that counts in the standard error.
"""

import contextlib
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.products.product import Known, Market
from hestonjax.products.time_grid import STRIDES, OnTimeGrid, power_of_2, steps_for
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked
from hestonjax.support.checks import as_floats
from hestonjax.support.fusion import materialize
from hestonjax.support.records import pytree

# A bridge stays in a corridor narrower than this share of its variance once in a thousand at most.
_NARROWEST = 0.5


class Fate(NamedTuple):
    """The chance of no knock so far. Then sums over the knocks, by their chances: of spot over
    forward, and of the worth at the last date of 1 paid then."""

    alive: Array
    stopped: Array
    knocks: Array


class _Grid(NamedTuple):
    """The log return at its last date, the integrated variance since, and the fate until then."""

    start: Array
    integral: Array
    fate: Fate


def watched_steps(dates: Any) -> int:
    """At least one for each of the user's dates."""
    count = 1
    with contextlib.suppress(TypeError, ValueError, IndexError):  # The checks name bad dates later.
        count = as_floats("dates", dates).shape[-1]
    return max(steps_for(dates, a_year=128, fewest=128, most=4096), power_of_2(count))


@pytree
@dataclass(frozen=True, kw_only=True)
class Watched(OnTimeGrid):
    """``terms`` is the ``Barrier`` or ``DoubleNoTouch``, without its dates."""

    terms: Checked

    _smoothness = Smoothness.DIFFERENCED

    @property
    def _size(self) -> int:
        return self.terms._size + self.steps

    def _spot_scale(self, market: Market) -> Array:
        """Bumps then stay on this side of the barrier."""
        return jnp.minimum(market.deviations()[-1], 8 * self._kink_distance(market))

    def _kink_distance(self, market: Market) -> Array:
        return jnp.abs(jnp.array(self.terms._log_levels(market))).min()

    def _start(self, market: Market, zeros: Array) -> tuple[Array, list[_Grid]]:
        low, high = self.terms._log_levels(market)
        alive = zeros + ((low < 0) & (high > 0))
        fate = Fate(alive, 1 - alive, (1 - alive) / market.discount)
        return zeros, [_Grid(zeros, zeros, fate)] * len(STRIDES)

    def _observe(self, market: Market, state: tuple, leg: Leg, index: Array) -> tuple:
        end = materialize(state[0] + leg.drift + leg.noise)
        growth = jnp.exp(end) * (market.spot / market.forwards[index])

        def at_a_date(grid: _Grid) -> _Grid:
            start, integral, fate = grid
            alive = materialize(fate.alive * self._stays(market, start, end, integral))
            lost = fate.alive - alive
            stopped, knocks = (
                fate.stopped + lost * growth,
                fate.knocks + lost * market.carries[index],
            )
            return _Grid(end, jnp.zeros_like(end), Fate(alive, stopped, knocks))

        fine, *others = (grid._replace(integral=grid.integral + leg.integral) for grid in state[1])
        coarse = (
            lax.cond(market.is_on_grid(index, stride), at_a_date, lambda grid: grid, grid)
            for grid, stride in zip(others, STRIDES[1:], strict=True)
        )
        return end, [at_a_date(fine), *coarse]

    def _stays(self, market: Market, start: Array, end: Array, integral: Array) -> Array:
        """By the method of images (Anderson 1960)."""
        low, high = self.terms._log_levels(market)
        inside = (jnp.minimum(start, end) > low) & (jnp.maximum(start, end) < high)
        rate = -2 / jnp.maximum(integral, 1e-14)

        def image(first: Array, second: Array) -> Array:
            return jnp.exp(jnp.clip(rate * first * second, -80, 0))

        if self.terms.lower is None or self.terms.upper is None:
            level = high if self.terms.lower is None else low
            return jnp.where(inside, 1 - image(start - level, end - level), 0)
        width, stays = high - low, 1 - image(start - low, end - low)
        stays -= image(high - start, high - end)
        for turns in (width, 2 * width):
            stays += image(turns, turns + end - start) + image(turns, turns + start - end)
            stays -= image(turns + start - low, turns + end - low)
            stays -= image(turns + high - start, turns + high - end)
        return jnp.where(inside & (width**2 > _NARROWEST * integral), stays, 0)

    def _samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        def extrapolated(fine: _Grid, coarse: _Grid) -> tuple[Array, ...]:
            fate = jax.tree.map(lambda x, y: 2 * x - y, fine.fate, coarse.fate)
            return self.terms._watched_samples(market, market.spot * jnp.exp(state[0]), fate)

        samples, rougher = itertools.starmap(extrapolated, itertools.pairwise(state[1]))
        return *samples, samples[0] - rougher[0]

    def _known(self, market: Market) -> Known:
        """No closed form smooths these samples, so a run may lack every path that pays."""
        known, strike = self.terms._known(market), getattr(self.terms, "strike", None)
        rare = 1.0 if strike is None else market.rare_payoff(strike)
        return known._replace(rare=known.rare + rare, gauge=1.0)
