"""A basket's paths and prices, against closed forms, one asset, and another simulation."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import hestonjax as hj
from benchmarks import basket_reference, quantlib
from benchmarks.markets import basket_of, markets, with_cash_dividends
from tests import contracts
from tests.assertions import assert_close
from tests.references import EQUITY, assert_estimate, mean_of
from tests.sweeps.sweeping import ERRORS, as_arrays, faults, short_sweep

KEY = jax.random.key(26)


def black_pair(correlation, combine):
    assets = [
        hj.Heston(spot=s, v0=x**2, kappa=1, theta=x**2, sigma=0, rho=rho, rate=0.03, dividend=q)
        for s, x, rho, q in ((100, 0.2, -0.7, 0.01), (95, 0.35, 0.4, -0.02))
    ]
    return hj.Basket(assets=assets, correlation=correlation, combine=combine, steps_per_year=2)


def exchange(path):
    return jnp.maximum(path.spot[-1, 0] - path.spot[-1, 1], 0)


def stulz(basket, strike):
    def process(asset):
        today, days = quantlib.TODAY, ql.Actual365Fixed()
        curves = (ql.FlatForward(today, x, days) for x in (asset.dividend, asset.rate))
        volatility = ql.BlackConstantVol(today, ql.NullCalendar(), asset.v0**0.5, days)
        return ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(asset.spot)),
            *map(ql.YieldTermStructureHandle, curves),
            ql.BlackVolTermStructureHandle(volatility),
        )

    ql.Settings.instance().evaluationDate = quantlib.TODAY
    payoff = ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, strike))
    option = ql.BasketOption(payoff, ql.EuropeanExercise(quantlib.TODAY + 365))
    option.setPricingEngine(ql.StulzEngine(*map(process, basket.assets), basket.correlation))
    return option.NPV()


@pytest.mark.parametrize("correlation", [-1.0, -0.4, 0.8, 1.0])
def test_without_sigma_they_match_margrabe_and_stulz(correlation):
    basket = black_pair(correlation, "worst")
    book = [hj.PathPayoff(exchange, [1.0]), hj.European(strike=90.0, maturity=1.0)]
    found, worst = hj.price(KEY, basket, book, 2**18)
    first, second = (x.spot * np.exp(-x.dividend) for x in basket.assets)
    deviation = np.sqrt(0.2**2 + 0.35**2 - 2 * correlation * 0.2 * 0.35)
    score = np.log(first / second) / deviation + deviation / 2
    assert_estimate(found, first * norm.cdf(score) - second * norm.cdf(score - deviation), 0.06)
    nearly = replace(basket, correlation=correlation * (1 - 1e-9))
    assert_estimate(worst, stulz(nearly, 90.0), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"v0": 0.015, "theta": 0.02, "sigma": 1.3},
        pytest.param({"kappa": 60.0}, marks=pytest.mark.exhaustive),
    ],
    ids=["high sigma", "fast reversion"],
)
def test_a_restless_model_takes_the_steps_that_it_needs(change):
    """An exchange of two close indices over a month. At 16 steps a year it is plainly biased."""
    asset = replace(
        hj.Heston(spot=100.0, v0=0.04, kappa=2, theta=0.04, sigma=0.5, rho=-0.9), **change
    )
    pair, month = hj.Basket(assets=[asset, asset], correlation=0.99), [1 / 16]

    def simulated(count):
        spots = hj.simulate(
            jax.random.key(count), replace(pair, steps_per_year=count), month, 2**15
        ).spot
        return mean_of(np.maximum(spots[:, 0, 0] - spots[:, 0, 1], 0))

    (truth, error), (rough, _) = simulated(4096), simulated(16)
    assert abs(rough - truth) > 3 * 2**0.5 * error
    assert_estimate(
        hj.price(KEY, pair, hj.PathPayoff(exchange, month), 2**15), truth, 1.1 * error, error
    )


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("name", basket_reference.REFERENCE)
def test_stored_paths_are_within_four_thousandths_of_a_fine_simulation(name):
    basket, (truth, noise) = basket_reference.basket(name), basket_reference.REFERENCE[name]
    spots = np.asarray(hj.simulate(KEY, basket, [1.0], 2**21).spot[:, 0]).T
    values, errors = basket_reference.estimate(basket, spots)
    errors = np.hypot(errors, noise)
    assert np.all(errors < 0.0011 * values)
    assert np.all(np.abs(values - truth) < 0.004 * values + 2 * errors), values / truth - 1


@short_sweep
def test_each_asset_has_its_own_law(kind, precision):
    """Whatever the steps. The puts of a few assets cost nothing beside their paths."""
    found = []
    options = {"pieces": True, "jumps": True} if kind != "plain" else {}
    for number in range(30):
        maturity = markets(number + 1)[-1].maturity
        three = markets(3, number, shortest=maturity, longest=maturity, **options)
        basket = replace(basket_of(three, number), steps_per_year=3)
        spots = hj.simulate(jax.random.key(number), basket, [maturity], 2**14).spot[:, 0]
        for market, asset, own in zip(
            three, basket.assets, np.asarray(spots, float).T, strict=True
        ):
            market = market._replace(model=asset)
            strikes = market.strikes([-1, 0, 1])
            with jax.enable_x64(True):
                puts = hj.European(strike=strikes, maturity=maturity, kind="put")
                truth = np.asarray(hj.fourier_price(asset, puts))
            value, stderr = mean_of(market.discount() * np.maximum(strikes - own[:, None], 0))
            found += faults(number, "puts", abs(value - truth), ERRORS * (stderr + strikes / 2**14))
    assert not found, "\n".join(found)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("pays_cash", [False, True])
def test_a_basket_of_one_asset_is_that_asset(pays_cash):
    dividends = hj.Dividends(times=[0.3, 0.5], amounts=[2.0, 5.0]) if pays_cash else None
    asset = replace(EQUITY, rate=0.03, cash_dividends=dividends)
    book = {name: x for group in contracts.on_dates() for name, x in group.items()}
    for name in ("variance option", "cashflows"):
        del book[name]
    alone = hj.price(KEY, asset, [*book.values()], 2**16)
    within = hj.price(KEY, hj.Basket(assets=[asset], correlation=1), [*book.values()], 2**16)
    for found, (value, stderr) in zip(within, alone, strict=True):
        assert_estimate(found, value, 0.02 * np.abs(value), stderr)


def book_and_payoffs(dates, level):
    """On a level that starts at 1. A call is given as itself less one at a higher strike."""
    strikes, last, logs = np.quantile(level[:, -1], [0.2, 0.5, 0.8]) + 1e-4, level[:, -1:], level
    (low, high), average = strikes[::2], logs.mean(axis=1, keepdims=True)

    def put(underlying):
        return np.maximum(strikes - underlying, 0)

    def calls(underlying):
        return np.diff(np.maximum(underlying - strikes, 0))

    is_low, is_high = (x.any(axis=1, keepdims=True) for x in (level <= low, level >= high))
    barrier = {"strike": strikes, "dates": dates}
    note = hj.Autocallable(strike=1.0, dates=dates, trigger=high, coupon=0.0, protection=low)
    return {
        "put": (hj.European(strike=strikes, maturity=dates[-1], kind="put"), put(last)),
        "calls": (hj.European(strike=strikes, maturity=dates[-1]), calls(last)),
        "digital": (hj.Digital(strike=strikes, maturity=dates[-1]), last > strikes),
        "asian calls": (hj.Asian(strike=strikes, fixings=dates), calls(average)),
        "out calls": (hj.Barrier(lower=low, **barrier), calls(last) * ~is_low),
        "in put": (hj.Barrier(upper=high, knock="in", kind="put", **barrier), put(last) * is_high),
        "note": (note, np.where(is_high | (last >= low), 1, last)[:, 0]),
    }


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("combine", ["sum", "worst", "best"])
def test_tuned_estimators_agree_with_plain_ones(combine, float32):
    """With pieces, jumps and cash dividends. At a rate of 0 a payment's date does not matter."""
    found = []
    for number in range(25):
        maturity = markets(number + 1)[-1].maturity
        two = markets(2, number, shortest=maturity, longest=maturity, pieces=True, jumps=True)
        two = [with_cash_dividends(two[0]._replace(model=replace(two[0].model, rate=0)), 0), two[1]]
        basket = replace(basket_of(two, number, combine), steps_per_year=2)
        dates = np.array([two[0].model.cash_dividends.times[1], maturity])
        paths = hj.simulate(jax.random.key(number), basket, dates, 2**14)
        book = book_and_payoffs(dates, np.asarray(paths.level, float))
        estimates = as_arrays(hj.price(KEY, basket, [x for x, _ in book.values()], 2**13))
        for (name, (_, payoff)), (value, stderr) in zip(book.items(), estimates, strict=True):
            if name.endswith("calls"):
                value, stderr = np.diff(value), stderr[1:] + stderr[:-1]
            truth, error = mean_of(payoff)
            allowed = ERRORS * np.hypot(stderr, error + 2 / len(payoff))
            found += faults(number, name, np.abs(value - truth), allowed)
    assert not found, "\n".join(found)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_scan_of_steps_has_the_law_of_simulate():
    paying = replace(EQUITY, cash_dividends=hj.Dividends(times=[0.5, 0.6], amounts=5.0))
    jumping = hj.Bates(**vars(EQUITY), intensity=1.0, jump_mean=-0.1, jump_std=0.1)
    basket = hj.Basket(assets=[paying, jumping], correlation=0.7)
    start = hj.State(time=0.0, spot=np.full((2**16, 2), 100.0), variance=0.04)
    keys = jax.random.split(KEY, 4)
    end, _ = jax.lax.scan(lambda state, key: (hj.step(key, basket, state, 0.25), None), start, keys)
    paths = hj.simulate(KEY, basket, [1.0], 2**16)

    def moments(spot, variance, integral):
        return mean_of(np.hstack([spot, variance, integral, spot.min(axis=1, keepdims=True)]))

    truth, error = moments(*(x[:, 0] for x in paths[2:]))
    assert_estimate(moments(end.spot, end.variance, end.integrated_variance), truth, 0.1, error)
    bad = hj.step(KEY, basket, hj.State(time=0, spot=[[1, -1], [0, 1]], variance=0.04), 0.1)
    assert np.isnan(bad.spot).tolist() == [[True, True], [False, False]] and bad.spot[1, 0] == 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_paths_depend_on_neither_their_number_nor_the_devices():
    basket = basket_reference.basket("fitted")
    whole = hj.simulate(KEY, basket, [0.0, 0.1], 9000)
    part = hj.simulate(KEY, basket, [0.0, 0.1], 100, first_path=8900, devices=2)
    for found, expected in zip(part[1:], whole[1:], strict=True):
        assert_close(found, expected[8900:], rtol=1e-9)
    assert_close(whole.level, whole.spot.mean(axis=-1))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_cashflows_see_each_asset_and_other_ways_to_run_agree():
    def rule(state, fixing, _):
        return state, jnp.append(fixing.spot, fixing.level)

    basket = black_pair(0.5, "sum")
    forwards = np.array([x.spot * np.exp(-x.dividend * contracts.QUARTERS) for x in basket.assets])
    truth = [*forwards.sum(axis=1), forwards.sum()]
    for options in ({"sampling": "antithetic", "devices": 2}, {"tolerance": 1.0}):
        found = hj.price(KEY, basket, hj.Cashflows(rule, contracts.QUARTERS), 2**17, **options)
        assert_estimate(found, truth, 1.0)
