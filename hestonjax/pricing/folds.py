"""Feeds an estimator its legs, with what any jumps and cash dividends add to them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.dividends import with_fall
from hestonjax.dynamics.leg import Leg, Payout
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.pricing.probes import with_forced_jumps
from hestonjax.support.loops import entry


class Fold(NamedTuple):
    """An estimator, with the log of any likelihood ratio carried beside its state."""

    estimator: Estimator
    market: Market

    @property
    def sees_breakpoints(self) -> bool:
        return self.estimator.sees_breakpoints

    @property
    def n_legs(self) -> int:
        return len(self.market.positions)

    def start(self, zeros: Array) -> tuple[Any, Array | None]:
        timeline = self.market.timeline
        is_weighted = timeline.jumps is not None or timeline.falls is not None
        return self.estimator.start(self.market, zeros), zeros if is_weighted else None

    def spot(self, carry: tuple) -> Array:
        return self.estimator.spot(self.market, carry[0])

    def observe(self, carry: tuple, leg: Leg, index: Array) -> tuple[tuple, Any]:
        if self.market.tails.jumps is not None:
            leg = with_forced_jumps(leg, index, self.market)
        state = self.estimator.observe(self.market, carry[0], leg, index)
        log_weight = jax.tree.map(jnp.add, carry[1], leg.log_weight)
        record = self.estimator.record(state) if self.estimator.keeps_records else None
        return (state, log_weight), record

    def samples(self, carry: tuple, records: Any) -> tuple[Array, ...]:
        return weighted_samples(self.estimator, self.market, carry[0], records, carry[1])


def weighted_samples(
    estimator: Estimator, market: Market, state: Any, records: Any, log_weight: Array | None
) -> tuple[Array, ...]:
    """Discounted. Any likelihood ratio multiplies them, and that ratio less 1 comes last."""
    samples = [market.discount * x for x in estimator.samples(market, state, records)]
    if not (logs := jax.tree.leaves((log_weight, estimator.log_weight(state)))):
        return tuple(samples)
    weight = jnp.expand_dims(jnp.exp(sum(logs[1:], logs[0])), range(samples[0].ndim - 1))
    return *(weight * x for x in samples), weight - 1


class _Since(NamedTuple):
    """What has happened since the estimator's last date, and its fold's carry there."""

    leg: Leg
    payout: Payout
    carry: tuple


class FoldWithDividends(NamedTuple):
    """Takes a leg for each step of the market's own timeline, and lets the spot fall between."""

    inner: Fold
    reads_spot: bool

    @property
    def sees_breakpoints(self) -> bool:
        return True

    @property
    def n_legs(self) -> int:
        return len(self.inner.market.timeline.steps.dt)

    def start(self, zeros: Array) -> _Since:
        carry = self.inner.start(zeros)
        empty = Leg.empty(zeros, self.inner.market.timeline.jumps is not None)
        nothing = jnp.zeros_like(self.inner.spot(carry))
        return _Since(empty._replace(log_weight=zeros), Payout(*[nothing] * 4), carry)

    def spot(self, since: _Since) -> Array:
        return self.inner.spot(since.carry) * jnp.exp(since.payout.log_drop + since.leg.log_return)

    def observe(self, since: _Since, leg: Leg, step: Array) -> tuple[_Since, Any]:
        estimator, market = self.inner
        positions, moved = market.positions, market.timeline.steps.dt[step] > 0
        if leg.log_weight is None:
            leg = leg._replace(log_weight=jnp.zeros_like(leg.drift))
        readings = market.timeline.readings
        was_read = moved if readings is None else readings.is_due[step]
        earlier = since.leg.settled(was_read) if self.reads_spot else since.leg
        since = since._replace(leg=earlier.then(leg, moved))
        if not estimator.sees_the_fall_coming:
            since = self._after_any_fall(since, step)

        index = jnp.minimum((positions < step).sum(dtype=jnp.int32), len(positions) - 1)
        drift = jnp.broadcast_to(since.leg.drift, since.payout.log_drop.shape)
        whole = since.leg._replace(drift=drift + since.payout.log_drop, payout=since.payout)
        carry, record = self.inner.observe(since.carry, whole, index)
        afresh = jax.tree.map(jnp.zeros_like, since[:2])
        later = _Since(afresh[0]._replace(uniform=whole.uniform), afresh[1], carry)
        if not estimator.sees_breakpoints:
            is_a_date = positions[index] == step
            later = jax.tree.map(lambda new, old: lax.select(is_a_date, new, old), later, since)
        if estimator.sees_the_fall_coming:
            later = self._after_any_fall(later, step)
        return later, record

    def _after_any_fall(self, since: _Since, step: Array) -> _Since:
        estimator, market = self.inner
        fall = entry(market.timeline.falls, step)

        def fallen(leg: Leg, payout: Payout) -> tuple[Leg, Payout]:
            leg = leg.given_its_jumps() if estimator.contract.reads_jump_sizes else leg
            return with_fall(leg, payout, self.inner.spot(since.carry), fall, estimator.cliff)

        leg, payout = lax.cond(fall.is_due, fallen, lambda *x: x, since.leg, since.payout)
        return _Since(leg, payout, since.carry)

    def samples(self, since: _Since, records: Any) -> tuple[Array, ...]:
        at_dates = jax.tree.map(lambda field: field[self.inner.market.positions], records)
        return self.inner.samples(since.carry, at_dates)


AnyFold = Fold | FoldWithDividends


def fold_of(estimator: Estimator, market: Market, reads_spot: bool) -> AnyFold:
    fold = Fold(estimator, market)
    return fold if market.timeline.falls is None else FoldWithDividends(fold, reads_spot)
