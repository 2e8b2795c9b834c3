"""``implied_volatility``: the Black-Scholes formula, inverted.

The notation is that of Jaeckel, "Let's be rational" (Wilmott, 2015). With the deviation
s = volatility * sqrt(maturity), h = -|log(strike / forward)| / s and t = s / 2, the option that is
out of the money is worth this share of its upper bound:

    p = phi(h + t) (Y(h + t) - Y(h - t)),    1 - p = phi(h + t) (Y(-h - t) + Y(h - t)),

where Y = Phi / phi. In logs neither form underflows.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.autodiff.tangents import with_derivative
from hestonjax.products.product import KINDS
from hestonjax.support.annotations import Kind, Numbers, Times
from hestonjax.support.checks import FINITE, POSITIVE, Checks, as_floats, broadcast_shape, one_of
from hestonjax.support.elementary import horner, is_double
from hestonjax.support.placement import follows_arguments

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_MOST_ITERATIONS = 40
# Six Gauss-Legendre nodes integrate Y' to rounding over a half-width up to this.
_NARROW = 0.2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


@follows_arguments
def implied_volatility(
    price: Numbers,
    *,
    spot: Numbers,
    strike: Numbers,
    maturity: Times,
    rate: Numbers = 0.0,
    dividend: Numbers = 0.0,
    kind: Kind = "call",
) -> Array:
    """The Black-Scholes volatility of a European option. The numbers broadcast.

    Args:
        price: The option's present value.
        spot: Today's price of the asset.
        strike: In the spot's units.
        maturity: In years, above 0.
        rate: The continuous interest rate to that maturity.
        dividend: The dividend yield, likewise.
        kind: ``"call"`` or ``"put"``.

    Returns:
        The volatility a year, as a fraction. A price on its lower no-arbitrage bound gives 0, and
        one outside the bounds gives NaN for that quote alone. Such a quote adds nothing to a
        derivative, so it can be masked out of a sum.

    Raises:
        ValueError: If another argument is out of range. A traced one gives NaN instead.

    Examples:
        >>> print(f"{hj.implied_volatility(7.97, spot=100.0, strike=100.0, maturity=1.0):.3f}")
        0.200
    """
    one_of("kind", kind, KINDS)
    checks = Checks(elementwise=True)
    numbers = {
        "price": as_floats("price", price),
        "spot": checks.number("spot", spot, POSITIVE),
        "strike": checks.number("strike", strike, POSITIVE),
        "maturity": checks.years("maturity", maturity, POSITIVE),
        "rate": checks.number("rate", rate, FINITE),
        "dividend": checks.number("dividend", dividend, FINITE),
    }
    broadcast_shape(numbers)
    return call_kernel(Kernel(_implied_volatility), (tuple(numbers.values()), kind == "call"))


def _implied_volatility(argument: tuple[tuple[Array, ...], Array]) -> Array:
    numbers, is_call = argument
    stacked = jnp.stack(jnp.broadcast_arrays(*numbers))
    valid = jnp.isfinite(stacked).all(axis=0) & (stacked[1:4] > 0).all(axis=0)
    price, spot, strike, maturity, rate, dividend = (jnp.where(valid, x, 1) for x in stacked)
    asset, cash = spot * jnp.exp(-dividend * maturity), strike * jnp.exp(-rate * maturity)
    log_strike = jnp.log(strike / spot) - (rate - dividend) * maturity
    # One condition decides every kink, so that they cancel in derivatives at the money.
    high = cash >= asset
    time_value = price - jnp.where(high == is_call, 0, jnp.where(high, cash - asset, asset - cash))
    share = time_value / jnp.where(high, asset, cash)
    inside = valid & (share > 0) & (share < 1)
    deviation = implied_deviation(
        jnp.log(jnp.where(inside, share, 0.5)), jnp.where(high, log_strike, -log_strike)
    )
    outside = jnp.where(valid & (share == 0), 0, jnp.nan)
    return jnp.where(inside, deviation / jnp.sqrt(maturity), outside)


def _deviation_tangent(deviation: Array, arguments: tuple, tangents: tuple) -> Array:
    """The implicit function theorem, with dp/ds = phi(h + t)."""
    h, t = -arguments[1] / deviation, deviation / 2
    return _ratios(h, t, False) * tangents[0] + _mills(h - t) * tangents[1]


@with_derivative(_deviation_tangent)
def implied_deviation(log_share: Array, distance: Array) -> Array:
    """s, from log p and |log(strike / forward)|, which have one shape.

    log p and log(1 - p) are concave in log s. So Newton's method converges monotonically from a
    lower bound on s for the first, and from an upper bound for the second.
    """
    upper = log_share > -math.log(2)
    target = jnp.where(upper, jnp.log(-jnp.expm1(log_share)), log_share)
    reach = jnp.sqrt(jnp.abs(distance) - 2 * target)
    lowest = jnp.maximum(distance / reach, jnp.exp(log_share + _LOG_ROOT_TWO_PI))
    tolerance = 0.1 * math.sqrt(jnp.finfo(target.dtype).eps)

    def improve(state: tuple) -> tuple:
        deviation, moving, count = state
        h, t = -distance / deviation, deviation / 2
        ratios = _ratios(h, t, upper)
        excess = jnp.log(ratios) - (h + t) ** 2 / 2 - _LOG_ROOT_TWO_PI - target
        step = jnp.where(moving, jnp.where(upper, excess, -excess) * ratios / deviation, 0)
        return deviation + deviation * jnp.expm1(step), jnp.abs(step) > tolerance, count + 1

    return lax.while_loop(
        lambda state: state[1].any() & (state[2] < _MOST_ITERATIONS),
        improve,
        (jnp.where(upper, 2 * reach, lowest), reach == reach, jnp.int32(0)),
    )[0]


def _ratios(h: Array, t: Array, upper: Array | bool) -> Array:
    """(1 - p) / phi(h + t) where ``upper``, and p / phi(h + t) elsewhere."""
    near, far = _mills(jnp.where(upper, -h - t, h + t)), _mills(h - t)
    # The difference cancels for small t, so integrate Y' = 1 + z Y instead.
    nodes, weights = (
        np.expand_dims(x, tuple(range(h.ndim))).astype(h.dtype) for x in (_NODES, _WEIGHTS)
    )
    z = h[..., None] + jnp.minimum(t, 1)[..., None] * nodes
    slopes = jnp.where(z < -_far(z), _far_slope(z), 1 + z * _mills(z))
    difference = jnp.where(t < _NARROW, t * (weights * slopes).sum(axis=-1), near - far)
    return jnp.where(upper, near + far, difference)


def _mills(z: Array) -> Array:
    """Y. The rounding of x^2 cancels between the exponential and erfc."""
    is_far = z < -_far(z)
    x = jnp.where(is_far, 0, z) * -math.sqrt(0.5)
    direct = math.sqrt(math.pi / 2) * jnp.exp(x * x) * lax.erfc(x)
    return jnp.where(is_far, (_far_slope(z) - 1) / jnp.where(is_far, z, 1), direct)


def _far_slope(z: Array) -> Array:
    """Y' by its asymptotic series (Abramowitz and Stegun 26.2.12)."""
    inverse = 1 / jnp.minimum(z, -1) ** 2
    return inverse * horner([float(math.prod(range(1, 2 * n + 2, 2))) for n in range(11)], -inverse)


def _far(z: Array) -> float:
    return 15.0 if is_double(z) else 6.5
