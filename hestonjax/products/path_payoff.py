"""A user's own payoff on a whole path."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.discontinuities import Margins, with_margins
from hestonjax.products.asking import with_what_it_asks
from hestonjax.products.fixings import OneBasketPath, OnePath
from hestonjax.products.product import Contract, Past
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
        past_fixings: The spot at each date that is before today, and so below 0. On a basket, a
            row of spots for each. The payoff sees those dates too, and must not read the variance.
        payment_lag: The years from the last date to the payment.

    Examples:
        >>> lookback = hj.PathPayoff(lambda path: path.spot.max() - path.spot[-1], [0, 0.5, 1.0])
    """

    payoff: Callable[..., Any] = field(metadata=STATIC)
    dates: Times = field(metadata=YEARS)
    params: Any = field(default=None, metadata=WHOLE)
    discontinuous: bool | None = field(default=None, metadata=STATIC)

    def _contract_on(self, checks: Checks, model: Any, past: Past | None) -> "PathContract":
        if not callable(self.payoff):
            raise ValueError(f"payoff must be a function of one path's Paths, got {self.payoff!r}")
        dates = self._dates(checks, "dates", self.dates)
        return with_what_it_asks(functools.partial(self._traced, dates, model))

    def _traced(self, dates: Array, model: Any, further: tuple[str, ...]) -> "PathContract":
        record: Any = OneBasketPath if hasattr(model, "assets") else OnePath
        extra, count = () if self.params is None else (self.params,), len(record._fields)
        names = (*record._fields, *further)

        def one_path(*fields: Array) -> Array:
            path = record(*fields[:count])
            vars(path).update(zip(names[count:], fields[count:], strict=True))
            return as_payment(self.payoff(path, *extra), dates.dtype)

        operations, captured = traced(one_path, *(type_of_field(x, dates, model) for x in names))
        return PathContract(
            dates=dates,
            operations=operations,
            captured=captured,
            fields=names,
            roughness=roughness_of(self.discontinuous, operations, names),
        )

    def _resumed(self, whole: Any, past: Past) -> tuple[Contract, Array, Array]:
        """The past fixings become numbers that the payoff reads."""
        known, count = whole.fields_in(past).values(), len(past.levels)
        rest, has_ended = whole.later(past), count == len(whole.dates)

        def after_the_past(*fields: Array) -> Array:
            path = known if has_ended else map(jnp.concatenate, zip(known, fields, strict=True))
            return whole.operations(whole.captured, *path)[0]

        types = [jax.ShapeDtypeStruct((len(rest.dates), *x.shape[1:]), x.dtype) for x in known]
        operations, captured = traced(after_the_past, *types)
        roughness = roughness_of(self.discontinuous, operations, whole.fields)
        rest = replace(rest, operations=operations, captured=captured, roughness=roughness)
        payments: Any = np.zeros((count, *operations.shape), rest.dates.dtype)
        payments = jnp.asarray(payments).at[-1].set(after_the_past()) if has_ended else payments
        return rest, payments, np.asarray(not has_ended, rest.dates.dtype)  # type: ignore[return-value]


@pytree
class PathContract(TracedContract):
    reads_whole_path = True

    @property
    def price_shape(self) -> tuple[int, ...]:
        return self.operations.shape

    @property
    def size(self) -> int:
        return len(self.dates) + math.prod(self.operations.shape) - 1

    def margins(self, path: dict[str, Array]) -> Margins:
        return with_margins(self.operations, self.captured, *(path[x] for x in self.fields))[1]
