"""Payments in another currency than the asset's, at a fixed rate of exchange."""

from dataclasses import dataclass

from hestonjax.models.parameters import Piecewise, parameter
from hestonjax.support.annotations import Scalar
from hestonjax.support.checks import CORRELATION, FINITE, NON_NEGATIVE
from hestonjax.support.records import pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class Quanto:
    """For a model's ``quanto``: each amount is paid, one for one, in another currency.

    The model stays in the asset's own currency. The spot's drift gains -correlation * volatility
    times the spot's own volatility, and the variance keeps its law. Any ``short_rate`` moves the
    rates of both currencies alike.

    Args:
        rate: That of the paying currency, which discounts the payments. It may be a ``Piecewise``.
        volatility: That of the exchange rate, at least 0. It may be a ``Piecewise``.
        correlation: That of the spot with the exchange rate, which is the price of the asset's
            currency in the paying one. The inverse quote has the opposite sign.

    Examples:
        >>> in_dollars = hj.Quanto(rate=0.04, volatility=0.1, correlation=-0.3)
        >>> model = hj.Heston(**vars(model) | {"rate": 0.01, "quanto": in_dollars})
    """

    rate: Scalar | Piecewise = parameter(FINITE)
    volatility: Scalar | Piecewise = parameter(NON_NEGATIVE)
    correlation: Scalar = parameter(CORRELATION, may_change=False)
