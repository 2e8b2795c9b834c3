"""Takes a contract with stops along a block of paths, and reads what a regression needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.move import Move
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.bonds import carry
from hestonjax.estimators.estimator import over_paths
from hestonjax.estimators.market import Market
from hestonjax.estimators.own.trial_paths import Fields, Payoff
from hestonjax.estimators.regression.basis import Point, over_assets
from hestonjax.models.basket_timeline import timeline_of
from hestonjax.models.timeline import mean_path
from hestonjax.products.decisions import DecisionContract
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.walk import moves_of, walk
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.loops import scan_first


class Drifts(NamedTuple):
    """By date and asset: the growth of the forward, the mean variance, and the log of the share
    that is left of any departure from that today. A rough variance has the ``years`` of its
    ``Ahead`` in place of those two."""

    growth: Array
    mean: Any = None
    log_decay: Any = None
    years: Any = None

    @classmethod
    def of(cls, market: Any) -> "Drifts":
        def of_one(own: Market) -> Drifts:
            if own.ahead is not None:
                return cls(own.forwards / own.spot, years=own.ahead.years)

            def advance(variance: Array, step: Any) -> tuple[Array, Array]:
                return (mean_path(variance, step.inflow * step.dt, step.kappa * step.dt)[0],) * 2

            steps, at = own.timeline.steps, own.positions
            means = scan_first(own.timeline.n_real, advance, own.v0, steps)[1]
            return cls(own.forwards / own.spot, means[at], -jnp.cumsum(steps.kappa * steps.dt)[at])

        return jax.vmap(of_one, out_axes=1)(market.assets)


class Standing(NamedTuple):
    """Paths at the ``date`` with this index. ``deflated`` has any cash dividends so far, and
    ``factors`` are those of any offset of the paths. Only a rough variance has its ``integral``."""

    date: Array
    point: Point
    deflated: Array | None
    factors: Array | None
    integral: Array | None

    def surprises(self, later: "Standing", drifts: Drifts) -> Array:
        """How far each weighted spot and each variance have ended from their means."""
        was, now = (
            jax.tree.map(lambda x, at=x.date: x[at, :, None], drifts) for x in (self, later)
        )
        factors = [1 if x.factors is None else x.factors for x in (self, later)]
        spots = factors[1] * later.point.spots * (was.growth / now.growth)
        if self.deflated is not None and later.deflated is not None:
            spots += was.growth * (later.deflated - self.deflated)
        spots = spots / factors[0] - self.point.spots
        if self.integral is not None and later.integral is not None:
            whole = later.integral - self.integral + now.years * later.point.variances
            return jnp.stack([spots, safe_ratio(whole, was.years) - self.point.variances])
        left = (self.point.variances - was.mean) * jnp.exp(now.log_decay - was.log_decay)
        return jnp.stack([spots, later.point.variances - now.mean - left])


def gains_of(holdings: Array, surprises: Array) -> Array:
    """On the spots, and on the variances."""
    return over_assets((holdings * surprises).swapaxes(0, 1))


def first_state(contract: DecisionContract, zeros: Array) -> list[Array]:
    return over_paths(lambda _: contract.start())(zeros)


def stepped(payoff: Payoff, state: list, fields: Fields, index: Array) -> tuple[list, Array]:
    """The contract's next state, and this date's payment or offer, as a worth at the last date."""
    contract: Any = payoff.contract

    def one_path(state: list, fields: Fields) -> tuple[list, Array]:
        return contract.step(state, payoff.named(fields) | {"time": time, "index": index})

    time = contract.dates[index]
    state, amount = over_paths(one_path)(state, fields)
    return state, amount * carry(payoff, index, fields.rates)


def point_of(payoff: Payoff, state: list, fields: Fields) -> Point:
    contract: Any = payoff.contract
    return Point.of(payoff, fields, over_paths(contract.features)(state))


def standing_of(payoff: Payoff, state: list, path: PathState, index: Array) -> Standing:
    weights = 1 if payoff.weights is None else payoff.weights[:, None]
    deflated, logs = jax.tree.map(jnp.atleast_2d, (path.deflated, path.log_offset))
    return Standing(
        index,
        point_of(payoff, state, payoff.fields(path, index)),
        None if deflated is None else weights * deflated,
        None if logs is None else jnp.exp(logs),
        None if payoff.ahead is None else path.integral[None],
    )


Visit = Callable[[Any, PathState, Array, Array], tuple[Any, PathState]]
"""From a carry, the paths, the index of the next date and whether they are there, to the next carry
and the paths."""


def tour(
    model: Any,
    scheme: Scheme,
    contract: DecisionContract,
    stream: Stream,
    today: PathState,
    visit: Visit,
    start: Any,
) -> Any:
    """The last carry, once ``visit`` has seen every step."""
    timeline = timeline_of(model, [contract.dates], contract.n_real)
    (positions,) = timeline.positions

    def observe(both: tuple, move: Move, position: Array) -> tuple[tuple, None]:
        index = jnp.minimum((positions < position).sum(dtype=jnp.int32), len(positions) - 1)
        return visit(both[0], both[1].stepped(move), index, positions[index] == position), None

    draw = moves_of(model, scheme)
    return walk(draw, stream, timeline, today.driver, observe, (start, today), _driver_in)[0][0]


def _driver_in(both: tuple[Any, PathState]) -> Any:
    return both[1].driver
