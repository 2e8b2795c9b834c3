"""Barriers that are watched all the time.

Between two dates the log spot is taken as a Brownian bridge with the step's integrated variance.
A path is weighted by its chance of not crossing, which is continuous in the path. The levels
cancel most of the bias, and what is left counts in the standard error.
"""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.bonds import carry
from hestonjax.estimators.controls import Known
from hestonjax.estimators.corridor import (
    Corridor,
    barrier_controls,
    log_levels,
    with_rebate,
)
from hestonjax.estimators.estimator import over_paths
from hestonjax.estimators.gaussian import across_paths, log_level, standardize
from hestonjax.estimators.levels import Levelled
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.time_grid import STRIDES
from hestonjax.products.barrier import BarrierContract, CorridorContract
from hestonjax.products.product import option_payoff
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.fusion import materialize
from hestonjax.support.records import pytree

# A bridge stays in a corridor narrower than this share of its variance once in a thousand at most.
_NARROWEST = 0.5


class _Fate(NamedTuple):
    """The chance of no knock so far. Then sums over the knocks, by their chances: of spot over
    forward, of the worth at the last date of 1 paid then, and of how far the first is from what it
    was at the very time of the knock."""

    alive: Array
    stopped: Array
    knocks: Array
    overshoot: Array


class _Grid(NamedTuple):
    """The log return and the forward at its last date, the diffusion and any squared jumps since,
    and the fate until then."""

    start: Array
    forward: Array
    integral: Array
    jumps: Array | None
    fate: _Fate


class _Bridged(Levelled[Corridor]):
    """Its state is the log return, the grids, any cash dividends so far over the forward, and any
    offset of the path."""

    @property
    def smoothness(self) -> Smoothness:
        may_drop_through = self.meets_dividends and self.contract.lower is not None
        return Smoothness.DIFFERENCED_JUMP if may_drop_through else Smoothness.DIFFERENCED

    @property
    def jump_level(self) -> Any:
        return 0.0 if self.contract.lower is None else self.contract.lower

    def spot_scale(self, market: Market) -> Array:
        """Bumps then stay on this side of the barrier."""
        return jnp.minimum(market.deviations()[-1], 8 * self.kink_distance(market))

    def kink_distance(self, market: Market) -> Array:
        return jnp.abs(jnp.array(log_levels(self.contract, market))).min()

    def start(self, market: Market, path: PathState) -> tuple:
        (low, high), zeros = log_levels(self.contract, market), path.zeros
        alive = zeros + ((low < 0) & (high > 0))
        fate = _Fate(alive, 1 - alive, (1 - alive) * market.today, zeros)
        jumps = None if market.timeline.jumps is None else zeros
        grids = [_Grid(zeros, market.spot, zeros, jumps, fate)] * len(STRIDES)
        return zeros, grids, zeros if self.meets_dividends else None, path.log_offset

    def observe(self, market: Market, state: tuple, path: PathState, index: Array) -> tuple:
        leg, end, forward = path.leg, materialize(path.log_return), market.forwards[index]
        # The bridge ends just before any dividend, and a dividend's time is on every grid.
        before = end if leg.payout is None else end - leg.payout.log_drop
        growth, worth = jnp.exp(before) * (market.spot / forward), carry(market, index, path.rates)

        def later(grid: _Grid) -> _Grid:
            jumps = jax.tree.map(jnp.add, grid.jumps, leg.jump_squares)
            return grid._replace(integral=grid.integral + leg.diffusion, jumps=jumps)

        def at_a_date(grid: _Grid) -> _Grid:
            fate = grid.fate
            alive = fate.alive * self._stays(market, grid.start, before, grid.integral)
            overshoot = self._overshoot(market, grid, fate.alive - alive, (before, forward, growth))
            overshoot = fate.overshoot + path.offset(overshoot)
            if self.meets_dividends:
                alive = jnp.where(end > log_levels(self.contract, market)[0], alive, 0)
            lost, total = fate.alive - alive, path.offset(growth)
            total = total + state[2] if self.meets_dividends else total
            knocks = fate.knocks + lost * worth
            fate = _Fate(alive, fate.stopped + lost * total, knocks, overshoot)
            integral, jumps = jax.tree.map(jnp.zeros_like, (grid.integral, grid.jumps))
            return _Grid(end, forward, integral, jumps, fate)

        (fine, *others), are_used = map(later, state[1]), (self.weights != 0).any(axis=0)
        coarse = (
            lax.cond(market.is_on_grid(index, stride) & is_used, at_a_date, lambda grid: grid, grid)
            for grid, stride, is_used in zip(others, STRIDES[1:], are_used[1:], strict=True)
        )
        dividends = jax.tree.map(lambda x: x + leg.deflated_dividends / market.spot, state[2])
        return end, [at_a_date(fine), *coarse], dividends, path.log_offset

    def _overshoot(self, market: Market, grid: _Grid, lost: Array, step_end: tuple) -> Array:
        """What a step adds to the overshoots. ``step_end`` has its last log return, forward, and
        spot over forward."""
        return jnp.zeros_like(lost)

    def _stays(self, market: Market, start: Array, end: Array, integral: Array) -> Array:
        """The chance of staying inside, by the method of images (Anderson 1960)."""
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
        spot, fates = market.spot * jnp.exp(state[0]), [grid.fate for grid in state[1]]
        dividends = market.forwards[-1] * state[2] if self.meets_dividends else 0 * spot
        if state[3] is not None:  # Like the dividends, it is what the spot lacks of a known mean.
            dividends += spot * jnp.expm1(state[3])
        constants = self._paid(market, spot, dividends, jax.tree.map(jnp.zeros_like, fates[0]))

        def weighted(weights: Array) -> list[Array]:
            """What is paid is those constants, plus a linear function of the fate."""
            fate = jax.tree.map(lambda *x: sum(map(jnp.multiply, weights, x)), *fates)
            pairs = zip(self._paid(market, spot, dividends, fate), constants, strict=True)
            return [paid - (1 - weights.sum()) * constant for paid, constant in pairs]

        samples, biases = map(
            weighted, self.weights_under(market.timeline.hurst).astype(spot.dtype)
        )
        return *samples, biases[0]

    @abstractmethod
    def _paid(
        self, market: Market, spot: Array, dividends: Array, fate: _Fate
    ) -> tuple[Array, ...]:
        """The payoff and any controls, from the last spot, any cash dividends grown to then, and
        the chances of the path's fate."""

    def known(self, market: Market) -> Known:
        """No closed form smooths these samples, so a run may lack every path that pays."""
        strike = getattr(self.contract, "strike", None)
        rare = 1.0 if strike is None else market.rare_payoff(strike)
        return Known(rare=self._rare_share * rare, bias_factor=1.0)

    @property
    def _rare_share(self) -> Array:
        """A level that is a difference changes a path's payoff only in part."""
        return jnp.where(self.weights[0].sum() > 0, 1.0, 0.25)


@pytree
class PlainBridged(_Bridged[CorridorContract]):
    """The plain form. A contract's payment is linear in its chance of no knock."""

    def _paid(
        self, market: Market, spot: Array, dividends: Array, fate: _Fate
    ) -> tuple[Array, ...]:
        paid = over_paths(self.contract.settle)(fate.alive, spot)
        return (with_rebate(self.contract, paid, fate.knocks, jnp.zeros_like(spot)),)


@pytree
class BridgedBarrier(_Bridged[BarrierContract]):
    """A knock-out call with no upper barrier is hedged with the spot, until the end of the step in
    which it knocks. How far the spot is from the barrier by then is noise, which would swamp a
    coarse level. Without a jump its true mean is 0, so the hedge may end at the barrier."""

    @property
    def _is_hedged(self) -> bool:
        return self.contract.upper is None and not self.contract.knocks_in

    def for_run(self, n_paths: int, sampling: str, is_exact: bool, has_jumps: bool) -> Self:
        """Past a jump the overshoot is real, and its noise would cost more than levels save."""
        is_swamped = has_jumps and self._is_hedged and bool(self.contract.is_call)
        return super().for_run(n_paths, sampling, is_exact and not is_swamped, has_jumps)

    def _overshoot(self, market: Market, grid: _Grid, lost: Array, step_end: tuple) -> Array:
        if not self._is_hedged:
            return jnp.zeros_like(lost)
        (end, forward, growth), (low, _) = step_end, log_levels(self.contract, market)
        before, after = jnp.abs(grid.start - low), jnp.abs(end - low)
        when = safe_ratio(before, before + after)
        overshoot = growth - self.contract.lower * ((1 - when) / grid.forward + when / forward)
        if grid.jumps is not None:
            overshoot = jnp.where(grid.jumps > 0, 0, overshoot)
        return lost * overshoot

    def _slope_at_the_barrier(self, market: Market) -> Array:
        """The option's delta there, by reflection. With this multiple, the overshoot's own bias
        offsets the bridge's."""
        gap = -log_level(self.contract.strike, market.spot) + log_levels(self.contract, market)[0]
        return 2 * normal_cdf(standardize(jnp.minimum(gap, 0), market.mean_integrals[-1]))

    def _paid(
        self, market: Market, spot: Array, dividends: Array, fate: _Fate
    ) -> tuple[Array, ...]:
        terms = self.contract
        strike, spot = across_paths(terms.strike, spot)
        alive, dividends = (across_paths(terms.strike, x)[1] for x in (fate.alive, dividends))
        put, vanilla = (option_payoff(kind, spot, strike) for kind in (False, terms.is_call))
        if self.meets_dividends or Property.FIXED_CARRY not in self.has:
            # Parity holds with the spot plus its dividends, whose mean is known.
            put, spot = put - jnp.where(terms.is_call, dividends, 0), spot + dividends
        out, controls = alive * vanilla, []
        if terms.upper is None:
            stopped, overshoot = (
                market.forwards[-1] * across_paths(terms.strike, x)[1]
                for x in (fate.stopped, fate.overshoot)
            )
            call = alive * (put - strike) - stopped
            if self._is_hedged:
                call += self._slope_at_the_barrier(market)[..., None] * overshoot
            out = jnp.where(terms.is_call, call, out)
            controls = [jnp.where(terms.is_call, alive * spot + stopped, 0)]
        if not terms.knocks_in:
            return with_rebate(terms, out, fate.knocks, fate.alive), *controls
        own = (1 - alive) * vanilla
        return with_rebate(terms, put - out, fate.knocks, fate.alive), own - (put - out), spot

    def known(self, market: Market) -> Known:
        plain, known = super().known(market), barrier_controls(self.contract, market)
        # A level that is a difference has none of what is known.
        share = self.weights[0].sum().astype(market.spot.dtype)
        controls = tuple(x._replace(mean=share * x.mean) for x in known.controls)
        rare = plain.rare + self._rare_share * known.rare
        return plain._replace(
            offset=share * known.offset, controls=controls, magnitude=known.magnitude, rare=rare
        )
