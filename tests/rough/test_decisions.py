"""Rights, exposure, payoffs on the VIX and books of trades, under a rough variance."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import hestonjax as hj
from tests.assertions import assert_close
from tests.products.test_vix_fixings import digitals, last_call
from tests.references import assert_estimate, difference

KEY, QUARTERS = jax.random.key(11), np.arange(1, 9) / 4
HESTON = hj.Heston(spot=100.0, v0=0.03, kappa=1.0, theta=0.06, sigma=0.4, rho=-0.7, rate=0.05)
ROUGH = hj.RoughHeston(**vars(HESTON), hurst=0.1)
JUMPY = hj.RoughBates(**vars(ROUGH), intensity=0.3, jump_mean=-0.1, jump_std=0.1)
PUT = hj.European(strike=100.0, maturity=0.1, kind="put")  # A longer one hardly feels the hurst.
BERMUDAN = hj.Bermudan(strike=105.0, dates=QUARTERS, kind="put")


def exhaustive(test):
    return pytest.mark.slow(pytest.mark.exhaustive(test))


def slope(value, model, name):
    return difference(lambda x: value(replace(model, **{name: x})), getattr(model, name), 1e-3)


def assert_greeks(found, value, model, names, share):
    for name in names:
        truth = slope(value, model, name)
        assert_estimate(getattr(found, f"d_{name}"), truth, share * abs(truth))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "dates"),
    [("call", QUARTERS), pytest.param("put", QUARTERS[-1:], marks=pytest.mark.exhaustive)],
)
def test_a_right_that_gains_nothing_leaves_a_european(kind, dates):
    """The call is hedged at each date, so any drift in the hedge would show."""
    found = hj.price(KEY, ROUGH, hj.Bermudan(strike=105.0, dates=dates, kind=kind), 2**16)
    truth = hj.fourier_price(ROUGH, hj.European(strike=105.0, maturity=2.0, kind=kind))
    assert_estimate(found, truth, 0.005 * truth)


@exhaustive
@pytest.mark.parametrize(
    ("changes", "product"),
    [
        ({}, BERMUDAN),
        ({"kappa": 5.0, "sigma": 0.9}, replace(BERMUDAN, dates=5 * QUARTERS)),
        ({"v0": 2.25, "theta": 2.25}, replace(BERMUDAN, dates=QUARTERS / 100)),
        ({}, hj.American(strike=105.0, maturity=1.0, kind="put")),
    ],
    ids=["two years", "ten years", "a week", "american"],
)
def test_a_hurst_of_a_half_agrees_with_finite_differences(changes, product):
    truth = hj.price(KEY, replace(HESTON, **changes), product, 2**16)
    found = hj.price(KEY, replace(ROUGH, hurst=0.5, **changes), product, 2**16)
    assert_estimate(found, truth.value, 0.005 * truth.value, truth.stderr)


@exhaustive
def test_a_flat_leverage_scales_the_variance_of_a_bermudan():
    flat = hj.Leverage(times=[0.0], spots=[90.0, 110.0], values=[[1.5, 1.5]])
    scaled = replace(ROUGH, v0=2.25 * ROUGH.v0, theta=2.25 * ROUGH.theta, sigma=1.5 * ROUGH.sigma)
    truth = hj.price(KEY, scaled, BERMUDAN, 2**16)
    found = hj.price(KEY, replace(ROUGH, leverage=flat), BERMUDAN, 2**16)
    assert_estimate(found, truth.value, 0.005 * truth.value, truth.stderr)


@exhaustive
def test_the_bounds_are_close():
    lower, upper = hj.bounds(KEY, ROUGH, BERMUDAN, 2**16)
    assert 0 <= upper.value - lower.value < 0.005 * lower.value
    assert lower.value > hj.fourier_price(ROUGH, replace(PUT, strike=105.0, maturity=2.0)) + 1


@exhaustive
@pytest.mark.parametrize("put", [PUT, hj.Digital(**vars(PUT))], ids=["bends", "jumps"])
def test_a_cancellable_has_its_greeks(float32, put):
    found = hj.greeks(KEY, JUMPY, hj.Cancellable(put, [0.025, 0.05, 0.075], 1e3), 2**17)
    truth = hj.fourier_price(JUMPY, put)
    assert_estimate(found.price, truth, 0.005 * truth)
    with jax.enable_x64():
        names = "spot", "v0", "theta", "sigma", "hurst"
        assert_greeks(found, lambda x: hj.fourier_price(x, put), JUMPY, names, 0.5)


@exhaustive
@pytest.mark.parametrize(("hurst", "sigma"), [(0.1, 0.4), (0.5, 0.9)])
def test_a_discounted_exposure_is_the_price_with_its_derivatives(hurst, sigma):
    """At 1/2 and the lower sigma, the slope in the hurst nearly cancels, and is mostly noise."""

    def discounted(hurst, sigma):
        model = replace(ROUGH, hurst=hurst, sigma=sigma)
        profile = hj.exposure(KEY, model, PUT, [0.002, 0.05, 0.09], 2**14)
        return profile.discounted[0], (profile.discounted, profile.stderr)

    slopes, found = jax.grad(discounted, (0, 1), has_aux=True)(hurst, sigma)
    model = replace(ROUGH, hurst=hurst, sigma=sigma)
    assert_estimate(found, hj.fourier_price(model, PUT), 0.05)
    inside = replace(model, hurst=min(hurst, 0.498))  # A difference needs room.
    truths = [slope(lambda x: hj.fourier_price(x, PUT), inside, x) for x in ("hurst", "sigma")]
    assert_close(slopes, truths, rtol=0.25)


@exhaustive
def test_an_exposure_has_dividends_rates_and_the_vix():
    rates = hj.HullWhite(reversion=0.1, volatility=0.01)
    cash = hj.Dividends(times=[0.2], amounts=[2.0])
    option = hj.VixOption(strike=20.0, maturity=0.5)
    model = replace(ROUGH, short_rate=rates, cash_dividends=cash)
    profile = hj.exposure(KEY, model, option, [0.1, 0.45], 2**14)
    assert_estimate((profile.discounted, profile.stderr), hj.fourier_price(ROUGH, option), 0.08)


@exhaustive
def test_payoffs_on_the_vix_in_a_book():
    option = hj.VixOption(strike=20.0, maturity=0.5)
    found, _ = hj.price(KEY, JUMPY, [last_call(20.0, [0.25, 0.5]), PUT], 2**15)
    assert_estimate(found, hj.fourier_price(JUMPY, option), 0.05)


@exhaustive
def test_a_digital_on_the_vix_has_its_greeks():
    def digital(model):
        spread = hj.VixOption(strike=jnp.array([21.95, 22.05]), maturity=0.25)
        return -10 * jnp.diff(hj.fourier_price(model, spread))[0]

    found = hj.greeks(KEY, ROUGH, digitals(22.0, [0.25]), 2**18)
    assert_estimate(found.price, digital(ROUGH), 0.004)
    assert_greeks(found, digital, ROUGH, ("v0", "theta", "sigma"), 0.1)
    assert_greeks(found, digital, ROUGH, ["hurst"], 0.5)


@exhaustive
def test_risk_ladder_and_explain_are_those_of_fourier_prices():
    def value(model, put=PUT):
        return -2 * hj.fourier_price(model, put)

    trades = [hj.Trade("put", PUT, -2)]
    found = hj.risk(KEY, JUMPY, trades, 2**14).total
    assert_greeks(found, value, JUMPY, ("spot", "v0", "hurst", "intensity"), 0.25)

    rung = hj.ladder(KEY, JUMPY, trades, 2**14, spots=[0.05], volatilities=[0.02]).total
    moved = {name: (getattr(JUMPY, name) ** 0.5 + 0.02) ** 2 for name in ("v0", "theta")}
    assert_estimate(rung, value(replace(JUMPY, spot=105.0, **moved)) - value(JUMPY), 0.05)

    later, aged = replace(JUMPY, hurst=0.4), replace(PUT, maturity=0.08)
    days = [trades, [hj.Trade("put", aged, -2)]]
    parts = hj.explain(KEY, [JUMPY, later], days, 0.02, 2**14).total
    assert_estimate(parts.time, value(JUMPY, aged) - value(JUMPY), 0.02)
    assert_estimate(parts.volatility, value(later, aged) - value(JUMPY, aged), 0.02)


@exhaustive
def test_a_quoted_option_has_its_vega_in_its_own_quote():
    """As many quotes as unknowns, so each is met, and moves its own price alone."""
    strikes, maturities = np.array([92.0, 100.0, 90.0]), np.array([0.1, 0.1, 1.0])
    terms, model = {"strike": strikes, "maturity": maturities}, replace(ROUGH, rate=0.0)
    vols = hj.implied_volatility(hj.fourier_price(model, hj.European(**terms)), spot=100.0, **terms)
    quotes = hj.Quotes(spot=100.0, implied_vol=vols, **terms)
    held = {name: getattr(model, name) for name in ("kappa", "theta", "rho")}
    fit = hj.calibrate(quotes, rough=True, fixed=held)
    vega = 100 * 0.1**0.5 * norm.pdf(vols[1] * 0.1**0.5 / 2)
    assert_estimate(
        hj.quote_vega(KEY, fit, quotes, PUT, 2**16, fixed=held), [0, vega, 0], 0.1 * vega
    )
