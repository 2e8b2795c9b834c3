"""What a fit has found at each stop: the value of going on, a hedge, and so each decision.

Amounts are worths at the contract's last date, and arrays have the paths on their last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.estimators.bonds import carry
from hestonjax.estimators.own.trial_paths import Fields, Payoff
from hestonjax.estimators.regression.basis import Basis, Frame, Point
from hestonjax.products.decisions import DecisionContract
from hestonjax.support.fusion import materialize
from hestonjax.support.loops import entry, scan_first
from hestonjax.support.records import STATIC, WHOLE, pytree

BEST, POORER, COARSER = range(3)
"""The values that a stop has: by the best fit, by one with half the knots and a quarter of the
paths, and for an American with half the dates."""


class Floor(NamedTuple):
    """Where an option is convex in the spots, it is worth at least its payoff on their forwards to
    any later date. By such a date, these are the worths of each spot and of the strike."""

    growths: Array
    strikes: Array
    sign: Array

    def under(self, values: list[Array], basis: Basis, point: Point) -> list[Array]:
        for growths, strike in zip(self.growths, self.strikes, strict=True):
            level = basis.level(point._replace(spots=point.spots * growths[:, None]))
            values = [jnp.maximum(x, self.sign * (level - strike)) for x in values]
        return values


class Stop(NamedTuple):
    """``values`` has coefficients by kind and cell, and ``hedge`` those whose slopes, times the
    ``multiples`` for spots and variances, are the holdings. If no path's later payments were below
    0 then ``lowest`` is 0, and else it is infinite. Likewise ``highest``."""

    frame: Frame
    values: Array
    hedge: Array
    multiples: Array
    lowest: Array
    highest: Array
    floor: Floor | None = None

    def bounded(self, value: Array) -> Array:
        return jnp.clip(value, self.lowest, self.highest)

    def ends(self, role: Array, offer: Array, value: Array) -> Array:
        """Whether the party ends the contract."""
        worst, best = (
            jnp.where(role > 0, x, -y)
            for x, y in ((self.lowest, self.highest), (self.highest, self.lowest))
        )
        gain = role * offer
        return (role != 0) & (gain > worst) & ((gain > role * value) | (gain >= best))


@pytree
@dataclass(frozen=True)
class Rule:
    """A feature that is only ever 0 or 1 is a *flag*. Up to two flags cut the paths into *cells*,
    each with coefficients of its own. ``flags`` has each feature's worth in a cell's number, and
    ``start`` the weighted spots for which it was fitted."""

    basis: Basis = field(metadata=STATIC)
    flags: Array
    start: Array
    stops: Stop = field(metadata=WHOLE)

    @property
    def n_cells(self) -> int:
        return 2 ** min(len(self.flags), 2)

    def at(self, contract: DecisionContract, index: Array) -> Stop:
        """That of the date ``index``, or else of the next stop."""
        return entry(self.stops, stop_numbers(contract)[index])

    def cell(self, point: Point) -> Any:
        pairs = zip(self.flags, point.features, strict=True)
        return sum(worth * (x == 1).astype(jnp.int32) for worth, x in pairs)

    def values(self, stop: Stop, point: Point, kinds: tuple[int, ...]) -> list[Array]:
        terms, cell = self.basis.terms(stop.frame, point), self.cell(point)
        values = [self.basis.value(terms, stop.values[kind], cell) for kind in kinds]
        return values if stop.floor is None else stop.floor.under(values, self.basis, point)

    def holdings(self, stop: Stop, point: Point) -> Array:
        """In the weighted spots and in the variances."""

        def hedge(both: Array) -> Array:
            terms = self.basis.terms(stop.frame, point._replace(spots=both[0], variances=both[1]))
            return self.basis.value(terms, stop.hedge, self.cell(point))

        value, pull = jax.vjp(hedge, (point.spots, point.variances))
        ((spots, variances),) = pull(jnp.ones_like(value))
        # Far out, a bounded value's slope is noise, which would bring in the spot's heavy tail.
        level, edge = self.basis.level(point), stop.frame.knots[0, -2]
        grows = 2 * abs(spots * point.spots).max(axis=0) > abs(value)
        spots = jnp.where(((level <= edge) | grows)[None], spots, 0)
        found = jnp.stack([spots * stop.multiples[0], variances * stop.multiples[1]])
        return materialize(jnp.where(jnp.isfinite(found), found, 0))

    def worth(self, payoff: Payoff, read: Callable[[Any], Fields], dated: Any) -> Array:
        """What one path pays under the best decisions. ``read`` is as in ``Payoff.worth``."""
        contract: Any = payoff.contract

        def advance(so_far: tuple, date: tuple) -> tuple[tuple, None]:
            (state, is_open, paid), (own, index) = so_far, date
            fields = read(own)
            fixing = payoff.named(fields) | {"time": contract.dates[index], "index": index}
            (state, amount), role = contract.step(state, fixing), contract.marks.role[index]
            amount *= carry(payoff, index, fields.rates)

            def decide() -> Array:
                alone = jax.tree.map(lambda x: x[..., None], (fields, contract.features(state)))
                point, stop = Point.of(payoff, *alone), self.at(contract, index)
                value = self.values(stop, lax.stop_gradient(point), (BEST,))[0][0]
                return state[0] & stop.ends(role, amount, value)

            ends = lax.cond(role != 0, decide, lambda: jnp.zeros_like(is_open))
            pays = is_open & (ends | ~contract.marks.is_stop[index])
            return (state, is_open & ~ends, paid + jnp.where(pays, amount, 0)), None

        start = contract.start(), jnp.ones((), bool), jnp.zeros((), contract.dates.dtype)
        indices = np.arange(len(contract.dates), dtype=np.int32)
        return scan_first(contract.n_real, advance, start, (dated, indices))[0][2]


def stop_numbers(contract: DecisionContract) -> Array:
    """For each date, the number of stops before it."""
    is_stop = jnp.asarray(contract.marks.is_stop, jnp.int32)
    return jnp.cumsum(is_stop) - is_stop
