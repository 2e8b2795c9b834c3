"""The gap from a rule's price to the opposite bound (Haugh and Kogan 2004, Rogers 2002).

Take the fitted value less its mean from the stop before, and sum that over the stops. That is a
martingale. A party who foresees a path, but must pay the martingale, does at least as well as the
best rule. Each mean comes from *inner* paths, which leave an outer one at a stop.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.bonds import horizon_in
from hestonjax.estimators.own.trial_paths import Payoff
from hestonjax.estimators.regression.following import (
    Drifts,
    Standing,
    first_state,
    gains_of,
    standing_of,
    stepped,
    tour,
)
from hestonjax.estimators.regression.rule import BEST, Rule
from hestonjax.sampling.uniforms import Stream
from hestonjax.simulation.walk import paths_today

FAMILY = 256
"""So many lanes are one outer path, and its inner ones."""


class _Tally(NamedTuple):
    """``cash`` is since the last stop. The rest are of the outer paths: what they were paid less
    the martingale, and that with the offer where the party would best have ended, or did."""

    of_contract: list[Array]
    last: Standing
    holdings: Array
    cash: Array
    total: Array
    foreseen: Array
    ruled: Array
    is_open: Array


def gaps(
    contract: Any, rule: Rule, market: Any, model: Any, scheme: Any, stream: Stream, party: Array
) -> Array:
    """For each outer path of the block, as a worth at the last date. None is below 0."""
    payoff, drifts = Payoff.of(contract, market), Drifts.of(market)
    today = jax.tree.map(jnp.asarray, paths_today(model, len(stream.paths), horizon_in(market)))

    def at_a_stop(tally: _Tally, path: PathState, offer: Array, index: Array) -> tuple:
        state, role, stop = tally.of_contract, contract.marks.role[index], rule.at(contract, index)
        here = standing_of(payoff, state, path, index)
        (going_on,) = rule.values(stop, here.point, (BEST,))
        ends = state[0] & stop.ends(role, offer, going_on)
        worth = tally.cash + jnp.where(ends, offer, state[0] * stop.bounded(going_on))
        gains = gains_of(tally.holdings, tally.last.surprises(here, drifts)).sum(axis=0)
        mean = (worth - gains).reshape(-1, FAMILY)[:, 1:].mean(axis=1)
        total = tally.total + _outer(tally.cash - worth) + mean
        ended, may_end = party * (total + _outer(offer)), _outer(state[0]) & (role != 0)
        foreseen = jnp.where(may_end, jnp.maximum(tally.foreseen, ended), tally.foreseen)
        ruled = jnp.where(tally.is_open & _outer(ends), ended, tally.ruled)
        state, here = jax.tree.map(_spread, (state, here))
        holdings = state[0][None, None] * rule.holdings(stop, here.point)
        lanes = ("before", "variance", "integral", "deflated", "factors")
        path = replace(path, **{x: jax.tree.map(_spread, getattr(path, x)) for x in lanes})
        outer = total, foreseen, ruled, tally.is_open & ~_outer(ends)
        return _Tally(state, here, holdings, today.zeros, *outer), path

    def at_a_date(tally: _Tally, path: PathState, index: Array) -> tuple:
        state, amount = stepped(payoff, tally.of_contract, payoff.fields(path, index), index)
        tally = tally._replace(of_contract=state)
        return lax.cond(
            contract.marks.is_stop[index],
            lambda: at_a_stop(tally, path, amount, index),
            lambda: (tally._replace(cash=tally.cash + amount), path),
        )

    def visit(tally: _Tally, path: PathState, index: Array, is_here: Array) -> tuple:
        return lax.cond(is_here, at_a_date, lambda *x: x[:2], tally, path, index)

    state, zeros = first_state(contract, today.zeros), _outer(today.zeros)
    first = standing_of(payoff, state, today, jnp.int32(0))
    none = jnp.zeros((2, *first.point.spots.shape), zeros.dtype)
    start = _Tally(state, first, none, today.zeros, zeros, zeros - np.inf, zeros, zeros == 0)
    end = tour(model, scheme, contract, stream, today, visit, start)
    never = party * end.total
    return jnp.maximum(end.foreseen, never) - jnp.where(end.is_open, never, end.ruled)


def _outer(lanes: Array) -> Array:
    return lanes[..., ::FAMILY]


def _spread(lanes: Array) -> Array:
    """Each family's lanes become its outer path."""
    return jnp.repeat(_outer(lanes), FAMILY, axis=-1) if lanes.ndim else lanes
