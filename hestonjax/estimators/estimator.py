"""What a run asks of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.leg import Leg
from hestonjax.estimators.controls import Known
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.products.product import Contract
from hestonjax.support.records import STATIC

Terms = TypeVar("Terms", bound=Contract, covariant=True)


@dataclass(frozen=True)
class Estimator(ABC, Generic[Terms]):
    """Folds the legs between its dates into samples whose mean is the contract's price.

    Its arrays have the paths on their last axis, and its samples are paid at the last date.
    """

    contract: Terms
    meets_dividends: bool = field(default=False, kw_only=True, metadata=STATIC)
    """Whether the model pays any in cash."""

    sees_breakpoints: ClassVar[bool] = False
    """Whether its legs end at the model's breakpoints, as well as at its dates."""
    sees_the_fall_coming: ClassVar[bool] = False
    """Whether its leg ends just before a dividend at its date, and so is still Gaussian. It must
    then take ``market.fall`` off the fixing itself. The fall begins its next leg."""

    @abstractmethod
    def start(self, market: Market, zeros: Array) -> Any:
        """The state today."""

    @abstractmethod
    def observe(self, market: Market, state: Any, leg: Leg, index: Array) -> Any:
        """The state at date ``index``, given the leg since the date before."""

    @abstractmethod
    def samples(self, market: Market, state: Any, records: Any) -> tuple[Array, ...]:
        """The payoff less the known offset, then each control, then any bias estimate."""

    @property
    def parts(self) -> tuple["Estimator", ...]:
        """If there are several, each folds paths of its own, and its samples are their sum."""
        return (self,)

    def known(self, market: Market) -> Known:
        return Known()

    def record(self, state: Any) -> Any:
        """What ``samples`` needs from every date, if it ``keeps_records``."""
        raise NotImplementedError

    @property
    def keeps_records(self) -> bool:
        return False

    def log_weight(self, state: Any) -> Array | None:
        """Of any likelihood ratio for the samples. It is 0, but its derivatives are not."""
        return None

    def spot(self, market: Market, state: Any) -> Array:
        """Where its paths stand. Only a dividend or a dynamics that reads the spot asks."""
        raise NotImplementedError

    @property
    def cliff(self) -> Any:
        """The spot just after a dividend at which its samples may jump."""
        return 0.0

    def prepared(self, market: Market) -> Self:
        """With whatever is worked out once for a run, and has no derivative."""
        return self

    def objections(self) -> dict[str, Any]:
        """Once it is prepared: each reason why its samples may be NaN, and whether it holds."""
        return {}

    def opened(self, market: Market) -> Self:
        """With whatever else needs no paths, and has derivatives."""
        return self

    def for_derivatives(self) -> Self:
        """With the same mean, and ready to be differentiated."""
        return self

    @property
    def is_differenced(self) -> bool:
        """Whether its first derivatives are differences. It then needs ``for_derivatives``, and
        has no reverse mode."""
        return False

    @property
    def smoothness(self) -> Smoothness:
        return Smoothness.SMOOTHED_KINK

    def spot_scale(self, market: Market) -> Array:
        """About how far the log spot must move to change its gamma. Bumps are a share of this."""
        return market.deviations()[-1]

    @property
    def widest_room(self) -> float:
        """The most that a bump of the spot is a share of, in spots."""
        return 1.0

    def kink_distance(self, market: Market) -> Array:
        """From today's log spot to a jump in delta or gamma. It may have the price's shape."""
        return jnp.full_like(market.spot, jnp.inf)

    @property
    def size(self) -> int:
        return self.contract.size

    @property
    def dates(self) -> Array:
        return self.contract.dates

    def with_dates(self, dates: Array) -> Self:
        return replace(self, contract=replace(self.contract, dates=dates))

    def aged(self, dates: Array) -> Self:
        """After some time has passed, which has brought its dates to these."""
        return self.with_dates(dates)

    @property
    def n_real(self) -> Array | None:
        """If it has been padded, how many of its dates are real."""
        return self.contract.n_real

    @property
    def date_capacity(self) -> int | None:
        """The size class to pad its dates to, so that a new date needs no new program."""
        # Records take memory for the padding too.
        growth, capacity = (2, 16) if self.keeps_records else (8, 64)
        while capacity < len(self.dates):
            capacity *= growth
        return capacity

    def padded(self, capacity: int | None = None) -> Self:
        """To so many dates, or else to its size class, if it has one."""
        capacity = capacity or self.date_capacity
        return self if capacity is None else replace(self, contract=self.contract.padded(capacity))

    inverts_a_transform: ClassVar[bool] = False
    """Whether ``known`` does."""

    @property
    def strike_name(self) -> str | None:
        """Of a term of the contract, if its paths serve any values of that, one after another."""
        return next((x for x in ("strike", "moneyness") if hasattr(self.contract, x)), None)

    def with_strike(self, strike: Any) -> Self:
        changes: dict[Any, Any] = {self.strike_name: strike}
        return replace(self, contract=replace(self.contract, **changes))

    def for_run(self, n_paths: int, sampling: str, is_exact: bool, has_jumps: bool) -> Self:
        """Suited to a run whose steps may have the exact law, however long they are."""
        return self

    @property
    def n_levels(self) -> int:
        """If it is above 0, the estimate is the sum of so many, each on paths of its own."""
        return 0

    def level(self, number: int) -> Self:
        raise NotImplementedError


def over_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    """A contract speaks of one path."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)
