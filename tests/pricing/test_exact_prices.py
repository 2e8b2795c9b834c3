"""One suite for the laws and prices of the exact schemes, in both precisions."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import hestonjax as hj
from hestonjax.models.cases import ASIAN_CASE, BARRIER_CASE, CASES
from tests import references
from tests.assertions import assert_close, assert_equal
from tests.references import assert_estimate, mean_of

PATHS = 2**18
KEY = jax.random.key(2021)
STRIKES = np.array([70.0, 100.0, 140.0])
QUARTERS = np.arange(1, 5) / 4


SMOOTH = pytest.param(hj.SmoothInversion(), marks=pytest.mark.slow, id="smooth")


@pytest.fixture(
    params=[hj.TiltedInversion(), hj.SeriesInversion(), SMOOTH], ids=["tilted", "series", None]
)
def scheme(request):
    return request.param


def calls(model, maturity, scheme):
    return hj.price(KEY, model, hj.European(strike=STRIKES, maturity=maturity), PATHS, scheme)


def exact_calls(model, maturity):
    return [references.european(model, strike, maturity, "call") for strike in STRIKES]


@pytest.mark.parametrize("case", CASES)
def test_the_reference_reproduces_the_published_prices(case):
    assert exact_calls(*CASES[case])[1] == pytest.approx(references.CASE_CALLS[case], abs=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_papers_european_cases(case, scheme, precision):
    estimate = calls(*CASES[case], scheme)
    assert estimate.value.dtype == precision
    assert_estimate(estimate, exact_calls(*CASES[case]), 0.015 if case == 4 else 0.07)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_papers_asian_and_double_no_touch(scheme):
    products = [
        hj.Asian(strike=100, fixings=[1, 2, 3, 4]),
        hj.DoubleNoTouch(lower=90, upper=110, dates=QUARTERS),
    ]
    asian = hj.price(KEY, ASIAN_CASE.model, products[0], PATHS, scheme)
    assert_estimate(asian, references.PAPER_ASIAN[0], 0.02, references.PAPER_ASIAN[1])
    no_touch = hj.price(KEY, BARRIER_CASE.model, products[1], PATHS, scheme)
    assert_estimate(no_touch, references.PAPER_NO_TOUCH[4], 0.001, 0.0005)


def test_sigma_zero_is_black_scholes(scheme, precision):
    model = hj.Heston(spot=100, v0=0.09, kappa=2, theta=0.04, sigma=0, rho=-0.6, rate=0.03)
    deviation = np.sqrt(references.mean_integral(model, 2.0))
    d = np.log(100 * np.exp(0.06) / STRIKES) / deviation + deviation / 2
    black = 100 * stats.norm.cdf(d) - STRIKES * np.exp(-0.06) * stats.norm.cdf(d - deviation)
    assert_estimate(calls(model, 2.0, scheme), black, 0.02)


@pytest.mark.parametrize(
    "change",
    [{"v0": 0.0}, {"kappa": 0.0}, {"theta": 0.0}, {"rho": -1.0}, {"rho": 1.0}, {"sigma": 0.02}],
    ids=str,
)
def test_boundaries_give_the_limiting_law(change, scheme, precision):
    model = hj.Heston(spot=100, v0=0.06, kappa=1.5, theta=0.05, sigma=0.3, rho=-0.5, dividend=0.01)
    model = dataclasses.replace(model, **change)
    assert_estimate(calls(model, 1.0, scheme), exact_calls(model, 1.0), 0.05)


@pytest.mark.parametrize(
    ("kappa", "theta", "sigma", "maturity"),
    [
        (2, 0.04, 1e-5, 1),
        (2, 0.04, 4e-5, 50),  # h = 1e8
        (0.002, 0.01, 2, 3),  # h = 1e-5
        (2, 0.04, 0.3, 1 / 525_600),
        (20, 0.04, 2, 50),
    ],
)
@pytest.mark.parametrize("scheme", [hj.TiltedInversion(), SMOOTH], ids=["tilted", None])
def test_the_extremes(kappa, theta, sigma, maturity, scheme, precision):
    model = hj.Heston(spot=100, v0=0.05, kappa=kappa, theta=theta, sigma=sigma, rho=-0.7)
    paths = hj.simulate(KEY, model, [maturity], PATHS, scheme)
    integral = references.mean_integral(model, maturity)
    log_return = np.log(np.asarray(paths.spot[:, 0], float) / 100)
    # The mean of -2 log(S / forward) is that of the integrated variance.
    assert_estimate(mean_of(log_return), -integral / 2, 0.02 * np.sqrt(integral))
    rounding = 1e-6 if precision == "float32" else 1e-12
    mean_end = references.mean_variance(model, maturity)
    assert_estimate(mean_of(paths.variance), mean_end, 0.04 * mean_end, rounding * mean_end)
    assert_estimate(
        mean_of(paths.integrated_variance), integral, 0.02 * integral, rounding * integral
    )
    if sigma**2 * maturity < 1e-6:
        assert_estimate(mean_of((log_return + integral / 2) ** 2), integral, 0.004 * integral)


def test_end_variance_is_noncentral_chi_square(scheme):
    model, maturity = CASES[4]
    scale = model.sigma**2 * -np.expm1(-model.kappa * 0.1) / (4 * model.kappa)
    law = stats.ncx2(
        4 * model.kappa * model.theta / model.sigma**2,
        model.v0 * np.exp(-model.kappa * 0.1) / scale,
        scale=scale,
    )
    paths = hj.simulate(KEY, model, [0, 0.04, 0.1, maturity], PATHS, scheme)
    assert stats.kstest(np.asarray(paths.variance[:, 2]), law.cdf).pvalue > 1e-4
    assert_equal([field[0, 0] for field in paths[1:]], [100, model.v0, 0])
    transform = [float(references.integral_transform(model, t, 50)) for t in (0.04, 0.1, maturity)]
    assert_estimate(mean_of(np.exp(-50 * paths.integrated_variance[:, 1:])), transform, 5e-4)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_variance_does_not_die_out_over_a_thousand_dates(scheme):
    model = hj.Heston(spot=100, v0=0.04, kappa=0.5, theta=0.04, sigma=1.1, rho=0.1)
    paths = hj.simulate(KEY, model, np.arange(1, 1001) / 250, 4096, scheme)
    assert_estimate(mean_of(paths.variance[:, [9, 99, 999]]), 0.04, 0.006)
    assert_estimate(mean_of(paths.integrated_variance[:, -1]), 0.16, 0.012)


def test_one_path_and_a_million_follow_the_same_law():
    model, maturity = CASES[4]
    keys = jax.random.split(KEY, 4096)
    singles = jax.vmap(lambda key: hj.simulate(key, model, [maturity], 1))(keys)
    million = hj.simulate(KEY, model, [maturity], 1_000_000)
    for one, many in zip(singles[1:], million[1:], strict=True):
        assert stats.ks_2samp(np.ravel(one), np.ravel(many)).pvalue > 1e-4


def test_float32_follows_the_float64_paths():
    """The two share their random bits, so this sees a bias far below any standard error."""
    for case, (model, maturity) in CASES.items():
        double = calls(model, maturity, hj.TiltedInversion())
        with jax.enable_x64(False):
            single = calls(model, maturity, hj.TiltedInversion())
        assert_close(single.value, double.value, atol=2e-4, rtol=0, err_msg=str(case))
