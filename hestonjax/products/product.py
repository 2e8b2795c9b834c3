"""A product is what the user builds, with terms in any form. Checked, it gives a contract."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, ClassVar, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.support.annotations import Kind
from hestonjax.support.checks import Checks, one_of
from hestonjax.support.loops import padded

KINDS = get_args(Kind)


class Continuity(Enum):
    """Whether what is paid is continuous in the path."""

    SMOOTH = auto()
    """It has no kink either."""
    CONTINUOUS = auto()
    DISCONTINUOUS = auto()


@dataclass(frozen=True, kw_only=True)
class Contract:
    """Terms as arrays of the working precision, and what they pay on one path.

    That is a fold: ``observe`` carries a state from ``start`` through the ``dates``.
    """

    dates: Array
    n_real: Array | None = None
    """If it is given, only so many of the dates are real, and the others repeat the last."""

    reads_whole_path: ClassVar[bool] = False
    """Whether the contract is no fold, but a function of a whole path."""

    @property
    def reads_jump_sizes(self) -> bool:
        """Whether it reads the quadratic variation, to which each jump adds its square."""
        return False

    def start(self) -> Any:
        return ()

    def observe(self, state: Any, fixing: Period) -> tuple[Any, Array | float]:
        """The next state, and what is paid at this date, which has the ``payment_shape``."""
        return state, 0.0

    def settle(self, state: Any, spot: Array) -> Array | float:
        """What else is paid at the last date. It may be an array, as over strikes."""
        return 0.0

    @property
    def payment_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def continuity(self) -> Continuity:
        return Continuity.CONTINUOUS

    @property
    def size(self) -> int:
        """How many values a path holds for it. Dates count, since reverse mode keeps each."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

    @property
    def n_dates(self) -> Array | int:
        return len(self.dates) if self.n_real is None else self.n_real.astype(self.dates.dtype)

    def padded(self, capacity: int) -> Self:
        """With room for so many dates. They must be known."""
        n_real: Any = np.int32(len(self.dates))
        return replace(self, dates=padded(self.dates, capacity), n_real=n_real)

    def members(self) -> tuple[Self, Callable[[Array], Array]] | None:
        """If it has many schedules: a stack of contracts with one each, and the way back."""
        return None


class Product(ABC):
    @abstractmethod
    def _contract(self, checks: Checks) -> Contract:
        """Checks the terms."""

    def _contract_on_basket(self, checks: Checks, n_assets: int) -> Contract:
        """Unless it sees each asset, it reads the level as its spot."""
        return self._contract(checks)


def listed(product: Any) -> Sequence[Product]:
    products = product if isinstance(product, list | tuple) else [product]
    if not products or not all(isinstance(item, Product) for item in products):
        raise ValueError(f"product must be a product such as European, or a list, got {product!r}")
    return products


def is_call(kind: Kind) -> Any:
    """A contract holds its kind as a value, so that a call and a put share a program."""
    one_of("kind", kind, KINDS)
    return np.bool_(kind == "call")


def sign_of(is_call: Array | bool) -> Array:
    return jnp.where(is_call, 1.0, -1.0)


def option_payoff(is_call: Array | bool, underlying: Array, strike: Array) -> Array:
    return jnp.maximum(sign_of(is_call) * (underlying - strike), 0)
