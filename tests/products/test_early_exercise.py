import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql

import hestonjax as hj
from benchmarks import americans, quantlib
from benchmarks.early_exercise import FELLER, NO_FELLER, refined
from benchmarks.quantlib import finite_differences
from hestonjax.support.checks import Checks
from tests import references
from tests.assertions import assert_close
from tests.references import EQUITY, SPX, assert_estimate

KEY, STRIKES = jax.random.key(17), np.array([90.0, 100.0, 110.0])
TENTHS = np.arange(1, 11) / 10


def assert_near(estimate, truth, share=0.002):
    """Within that share, even allowing for the noise."""
    assert np.all(np.abs(estimate.value / truth - 1) <= share + 3 * estimate.stderr / truth)
    assert np.all(estimate.stderr <= 1.5 * share * truth)


def test_a_bermudan_is_a_close_lower_bound():
    model = hj.Heston(spot=100.0, v0=0.04, kappa=0.5, theta=0.04, sigma=0.5, rho=-0.9, rate=0.04)
    found = hj.price(KEY, model, hj.Bermudan(strike=100, dates=TENTHS, kind="put"), 2**20)
    assert_near(found, 5.39825, 0.0005)


@pytest.mark.slow
def test_a_published_american_put_and_one_that_is_exercised_today():
    """Clarke and Parrott's (1999) test problem."""
    model = hj.Heston(spot=10.0, v0=0.25, kappa=5.0, theta=0.16, sigma=0.9, rho=0.1, rate=0.1)
    found = hj.price(KEY, model, hj.American(strike=[10, 20], maturity=0.25, kind="put"), 2**16)
    assert_estimate(found, [0.796, 10], [1e-3, 1e-12], [1e-4, 0])


@pytest.mark.exhaustive
@pytest.mark.slow
def test_american_calls():
    call = hj.American(strike=STRIKES, maturity=1.0)
    europeans = [references.european(FELLER, strike, 1, "call") for strike in STRIKES]
    assert_estimate(hj.price(KEY, FELLER, call, 2**16), europeans, 0.02)
    model = dataclasses.replace(FELLER, dividend=0.08)
    truth = [refined(model, dataclasses.replace(call, strike=strike), 50)[0] for strike in STRIKES]
    assert_near(hj.price(KEY, model, call, 2**17), np.array(truth))


@pytest.mark.exhaustive
@pytest.mark.slow
def test_delta_near_the_boundary_where_the_variance_nears_0():
    """Holding the rule fixed makes any error in its boundary one of first order here."""
    put = hj.American(strike=110.0, maturity=1.0, kind="put")

    def value(spot):
        return hj.price(KEY, dataclasses.replace(NO_FELLER, spot=spot), put, 2**18).value

    # From benchmarks.early_exercise.refined. The noise of our delta is 0.2%.
    assert_close(jax.value_and_grad(value)(100.0), [10.8661, -0.6822], rtol=0.012)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_bermudan_greeks_in_a_list_with_a_date_today():
    puts = [hj.Bermudan(strike=k, dates=[0, 0.4, 1], kind="put") for k in (100.0, 140.0)]
    near, deep = hj.greeks(KEY, FELLER, puts, 2**17)
    option = finite_differences(FELLER, dataclasses.replace(puts[0], dates=[0.4, 1]), (50, 200, 70))
    assert_near(near.price, option.NPV())
    assert_estimate(near.d_spot, option.delta(), 0.002, 0.002)
    assert_estimate(near.d2_spot, option.gamma(), 5e-4, 1e-4)
    assert_close([deep.price.value, deep.d_spot.value], [40, -1], rtol=1e-12)
    assert abs(deep.d2_spot.value) < 1e-12


def test_second_derivatives_are_refused():
    def value(spot):
        put = hj.Bermudan(strike=100, dates=[0.5, 1], kind="put")
        return hj.price(KEY, dataclasses.replace(FELLER, spot=spot), put, 64).value

    with pytest.raises(ValueError, match="how the rule of exercise moves"):
        jax.eval_shape(jax.grad(jax.grad(value)), 100.0)


@pytest.mark.slow
def test_a_carry_that_takes_the_spot_off_the_rules_grid():
    """In five years the forward moves by over two deviations. The call mirrors the put."""
    terms = {"spot": 100.0, "v0": 0.01, "kappa": 2.0, "theta": 0.01, "sigma": 0.15, "rho": -0.6}
    for kind, carry in (("put", "rate"), ("call", "dividend")):
        model = hj.Heston(**terms, **{carry: 0.1})
        option = hj.Bermudan(strike=100.0, dates=np.arange(1, 26) / 5, kind=kind)
        truth = finite_differences(model, option, (200, 300, 25)).NPV()
        assert_near(hj.price(KEY, model, option, 2**18), truth)


def paid_on(day, yield_):
    """A dividend that is paid within one day."""
    return hj.Piecewise(ends=np.array([day / 365, (day + 1) / 365, 9]), values=[0, yield_, 0])


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "strike", "days", "kind"),
    [
        ({"kappa": 2.0, "sigma": 0.5, "rate": 0.05, "dividend": 0.025}, 50, 365, "call"),
        ({"kappa": 0.5, "sigma": 1.0, "rho": -0.9, "dividend": 0.005}, 49.7, 365, "call"),
        ({"rate": 0.04, "dividend": paid_on(20, 7.3)}, 121, 30, "put"),
        ({"rate": 0.04, "dividend": paid_on(200, 14.6)}, 100, 365, "call"),
        ({"rate": 0.04, "dividend": paid_on(300, 14.6)}, 100, 365, "call"),
    ],
)
def test_americans_far_in_the_money_or_before_a_dividend(changes, strike, days, kind):
    model = dataclasses.replace(EQUITY, **changes)
    option = hj.American(strike=strike, maturity=days / 365, kind=kind)
    coarse, fine = (finite_differences(model, option, (365, n, n // 3)).NPV() for n in (150, 300))
    assert abs(fine - coarse) < 0.02
    assert_estimate(hj.price(KEY, model, option, 2**17), fine, 0.01, 1e-3 + abs(fine - coarse) / 3)


@pytest.mark.slow
def test_two_boundaries_under_negative_rates():
    """The put is exercised between two spots, and 40 is below both."""
    terms = {"v0": 0.0225, "kappa": 1.0, "theta": 0.0225, "sigma": 0.0, "rho": 0.0}
    model = hj.Heston(spot=40.0, rate=-0.02, dividend=-0.05, **terms)
    put = hj.American(strike=100.0, maturity=5.0, kind="put")
    tree = finite_differences(EQUITY, put, (2, 3, 3))  # Only its terms are kept.
    tree.setPricingEngine(ql.BinomialVanillaEngine(quantlib.black_scholes(model), "crr", 4000))
    assert tree.NPV() > 60.4
    assert_estimate(hj.price(KEY, model, put, 2**15), tree.NPV(), 0.005, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "maturity", "precision"),
    [(SPX, 1.0, "float64"), (EQUITY, 7 / 365, "float32")],
    indirect=["precision"],
)
def test_no_put_is_below_its_intrinsic_value(model, maturity, precision):
    strikes = np.arange(104.0, 140.0, 2)
    put = hj.American(strike=strikes, maturity=maturity, kind="put")
    found = hj.price(KEY, dataclasses.replace(model, rate=0.04), put, 2**13).value
    assert np.all(found >= strikes - 100)
    assert found[0] > 4 and found[-1] == pytest.approx(38, rel=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_americans_gamma():
    put = hj.American(strike=100.0, maturity=1.0, kind="put")
    truth = finite_differences(FELLER, put, (400, 200, 50)).gamma()
    assert_estimate(hj.greeks(KEY, FELLER, put, 2**16).d2_spot, truth, 1e-3, 1e-4)
    found = hj.hessian(KEY, FELLER, put, 2**16, hj.TiltedInversion(), parameters="spot")
    assert_estimate(found.matrix, truth, 1e-3, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("count", [20, 100])
def test_americans_across_markets(count):
    kept = [trial for trial in americans.sweep(count, 2**15) if np.isfinite(trial.oracle_error)]
    assert len(kept) >= 0.85 * count
    assert max(trial.excess for trial in kept) <= 0.001
    assert np.median([trial.stderr for trial in kept]) <= 0.002


def test_a_long_american_has_more_dates_and_keeps_them_under_jit():
    def count(option):
        return option._contract(Checks()).steps

    options = [hj.American(strike=100.0, maturity=years) for years in (0.0, 2.0, 4.0, 30.0)]
    assert list(map(count, options)) == [64, 64, 128, 256]
    assert jax.eval_shape(lambda option: np.zeros(count(option)), options[2]).shape == (128,)
