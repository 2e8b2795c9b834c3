"""The square-root process alone, with either sign of drift."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from jax import Array

from hestonjax.models.heston import Heston
from hestonjax.models.parameters import parameter
from hestonjax.support.annotations import Scalar
from hestonjax.support.checks import FINITE, NON_NEGATIVE
from hestonjax.support.records import pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class SquareRoot:
    """The process dx = (inflow - kappa x) dt + sigma sqrt(x) dW, for ``simulate_square_root``.

    This is the short rate of Cox, Ingersoll and Ross. The squared Ornstein-Uhlenbeck process of
    Malham, Shen and Wiese has inflow = delta, kappa = -2 b and sigma = 2. Each number is a scalar.

    Args:
        start: The value at time 0, at least 0.
        inflow: A year, at least 0. It is kappa times the long-run mean, if there is one.
        kappa: The rate of reversion a year, of either sign.
        sigma: The volatility, at least 0.

    Examples:
        >>> short_rate = hj.SquareRoot(start=0.03, inflow=0.02, kappa=0.5, sigma=0.1)
    """

    start: Scalar = parameter(NON_NEGATIVE, may_change=False)
    inflow: Scalar = parameter(NON_NEGATIVE, may_change=False)
    kappa: Scalar = parameter(FINITE, may_change=False)
    sigma: Scalar = parameter(NON_NEGATIVE, may_change=False)


if TYPE_CHECKING:

    @dataclass(frozen=True, kw_only=True)
    class Process(SquareRoot):
        """The type of a ``SquareRoot`` after its checks."""

        start: Array
        inflow: Array
        kappa: Array
        sigma: Array

else:
    Process = SquareRoot


@pytree
@dataclass(frozen=True, kw_only=True)
class AsVariance(Heston):
    """A ``SquareRoot`` for the simulator. ``theta`` is a typical level, for schemes' limits."""

    kappa: Scalar = parameter(FINITE)
    inflow: Scalar = parameter(NON_NEGATIVE)
