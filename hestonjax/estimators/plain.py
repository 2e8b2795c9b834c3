"""The plain estimator: what the contract pays on each path. It serves any model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.bonds import carry
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator, over_paths
from hestonjax.estimators.hedge import Hedge, excess_returns, is_an_option
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.products.asking import VIX_FIELD
from hestonjax.products.product import Continuity, Contract
from hestonjax.products.traced import TracedContract
from hestonjax.products.variance import VarianceContract
from hestonjax.support.records import pytree

_SMOOTHNESS_OF_PLAIN_FORMS = {
    Continuity.CONTINUOUS: Smoothness.DIFFERENCED,
    Continuity.DISCONTINUOUS: Smoothness.JUMP,
}


class Account(NamedTuple):
    """``paid`` is the worth at the last date of the payments so far. ``gains`` is for a hedge."""

    level: Array
    of_contract: Any
    paid: Array
    gains: Any


@pytree
class Plain(Estimator[Contract]):
    @property
    def smoothness(self) -> Smoothness:
        if self.meets_dividends and isinstance(self.contract, VarianceContract):
            return Smoothness.DIFFERENCED_JUMP  # It stops counting when the spot reaches 0.
        return _SMOOTHNESS_OF_PLAIN_FORMS[self.contract.continuity]

    @property
    def _is_hedged(self) -> bool:
        return is_an_option(self.contract) and Property.KNOWN_FORWARD in self.has

    def start(self, market: Market, path: PathState) -> Account:
        zeros = path.zeros
        first = over_paths(lambda _: self.contract.start())(zeros)
        paid = jnp.zeros((*self.contract.payment_shape, len(zeros)), zeros.dtype)
        gains = jnp.zeros_like(jnp.atleast_2d(path.before)) if self._is_hedged else None
        return Account(zeros + market.level(market.by_asset.spot), first, paid, gains)

    def observe(self, market: Market, state: Account, path: PathState, index: Array) -> Account:
        record, fields = market.fixing(path, state.level, isinstance(self.contract, TracedContract))

        def one_path(before: Any, departures: Any, vix: Any, *fields: Array) -> tuple[Any, Array]:
            fixing = record(index, self.dates[index], *fields)
            if self.contract.reads_rates:
                vars(fixing).update(curves=market.bonds.curves, departures=departures)  # type: ignore[union-attr]
            vars(fixing)[VIX_FIELD] = vix
            after, payment = self.contract.observe(before, fixing)
            return after, jnp.asarray(payment, state.paid.dtype)

        gains = state.gains
        if self._is_hedged:
            excess = excess_returns(market, path, index)
            gains = Hedge(self.contract, market).gains(gains, excess, index)
        rates = jnp.stack([path.zeros] * 2) if path.rates is None else path.rates
        vix = market.vix_at(path, index) if self.contract.reads_vix else None
        of_contract, payment = over_paths(one_path)(state.of_contract, rates, vix, *fields)
        worth, payment = jnp.broadcast_arrays(carry(market, index, path.rates), payment)
        paid = jnp.add(*jnp.broadcast_arrays(state.paid, worth * payment))
        return Account(market.level(path.spots), of_contract, paid, gains)

    def samples(self, market: Market, state: Account, records: None) -> tuple[Array, ...]:
        def one_path(of_contract: Any, paid: Array, level: Array) -> Array:
            return paid + self.contract.settle(of_contract, level)

        payoff = over_paths(one_path)(state.of_contract, state.paid, state.level)
        if not self._is_hedged:
            return (payoff,)
        return Hedge(self.contract, market).samples(payoff, state.gains)

    def known(self, market: Market) -> Known:
        return Hedge(self.contract, market).known() if self._is_hedged else Known()
