"""A user's own payoff on a whole path."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jax import Array

from hestonjax.products.fixings import Paths
from hestonjax.products.product import Product
from hestonjax.products.traced import TracedContract, as_payment, continuity_of, traced
from hestonjax.support.annotations import Numbers
from hestonjax.support.checks import Checks
from hestonjax.support.meshes import plain_type
from hestonjax.support.records import STATIC, WHOLE, pytree


@pytree
@dataclass(frozen=True)
class PathPayoff(Product):
    """Pays ``payoff(paths)`` at the last of ``dates``, where ``paths`` holds one path's 1-D arrays.

    With ``params``, which is any pytree, it pays ``payoff(paths, params)``. The payoff is a JAX
    function, and may return an array. It is traced at each call, so whatever it reads is current
    and can be differentiated. The standard error is right if its variance is finite.

    Derivatives miss a jump in the payoff unless ``discontinuous`` is True. Then those in the model
    are right for a jump in the spot, and those in the payoff's own numbers are refused.
    """

    payoff: Callable[..., Any] = field(metadata=STATIC)
    dates: Numbers
    params: Any = field(default=None, metadata=WHOLE)
    discontinuous: bool = field(default=False, metadata=STATIC)

    def _contract(self, checks: Checks) -> "PathContract":
        if not callable(self.payoff):
            raise ValueError(f"payoff must be a function of one path's Paths, got {self.payoff!r}")
        dates = checks.increasing("dates", self.dates)
        extra = () if self.params is None else (self.params,)

        def one_path(*fields: Array) -> Array:
            return as_payment(self.payoff(Paths(*fields), *extra), dates.dtype)

        operations, captured = traced(one_path, *[plain_type(dates)] * len(Paths._fields))
        judged = continuity_of(self.discontinuous, operations, Paths._fields.index("spot"))
        return PathContract(dates=dates, operations=operations, captured=captured, judged=judged)


@pytree
class PathContract(TracedContract):
    reads_whole_path = True

    @property
    def size(self) -> int:
        return len(self.dates) + math.prod(self.operations.shape) - 1

    def settle(self, state: Paths, spot: Array) -> Array:
        return self.operations(self.captured, *state)[0]
