"""Payoffs that read the VIX, against the noncentral chi-square law of Heston's variance."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2

import hestonjax as hj
from tests.references import assert_estimate, difference, mean_of

KEY, MONTH, DATES = jax.random.key(7), 30 / 365, np.array([0.25, 0.5, 0.75])
MODEL = hj.Heston(spot=100.0, v0=0.03, kappa=2.0, theta=0.06, sigma=0.7, rho=-0.7, rate=0.04)
BATES = hj.Bates(**vars(MODEL), intensity=0.4, jump_mean=-0.1, jump_std=0.1)


def exhaustive(test):
    return pytest.mark.slow(pytest.mark.exhaustive(test))


def loadings(model):
    slope = -np.expm1(-model.kappa * MONTH) / (model.kappa * MONTH)
    constant = model.theta * (1 - slope)
    if isinstance(model, hj.Bates):
        growth = np.expm1(model.jump_mean + model.jump_std**2 / 2)
        constant += 2 * model.intensity * (growth - model.jump_mean)
    return constant, slope


def vix_of(model, variance):
    constant, slope = loadings(model)
    return 100 * np.sqrt(constant + slope * variance)


def law(model, time, start=None):
    unit = -(model.sigma**2) * np.expm1(-model.kappa * time) / (4 * model.kappa)
    left = (model.v0 if start is None else start) * np.exp(-model.kappa * time)
    return ncx2(4 * model.kappa * model.theta / model.sigma**2, left / unit, scale=unit)


def digital_value(model, strike, time):
    constant, slope = loadings(model)
    return np.exp(-model.rate * time) * law(model, time).sf((strike**2 / 1e4 - constant) / slope)


def call_value(model, strike, time, start=None):
    """The integral of the digitals above the strike."""
    constant, slope = loadings(model)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    strikes = strike + 100 * (nodes + 1)
    chances = law(model, time, start).sf((strikes**2 / 1e4 - constant) / slope)
    return np.exp(-model.rate * time) * 100 * chances @ weights


def calls(strike, dates=DATES):
    return hj.Cashflows(lambda _, x, k: (None, jnp.maximum(x.vix - k, 0)), dates, params=strike)


def digitals(strike, dates=DATES):
    return hj.Cashflows(lambda _, x, k: (None, x.vix > k), dates, params=strike)


def last_call(strike, dates=DATES):
    return hj.PathPayoff(lambda path, k: jnp.maximum(path.vix[-1] - k, 0), dates, strike)


def last_digital(strike, dates=DATES):
    return hj.PathPayoff(lambda path, k: path.vix[-1] > k, dates, strike)


def assert_greeks(found, truth, model, names, share):
    for name in names:
        slope = difference(lambda x, n=name: truth(replace(model, **{n: x})), getattr(model, name))
        assert_estimate(getattr(found, f"d_{name}"), slope, share * abs(slope))


@exhaustive
def test_a_strip_of_calls_has_its_price():
    truth = sum(call_value(MODEL, 20.0, time) for time in DATES)
    assert_estimate(hj.price(KEY, MODEL, calls(20.0), 2**15), truth, 0.05)


@exhaustive
@pytest.mark.parametrize("model", [MODEL, BATES], ids=["heston", "bates"])
@pytest.mark.parametrize(
    ("product", "value", "dates"),
    [
        (calls, call_value, DATES),
        (digitals, digital_value, DATES),
        (last_digital, digital_value, DATES[-1:]),
    ],
    ids=["calls", "digitals", "a digital on a path"],
)
def test_greeks_are_right_where_it_bends_or_jumps(model, product, value, dates):
    def truth(model, earlier=0.0):
        return sum(value(model, 22.0, time - earlier) for time in dates)

    found = hj.greeks(KEY, model, product(22.0), 2**16)
    assert_estimate(found.price, truth(model), 0.005 * truth(model))
    names = ["v0", "kappa", "theta", "sigma", *["intensity", "jump_mean"] * (model is BATES)]
    assert_greeks(found, truth, model, names, 0.1)
    decay = difference(lambda x: truth(model, x), 0.0)
    assert_estimate(found.time_decay, decay, 0.2 * abs(decay))
    assert found.d_spot.value == 0


@exhaustive
@pytest.mark.parametrize(
    ("volatility", "sigma", "time", "moneyness"),
    [(0.05, 0.1, 1 / 365, 1.0), (1.5, 2.0, 10.0, 1.2), (0.2, 1.5, 1.0, 0.4)],
)
def test_a_digital_has_its_gradient_in_any_market(precision, volatility, sigma, time, moneyness):
    model = replace(MODEL, v0=volatility**2, theta=volatility**2, sigma=sigma, rate=-0.01)
    point = np.array([model.v0, model.theta, 100 * volatility * moneyness])

    @jax.jit
    def gradient(key):
        def value(x):
            moved = replace(model, v0=x[0], theta=x[1])
            return hj.price(key, moved, digitals(x[2], [time]), 2**14).value

        return jax.grad(value)(jnp.asarray(point)) * point

    def truth(x):
        return digital_value(replace(model, v0=x[0], theta=x[1]), x[2], time)

    slopes = [difference(lambda x, d=d: truth(point * (1 + x * d)), 0.0) for d in np.eye(3)]
    found = mean_of([gradient(key) for key in jax.random.split(KEY, 16)])
    assert_estimate(found, slopes, 0.02 * np.abs(slopes).max(), 0.002 * np.abs(slopes).max())


@exhaustive
def test_a_book_gives_each_its_own_vix():
    book = [calls(20.0), calls(25.0, DATES + 0.1), last_call(22.0), last_digital(18.0, [0.1])]
    truths = [
        sum(call_value(BATES, 20.0, time) for time in DATES),
        sum(call_value(BATES, 25.0, time + 0.1) for time in DATES),
        call_value(BATES, 22.0, DATES[-1]),
        digital_value(BATES, 18.0, 0.1),
    ]
    put = hj.European(strike=100.0, maturity=1.0, kind="put")
    for found, truth in zip(hj.price(KEY, BATES, [*book, put], 2**15), truths, strict=False):
        assert_estimate(found, truth, 0.01 * truth)


@exhaustive
def test_a_payoff_may_read_rates_too():
    def rule(state, fixing, _):
        return state, (fixing.vix > 22) / fixing.discount

    rates = hj.HullWhite(reversion=0.05, volatility=0.015, correlation=0.3)
    found = hj.greeks(KEY, replace(MODEL, short_rate=rates), hj.Cashflows(rule, [0.5]), 2**15)
    without = replace(MODEL, rate=0.0)
    assert_estimate(found.price, digital_value(without, 22.0, 0.5), 0.003)
    assert_greeks(found, lambda x: digital_value(x, 22.0, 0.5), without, ["v0", "theta"], 0.05)


def bermudan_value(model, strike):
    """Backwards over cells of the variance."""
    edges = np.linspace(0, 1.3, 801) ** 2
    cells = (edges[1:] + edges[:-1]) / 2

    def chances(start):
        return np.exp(-model.rate / 4) * np.diff(law(model, 0.25, start).cdf(edges))

    value = offer = np.maximum(vix_of(model, cells) - strike, 0)
    moves = chances(cells[:, None])
    for _ in DATES[1:]:
        value = np.maximum(offer, moves @ value)
    return chances(model.v0) @ value


@exhaustive
def test_a_bermudan_on_the_vix_is_that_of_a_grid():
    nothing = hj.Cashflows(lambda *_: (None, 0.0), DATES)
    option = hj.Cancellable(nothing, DATES, lambda x: jnp.maximum(x.vix - 20, 0), "holder")
    found, truth = hj.greeks(KEY, MODEL, option, 2**16), bermudan_value(MODEL, 20.0)
    assert_estimate(found.price, truth, 0.03)
    assert_greeks(found, lambda x: bermudan_value(x, 20.0), MODEL, ["v0", "theta", "sigma"], 0.05)
    assert_estimate(hj.bounds(KEY, MODEL, option, 2**15).upper, truth, 0.03, 0.02)


@exhaustive
@pytest.mark.parametrize("product", [digitals, last_digital])
def test_a_right_that_is_never_used_changes_nothing(product):
    def truth(model):
        return sum(
            digital_value(model, 22.0, x) for x in DATES[-1 if product is last_digital else 0 :]
        )

    found = hj.greeks(KEY, MODEL, hj.Cancellable(product(22.0), [0.4], 10.0), 2**15)
    assert_estimate(found.price, truth(MODEL), 0.005)
    assert_greeks(found, truth, MODEL, ["v0", "theta"], 0.1)


@exhaustive
@pytest.mark.parametrize("product", [calls(20.0, [0.5]), last_call(20.0, [0.1, 0.5])])
def test_exposure_is_the_price_on_each_path(product):
    profile = hj.exposure(KEY, MODEL, product, [0.25], 2048)
    truth = call_value(MODEL, 20.0, 0.25, np.asarray(profile.paths.variance))
    assert np.sqrt(np.mean((profile.values[:, 0] - truth) ** 2)) < 0.04 * truth.mean()


def test_what_has_no_vix_is_refused_by_cause():
    def price(product, model=MODEL):
        return hj.price(KEY, model, product, 4096)

    pair = hj.Basket(assets=[MODEL, MODEL], correlation=0.5)
    with pytest.raises(ValueError, match="a Basket's level has none"):
        price(last_call(20.0), pair)
    leverage = hj.Leverage(times=[0.0], spots=[50.0, 150.0], values=[[1.2, 0.9]])
    with pytest.raises(ValueError, match="under a leverage the VIX"):
        price(hj.Cancellable(calls(20.0), [0.5]), replace(MODEL, leverage=leverage))
    for product in (calls, last_call):
        with pytest.raises(ValueError, match="reads the VIX, which past_fixings cannot show"):
            price(replace(product(20.0, [-0.1, 0.5]), past_fixings=[100.0]))
    with pytest.raises(ValueError, match=r"shows the VIX.*not from a copy"):
        price(hj.PathPayoff(lambda path: path._replace().vix[0], [1.0]))
