"""A duration is ACT/365 years wherever a time goes, and no other type turns into a bare number."""

import dataclasses
import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import hestonjax as hj
from hestonjax.support.durations import in_years
from tests.assertions import assert_close, assert_equal

KEY = jax.random.key(0)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
MONTH = np.timedelta64(31, "D")


@pytest.mark.core
@pytest.mark.parametrize(
    ("duration", "days"),
    [
        *((MONTH.astype(f"m8[{unit}]"), 31) for unit in ("D", "h", "m", "s", "ms", "us", "ns")),
        (np.timedelta64(2, "W"), 14),
        (np.timedelta64(6, "M"), 182.5),
        (np.timedelta64(2, "Y"), 730),
        (np.array([1, 2], "m8[12h]"), [0.5, 1]),
        (datetime.timedelta(days=1, hours=6), 1.25),
        (pd.Timedelta("36h"), 1.5),
        (pd.to_timedelta([1, 3], "D"), [1, 3]),
        (pd.Series(pd.to_datetime(["2028-03-01"])) - pd.Timestamp("2028-02-01"), [29]),
        (np.array([datetime.timedelta(2)]), [2]),
        ([0, MONTH, 1, datetime.timedelta(730)], [0, 31, 365, 730]),
    ],
)
def test_each_form_and_unit(duration, days):
    assert_close(in_years("time", duration), np.divide(days, 365), rtol=1e-14)


def test_a_months_call():
    call = hj.European(strike=100.0, maturity=MONTH)
    exact = hj.fourier_price(dataclasses.replace(MODEL, sigma=0.3), call)
    assert exact == pytest.approx(2.305, abs=5e-4)
    assert jax.jit(lambda product: product.maturity)(call) == 31 / 365


RECORDS = [
    lambda x: hj.Digital(strike=1, maturity=x[0]),
    lambda x: hj.American(strike=1, maturity=x[0]),
    lambda x: hj.ForwardStart(moneyness=1, reset=x[0], maturity=x[1]),
    lambda x: hj.Asian(strike=1, fixings=x),
    lambda x: hj.Bermudan(strike=1, dates=x),
    lambda x: hj.Barrier(strike=1, dates=x, upper=2, monitoring="continuous"),
    lambda x: hj.DoubleNoTouch(dates=x, upper=2),
    lambda x: hj.Autocallable(strike=1, dates=x, trigger=1, coupon=0, protection=1),
    lambda x: hj.VarianceSwap(strike=0, dates=x),
    lambda x: hj.VarianceOption(strike=0, dates=x),
    lambda x: hj.PathPayoff(len, x),
    lambda x: hj.Cashflows(len, dates=x),
    lambda x: hj.Piecewise(ends=x, values=[1, 2]),
    lambda x: hj.Dividends(times=x, amounts=1),
    lambda x: hj.Leverage(times=x, spots=[1], values=[1]),
    lambda x: hj.State(time=x[0], spot=1, variance=1),
    lambda x: hj.Quotes(spot=1, strike=1, maturity=x, implied_vol=0.2),
    lambda x: hj.PriceHistory(prices=np.ones(3), dt=x),
    lambda x: hj.read_quotes({"strike": [1], "implied_vol": [0.2]}, spot=1, rate=0, maturity=x[0]),
    lambda x: hj.implied_volatility(0.1, spot=1.0, strike=1.0, maturity=x),
]
PROCESS = hj.SquareRoot(start=0.04, inflow=0.08, kappa=2.0, sigma=0.5)
FUNCTIONS = [
    lambda x: hj.simulate(KEY, MODEL, x, 4),
    lambda x: hj.step(KEY, MODEL, hj.State(time=0.0, spot=np.ones(4), variance=0.04), x[0]),
    lambda x: hj.simulate_square_root(KEY, PROCESS, x, 4),
    lambda x: hj.sample_integrated_variance(KEY, MODEL, 0.04, 0.04, x),
    lambda x: hj.log_likelihood(MODEL, [100.0, 101.0, 99.0], x),
    lambda x: hj.with_cash_dividends(MODEL, hj.Dividends(times=0.1, amounts=1), x),
]


@pytest.mark.parametrize(
    "entry", [*RECORDS, *(pytest.param(x, marks=pytest.mark.slow) for x in FUNCTIONS)]
)
def test_every_entry_takes_durations(entry):
    found, expected = entry(np.array([73, 730], "m8[D]")), entry(np.array([0.2, 2.0]))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert_equal(*(np.concatenate(jax.tree.leaves(x), axis=None) for x in (found, expected)))


def test_a_screen_takes_its_days_as_a_duration():
    assert hj.Screen(min_days=np.timedelta64(48, "h")).min_days == 2


class Quantity(np.ndarray):
    units = "days"


@pytest.mark.core
@pytest.mark.parametrize(
    "value",
    [
        np.datetime64("2027-01-01"),
        datetime.date(2027, 1, 1),
        pd.Timestamp("2027-01-01"),
        np.timedelta64(31),
        np.timedelta64("NaT", "D"),
        pd.NaT,
        True,
        [0.5, True],
        np.ma.masked_array([1.0, 2.0], [False, True]),
        np.ones(1).view(Quantity),
    ],
    ids=repr,
)
def test_no_other_type_is_a_time(value):
    with pytest.raises(ValueError, match="maturity must be"):
        hj.price(KEY, MODEL, hj.European(strike=100.0, maturity=value), 64)


@pytest.mark.core
@pytest.mark.parametrize("duration", [np.timedelta64(64, "ns"), datetime.timedelta(64)])
def test_a_duration_is_no_other_number(duration):
    call = hj.European(strike=100.0, maturity=1.0)
    for name, arguments in {
        "strike": (MODEL, dataclasses.replace(call, strike=[90, duration]), 64),
        "kappa": (dataclasses.replace(MODEL, kappa=duration), call, 64),
        "n_paths": (MODEL, call, duration),
    }.items():
        with pytest.raises(ValueError, match=f"{name} must be"):
            hj.price(KEY, *arguments)
