"""Any contract as a rule of ``Cashflows``, with a summary of its state for a regression."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.asking import VIX_FIELD, asked
from hestonjax.products.barrier import CorridorContract
from hestonjax.products.cashflows import CashflowContract
from hestonjax.products.fixings import Fixing, Period
from hestonjax.products.notes import level_of, schedule_size
from hestonjax.products.product import Contract
from hestonjax.products.traced import TracedContract
from hestonjax.products.variance import VarianceContract
from hestonjax.products.vix import VixContract
from hestonjax.support.records import Static, pytree

_MOST_FEATURES = 8
_SCENARIOS = (1.0, 0.8, 1.25)
_READ_BY_DATE = ("time", "times")
_ALL_THE_TIME = (
    "a barrier that is watched all the time has no state at a date, which a Cancellable and "
    "exposure need: use monitoring='discrete', with dates as close as the contract watches them"
)
_RATES_ON_A_PATH = (
    "a Cancellable and exposure cannot tell from a part of a path what a PathPayoff that reads "
    "rates will pay: write it as Cashflows"
)
_SETTLED_DAILY = (
    "a VixFuture is settled every day, and so has no later payments for a Cancellable or exposure: "
    "for a forward on the VIX, use a VixOption call less a put"
)
_UNSEEN_RETURNS = (
    "a Cancellable and exposure read a variance product from its fixings, which show neither cash "
    "dividends nor, for monitoring='continuous', jumps, a leverage or a basket's level between them"
)


@pytree
@dataclass(frozen=True)
class AnyFold:
    """Its state is a list. A product of ours has today's level, the last fixing's level and
    integral, and then its own leaves. A payoff on a whole path has the number of dates so far, and
    the path, on which the last fixing stands in for those to come."""

    contract: Any
    n_assets: Static

    @classmethod
    def of(cls, contract: Contract, model: Any) -> "AnyFold":
        assets = getattr(model, "assets", None)
        if contract.dates.ndim > 1:
            raise ValueError("a Cancellable and exposure need one maturity in each product")
        if isinstance(contract, CorridorContract) and contract.steps:
            raise ValueError(_ALL_THE_TIME)
        if isinstance(contract, VarianceContract) and model is not None:
            pays = any(x.cash_dividends is not None for x in assets or [model])
            is_plain = not (assets or model.leverage or hasattr(model, "intensity"))
            if pays or not (contract.is_discrete or is_plain):
                raise ValueError(_UNSEEN_RETURNS)
        if isinstance(contract, VixContract) and contract.is_future:
            raise ValueError(_SETTLED_DAILY)
        if contract.reads_whole_path and contract.reads_rates:
            raise ValueError(_RATES_ON_A_PATH)
        contract = replace(contract, settlement=None)
        if not contract.reads_whole_path:
            contract = contract.padded(schedule_size(len(contract.dates)))
        return cls(contract, Static(assets and len(assets)))

    def start(self) -> list:
        contract = self.contract
        if contract.reads_whole_path:
            inputs = zip(contract.fields, contract.operations.jaxpr.invars, strict=True)
            types = (x.aval for name, x in inputs if name in self._stored)
            return [np.int32(0), *(np.ones(x.shape, x.dtype) for x in types)]
        if isinstance(contract, CashflowContract):
            return contract.start()
        return [*np.ones(3, contract.dates.dtype), *jax.tree.leaves(contract.start())]

    def step(
        self, state: list, fixing: Fixing, index: Array, is_own: Array, is_last: Array
    ) -> tuple[list, Array]:
        """The state and the payment. Unless the date ``is_own``, the state stays as it is."""
        contract, level = self.contract, level_of(fixing)
        if contract.reads_whole_path:
            return self._with_fixing(state, fixing, index, is_own, is_last)
        seen = replace(fixing, index=index, time=contract.dates[index])
        if isinstance(contract, CashflowContract):
            after, payment = CashflowContract.step(contract, state, vars(seen))
        else:
            integral = 0 * level if self.n_assets.value else fixing.integrated_variance
            now, is_today = [level, level, integral], fixing.index == 0
            state = [*map(jnp.where, [is_today] * 3, now, state), *state[3:]]
            contract, changes = contract.seen_from(state[0]), [0 * level] * 2
            if isinstance(contract, VarianceContract):
                changes = [jnp.log(level / state[1]), integral - state[2]]
            period = Period(index, seen.time, level, level * jnp.nan, level * jnp.nan, *changes)
            if contract.reads_vix:
                vars(period)[VIX_FIELD] = fixing.vix
            own, payment = contract.observe(self.own_state(state), period)
            payment = jnp.add(*jnp.broadcast_arrays(payment, is_last * contract.settle(own, level)))
            after = [state[0], *now[1:], *jax.tree.leaves(own)]
        return [jnp.where(is_own, *both) for both in zip(after, state, strict=True)], payment

    def own_state(self, state: list) -> Any:
        if isinstance(self.contract, TracedContract):
            return state
        return jax.tree.unflatten(
            jax.tree.structure(jax.eval_shape(self.contract.start)), state[3:]
        )

    def is_running(self, state: list) -> Array:
        return jnp.asarray(self.contract.is_running(self.own_state(state)))

    def features(self, state: list, entry: Array) -> list[Array]:
        contract = self.contract
        if hasattr(contract, "features"):
            return replace(contract, entry=entry).features(state)
        if contract.reads_whole_path:
            return [self._if_moved(state, x).ravel()[entry] for x in _SCENARIOS]
        if isinstance(contract, CashflowContract):
            leaves = state[contract.shows_its_end :]
        else:
            leaves = state[3:] * (contract.is_running(self.own_state(state)) is True)
        numbers = [x for x in leaves if not jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended)]
        return [x.astype(contract.dates.dtype) for leaf in numbers for x in _summary(leaf)]

    @property
    def _stored(self) -> list[str]:
        return [name for name in self.contract.fields if name not in _READ_BY_DATE]

    def _with_fixing(
        self, state: list, fixing: Fixing, index: Array, is_own: Array, is_last: Array
    ) -> tuple[list, Array]:
        is_later = np.arange(len(self.contract.dates)) >= index
        path = [
            jnp.where(_by_date(is_later, x), jnp.broadcast_to(now, x.shape), x)
            for now, x in zip(asked(vars(fixing), self._stored), state[1:], strict=True)
        ]
        state = [index + is_own, *path]
        return state, jnp.where(is_last, self._if_moved(state, 1.0), 0)

    def _if_moved(self, state: list, factor: float) -> Array:
        """The payoff if every spot to come were today's times the ``factor``."""
        contract = self.contract
        factors = jnp.where(np.arange(len(contract.dates)) >= state[0], factor, 1)
        path = [
            x * _by_date(factors, x).astype(x.dtype) if name in ("spot", "level") else x
            for name, x in zip(self._stored, state[1:], strict=True)
        ]
        return contract.operations(contract.captured, contract.dates, *path)[0]


def _by_date(values: Any, like: Array) -> Array:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _summary(leaf: Array) -> list[Array]:
    """Its entries, or for a long array the means of its parts."""
    if leaf.size <= _MOST_FEATURES:
        return list(leaf.ravel())
    return [x.mean() for x in jnp.array_split(leaf.ravel(), _MOST_FEATURES)]
