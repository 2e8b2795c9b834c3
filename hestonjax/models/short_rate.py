"""A random short rate (Hull and White 1990)."""

from dataclasses import dataclass

from hestonjax.models.parameters import Piecewise, parameter
from hestonjax.support.annotations import Scalar
from hestonjax.support.checks import CORRELATION, FINITE, NON_NEGATIVE
from hestonjax.support.records import pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class HullWhite:
    """A random short rate r, for a model's ``short_rate``.

        r = phi(t) + x,    dx = -reversion x dt + volatility dZ

    phi keeps the discount curve of the model's ``rate``. The spot grows at r less the yield, and
    each payment is discounted along its own path. Z is independent of the variance.

    Args:
        reversion: How fast x returns to 0, a year. It may be 0 or below.
        volatility: In the rate's own units, at least 0: 0.01 is 100 basis points over a year. It
            may be a ``Piecewise``.
        correlation: That of Z with the spot's Brownian motion. Its square and that of the model's
            ``rho`` add up to 1 at most.

    Examples:
        >>> rates = hj.HullWhite(reversion=0.05, volatility=0.01, correlation=0.3)
        >>> model = hj.Heston(**vars(model) | {"rate": 0.03, "short_rate": rates})
    """

    reversion: Scalar = parameter(FINITE, may_change=False)
    volatility: Scalar | Piecewise = parameter(NON_NEGATIVE)
    correlation: Scalar = parameter(CORRELATION, may_change=False, default=0.0)
