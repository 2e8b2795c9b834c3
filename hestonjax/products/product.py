"""A product is what the user builds, with terms in any form. Checked, it gives a contract."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.fixings import Period
from hestonjax.products.settlement import Settlement
from hestonjax.support.annotations import Kind, Numbers, Times
from hestonjax.support.checks import (
    FINITE,
    NON_NEGATIVE,
    Checks,
    as_floats,
    namespace,
    one_of,
    peek,
)
from hestonjax.support.loops import padded
from hestonjax.support.records import MATRIX, YEARS

KINDS = get_args(Kind)
UNREACHED = 1e18
"""A level that no spot reaches."""
SAME_DATE = 1e-5
"""Two of a product's dates that are within this, about five minutes, are one."""
# A contract whose dates have all passed keeps one, which pays nothing.
_IDLE_DATE = 1e-3
_NO_PAST = "{} must be finite and >= 0, got {:g}: give earlier {}s as past_fixings"


class Continuity(Enum):
    """Whether what is paid is continuous in the path."""

    SMOOTH = auto()
    """It has no kink either."""
    CONTINUOUS = auto()
    DISCONTINUOUS = auto()


class Past(NamedTuple):
    """At each date before today: the spot or a basket's level, and the spots if they are known."""

    levels: Array
    spots: Array | None


class Resumed(NamedTuple):
    """The ``rest`` of a contract after its past, what each past date pays, and its state then."""

    rest: "Contract"
    payments: Any
    state: Any
    held: Any = 1.0
    """0 if the rest is void."""


@dataclass(frozen=True, kw_only=True)
class Contract:
    """Terms as arrays of the working precision, and what they pay on one path.

    That is a fold: ``observe`` carries a state from ``start`` through the ``dates``.
    """

    dates: Array
    n_real: Array | None = None
    """If it is given, only so many of the dates are real, and the others repeat the last."""
    settlement: Settlement | None = None
    """None if it has no past, and pays at its dates."""

    reads_whole_path: ClassVar[bool] = False
    """Whether the contract is no fold, but a function of a whole path."""

    @property
    def reads_jump_sizes(self) -> bool:
        """Whether it reads the quadratic variation, to which each jump adds its square."""
        return False

    @property
    def reads_rates(self) -> bool:
        """Whether a payoff of the user's reads the short rate, the discount or a bond."""
        return False

    @property
    def reads_vix(self) -> bool:
        """Whether it reads the ``vix`` of a fixing or of a path."""
        return False

    def start(self) -> Any:
        return ()

    def observe(self, state: Any, fixing: Period) -> tuple[Any, Array | float]:
        """The next state, and what is paid at this date, which has the ``payment_shape``."""
        return state, 0.0

    def settle(self, state: Any, spot: Array) -> Array | float:
        """What else is paid at the last date. It may be an array, as over strikes."""
        return 0.0

    def is_running(self, state: Any) -> Any:
        """False once it has been knocked out or called."""
        return True

    def resumed(self, past: Past) -> Resumed:
        """The ``past`` has a fixing for each of its first dates."""
        return Resumed(self.later(past), 0 * past.levels, ())

    def later(self, past: Past, /, **changes: Any) -> Self:
        """With these ``changes``, and only the dates that follow the ``past``."""
        dates = self.dates[len(past.levels) :]
        idle: Any = np.full(1, _IDLE_DATE, dates.dtype)
        return replace(self, dates=dates if len(dates) else idle, **changes)

    def with_a_past(self) -> Self:
        """The same contract in the form of a live one, so that both share a program."""
        lags = namespace(self.dates).zeros(self.n_own_dates, self.dates.dtype)
        return replace(self, settlement=self.settlement or Settlement.plain(lags))

    def seen_from(self, level: Array) -> Self:
        """With any terms that depend on today's spot, or on a basket's level."""
        return self

    @property
    def payment_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def price_shape(self) -> tuple[int, ...]:
        terms = [getattr(self, x).shape for x in ("strike", "moneyness") if hasattr(self, x)]
        return np.broadcast_shapes(self.payment_shape, self.dates.shape[:-1], *terms)

    @property
    def continuity(self) -> Continuity:
        return Continuity.CONTINUOUS

    @property
    def size(self) -> int:
        """How many values a path holds for it. Dates count, since reverse mode keeps each."""
        return sum(leaf.size for leaf in jax.tree.leaves(replace(self, settlement=None)))

    @property
    def n_dates(self) -> Array | int:
        return len(self.dates) if self.n_real is None else self.n_real.astype(self.dates.dtype)

    @property
    def n_own_dates(self) -> int:
        """The length of one schedule, with any padding."""
        return self.dates.shape[-1]

    def padded(self, capacity: int) -> Self:
        """With room for so many dates. They must be known."""
        n_real: Any = np.int32(len(self.dates))
        terms = self.settlement
        terms = terms and terms._replace(lags=padded(terms.lags, capacity))
        return replace(self, dates=padded(self.dates, capacity), n_real=n_real, settlement=terms)

    def members(self) -> tuple[Self, Callable[[Array], Array]] | None:
        """If it has many schedules: a stack of contracts with one each, and the way back."""
        return None


@dataclass(frozen=True, kw_only=True)
class Product(ABC):
    past_fixings: Numbers | None = field(default=None, metadata=MATRIX)
    payment_lag: Times | None = field(default=None, metadata=YEARS)

    _fixes_on: ClassVar[str] = "spot"
    """What its ``past_fixings`` are."""

    @abstractmethod
    def _contract(self, checks: Checks) -> Contract:
        """Checks the terms. The contract has the past dates too."""

    def _contract_on(self, checks: Checks, model: Any, past: Past | None) -> Contract:
        """Unless it sees each of a basket's assets, it reads the level as its spot."""
        return self._contract(checks)

    @property
    def _n_past(self) -> int:
        """How many of its dates are before today. It is a shape, so jit leaves it known."""
        if self.past_fixings is None:
            return 0
        return (*as_floats("past_fixings", self.past_fixings).shape, 1)[0]

    def _dates(self, checks: Checks, name: str, value: Any) -> Array:
        dates = checks.increasing(name, value, FINITE)
        self._check_past(checks, name, dates)
        return dates

    def _check_past(self, checks: Checks, name: str, dates: Array) -> None:
        seen = peek(dates)
        if not self._n_past:
            lowest = seen.min(initial=0)
            checks.require(seen >= 0, lambda: _NO_PAST.format(name, lowest, self._fixes_on))
            return
        count = (seen < 0).sum(axis=-1)
        checks.require(
            self._n_past <= dates.shape[-1] and count == self._n_past,
            lambda: (
                f"past_fixings must have the {self._fixes_on} at each date before today, but "
                f"{name} has {np.max(count)} below 0, and there are {self._n_past} fixings"
            ),
        )

    def _paid_at(self, whole: Contract, checks: Checks) -> tuple[Array, Array]:
        """All the dates, and the lag of each one's payment."""
        return whole.dates, self._lags(checks, whole.n_own_dates)

    def _lags(self, checks: Checks, count: int) -> Array:
        given = 0.0 if self.payment_lag is None else self.payment_lag
        return for_each_date("payment_lag", checks.years("payment_lag", given, NON_NEGATIVE), count)

    def _resumed(self, whole: Contract, past: Past) -> tuple[Contract, Array, Array]:
        """The rest of the contract, what each past date pays, and 0 if the rest is void, or 1."""
        (rest, payments, state, held), count = whole.resumed(past), len(past.levels)
        if count == len(whole.dates):
            last, held = whole.settle(state, past.levels[-1]), 0.0
            xp, rank = namespace(payments, last), max(np.ndim(last) + 1, payments.ndim)
            is_last = np.arange(count).reshape(-1, *[1] * (rank - 1)) == count - 1
            payments = payments.reshape(payments.shape + (1,) * (rank - payments.ndim))
            payments = payments + xp.where(is_last, xp.asarray(last, payments.dtype)[None], 0)
        return rest, payments, namespace(held).asarray(held, rest.dates.dtype)


def for_each_date(name: str, values: Array, count: int) -> Array:
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one value, or one for each of {count} dates, got shape {values.shape}"
        )
    return namespace(values).broadcast_to(values, (count,))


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
