"""Payoffs that read rates, decisions on them, and their exposure."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import hestonjax as hj
from benchmarks.quantlib import TODAY, heston_process
from tests.assertions import assert_close
from tests.references import EQUITY, assert_estimate, mean_of

KEY, YEARS = jax.random.key(42), np.arange(6.0)
RATES = hj.HullWhite(reversion=0.05, volatility=0.015, correlation=0.3)
MODEL = replace(EQUITY, rate=hj.Piecewise(ends=[2.0, 6.0], values=[0.02, 0.04]), short_rate=RATES)
DISCOUNTS = np.exp(-np.cumsum([0, 0.02, 0.02, 0.04, 0.04, 0.04, 0.04]))


def swap_rule(state, fixing, strike):
    """Each year's rate is fixed at its start, and paid a year later."""
    return state, 1 / fixing.bond(tenor=1.0) - 1 - strike


def swap(strike):
    return hj.Cashflows(swap_rule, YEARS, params=strike, payment_lag=1.0)


def theirs(model=MODEL):
    rates = model.short_rate
    return ql.HullWhite(heston_process(model).riskFreeRate(), rates.reversion, rates.volatility)


@pytest.mark.parametrize("short_rate", [RATES, pytest.param(None, marks=pytest.mark.slow)])
def test_a_floating_leg_is_worth_par(short_rate):
    found = hj.price(KEY, replace(MODEL, short_rate=short_rate), swap(0.0), 2**14)
    assert_estimate(found, 1 - DISCOUNTS[-1], 1e-4)


@pytest.mark.slow
def test_options_on_bonds_and_their_greeks_are_quantlibs():
    def put(path):
        return jnp.maximum(0.85 - path.bond(tenor=7.0 - path.times)[-1], 0)

    def truth(**changes):
        model = replace(MODEL, short_rate=replace(RATES, **changes))
        return theirs(model).discountBondOption(ql.Option.Put, 0.85, 3.0, 7.0)

    found = hj.greeks(KEY, MODEL, hj.PathPayoff(put, [3.0]), 2**15)
    assert_estimate(found.price, truth(), 1e-4)
    for name, value in {"reversion": 0.05, "volatility": 0.015}.items():
        slope = (truth(**{name: value + 1e-5}) - truth(**{name: value - 1e-5})) / 2e-5
        assert_estimate(getattr(found, f"d_short_rate_{name}"), slope, 0.01 * abs(slope))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_digital_on_the_short_rate_has_its_greeks():
    """With the bond of its date as numeraire, the short rate's mean is the forward rate."""

    def truth(rate=0.03, volatility=0.015):
        deviation = volatility * np.sqrt(-np.expm1(-0.1 * 3) / 0.1)
        return np.exp(-3 * rate) * norm.cdf((rate - 0.045) / deviation)

    digital = hj.Cashflows(lambda state, x, _: (state, x.short_rate > 0.045), [3.0])
    found = hj.greeks(KEY, replace(MODEL, rate=0.03), digital, 2**16)
    assert_estimate(found.price, truth(), 0.002)
    assert_estimate(found.d_rate, (truth(0.0301) - truth(0.0299)) / 2e-4, 0.5)
    slope = (truth(volatility=0.0151) - truth(volatility=0.0149)) / 2e-4
    assert_estimate(found.d_short_rate_volatility, slope, 0.5)


def bermudan_by_quantlib():
    """The right to pay 3.5% until year 6, from any of the years 1 to 5."""
    curve, days = heston_process(MODEL).riskFreeRate(), ql.Actual365Fixed()
    dates = [TODAY + 365 * n for n in range(1, 7)]
    index = ql.IborIndex(
        "year",
        ql.Period(365, ql.Days),
        0,
        ql.EURCurrency(),
        ql.NullCalendar(),
        ql.Unadjusted,
        False,
        days,
        curve,
    )
    schedule = ql.Schedule(dates)
    payer = ql.VanillaSwap(ql.Swap.Payer, 1, schedule, 0.035, days, schedule, index, 0, days)
    option = ql.Swaption(payer, ql.BermudanExercise(dates[:-1]))
    option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(theirs(), 400, 400))
    return option.NPV()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_bermudan_swaption_is_quantlibs():
    def swap_value(fixing):
        ends = jnp.arange(2.0, 7.0)
        bonds = fixing.bond(tenor=jnp.maximum(ends - fixing.time, 0))
        return 1 - bonds[-1] - 0.035 * (bonds * (ends > fixing.time)).sum()

    nothing = hj.Cashflows(lambda state, *_: (state, 0.0), [5.0])
    swaption = hj.Cancellable(nothing, YEARS[1:], swap_value, by="holder")
    truth = bermudan_by_quantlib()
    assert_estimate(hj.price(KEY, MODEL, swaption, 2**16), truth, 0.003 * truth, 2e-4 * truth)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_bermudan_on_a_quanto_is_one_with_a_yield():
    """With a still variance, the quanto's drift is fixed."""
    still = replace(EQUITY, sigma=0.001, rate=0.02)
    model = replace(still, quanto=hj.Quanto(rate=0.05, volatility=0.2, correlation=-0.5))
    put = hj.Bermudan(strike=105.0, dates=YEARS[1:] / 2, kind="put")
    truth = hj.price(KEY, replace(still, rate=0.05, dividend=0.01), put, 2**16)
    assert_estimate(hj.price(KEY, model, put, 2**16), truth.value, 0.02, truth.stderr)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bounds_of_a_bermudan_are_close_and_above_the_european():
    terms = {"strike": 100.0, "kind": "put"}
    lower, upper = hj.bounds(KEY, MODEL, hj.Bermudan(dates=YEARS[1:], **terms), 2**15)
    european = hj.price(KEY, MODEL, hj.European(maturity=5.0, **terms), 2**15)
    assert european.value + 0.5 < lower.value <= upper.value < 1.01 * lower.value


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_swaps_exposure_is_that_of_its_bonds():
    times, model = np.array([0.0, 1.5, 3.0, 5.5]), theirs()
    profile = hj.exposure(KEY, MODEL, swap(0.03), times, 4096)
    rates = np.asarray(profile.paths.short_rate)[:, 2]
    bonds = np.array([[model.discountBond(3.0, end, x) for end in (4.0, 5.0, 6.0)] for x in rates])
    truth = 1 - bonds[:, -1] - 0.03 * bonds.sum(axis=1)
    assert np.sqrt(np.mean((profile.values[:, 2] - truth) ** 2)) < 0.02 * truth.std()
    later = (
        DISCOUNTS[[0, 1, 3, 5]] - DISCOUNTS[-1] - 0.03 * np.cumsum(DISCOUNTS[::-1])[[5, 4, 2, 0]]
    )
    assert_estimate(mean_of(profile.paths.discount * profile.values), later, 0.002, 2e-4)
    gains = profile.paths.discount * np.maximum(profile.values, 0)
    chances = np.append(-np.diff(np.exp(-0.02 * times)), 0)
    assert_close(profile.cva(0.02, 0.0).value, gains.mean(axis=0) @ chances)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_long_options_discounted_exposure_is_its_price():
    model = replace(MODEL, quanto=hj.Quanto(rate=0.05, volatility=0.2, correlation=-0.5))
    put = hj.European(strike=110.0, maturity=5.0, kind="put")
    profile, price = (
        hj.exposure(KEY, model, put, [1.0, 4.0], 2**15),
        hj.price(KEY, model, put, 2**16),
    )
    assert_estimate((profile.discounted, profile.stderr), price.value, 0.15, price.stderr)


def test_what_cannot_read_rates_is_refused_by_cause():
    def price(product):
        return hj.price(KEY, MODEL, product, 4096)

    with pytest.raises(ValueError, match="reads rates, which past_fixings cannot show"):
        price(hj.Cashflows(swap_rule, [-1.0, 1.0], params=0.0, past_fixings=[100.0]))
    with pytest.raises(ValueError, match="write it as Cashflows"):
        price(hj.Cancellable(hj.PathPayoff(lambda path: path.discount[0], [1.0, 2.0]), [1.0]))
    with pytest.raises(ValueError, match="not from a copy"):
        price(hj.PathPayoff(lambda path: path._replace().short_rate[0], [1.0]))
    with pytest.raises(ValueError, match="tenor must be finite and >= 0"):
        price(hj.Cashflows(lambda state, x, _: (state, x.bond(tenor=-1.0)), [1.0]))
