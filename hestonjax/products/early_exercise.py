"""Options that may be exercised early."""

from dataclasses import dataclass, field

from jax import Array

from hestonjax.products.product import Contract, Product, is_call, option_payoff, sign_of
from hestonjax.products.time_steps import steps_for
from hestonjax.support.annotations import Kind, Numbers, Time, Times
from hestonjax.support.checks import FINITE, NON_NEGATIVE, Checks
from hestonjax.support.records import STATIC, YEARS, pytree


@dataclass(frozen=True, kw_only=True)
class _Exercisable(Product):
    strike: Numbers
    kind: Kind = field(default="call", metadata=STATIC)

    def _on(self, dates: Array, steps: int, checks: Checks) -> "ExerciseContract":
        strike = checks.number("strike", self.strike, NON_NEGATIVE)
        return ExerciseContract(strike=strike, dates=dates, is_call=is_call(self.kind), steps=steps)


@pytree
@dataclass(frozen=True, kw_only=True)
class Bermudan(_Exercisable):
    """A call or put that may be exercised at any of its dates.

    The rule of exercise knows nothing of the priced paths, so the estimate is of a lower bound.
    First derivatives hold the rule fixed. On a basket or with a leverage the rule is a regression,
    and the standard error allows for its distance from the best.

    Args:
        strike: In the spot's units. It may be an array.
        dates: In years, increasing.
        kind: ``"call"`` or ``"put"``.
        past_fixings: The spot at each date that is before today, and so below 0. The option is
            taken not to have been exercised before its last date.
        payment_lag: The years from exercise to the payment: one for all the dates, or one for each.

    Examples:
        >>> quarterly = hj.Bermudan(strike=100.0, dates=[0.25, 0.5, 0.75, 1.0], kind="put")
    """

    dates: Times = field(metadata=YEARS)

    def _contract(self, checks: Checks) -> "ExerciseContract":
        return self._on(self._dates(checks, "dates", self.dates), 0, checks)


@pytree
@dataclass(frozen=True, kw_only=True)
class American(_Exercisable):
    """A call or put that may be exercised at any time, from today to its maturity.

    It is extrapolated from two Bermudans on the same paths, one with half the other's dates. A
    third shows how much bias is left, and that counts in the standard error.

    Args:
        strike: In the spot's units. It may be an array.
        maturity: In years, a scalar.
        kind: ``"call"`` or ``"put"``.
        past_fixings: The spot at the maturity, if that is before today, and so below 0.
        payment_lag: The years from exercise to the payment.

    Examples:
        >>> put = hj.American(strike=100.0, maturity=1.0, kind="put")
    """

    maturity: Time = field(metadata=YEARS)
    _steps: int = field(default=0, init=False, repr=False, compare=False, metadata=STATIC)

    def __post_init__(self) -> None:
        vars(self)["_steps"] = steps_for(self.maturity, a_year=32, fewest=64, most=256)

    def _contract(self, checks: Checks) -> "ExerciseContract":
        maturity = checks.number("maturity", self.maturity, FINITE, ndim=0)
        return self._on(self._dates(checks, "maturity", maturity[None]), self._steps, checks)


@pytree
@dataclass(frozen=True, kw_only=True)
class ExerciseContract(Contract):
    """Pays sign * (spot - strike) at a date that its holder chooses, so it is not a fold."""

    strike: Array
    is_call: Array
    steps: int = field(metadata=STATIC)
    """Unless this is 0, the holder may choose any time up to its one date."""

    @property
    def sign(self) -> Array:
        return sign_of(self.is_call)

    def settle(self, state: tuple, spot: Array) -> Array:
        return option_payoff(self.is_call, spot, self.strike)
