"""The Heston model's parameters and their valid domain."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from hestonjax.models.dividends import Dividends, Payments
from hestonjax.models.leverage import Leverage, Rows
from hestonjax.models.parameters import (
    Curve,
    Piecewise,
    checked_parameters,
    optional_part,
    parameter,
    values_of,
)
from hestonjax.models.quanto import Quanto
from hestonjax.models.rate_curves import packed_curves
from hestonjax.models.short_rate import HullWhite
from hestonjax.support.annotations import Scalar
from hestonjax.support.checks import CORRELATION, FINITE, NON_NEGATIVE, POSITIVE, Checks, peek
from hestonjax.support.records import pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class Heston:
    """Heston's model of a spot S with a random variance v.

        dS / S = (rate - dividend) dt + sqrt(v) dB
        dv = kappa (theta - v) dt + sigma sqrt(v) dW

    Each number is a scalar: batch models with ``jax.vmap``. From ``kappa`` to ``dividend`` it may
    also be a ``Piecewise``. The variance may reach 0, so the Feller condition is not needed. The
    function that you pass a model to checks it, and raises ``ValueError`` for a bad value.

    Args:
        spot: Today's price, above 0.
        v0: Today's variance, a year: 0.04 is a volatility of 20%. It is at least 0, as are the next
            three.
        kappa: How fast the variance reverts to ``theta``, a year.
        theta: The long-run variance.
        sigma: The volatility of the variance.
        rho: The correlation of B and W, from -1 to 1.
        rate: The interest rate, continuously compounded: 0.03 is 3% a year.
        dividend: The dividend yield, or the foreign rate of a currency, likewise.
        cash_dividends: Any ``Dividends`` that are paid as amounts.
        leverage: Any ``Leverage``, which multiplies sqrt(v) in the spot's equation.
        short_rate: A ``HullWhite``, which makes the rate random and keeps its discount curve.
        quanto: A ``Quanto``, if payments are in another currency than the spot.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
    """

    spot: Scalar = parameter(POSITIVE, may_change=False)
    v0: Scalar = parameter(NON_NEGATIVE, may_change=False)
    kappa: Scalar | Piecewise = parameter(NON_NEGATIVE)
    theta: Scalar | Piecewise = parameter(NON_NEGATIVE)
    sigma: Scalar | Piecewise = parameter(NON_NEGATIVE)
    rho: Scalar | Piecewise = parameter(CORRELATION)
    rate: Scalar | Piecewise = parameter(FINITE, default=0.0)
    dividend: Scalar | Piecewise = parameter(FINITE, default=0.0)
    cash_dividends: Dividends | None = None
    leverage: Leverage | None = None
    short_rate: HullWhite | None = optional_part(HullWhite)
    quanto: Quanto | None = optional_part(Quanto)

    def _packed_curves(self) -> Array:
        return packed_curves(self)


if TYPE_CHECKING:

    @dataclass(frozen=True, kw_only=True)
    class Model(Heston):
        """The type of any model after its checks."""

        spot: Array
        v0: Array
        kappa: Array | Curve
        theta: Array | Curve
        sigma: Array | Curve
        rho: Array | Curve
        rate: Array | Curve
        dividend: Array | Curve
        cash_dividends: Payments | None
        leverage: Rows | None
        short_rate: Any
        quanto: Any

else:
    Model = Heston


def checked_model(model: Heston, checks: Checks, of_variance: Checks | None = None) -> Model:
    if hasattr(model, "assets"):
        raise ValueError(
            "this needs a model of one asset, and not a Basket: give it one of the basket's "
            "assets. A Basket goes with simulate, step, price, greeks and hessian"
        )
    if not isinstance(model, Heston):
        raise ValueError(f"model must be a Heston, got {model!r}")
    checked = checked_parameters(model, checks, of_variance)
    if hasattr(model, "hurst"):
        _check_uncoupled(checked, checks)
    if checked.short_rate is not None:
        total = explained_share(checked)
        checks.require(
            total <= 1 + 8 * float(np.finfo(total.dtype).eps),
            lambda: (
                "the short rate is independent of the variance, so the squares of rho and of "
                f"short_rate.correlation must add up to 1 at most, got {total:.9g}"
            ),
        )
    return checked


def _check_uncoupled(model: Model, checks: Checks) -> None:
    cause = (
        "it reads the integral of sqrt(v), which no number of steps resolves for a rough variance"
    )
    if model.quanto is not None:
        raise ValueError(f"a model with a hurst takes no quanto: {cause}")
    if model.short_rate is not None:
        checks.require(
            peek(model.short_rate.correlation) == 0,
            lambda: f"a model with a hurst needs a short_rate.correlation of 0: otherwise {cause}",
        )


def explained_share(model: Model) -> Any:
    """The largest share of the spot's variance that its variance and its short rate explain."""
    return (peek(values_of(model.rho)) ** 2).max() + peek(model.short_rate.correlation) ** 2
