"""Runs each of some products alone, on one key and in as few programs as can be.

In one run, each product would take a step at every date of all the others, and any change of the
list would compile again. Here the cost is the sum of the products' own, and each kind has one
program: the model, the dates and the past are padded to sizes that many share.
"""

import collections
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hestonjax.execution.compiling import is_immediate
from hestonjax.models.basket import checked_model_or_basket
from hestonjax.models.padding import with_room
from hestonjax.portfolio.replicates import Replicated, stacked, summed
from hestonjax.portfolio.trades import ByTrade, Trade, checked_trades, naming
from hestonjax.pricing.driver import drive
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.failures import check_estimates
from hestonjax.pricing.requests import admit_products, as_holdings, on_the_host
from hestonjax.pricing.run import PRICE, Run
from hestonjax.pricing.splitting import by_books
from hestonjax.products.live import contract_of
from hestonjax.sampling.uniforms import PATH_NUMBERS
from hestonjax.simulation.blocks import NARROW_BLOCK
from hestonjax.simulation.request import DEFAULT_SCHEME, Request
from hestonjax.support import progress
from hestonjax.support.checks import Checks, whole_number

# A run that keeps each date's path pays for its padding, so short ones have a program of their own.
_FEW_DATES = 64


class Batch(NamedTuple):
    """A request for each distinct product, and the place among those of each trade's."""

    trades: Sequence[Trade]
    requests: list[Request]
    places: list[int]

    @classmethod
    def of(
        cls,
        key: Array,
        model: Any,
        trades: Any,
        n_paths: float,
        differentiates: bool = False,
        has_one_price: bool = True,
    ) -> "Batch":
        """Checks all the trades. Nothing runs yet."""
        trades = checked_trades(trades)
        check_plain_call(key, model, [(x.product, x.quantity) for x in trades])
        n_paths = whole_number("n_paths", n_paths, NARROW_BLOCK, PATH_NUMBERS)
        n_paths += -n_paths % NARROW_BLOCK
        requests: dict[Hashable, tuple[int, Request]] = {}
        roomy, places = with_room(model, horizon_of(model, trades)), []
        for trade in trades:
            terms = trade.product, n_paths, DEFAULT_SCHEME, None, None, differentiates
            with naming(trade.name or None):
                request = admit_products(key, roomy, *terms).request
                (item,) = request.items
                if has_one_price and (shape := item.contract.price_shape):
                    raise ValueError(
                        f"it must have one price, but its terms have the shape {shape}"
                    )
            if item.contract.members() is None:
                item = replace(item, contract=item.contract.with_a_past())
            identity = _identity(item)
            requests.setdefault(identity, (len(requests), replace(request, items=(item,))))
            places.append(requests[identity][0])
        return cls(trades, [request for _, request in requests.values()], places)

    @property
    def model(self) -> Any:
        return self.requests[0].model

    def changed(self, change: Callable[[Request], Request]) -> "Batch":
        return self._replace(requests=list(map(change, self.requests)))

    def run(self, run: Run = PRICE) -> list[Replicated]:
        """For each request, with the run's quantities on a first axis."""
        items = [request.items[0] for request in self.requests]
        kinds: dict[Hashable, list[int]] = collections.defaultdict(list)
        for number, item in enumerate(items):
            kinds[_kind(item)].append(number)
        # A kind at a time, since the programs of a varied book may not all stay in memory.
        order = list(itertools.chain(*kinds.values()))

        def results() -> Iterator[Replicated]:
            for numbers in kinds.values():
                room = max(items[x].shared_capacity or 0 for x in numbers)
                own = replace(run, keeps_columns=True, room=room)
                for number in numbers:
                    with naming(self.trades[self.places.index(number)].name or None):
                        yield _alone(own, self.requests[number])

        found = list(progress.each(results(), [items[x].dates.size + 4 for x in order]))
        return [found[x] for x in np.argsort(order)]

    def total(self, results: Sequence[Replicated]) -> Replicated:
        quantities = [float(x.quantity) for x in self.trades]
        return summed(results, np.bincount(self.places, quantities).tolist())

    def by_trade(self, results: Sequence[Replicated], named: Callable[[Estimate], Any]) -> ByTrade:
        pairs = zip(self.places, self.trades, strict=True)
        each = [results[place].times(float(trade.quantity)) for place, trade in pairs]
        both = stacked(each, each[0].allowance.ndim), self.total(results)
        return ByTrade(tuple(x.name for x in self.trades), *(named(x.estimate()) for x in both))


def check_plain_call(*arguments: Any) -> None:
    if not is_immediate(jax.tree.leaves(arguments)):
        raise ValueError(
            "risk, ladder, explain, quote_vega and exposure make many runs, and so cannot be under "
            "jit, vmap or a mesh, nor any but exposure under grad: call them outside, or use price "
            "or greeks with a list"
        )


def last_dates(model: Any, trades: Sequence[Trade]) -> list[np.ndarray]:
    """For each trade, the last date of each of its schedules."""
    checked = checked_model_or_basket(model, Checks())

    def of_one(trade: Trade) -> np.ndarray:
        with naming(trade.name or None):
            return np.ravel(contract_of(trade.product, Checks(), checked).dates[..., -1])

    return list(map(of_one, trades))


def horizon_of(model: Any, trades: Sequence[Trade]) -> float:
    return float(np.concatenate(last_dates(model, trades)).max())


def _alone(run: Run, request: Request) -> Replicated:
    held, ((_, take),) = as_holdings(request)
    (found,) = by_books(lambda book: drive(run, book).estimates, on_the_host(held))
    quantities = [take(x) for x in map(Estimate, *found)]
    check_estimates([quantities], request)
    return Replicated.of(jax.tree.map(lambda *x: np.stack(x), *quantities))


def _identity(item: Any) -> Hashable:
    """It is equal for equal products, whose positions then net exactly."""
    leaves, structure = jax.tree.flatten(item)
    return structure, *(id(x) if isinstance(x, Array) else np.asarray(x).tobytes() for x in leaves)


def _kind(item: Any) -> Hashable:
    return jax.tree.structure(item), item.keeps_records and len(item.dates) <= _FEW_DATES
