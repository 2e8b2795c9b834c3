"""The Heston model's parameters and their valid domain."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jax import Array

from hestonjax.models.dividends import Dividends, Payments
from hestonjax.models.parameters import Curve, Piecewise, checked_parameters, parameter
from hestonjax.support.annotations import Scalar
from hestonjax.support.checks import CORRELATION, FINITE, NON_NEGATIVE, POSITIVE, Checks
from hestonjax.support.records import LATER, drop_unused, pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class Heston:
    """dS / S = (rate - dividend) dt + sqrt(v) dB,  dv = kappa (theta - v) dt + sigma sqrt(v) dW.

    ``rho`` is the correlation of B and W. Rates are continuous and times are in years. Valid are
    spot > 0; v0, kappa, theta, sigma >= 0; |rho| <= 1. The Feller condition is not required.
    They are scalars, or ``Piecewise`` from ``kappa`` on. Batch models with ``jax.vmap``.
    ``dividend`` is a yield. The stock may also pay ``cash_dividends``, which is a ``Dividends``.
    """

    spot: Scalar = parameter(POSITIVE, may_change=False)
    v0: Scalar = parameter(NON_NEGATIVE, may_change=False)
    kappa: Scalar | Piecewise = parameter(NON_NEGATIVE)
    theta: Scalar | Piecewise = parameter(NON_NEGATIVE)
    sigma: Scalar | Piecewise = parameter(NON_NEGATIVE)
    rho: Scalar | Piecewise = parameter(CORRELATION)
    rate: Scalar | Piecewise = parameter(FINITE, default=0.0)
    dividend: Scalar | Piecewise = parameter(FINITE, default=0.0)
    cash_dividends: Dividends | None = field(default=None, metadata=LATER)

    def __post_init__(self) -> None:
        drop_unused(self, ["cash_dividends"])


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

else:
    Model = Heston


def checked_model(model: Heston, checks: Checks, of_variance: Checks | None = None) -> Model:
    if not isinstance(model, Heston):
        raise ValueError(f"model must be a Heston, got {model!r}")
    return checked_parameters(model, checks, of_variance)
