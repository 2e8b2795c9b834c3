import dataclasses
import itertools

import jax
import numpy as np
import pytest
import QuantLib as ql

import hestonjax as hj
from benchmarks import quantlib
from hestonjax.dynamics.component import Property
from hestonjax.estimators.choice import estimator_for
from hestonjax.support.checks import Checks
from tests.assertions import assert_equal
from tests.references import assert_estimate

KEY = jax.random.key(171)
MODEL = hj.Heston(
    spot=100.0, v0=0.04, kappa=0.5, theta=0.04, sigma=1.0, rho=0.0, rate=0.03, dividend=0.03
)
WATCHED = {"dates": [1.0], "monitoring": "continuous"}


def black_scholes(model, product):
    option = quantlib.finite_differences(MODEL, product, (2, 3, 3))  # Only its terms are kept.
    option.setPricingEngine(ql.AnalyticBarrierEngine(quantlib.black_scholes(model)))
    return option.NPV()


def test_a_no_touch_with_a_closed_form():
    """With rho = 0 and no carry, the spot is a Brownian motion on the variance's clock."""
    found = hj.price(KEY, MODEL, hj.DoubleNoTouch(lower=80, upper=120, **WATCHED), 2**15)
    assert_estimate(found, 0.729659, 0.003)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_single_barriers_against_closed_forms_and_finite_differences():
    terms = {"strike": 100.0, "rebate": 2.0, **WATCHED}
    sides = ({"lower": 90.0}, {"upper": 125.0})
    products = [
        hj.Barrier(kind=kind, knock=knock, **side, **terms)
        for side, kind, knock in itertools.product(sides, ("call", "put"), ("in", "out"))
        if (kind == "call") or "lower" in side
    ]
    flat = dataclasses.replace(MODEL, sigma=0.0, rate=0.08)
    for product, found in zip(products, hj.price(KEY, flat, products, 2**15), strict=True):
        assert_estimate(found, black_scholes(flat, product), 0.07)
    for rho in (-0.9, 0.5):
        model = dataclasses.replace(MODEL, kappa=2.5, sigma=0.4, rho=rho, rate=0.05)
        for product, found in zip(products, hj.price(KEY, model, products, 2**15), strict=True):
            truth = quantlib.finite_differences(model, product, (50, 150, 50)).NPV()
            assert_estimate(found, truth, 0.07, 0.01)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_greeks_near_the_barrier():
    """With rho = 0 and no carry, a call struck at its barrier is worth the forward less it."""
    product = hj.Barrier(strike=np.array([99.0, 100.0]), lower=99.0, **WATCHED)
    found = jax.tree.map(lambda x: x[0], hj.greeks(KEY, MODEL, product, 2**13))
    discount = np.exp(-0.03)
    assert_estimate(found.price, discount, 0.02)
    assert_estimate(found.d_spot, discount, 0.03)
    assert_estimate(found.d2_spot, 0, 0.06)
    assert_estimate(found.d_sigma, 0, 0.5)


@pytest.mark.slow
def test_a_published_call_and_a_spot_that_has_knocked_already():
    call = hj.Barrier(strike=100.0, lower=95.0, rebate=0.0, **WATCHED)
    assert_estimate(hj.price(KEY, MODEL, call, 2**16), 2.832036, 0.01)
    knocked = hj.price(KEY, MODEL, dataclasses.replace(call, lower=100.0, rebate=3.0), 2**16)
    assert_estimate(knocked, 3.0, 0.02)


@pytest.mark.slow
def test_a_dividend_paid_within_a_day():
    paid = hj.Piecewise(ends=np.array([200, 201, 999]) / 365, values=[0, 14.6, 0])
    model = dataclasses.replace(MODEL, kappa=2.0, sigma=0.3, rho=-0.5, dividend=paid)
    product = hj.Barrier(strike=90.0, upper=115.0, **WATCHED)
    coarse, fine = (
        quantlib.finite_differences(model, product, (365 * n, 150 * n, 40)).NPV() for n in (1, 2)
    )
    assert_estimate(hj.price(KEY, model, product, 2**16), fine, 0.03, abs(fine - coarse))


def test_the_levels_add_up_to_the_finest_grid_for_less_work(monkeypatch):
    model = dataclasses.replace(MODEL, kappa=2.0, sigma=0.3, rho=-0.7)
    product = hj.DoubleNoTouch(lower=80, upper=120, **WATCHED)
    levels, bridged = (hj.price(KEY, model, product, 2**16, sampling=x) for x in ("pseudo", None))
    monkeypatch.setattr("hestonjax.estimators.levels._FEWEST_PATHS", np.inf)
    value, stderr = hj.price(KEY, model, product, 2**16, sampling="pseudo")
    assert_estimate(bridged, value, stderr, stderr)
    assert_estimate(levels, value, stderr, stderr)  # For five eighths of the steps.


@pytest.mark.parametrize(
    ("years", "n_paths", "levels"), [(1, 10**6, 3), (10, 10**6, 4), (10, 64, 0)]
)
def test_each_levels_coarse_grid_is_the_fine_one_before(years, n_paths, levels):
    product = hj.DoubleNoTouch(lower=80, dates=[years], monitoring="continuous")
    estimator = estimator_for(product._contract(Checks()), Property.ALL)
    estimator = estimator.for_run(n_paths, "pseudo", True, False)
    assert estimator.n_levels == levels
    for coarse, fine in itertools.pairwise(map(estimator.level, range(levels))):
        assert_equal(fine.dates[3::4], coarse.dates)
        assert_equal(fine.padded().dates[: len(fine.dates)], fine.dates)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("volatility", "rate", "dividend", "lower", "years"),
    [(0.05, 0.1, -0.01, 98.0, 1.0), (0.05, -0.01, 0.1, 93.0, 1.0), (1.5, 0.05, 0.0, 70.0, 0.2)],
)
def test_a_hedge_that_ends_at_the_barrier_has_no_bias(volatility, rate, dividend, lower, years):
    terms = {"v0": volatility**2, "theta": volatility**2, "rate": rate, "dividend": dividend}
    flat = dataclasses.replace(MODEL, sigma=0.0, **terms)
    for strike in (90.0, 103.0):
        call = hj.Barrier(strike=strike, lower=lower, dates=[years], monitoring="continuous")
        truth = black_scholes(flat, call)
        assert_estimate(hj.price(KEY, flat, call, 2**18), truth, 0.003 * max(truth, 1))
