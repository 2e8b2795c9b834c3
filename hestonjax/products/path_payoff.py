"""A user's own payoff on a whole path."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jax import Array

from hestonjax.products.fixings import BasketPaths, Paths
from hestonjax.products.product import Product
from hestonjax.products.traced import (
    TracedContract,
    as_payment,
    continuity_of,
    traced,
    type_of_field,
)
from hestonjax.support.annotations import Numbers
from hestonjax.support.checks import Checks
from hestonjax.support.records import STATIC, WHOLE, pytree


@pytree
@dataclass(frozen=True)
class PathPayoff(Product):
    """Your own payoff, which sees a whole path and pays at the last date.

    The function is traced at each call, so whatever it reads is current and can be differentiated.
    The standard error is right if the payoff's variance is finite.

    Args:
        payoff: A JAX function of one path's ``Paths``, whose arrays run over the dates. It may
            return an array. On a ``Basket`` it gets ``BasketPaths``.
        dates: In years, increasing. One at 0 reads today's spot.
        params: Any pytree. If it is given, the function gets it as a second argument.
        discontinuous: Set it if the payoff jumps with the spot, or its derivatives miss the jump.
            Derivatives in the payoff's own numbers are then refused.

    Examples:
        >>> lookback = hj.PathPayoff(lambda path: path.spot.max() - path.spot[-1], [0, 0.5, 1.0])
    """

    payoff: Callable[..., Any] = field(metadata=STATIC)
    dates: Numbers
    params: Any = field(default=None, metadata=WHOLE)
    discontinuous: bool = field(default=False, metadata=STATIC)

    def _contract(self, checks: Checks) -> "PathContract":
        return self._contract_on_basket(checks, None)

    def _contract_on_basket(self, checks: Checks, n_assets: int | None) -> "PathContract":
        record = Paths if n_assets is None else BasketPaths
        if not callable(self.payoff):
            raise ValueError(f"payoff must be a function of one path's Paths, got {self.payoff!r}")
        dates = checks.increasing("dates", self.dates)
        extra = () if self.params is None else (self.params,)

        def one_path(*fields: Array) -> Array:
            return as_payment(self.payoff(record(*fields), *extra), dates.dtype)

        types = (type_of_field(name, dates, n_assets) for name in record._fields)
        operations, captured = traced(one_path, *types)
        judged = continuity_of(self.discontinuous, operations, record._fields)
        return PathContract(dates=dates, operations=operations, captured=captured, judged=judged)


@pytree
class PathContract(TracedContract):
    reads_whole_path = True

    @property
    def size(self) -> int:
        return len(self.dates) + math.prod(self.operations.shape) - 1

    def settle(self, state: Paths | BasketPaths, spot: Array) -> Array:
        return self.operations(self.captured, *state)[0]
