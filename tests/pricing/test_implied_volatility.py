import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import hestonjax as hj
from tests.assertions import assert_close

TERMS = {"spot": 100.0, "maturity": 2.0, "rate": 0.03, "dividend": 0.01}


def black_scholes(volatility, spot, strike, maturity, rate=0, dividend=0, kind="call"):
    sign = 1 if kind == "call" else -1
    asset, cash = spot * mp.exp(-dividend * maturity), strike * mp.exp(-rate * maturity)
    deviation = volatility * mp.sqrt(maturity)
    d = mp.log(asset / cash) / deviation + deviation / 2
    return sign * (asset * mp.ncdf(sign * d) - cash * mp.ncdf(sign * (d - deviation)))


@pytest.mark.core
def test_it_is_accurate_to_rounding_far_into_the_wings(precision):
    farthest = 35 if precision == "float64" else 10
    volatility, deviations = np.meshgrid(np.geomspace(1e-4, 4, 15), [0, 0.01, 1, 3, 8, farthest])
    strike = np.exp(volatility * deviations).astype(precision).astype(float)
    with mp.workdps(50):
        exact = np.vectorize(lambda v, k: float(black_scholes(mp.mpf(v), 1, mp.mpf(k), 1)))
        price = exact(volatility, strike)
    found = hj.implied_volatility(price, spot=1, strike=strike, maturity=1)
    assert found.dtype == precision
    assert_close(found, volatility, rtol=16 * np.finfo(precision).eps)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_a_bad_price_is_nan_alone(kind):
    strike = np.array([80.0, 130, 100, 100, 100, 100, 130 if kind == "call" else 80])
    good = [float(black_scholes(0.3, strike=k, kind=kind, **TERMS)) for k in strike[:2]]
    price = np.array([*good, -1e-9, 99.0, np.nan, np.inf, 0.0])
    found = hj.implied_volatility(price, strike=strike, kind=kind, **TERMS)
    assert_close(found, [0.3, 0.3, np.nan, np.nan, np.nan, np.nan, 0], rtol=1e-14, equal_nan=True)


def test_it_undoes_black_scholes_to_second_order():
    def round_trip(terms):
        volatility, spot, strike, maturity, rate = terms
        deviation, cash = volatility * jnp.sqrt(maturity), strike * jnp.exp(-rate * maturity)
        d = jnp.log(spot / cash) / deviation + deviation / 2
        price = spot * jax.scipy.special.ndtr(d) - cash * jax.scipy.special.ndtr(d - deviation)
        # The second quote is out of bounds, and must not spoil the first one's derivatives.
        prices = jnp.array([price, -1])
        found = hj.implied_volatility(
            prices, spot=spot, strike=strike, maturity=maturity, rate=rate
        )
        return jnp.nansum(found)

    slopes = jax.jit(lambda terms: jax.jvp(jax.grad(round_trip), (terms,), (terms,)))
    for terms in ([0.2, 1, 1, 1, 0], [0.2, 1, 0.8, 2, 0.03], [2, 1, 3, 2, 0.03]):
        first, second = slopes(np.array(terms, float))
        assert_close(first, [1, 0, 0, 0, 0], atol=1e-12)
        assert_close(second, 0, atol=1e-11)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"maturity": 0}, "maturity must be finite and > 0"),
        ({"kind": "Call"}, "kind must be one of"),
        ({"strike": [90, 100, 110]}, r"price \(2,\), strike \(3,\)"),
    ],
)
def test_bad_terms_raise(change, message):
    with pytest.raises(ValueError, match=message):
        hj.implied_volatility([10, 11], **{**TERMS, "strike": 100, **change})


@pytest.mark.core
def test_second_derivatives_inside_a_loop():
    def volatility(price):
        return hj.implied_volatility(price, spot=100.0, strike=110.0, maturity=1.0)

    found = jax.grad(jax.grad(lambda price: jax.lax.map(volatility, price[None])[0]))(np.float64(2))
    difference = (volatility(2.001) - 2 * volatility(2.0) + volatility(1.999)) / 1e-6
    assert found == pytest.approx(float(difference), rel=1e-4)
