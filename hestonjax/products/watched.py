"""Barriers that are watched all the time.

Between two dates the log spot is taken as a Brownian bridge with the step's integrated variance.
A path is weighted by its chance of not crossing, which is continuous in the path. The bias is of
first order in the step, so every second date of the same path gives a way to cancel it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.products.gaussian import log_level
from hestonjax.products.product import Known, Market, Product, graded_dates
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked
from hestonjax.support.checks import Checks
from hestonjax.support.fusion import materialize
from hestonjax.support.records import pytree

STEPS = 128
# A bridge stays in a corridor narrower than this share of its variance once in a thousand at most.
_NARROWEST = 0.5


class Fate(NamedTuple):
    """The chance of no knock so far. Then sums over the knocks, by their chances: of spot over
    forward, and of the worth at the last date of 1 paid then."""

    alive: Array
    stopped: Array
    knocks: Array


class _Track(NamedTuple):
    """``earlier`` has the log return at the date before, and the leg's integral since."""

    log_return: Array
    earlier: tuple[Array, Array]
    fine: Fate
    coarse: Fate


@pytree
@dataclass(frozen=True)
class Watched(Product):
    """``terms`` is the ``Barrier`` or ``DoubleNoTouch``, without its dates."""

    terms: Checked
    maturity: Array

    _smoothness = Smoothness.DIFFERENCED

    def _checked(self, checks: Checks) -> Self:
        return self

    @property
    def _dates(self) -> Array:
        return graded_dates(self.maturity, STEPS)

    def _with_dates(self, dates: Array) -> Self:
        return replace(self, maturity=dates[..., -1])

    @property
    def _size(self) -> int:
        return self.terms._size + STEPS

    def _spot_room(self, spot: Array) -> Array:
        levels = (level for level in (self.terms.lower, self.terms.upper) if level is not None)
        return jnp.abs(jnp.array([log_level(level, spot) for level in levels])).min()

    def _start(self, market: Market, zeros: Array) -> _Track:
        low, high = self.terms._log_levels(market)
        alive = zeros + ((low < 0) & (high > 0))
        fate = Fate(alive, 1 - alive, (1 - alive) / market.discount)
        return _Track(zeros, (zeros, zeros), fate, fate)

    def _observe(self, market: Market, state: _Track, leg: Leg, index: Array) -> _Track:
        end = materialize(state.log_return + leg.drift + leg.noise)
        growth = jnp.exp(end) * (market.spot / market.forwards[index])

        def after(fate: Fate, start: Array, integral: Array) -> Fate:
            alive = materialize(fate.alive * self._stays(market, start, end, integral))
            lost = fate.alive - alive
            return Fate(
                alive, fate.stopped + lost * growth, fate.knocks + lost * market.carries[index]
            )

        coarse = jax.lax.cond(
            index % 2 == 1,
            lambda: after(state.coarse, state.earlier[0], state.earlier[1] + leg.integral),
            lambda: state.coarse,
        )
        fine = after(state.fine, state.log_return, leg.integral)
        return _Track(end, (state.log_return, leg.integral), fine, coarse)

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

    def _samples(self, market: Market, state: _Track, records: None) -> tuple[Array, ...]:
        fate = jax.tree.map(lambda fine, coarse: 2 * fine - coarse, state.fine, state.coarse)
        return self.terms._watched_samples(market, market.spot * jnp.exp(state.log_return), fate)

    def _known(self, market: Market) -> Known:
        return self.terms._known(market)

    def _jump_effect(self, market: Market) -> Array:
        return self.terms._jump_effect(market)
