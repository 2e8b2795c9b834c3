"""The plain estimator: what the contract pays on each path. It assumes nothing of the dynamics."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.leg import Leg
from hestonjax.dynamics.position import Position
from hestonjax.estimators.estimator import Estimator, over_paths
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.products.fixings import Period
from hestonjax.products.product import Continuity, Contract
from hestonjax.products.variance import VarianceContract
from hestonjax.support.records import pytree

SMOOTHNESS_OF_PLAIN_FORMS = {
    Continuity.CONTINUOUS: Smoothness.DIFFERENCED,
    Continuity.DISCONTINUOUS: Smoothness.JUMP,
}


class Account(NamedTuple):
    """``paid`` is the worth at the last date of the payments so far."""

    position: Position
    spot: Array
    of_contract: Any
    paid: Array


@pytree
class Plain(Estimator[Contract]):
    @property
    def smoothness(self) -> Smoothness:
        if self.meets_dividends and isinstance(self.contract, VarianceContract):
            return Smoothness.DIFFERENCED_JUMP  # It stops counting when the spot reaches 0.
        return SMOOTHNESS_OF_PLAIN_FORMS[self.contract.continuity]

    def start(self, market: Market, zeros: Array) -> Account:
        first = over_paths(lambda _: self.contract.start())(zeros)
        paid = jnp.zeros((*self.contract.payment_shape, len(zeros)), zeros.dtype)
        return Account(Position.at_start(zeros), zeros + market.spot, first, paid)

    def observe(self, market: Market, state: Account, leg: Leg, index: Array) -> Account:
        position = state.position.after(leg)
        spot = market.spot * jnp.exp(position.log_return)

        def one_path(before: Any, paid: Array, *fields: Array) -> tuple[Any, Array]:
            after, payment = self.contract.observe(
                before, Period(index, self.dates[index], *fields)
            )
            return after, paid + market.carries[index] * payment

        fields = spot, position.variance, position.integral, *_changes(state.spot, spot, leg)
        return Account(position, spot, *over_paths(one_path)(*state[2:], *fields))

    def spot(self, market: Market, state: Account) -> Array:
        return state.spot

    def samples(self, market: Market, state: Account, records: None) -> tuple[Array, ...]:
        def one_path(state: Account) -> Array:
            return state.paid + self.contract.settle(state.of_contract, state.spot)

        return (over_paths(one_path)(state),)


def _changes(start: Array, end: Array, leg: Leg) -> tuple[Array, Array]:
    """Those of a ``Period``, from the spots at its ends."""
    if leg.payout is None:
        return leg.log_return, leg.quadratic_variation
    has_paid = leg.payout.paid > 0
    with_dividends = jnp.where(has_paid, end + leg.payout.paid, 1) / jnp.where(has_paid, start, 1)
    return (
        jnp.where(has_paid, jnp.log(with_dividends), jnp.where(start > 0, leg.log_return, 0)),
        jnp.where(end > 0, leg.quadratic_variation, leg.payout.variation),
    )
