"""What a run asks of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.move import Move
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.controls import Known
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.spans import spans_of
from hestonjax.products.product import Contract
from hestonjax.support.loops import size_class
from hestonjax.support.records import STATIC

Terms = TypeVar("Terms", bound=Contract, covariant=True)


@dataclass(frozen=True)
class Estimator(ABC, Generic[Terms]):
    """Folds the states of paths at its dates into samples whose mean is the contract's price.

    Its arrays have the paths on their last axis, and its samples are paid at the last date. If it
    needs no ``Property.ONE_ASSET``, its ``market`` may be a ``BasketMarket``.
    """

    contract: Terms
    has: Property = field(default=Property.ALL, kw_only=True, metadata=STATIC)
    """The properties of the model."""

    sees_breakpoints: ClassVar[bool] = False
    """True if it observes the paths at the model's breakpoints, as well as at its dates."""
    looks_before_dividends: ClassVar[bool] = False
    """True if it observes a date before any dividend there is paid, while the leg is Gaussian. It
    must then take the dividend off the spot itself. The dividend begins its next leg."""
    smooths_a_jump: ClassVar[bool] = False
    """True if its payoff jumps at some level, and it integrates over the noise that leads there."""
    fixes_normals: ClassVar[bool] = False
    """True if it needs a basket's steps in the form of ``joint_step`` that has this name."""
    trains: ClassVar[bool] = False
    """True if it first draws paths of its own. Each such product then has a run to itself."""
    inverts_a_transform: ClassVar[bool] = False
    """True if the part of the price that needs no paths takes a Fourier inversion."""
    reads_its_transform: ClassVar[bool] = False
    """True if it needs ``market.bonds.transform``."""

    @abstractmethod
    def start(self, market: Market, path: PathState) -> Any:
        """The estimator's state today."""

    @abstractmethod
    def observe(self, market: Market, state: Any, path: PathState, index: Array) -> Any:
        """The estimator's state at the date ``index``.

        The path's leg is that since the date before.
        """

    @abstractmethod
    def samples(self, market: Market, state: Any, records: Any) -> tuple[Array, ...]:
        """The payoff less the known offset, then each control, then any bias estimate."""

    def own_paths(self, path: PathState) -> PathState:
        """Today's paths, with any component in the form that suits this estimator."""
        return path

    def steering(self, state: Any) -> Array | None:
        """The noise that the paths take in place of their own, at the date just observed."""
        return None

    def after_step(self, path: PathState, move: Move, index: Array) -> PathState:
        """A basket's paths after a step towards the date ``index``. Only derivatives may change."""
        return path

    @property
    def meets_dividends(self) -> bool:
        return Property.NO_CASH not in self.has

    @property
    def n_parts(self) -> int:
        """If there are several, each part has paths of its own, and the samples are their sum."""
        return 1

    def part(self, number: int) -> "Estimator":
        return self

    def known(self, market: Market) -> Known:
        return Known()

    def record(self, state: Any) -> Any:
        """What ``samples`` needs from every date, if it ``keeps_records``."""
        raise NotImplementedError

    @property
    def keeps_records(self) -> bool:
        return False

    @property
    def jump_level(self) -> Any:
        """The level of the spot, just after a dividend, at which the samples may jump."""
        return 0.0

    def prepared(self, market: Market) -> Self:
        """The estimator with whatever is worked out once for a run, and has no derivative."""
        return self

    def trained(self, market: Market, request: Any) -> Self:
        """The same, for one that ``trains``."""
        return self

    def objections(self) -> dict[str, Any]:
        """Once it is prepared: each reason why its samples may be NaN, and whether it holds."""
        return {}

    def opened(self, market: Market) -> Self:
        """The estimator with whatever else needs no paths, and has derivatives."""
        return replace(self, contract=self.contract.seen_from(market.level(market.by_asset.spot)))

    def discount(self, market: Market) -> Array:
        """Turns its samples into money today. It is 0 once the contract has ended."""
        terms = self.contract.settlement
        return market.discount if terms is None else market.discount * terms.held

    def for_derivatives(self) -> Self:
        """An estimator with the same mean, which is ready to be differentiated."""
        return self

    @property
    def is_differenced(self) -> bool:
        """True if its first derivatives are differences. It then needs ``for_derivatives``, and
        has no reverse mode."""
        return False

    @property
    def smoothness(self) -> Smoothness:
        return Smoothness.SMOOTHED_KINK

    def spot_scale(self, market: Market) -> Array:
        """About how far the log spot must move to change its gamma. Bumps are a share of this."""
        return market.deviations()[-1]

    def asset_scales(self, market: Any) -> Array:
        """The ``spot_scale`` of each asset of a basket."""
        last = jax.vmap(Market.deviations)(market.assets)[:, -1]
        if not self.smooths_a_jump:
            return last
        # Near a level that is watched, a price bends on the scale of the first leg.
        return jnp.minimum(last, 2 * jax.vmap(Market.first_deviation)(market.assets))

    @property
    def widest_room(self) -> float:
        """The most that a bump of the spot is a share of, in spots."""
        return 1.0

    def kink_distance(self, market: Market) -> Array:
        """The distance from today's log spot to a jump in delta or gamma."""
        return jnp.full_like(market.spot, jnp.inf)

    @property
    def size(self) -> int:
        return self.contract.size

    @property
    def dates(self) -> Array:
        return self.contract.dates

    @property
    def own_dates(self) -> Array:
        return self.contract.dates

    @property
    def spans(self) -> Array:
        """By date, the years up to it over which a rough variance's law must be right."""
        return spans_of(self.contract, self.dates)

    @property
    def reads_vix(self) -> bool:
        return self.contract.reads_vix

    def with_dates(self, dates: Array) -> Self:
        return replace(self, contract=replace(self.contract, dates=dates))

    def aged(self, dates: Array) -> Self:
        """The estimator after some time has passed, which has brought its dates to these."""
        return self.with_dates(dates)

    @property
    def n_real(self) -> Array | None:
        """If it has been padded, how many of its dates are real."""
        return self.contract.n_real

    @property
    def date_capacity(self) -> int | None:
        """The size class to pad its dates to, so that a new date needs no new program."""
        return self._size_class

    @property
    def shared_capacity(self) -> int | None:
        """The same among many products, where one program is worth some noise or some time."""
        return self.date_capacity

    @property
    def _size_class(self) -> int:
        # Records take memory for the padding too.
        return size_class(len(self.dates), *((16, 2) if self.keeps_records else (64, 8)))

    def padded(self, capacity: int | None = None) -> Self:
        """The estimator with room for so many dates, or else for any size class that it has."""
        capacity = capacity or self.date_capacity
        return self if capacity is None else replace(self, contract=self.contract.padded(capacity))

    @property
    def strike_name(self) -> str | None:
        """The name of a term of the contract for whose values the same paths serve in turn."""
        if (terms := self.contract.settlement) and terms.owed.amounts.ndim > 1:
            return None
        return next((x for x in ("strike", "moneyness") if hasattr(self.contract, x)), None)

    def with_strike(self, strike: Any) -> Self:
        changes: dict[Any, Any] = {self.strike_name: strike}
        return replace(self, contract=replace(self.contract, **changes))

    def for_run(self, n_paths: int, sampling: str, is_exact: bool, has_jumps: bool) -> Self:
        """The estimator for a run. If that ``is_exact``, steps of any length have the true law."""
        return self

    @property
    def n_levels(self) -> int:
        """If it is above 0, the estimate is the sum of so many, each on paths of its own."""
        return 0

    @property
    def runs_apart(self) -> bool:
        """True if it shares its paths with no other product of a list."""
        return self.trains

    def level(self, number: int) -> Self:
        raise NotImplementedError


def over_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    """Maps a function of one path, as a contract's methods are, over the paths."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)
