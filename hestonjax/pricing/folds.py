"""Takes one estimator along its paths: to each of its dates, and past any cash dividends."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.move import Move
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.bonds import horizon_in
from hestonjax.estimators.estimator import Estimator
from hestonjax.pricing.probes import with_forced_jumps


class Carry(NamedTuple):
    """An estimator's paths, its state, and the log of any likelihood ratio up to its last date."""

    path: Any
    state: Any
    log_weight: Array | None


class Fold(NamedTuple):
    """An estimator on its market. It *stops* at each of its dates. It also stops at the model's
    breakpoints if it sees those, or if they include cash dividends."""

    estimator: Estimator
    market: Any

    @property
    def pays_cash(self) -> bool:
        return Property.NO_CASH not in self.estimator.has

    @property
    def stops_at_breakpoints(self) -> bool:
        return self.estimator.sees_breakpoints or self.pays_cash

    def stops(self, at_dates: Array, at_breakpoints: Array) -> Array:
        """The steps of a book that end at its stops, from those that end at these times."""
        if not self.stops_at_breakpoints:
            return at_dates
        return jnp.sort(jnp.concatenate([at_dates, jnp.minimum(at_breakpoints, at_dates[-1])]))

    def start(self, today: PathState) -> Carry:
        path = self.estimator.own_paths(self.from_its_spot(today)).with_empty_leg()
        return Carry(path, self.estimator.start(self.market, path), path.leg.log_weight)

    def from_its_spot(self, path: PathState) -> PathState:
        """A bump may have moved the market's spot away from the model's. Each has its numeraire."""
        return replace(path, start=self.market.start, horizon=horizon_in(self.market))

    def at_a_stop(
        self, carry: Carry, number: Array, is_here: Any = True, move: Move | None = None
    ) -> Carry:
        """The carry after its stop of this ``number``, if the ``move`` took the paths there."""
        if not self.pays_cash:
            return when(is_here, lambda x: self._observed(x, number), carry)
        index, is_a_date = next_of(self.market.positions, number)
        drop = self.market.drop_at(number)
        if move is not None and (pieces := move.terms.pieces) is not None:
            own = move.by_asset(move.terms.drop)
            drop = jax.tree.map(lambda *both: jnp.where(pieces.is_staggered, *both), own, drop)
        level = self.estimator.jump_level if Property.ONE_ASSET in self.estimator.has else None

        def paid(path: PathState) -> PathState:
            if self.estimator.contract.reads_jump_sizes:
                path = replace(path, leg=path.leg.given_its_jumps())
            return path.after_dividend(drop, level)

        def after_any_dividend(carry: Carry) -> Carry:
            return carry._replace(path=when(drop.is_due.any() & is_here, paid, carry.path))

        if not self.estimator.looks_before_dividends:
            carry = after_any_dividend(carry)
        is_seen = is_here if self.estimator.sees_breakpoints else is_a_date & is_here
        carry = when(is_seen, lambda x: self._observed(x, index), carry)
        return after_any_dividend(carry) if self.estimator.looks_before_dividends else carry

    def _observed(self, carry: Carry, index: Array) -> Carry:
        path = carry.path
        if self.market.tails.jumps is not None:
            path = replace(path, leg=with_forced_jumps(path.leg, index, self.market.by_asset))
        state = self.estimator.observe(self.market, carry.state, path, index)
        if (noise := self.estimator.steering(state)) is not None:
            path = path.with_noise(noise)
        log_weight = jax.tree.map(jnp.add, carry.log_weight, path.leg.log_weight)
        return Carry(path.past_a_date(True), state, log_weight)

    def record(self, carry: Carry) -> Any:
        return self.estimator.record(carry.state) if self.estimator.keeps_records else None

    def samples(self, carry: Carry, records: Any) -> tuple[Array, ...]:
        """The discounted samples, times any likelihood ratio. That ratio less 1 comes last."""
        samples = self.estimator.samples(self.market, carry.state, records)
        discounted = [self.estimator.discount(self.market) * x for x in samples]
        if carry.log_weight is None:
            return tuple(discounted)
        weight = jnp.expand_dims(jnp.exp(carry.log_weight), range(samples[0].ndim - 1))
        return *(weight * x for x in discounted), weight - 1


def next_of(steps: Array, step: Array) -> tuple[Array, Array]:
    """The place of the first of these sorted ``steps`` from ``step`` on, and whether it is that."""
    place = jnp.minimum((steps < step).sum(dtype=jnp.int32), len(steps) - 1)
    return place, steps[place] == step


def when(holds: Any, change: Callable[[Any], Any], value: Any) -> Any:
    return change(value) if holds is True else lax.cond(holds, change, lambda x: x, value)
