"""A user's own payoff."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.autodiff.closures import Captured, Operations, split
from hestonjax.products.product import Market, Product
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.paths import Paths, Position
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Numbers
from hestonjax.support.checks import Checks, check_fixed_shape
from hestonjax.support.meshes import gathered, plain_type
from hestonjax.support.records import STATIC, WHOLE, pytree


@pytree
@dataclass(frozen=True)
class PathPayoff(Product):
    """Pays ``payoff(paths)`` at the last of ``dates``, where ``paths`` holds one path's 1-D arrays.

    With ``params``, which is any pytree, it pays ``payoff(paths, params)``. The payoff is a JAX
    function, and may return an array. It is traced at each call, so whatever it reads is current
    and can be differentiated. Derivatives are right if it is continuous: a jump in it
    differentiates to zero. The standard error is right if its variance is finite.
    """

    payoff: Callable[..., Any] = field(metadata=STATIC)
    dates: Numbers
    params: Any = field(default=None, metadata=WHOLE)

    def _checked(self, checks: Checks) -> "_TracedPayoff":
        if not callable(self.payoff):
            raise ValueError(f"payoff must be a function of one path's Paths, got {self.payoff!r}")
        dates = checks.increasing("dates", self.dates)
        extra = () if self.params is None else (self.params,)

        def one_path(*fields: Array) -> Array:
            return jnp.asarray(self.payoff(Paths(*fields), *extra), dates.dtype)

        operations, captured = split(one_path, *[plain_type(dates)] * len(Paths._fields))
        for array in jax.tree.leaves(captured):
            check_fixed_shape("an array that a payoff reads", array.shape)
        return _TracedPayoff(operations, jax.tree.map(gathered, captured), dates)


@pytree
@dataclass(frozen=True)
class _TracedPayoff(Product):
    operations: Operations = field(metadata=STATIC)
    captured: Captured = field(metadata=WHOLE)
    dates: Array

    _smoothness = Smoothness.UNKNOWN

    def _checked(self, checks: Checks) -> Self:
        return self

    @property
    def _size(self) -> int:
        return len(self.dates) + math.prod(self.operations.shape) - 1

    def _start(self, market: Market, zeros: Array) -> Position:
        return Position.at_start(zeros)

    def _observe(self, market: Market, state: Position, leg: Leg, index: Array) -> Position:
        return state.after(leg)

    def _record(self, state: Position) -> Position:
        return state

    def _payoff(self, market: Market, state: Position, records: Position) -> Array:
        paths = records.as_paths(self.dates, market.spot)
        return jax.vmap(self.operations, (None, None, 0, 0, 0), -1)(self.captured, *paths)[0]
