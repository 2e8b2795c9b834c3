"""Checked quotes, the model's volatilities at them, and the rate curves that they imply."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.calibration.quotes import QuoteArrays, Quotes
from hestonjax.fourier.inversion import Integral, integrate, log_share_from
from hestonjax.fourier.smiles import integrate_sorted
from hestonjax.fourier.transform import log_return_to
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import Piecewise
from hestonjax.pricing.implied_volatility import implied_deviation
from hestonjax.support.checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Checks,
    as_floats,
    broadcast_shape,
    is_known,
    namespace,
    peek,
)

# Zero rates at one maturity may differ by the rounding of a file.
_RATE_TOLERANCE = 1e-7
_MOST_NAMED = 10


class FittedQuotes(NamedTuple):
    """One entry for each quote. A quote with no volatility has ``weight`` and ``volatility`` 0."""

    maturity: Array
    log_strike: Array
    """log(strike / forward)."""
    volatility: Array
    weight: Array


def checked_quotes(quotes: Quotes, weights: Any, checks: Checks) -> QuoteArrays:
    """A copy in the working precision, with every field but the spot in the quotes' shape."""
    if not isinstance(quotes, Quotes):
        raise ValueError(f"quotes must be a Quotes, as read_quotes returns, got {quotes!r}")
    volatility = as_floats("implied_vol", quotes.implied_vol)
    seen = peek(volatility)
    checks.number("implied_vol", namespace(seen).where(seen == seen, seen, 0), NON_NEGATIVE)
    weight_name, weight = ("weight", quotes.weight) if weights is None else ("weights", weights)
    fields = {
        "maturity": checks.number("maturity", quotes.maturity, POSITIVE),
        "strike": checks.number("strike", quotes.strike, POSITIVE),
        "implied_vol": volatility,
        "rate": checks.number("rate", quotes.rate, FINITE),
        "dividend": checks.number("dividend", quotes.dividend, FINITE),
        "weight": checks.number(weight_name, weight, NON_NEGATIVE),
    }
    shape = broadcast_shape(fields)
    if 0 in shape:
        raise ValueError("quotes must hold at least one quote, got none")
    fields = {name: namespace(x).broadcast_to(x, shape) for name, x in fields.items()}
    spot = checks.number("spot", quotes.spot, POSITIVE, ndim=0)
    _warn_of_missing(peek(fields["implied_vol"]), quotes.row)
    return QuoteArrays(spot=spot, **fields)


def surface_of(quotes: QuoteArrays) -> FittedQuotes:
    xp = namespace(*jax.tree.leaves(quotes))
    quoted = ~xp.isnan(quotes.implied_vol)
    growth = (quotes.rate - quotes.dividend) * quotes.maturity
    fields = (
        quotes.maturity,
        xp.log(quotes.strike / quotes.spot) - growth,
        xp.where(quoted, quotes.implied_vol, 0),
        xp.where(quoted, quotes.weight, 0),
    )
    return FittedQuotes(*(field.ravel() for field in fields))


def in_order(surface: FittedQuotes, size: int) -> tuple[FittedQuotes, Array]:
    """Sorted by maturity and strike, and padded with no weight. Then each quote's place there."""
    xp, padding = namespace(*surface), (0, size - len(surface.weight))
    order = xp.lexsort((surface.log_strike, surface.maturity))
    padded = FittedQuotes(*(xp.pad(field[order], padding, "edge") for field in surface))
    return padded._replace(weight=xp.pad(surface.weight[order], padding)), xp.argsort(order)


def model_volatility(model: Heston, maturity: Array, log_strike: Array) -> Array:
    """At one quote, with derivatives in both modes."""
    integral = integrate(log_return_to(model, maturity), jnp.zeros_like(maturity), log_strike)
    return _volatility(integral, maturity, log_strike)


def model_volatilities(model: Heston, quotes: FittedQuotes, count: Array) -> Array:
    """At the first ``count`` of these sorted quotes, much sooner and in forward mode only."""
    law_at = functools.partial(log_return_to, model)
    integral = integrate_sorted(law_at, quotes.maturity, quotes.log_strike, count)
    return _volatility(integral, quotes.maturity, quotes.log_strike)


def _volatility(integral: Integral, maturity: Array, log_strike: Array) -> Array:
    """No price is formed, so none underflows."""
    distance = jnp.where(log_strike >= 0, log_strike, -log_strike)
    return implied_deviation(log_share_from(integral, log_strike), distance) / jnp.sqrt(maturity)


def forward_curve(name: str, given: Any, quotes: QuoteArrays, checks: Checks) -> Any:
    """The constant or ``Piecewise`` forward rate that has the quotes' zero rates."""
    zero_rate, maturity = getattr(quotes, name).ravel(), quotes.maturity.ravel()
    if np.ndim(given) == 0 or (is_known(zero_rate) and np.all(zero_rate == zero_rate[0])):
        return zero_rate[0]
    times, rates = peek(maturity), peek(zero_rate)
    # Traced maturities could all differ, so there is then a piece for each quote.
    distinct = None
    if is_known(times):
        distinct = np.unique(times, return_index=True, return_inverse=True)[1:]
    argument = (maturity, zero_rate, distinct)
    known = is_known(maturity) and is_known(zero_rate)
    curve, expected = (
        _curve_through(argument) if known else call_kernel(Kernel(_curve_through), argument)
    )
    if distinct and is_known(rates):
        expected = rates[distinct[0][distinct[1]]]
    agrees = abs(rates - expected) <= _RATE_TOLERANCE

    def message() -> str:
        at = np.argmin(agrees)
        return (
            f"{name} must be the same for all quotes of one maturity, got {expected[at]:.8g} and "
            f"{rates[at]:.8g} at maturity {times[at]:g}"
        )

    checks.require(agrees, message)
    return curve


def _curve_through(argument: tuple[Array, Array, Any]) -> tuple[Piecewise, Array]:
    """The curve, and for each quote the zero rate of the first one with its maturity."""
    maturity, zero_rate, distinct = argument
    xp = namespace(zero_rate, maturity)
    first, group = distinct or jnp.unique(maturity, True, True, size=len(maturity))[1:]
    ends, zero_rate = xp.asarray(maturity)[first], xp.asarray(zero_rate)[first]
    place, last = np.arange(len(first), dtype=np.int32), group.max()
    ends = xp.where(place <= last, ends, ends[last] + (place - last).astype(ends.dtype))
    zero = xp.zeros(1, ends.dtype)
    forwards = xp.diff(zero_rate * ends, prepend=zero) / xp.diff(ends, prepend=zero)
    return Piecewise(ends=ends, values=forwards[xp.minimum(place, last)]), zero_rate[group]


def _warn_of_missing(volatility: Any, row: Any) -> None:
    if not is_known(volatility) or not np.isnan(volatility).any():
        return
    missing = np.flatnonzero(np.isnan(volatility))
    by_row = row is not None and all(map(is_known, jax.tree.leaves(row)))
    by_row = by_row and np.size(row) == volatility.size
    labels = np.ravel(row)[missing].astype(int) if by_row else missing
    listed = ", ".join(map(str, labels[:_MOST_NAMED])) + ", ..." * (len(labels) > _MOST_NAMED)
    warnings.warn(
        f"the fit leaves out {len(missing)} of {volatility.size} quotes, whose implied_vol is NaN "
        f"as for a price outside the no-arbitrage bounds: {'row' if by_row else 'index'} {listed}",
        stacklevel=5,
    )
