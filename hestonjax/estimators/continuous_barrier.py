"""Barriers that are watched all the time.

Between two dates the log spot is taken as a Brownian bridge with the step's integrated variance.
A path is weighted by its chance of not crossing, which is continuous in the path. The bias is of
first order in the step, so every second date of the same path gives a way to cancel it. Every
fourth date then shows how much is left, and that counts in the standard error.
"""

import itertools
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.leg import Leg
from hestonjax.estimators.controls import Known
from hestonjax.estimators.corridor import (
    Corridor,
    barrier_controls,
    is_unbounded,
    log_levels,
    with_rebate,
)
from hestonjax.estimators.estimator import over_paths
from hestonjax.estimators.gaussian import across_paths
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.time_grid import STRIDES, OnTimeGrid
from hestonjax.products.barrier import BarrierContract, CorridorContract
from hestonjax.products.product import option_payoff
from hestonjax.support.fusion import materialize
from hestonjax.support.records import pytree

# A bridge stays in a corridor narrower than this share of its variance once in a thousand at most.
_NARROWEST = 0.5


class _Fate(NamedTuple):
    """The chance of no knock so far. Then sums over the knocks, by their chances: of spot over
    forward, and of the worth at the last date of 1 paid then."""

    alive: Array
    stopped: Array
    knocks: Array


class _Grid(NamedTuple):
    """The log return at its last date, the diffusion since, and the fate until then."""

    start: Array
    integral: Array
    fate: _Fate


@dataclass(frozen=True)
class _Bridged(OnTimeGrid[Corridor]):
    smoothness = Smoothness.DIFFERENCED

    @property
    def steps(self) -> int:
        return self.contract.steps

    @property
    def size(self) -> int:
        return self.contract.size + self.steps - 1

    def spot_scale(self, market: Market) -> Array:
        """Bumps then stay on this side of the barrier."""
        return jnp.minimum(market.deviations()[-1], 8 * self.kink_distance(market))

    def kink_distance(self, market: Market) -> Array:
        return jnp.abs(jnp.array(log_levels(self.contract, market))).min()

    def start(self, market: Market, zeros: Array) -> tuple[Array, list[_Grid]]:
        low, high = log_levels(self.contract, market)
        alive = zeros + ((low < 0) & (high > 0))
        fate = _Fate(alive, 1 - alive, (1 - alive) / market.discount)
        return zeros, [_Grid(zeros, zeros, fate)] * len(STRIDES)

    def observe(self, market: Market, state: tuple, leg: Leg, index: Array) -> tuple:
        end = materialize(state[0] + leg.drift + leg.noise)
        growth = jnp.exp(end) * (market.spot / market.forwards[index])

        def at_a_date(grid: _Grid) -> _Grid:
            start, integral, fate = grid
            alive = fate.alive * self._stays(market, start, end, integral)
            lost = fate.alive - alive
            stopped, knocks = (
                fate.stopped + lost * growth,
                fate.knocks + lost * market.carries[index],
            )
            return _Grid(end, jnp.zeros_like(end), _Fate(alive, stopped, knocks))

        fine, *others = (grid._replace(integral=grid.integral + leg.diffusion) for grid in state[1])
        coarse = (
            lax.cond(market.is_on_grid(index, stride), at_a_date, lambda grid: grid, grid)
            for grid, stride in zip(others, STRIDES[1:], strict=True)
        )
        return end, [at_a_date(fine), *coarse]

    def spot(self, market: Market, state: tuple) -> Array:
        return market.spot * jnp.exp(state[0])

    def _stays(self, market: Market, start: Array, end: Array, integral: Array) -> Array:
        """By the method of images (Anderson 1960)."""
        terms = self.contract
        low, high = log_levels(terms, market)
        inside = (jnp.minimum(start, end) > low) & (jnp.maximum(start, end) < high)
        rate = -2 / jnp.maximum(integral, 1e-14)

        def image(first: Array, second: Array) -> Array:
            return jnp.exp(jnp.clip(rate * first * second, -80, 0))

        if terms.lower is None or terms.upper is None:
            level = high if terms.lower is None else low
            return jnp.where(inside, 1 - image(start - level, end - level), 0)
        width, stays = high - low, 1 - image(start - low, end - low)
        stays -= image(high - start, high - end)
        for turns in (width, 2 * width):
            stays += image(turns, turns + end - start) + image(turns, turns + start - end)
            stays -= image(turns + start - low, turns + end - low)
            stays -= image(turns + high - start, turns + high - end)
        return jnp.where(inside & (width**2 > _NARROWEST * integral), stays, 0)

    def samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        def extrapolated(fine: _Grid, coarse: _Grid) -> tuple[Array, ...]:
            fate = jax.tree.map(lambda x, y: 2 * x - y, fine.fate, coarse.fate)
            return self._paid(market, self.spot(market, state), fate)

        samples, rougher = itertools.starmap(extrapolated, itertools.pairwise(state[1]))
        return *samples, samples[0] - rougher[0]

    @abstractmethod
    def _paid(self, market: Market, spot: Array, fate: _Fate) -> tuple[Array, ...]:
        """The payoff and any controls, from the last spot and the chances of its path's fate."""

    def known(self, market: Market) -> Known:
        """No closed form smooths these samples, so a run may lack every path that pays."""
        strike = getattr(self.contract, "strike", None)
        return Known(rare=1.0 if strike is None else market.rare_payoff(strike), bias_factor=1.0)


@pytree
class PlainBridged(_Bridged[CorridorContract]):
    """The plain form. A contract's payment is linear in its chance of no knock."""

    def _paid(self, market: Market, spot: Array, fate: _Fate) -> tuple[Array, ...]:
        paid = over_paths(self.contract.settle)(fate.alive, spot)
        return (with_rebate(self.contract, paid, fate.knocks, jnp.zeros_like(spot)),)


@pytree
class BridgedBarrier(_Bridged[BarrierContract]):
    def _paid(self, market: Market, spot: Array, fate: _Fate) -> tuple[Array, ...]:
        terms = self.contract
        strike, spot = across_paths(terms.strike, spot)
        alive = across_paths(terms.strike, fate.alive)[1]
        put, vanilla = (option_payoff(kind, spot, strike) for kind in ("put", terms.kind))
        out, controls = alive * vanilla, []
        if is_unbounded(terms):
            stopped = market.forwards[-1] * across_paths(terms.strike, fate.stopped)[1]
            out, controls = alive * (put - strike) - stopped, [alive * spot + stopped]
        if not terms.knocks_in:
            return with_rebate(terms, out, fate.knocks, fate.alive), *controls
        own = (1 - alive) * vanilla
        return with_rebate(terms, put - out, fate.knocks, fate.alive), own - (put - out), spot

    def known(self, market: Market) -> Known:
        plain, known = super().known(market), barrier_controls(self.contract, market)
        return known._replace(rare=known.rare + plain.rare, bias_factor=plain.bias_factor)
