"""A user's own payoff on a whole path."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jax import Array

from hestonjax.autodiff.discontinuities import Margins, with_margins
from hestonjax.products.fixings import BasketPaths, Paths
from hestonjax.products.traced import (
    OwnProduct,
    TracedContract,
    as_payment,
    roughness_of,
    traced,
    type_of_field,
)
from hestonjax.support.annotations import Times
from hestonjax.support.checks import Checks
from hestonjax.support.records import STATIC, WHOLE, YEARS, pytree


@pytree
@dataclass(frozen=True)
class PathPayoff(OwnProduct):
    """Your own payoff, which sees a whole path and pays at the last date.

    The function is traced at each call, so whatever it reads is current and can be differentiated.

    Args:
        payoff: A JAX function of one path's ``Paths``, whose arrays run over the dates. It may
            return an array. On a ``Basket`` it gets ``BasketPaths``.
        dates: In years, increasing. One at 0 reads today's spot.
        params: Any pytree. If it is given, the function gets it as a second argument.
        discontinuous: Whether the payoff jumps. By default its operations tell. False promises
            that it is continuous though it compares or rounds, which makes derivatives cheaper.
            True declares a jump that they hide, such as one in a callback.

    Examples:
        >>> lookback = hj.PathPayoff(lambda path: path.spot.max() - path.spot[-1], [0, 0.5, 1.0])
    """

    payoff: Callable[..., Any] = field(metadata=STATIC)
    dates: Times = field(metadata=YEARS)
    params: Any = field(default=None, metadata=WHOLE)
    discontinuous: bool | None = field(default=None, metadata=STATIC)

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
        return PathContract(
            dates=dates,
            operations=operations,
            captured=captured,
            fields=record._fields,
            roughness=roughness_of(self.discontinuous, operations, record._fields),
        )


@pytree
class PathContract(TracedContract):
    reads_whole_path = True

    @property
    def size(self) -> int:
        return len(self.dates) + math.prod(self.operations.shape) - 1

    def margins(self, path: Paths | BasketPaths) -> Margins:
        return with_margins(self.operations, self.captured, *path)[1]
