from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from tests.assertions import assert_close, assert_equal
from tests.products.test_decisions import CALLABLE, KEY, MODEL, PUT, exhaustive, random_options

TIMES = np.arange(9) / 8
CALL = hj.European(strike=100.0, maturity=1.0)


def exact_values(model, option, paths, at):
    def of_one(spot, variance):
        rest = replace(option, maturity=option.maturity - float(paths.times[at]))
        return hj.fourier_price(replace(model, spot=spot, v0=variance), rest)

    return jax.vmap(of_one)(paths.spot[:, at], jnp.maximum(paths.variance[:, at], 1e-12))


def check_against_fourier(model, option):
    profile = hj.exposure(KEY, model, [option], TIMES * option.maturity, 2048)
    price, errors = hj.fourier_price(model, option), []
    for at in (0, 1, 4, 7):
        exact = exact_values(model, option, profile.paths, at)
        # Far out of the money, a few paths are worth many times the price, and set the error.
        is_far = option.strike > 2 * model.spot * np.exp(
            (model.rate - model.dividend) * option.maturity
        )
        scale = 3 * price if is_far else price
        errors.append(float(jnp.sqrt(((profile.values[:, at] - exact) ** 2).mean()) / scale))
        errors.append(float(profile.quantile(0.975)[at] / jnp.quantile(exact, 0.975) - 1))
    assert np.abs(errors).max() < 0.02
    assert not profile.values[:, -1].any()
    return profile


@pytest.mark.slow
def test_a_european_agrees_with_fourier_prices_on_each_path():
    profile = check_against_fourier(MODEL, CALL)
    assert_close(profile.paths.times, TIMES, 1e-15)
    price = hj.fourier_price(MODEL, CALL)
    gaps = abs(profile.expected * profile.discounts - price)[:-1]
    assert (gaps < 4 * profile.stderr[:-1] + 0.005 * price).all() and profile.stderr.max() < 0.3
    value, stderr = profile.cva(hj.Piecewise(ends=[0.5, 1], values=[0.01, 0.03]), recovery=0.25)
    assert abs(value - 0.75 * price * -np.expm1(-0.02)) < 4 * stderr < 0.02
    slope = jax.grad(lambda hazard: profile.cva(hazard).value)(0.02)
    assert_close(slope, (profile.cva(0.021)[0] - profile.cva(0.019)[0]) / 0.002, 1e-5)
    assert len(profile.plot().axes[0].lines) == 3
    netted = [hj.Trade("long", CALL, 2), hj.Trade("short", CALL, -3)]
    short = hj.exposure(KEY, MODEL, netted, TIMES, 2048)
    assert_close(short.values, -profile.values, 1e-12)
    assert not short.expected.any()


@exhaustive
def test_europeans_over_random_markets():
    for model, terms, years in random_options(12, 4):
        check_against_fourier(model, hj.European(maturity=years, **terms))


@exhaustive
def test_knock_outs_decisions_and_late_payments_are_followed():
    barrier = hj.Barrier(strike=100.0, dates=TIMES[1:], upper=120.0, rebate=2.0, payment_lag=0.2)
    profile = hj.exposure(KEY, MODEL, barrier, TIMES, 2**14)
    is_out = np.maximum.accumulate(profile.paths.spot, axis=1) >= 120
    assert_equal(profile.values[:, 4][is_out[:, 2]], 0.0 * np.flatnonzero(is_out[:, 2]))
    assert_close(profile.values[:, 4][is_out[:, 4] & ~is_out[:, 3]].min(), 2 * np.exp(-0.008), 1e-9)
    for product in (barrier, PUT, CALLABLE):
        profile, price = (
            hj.exposure(KEY, MODEL, product, TIMES, 2**14),
            hj.price(KEY, MODEL, product, 2**16),
        )
        today = profile.expected * profile.discounts
        assert (abs(today[:2] - price.value) < 0.01 * price.value + 4 * profile.stderr[:2]).all()
        has_ended = (profile.values == 0).mean(axis=0)
        assert has_ended[1] < 0.01 and has_ended[-1] > 0.1


@exhaustive
def test_a_basket_under_a_leverage():
    leverage = hj.Leverage(times=[0.0, 0.3], spots=[80.0, 120.0], values=[[1.2, 0.9]] * 2)
    basket = hj.Basket(assets=[MODEL, replace(MODEL, leverage=leverage)], correlation=0.4)

    def exchange(path):
        return jnp.maximum(path.spot[-1, 0] - path.spot[-1, 1], 0)

    option = hj.PathPayoff(exchange, [1.0])
    profile, price = (
        hj.exposure(KEY, basket, option, TIMES[:-1], 2**14),
        hj.price(KEY, basket, option, 2**16),
    )
    gaps = abs(profile.expected * profile.discounts - price.value)
    assert (gaps < 0.01 * price.value + 4 * profile.stderr).all() and profile.stderr.max() < 0.1


@exhaustive
def test_the_credit_adjustment_has_derivatives_in_the_model():
    digital = hj.Digital(strike=100.0, maturity=1.0)

    def cva(spot, v0):
        return hj.exposure(KEY, replace(MODEL, spot=spot, v0=v0), digital, TIMES, 2**15).cva(0.02)[
            0
        ]

    def exact(spot, v0):
        return 0.6 * -np.expm1(-0.02) * hj.fourier_price(replace(MODEL, spot=spot, v0=v0), digital)

    found, expected = (jax.grad(f, (0, 1))(100.0, 0.04) for f in (cva, exact))
    assert_close(found[0], expected[0], 0.03)
    assert_close(found[1], expected[1], 0.15)
    with pytest.raises(ValueError, match="single paths"):
        jax.grad(
            lambda x: hj.exposure(KEY, replace(MODEL, spot=x), digital, TIMES, 64).values.sum()
        )(99.0)


def test_what_is_refused():
    watched = hj.Barrier(strike=100.0, dates=[1.0], upper=120.0, monitoring="continuous")
    for message, arguments in {
        "trade 'a': .*watched all the time": ([hj.Trade("a", watched)], TIMES),
        "one price": (replace(CALL, strike=[1.0, 2.0]), TIMES),
        "times": (CALL, [0.5, 0.25]),
        "list of Trade": ([], TIMES),
    }.items():
        with pytest.raises(ValueError, match=message):
            hj.exposure(KEY, MODEL, *arguments, 1024)
    with pytest.raises(ValueError, match="cannot be under jit"):
        jax.jit(lambda x: hj.exposure(KEY, x, CALL, TIMES, 1024).expected)(MODEL)
