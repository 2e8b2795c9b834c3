"""Made-up paths on which a payoff is tried, to learn its scales and how it grows.

Arrays have the dates first and then the assets, of which one asset's market has one.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.differences import Shift
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.ahead import Ahead
from hestonjax.estimators.basket_market import BasketMarket
from hestonjax.estimators.bonds import Bonds, carry, horizon_in
from hestonjax.estimators.market import Market
from hestonjax.models.basket import combined
from hestonjax.models.forward_variance import Loadings, vix_from
from hestonjax.models.memory import flat_memory
from hestonjax.products.asking import VIX_FIELD
from hestonjax.products.cashflows import CashflowContract
from hestonjax.products.traced import TracedContract
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.records import Static


class Fields(NamedTuple):
    """What a payoff reads of each asset. Any ``rates`` are as a ``PathState`` has them, and
    ``ahead`` is what a regression reads of a rough variance."""

    spot: Array
    variance: Array
    integral: Array
    rates: Array | None = None
    vix: Array | None = None
    ahead: Array | None = None


class Payoff(NamedTuple):
    """A contract, with all else that its worth depends on. Only a basket has ``weights`` and
    ``combine``, and only a contract with rights has the ``rule`` that decides on them."""

    contract: TracedContract
    carries: Array
    weights: Array | None
    combine: Static | None
    bonds: Bonds | None
    vix: Loadings | None = None
    ahead: Ahead | None = None
    rule: Any = None

    @classmethod
    def of(cls, contract: TracedContract, market: Any) -> "Payoff":
        if not isinstance(market, BasketMarket):
            return cls(contract, market.carries, None, None, market.bonds, market.vix, market.ahead)
        weights, combine = market.basket.weights, Static(market.basket.combine)
        return cls(contract, market.carries, weights, combine, market.bonds)

    @property
    def places(self) -> Any:
        """``Fields`` with the place of each among their leaves, or None for one that paths lack."""
        sources = True, True, True, horizon_in(self), self.vix, self.ahead
        numbers = itertools.count()
        return Fields._make(None if x is None else next(numbers) for x in sources)

    @property
    def n_fields(self) -> int:
        return len(jax.tree.leaves(self.places))

    def fields(self, path: PathState, index: Any) -> Fields:
        """Those of some paths at the date ``index``."""
        by_asset = map(jnp.atleast_2d, (path.spots, path.variance, path.integral))
        return self.completed(Fields._make([*by_asset, path.rates, None, None]), path.memory, index)

    def completed(self, fields: Fields, memory: Array | None, index: Any) -> Fields:
        """With those that follow from the variance and any memory."""
        variance = fields.variance[0]
        vix = self.vix and vix_from(self.vix.at(index).on(variance, memory))[None]
        return fields._replace(vix=vix, ahead=self.ahead and self.ahead.on(variance, memory, index))

    def path(self, fields: Fields) -> dict[str, Array]:
        return {"times": self.contract.dates, **self.named(fields)}

    def worth(self, fields: Fields, shift: Shift | None = None) -> Array:
        """What one path pays, as its worth at the last date.

        The fields are shifted in a loop over the dates. Under ``vmap`` that keeps the paths on the
        last axis, where whole arrays would be transposed at several times the payoff's cost.
        """
        dated = fields, shift and shift.along

        def at_a_date(both: tuple) -> Fields:
            if shift is None:
                return both[0]
            leaves, structure = jax.tree.flatten(both[0])
            moved = jax.tree.unflatten(structure, Shift(both[1], shift.by).applied(leaves))
            # A variance that is next to 0 may be shifted below it.
            return moved._replace(variance=jnp.where(moved.variance < 0, -1, 1) * moved.variance)

        def read(both: tuple, index: Array) -> tuple[dict, Array]:
            fields = at_a_date(both)
            return self.named(fields), carry(self, index, fields.rates)

        if self.rule is not None:
            return self.rule.worth(self, at_a_date, dated)
        if isinstance(self.contract, CashflowContract):
            return self.contract.worth(read, dated)
        path = self.path(lax.map(at_a_date, dated) if shift and shift.along else fields)
        return self.contract.operations(
            self.contract.captured, *(path[x] for x in self.contract.fields)
        )[0]

    def named(self, fields: Fields) -> dict[str, Array]:
        """The fields under the names that a fixing or a path gives them."""
        named = dict(zip(("spot", "variance", "integrated_variance"), fields[:3], strict=True))
        if self.weights is None or self.combine is None:
            named = {name: x[..., 0] for name, x in named.items()}
        else:
            parts = jnp.broadcast_to(self.weights, fields.spot.shape) * fields.spot
            named["level"] = combined(self.combine.value, parts.T)
        if self.bonds is not None:
            none = jnp.zeros((*fields.spot.shape[:-1], 2), fields.spot.dtype)
            named["curves"] = self.bonds.curves
            named["departures"] = none if fields.rates is None else fields.rates
        if fields.vix is not None:
            named[VIX_FIELD] = fields.vix[..., 0]
        return named


def mean_path(payoff: Payoff, assets: Market) -> Fields:
    """About the mean of each field. The variance is its average so far."""
    dates = payoff.contract.dates

    def of_one(market: Market) -> Fields:
        bare = market.timeline._replace(jumps=None, readings=None)
        integral = bare.mean_integral(market.v0)[market.positions]
        spot = jnp.maximum(market.forwards - market.dividends_due(), market.forwards / 10)
        return Fields(spot, jnp.where(dates > 0, safe_ratio(integral, dates), market.v0), integral)

    def completed(fields: Fields, index: Any) -> Fields:
        return payoff.completed(fields, flat_memory(fields.variance[0]), index)

    means = jax.vmap(of_one, out_axes=1)(assets)
    return jax.vmap(completed)(means, np.arange(len(dates), dtype=np.int32))
