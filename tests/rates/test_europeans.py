"""European options under a short rate or a quanto, against published values and QuantLib."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.special import ndtr

import hestonjax as hj
from benchmarks import quantlib
from benchmarks.markets import integral, markets, with_quanto, with_short_rate
from hestonjax.models.cases import CASES
from hestonjax.models.parameters import with_fields
from tests.assertions import assert_close
from tests.rates.fine_paths import put_by_fine_steps
from tests.references import EQUITY, assert_estimate
from tests.sweeps.sweeping import ERRORS, faults

KEY = jax.random.key(42)
APART = replace(EQUITY, rate=0.03, short_rate=hj.HullWhite(reversion=0.1, volatility=0.04))
PARTS = {"short rate": with_short_rate, "quanto": with_quanto}

# With a lag a European draws the rate, as every other product does. Without one it has a twin.
LAGS = pytest.mark.parametrize("lag", [0.0, 1e-6])


def sweep_of(part, count, **kind):
    found = markets(count, 42, longest=30.0, **kind)[: count // 2]
    found += markets(count - len(found), 43, shortest=5.0, longest=30.0, **kind)
    return [PARTS[part](market, number) for number, market in enumerate(found)]


@LAGS
def test_the_published_calls(lag):
    """Briani, Caramellino and Zanette (2016), who give two decimals."""
    model = hj.Heston(
        spot=100.0, v0=0.1, kappa=2.0, theta=0.1, sigma=0.3, rho=-0.5, rate=0.04, dividend=0.03
    )
    for correlation, truth in {-0.5: 11.38, 0.0: 12.79, 0.5: 14.06}.items():
        rates = hj.HullWhite(reversion=1.0, volatility=0.2, correlation=correlation)
        call = hj.European(strike=100.0, maturity=1.0, payment_lag=lag)
        assert_estimate(
            hj.price(KEY, replace(model, short_rate=rates), call, 2**18), truth, 0.004, 0.003
        )


@LAGS
def test_a_still_variance_has_blacks_price_at_any_reversion(lag):
    """The forward is lognormal (Merton 1973). Its volatility may change in time."""
    volatility = hj.Piecewise(ends=[4.0, 20.0], values=[0.015, 0.008])
    for reversion, correlation in [(0.0, -0.7), (-0.03, 0.4), (2.0, 1.0)]:
        rates = hj.HullWhite(reversion=reversion, volatility=volatility, correlation=correlation)
        model = replace(EQUITY, sigma=0.0, rho=0.0, rate=-0.01, short_rate=rates)

        def of_the_forward(time, reversion=reversion, correlation=correlation):
            duration = quad(lambda x: np.exp(-reversion * x), 0, 20 - time)[0]
            of_the_bond = duration * (0.015 if time < 4 else 0.008)
            return 0.04 + 0.4 * correlation * of_the_bond + of_the_bond**2

        deviation = np.sqrt(quad(of_the_forward, 0, 20, points=[4])[0])
        score = -0.2 / deviation + deviation / 2
        truth = 100 * (ndtr(score) - np.exp(0.2) * ndtr(score - deviation))
        found = hj.price(
            KEY, model, hj.European(strike=100.0, maturity=20.0, payment_lag=lag), 2**16
        )
        assert_estimate(found, truth, 0.002 * truth)


def by_quantlib(model, put, name, fineness):
    """Most of a grid's error is the same without the correlation, where the price is known."""
    apart = replace(model, **{name: replace(getattr(model, name), correlation=0.0)})
    found = [quantlib.put_on_a_grid(x, put.strike, put.maturity, fineness) for x in (model, apart)]
    return found[0] - found[1] + hj.fourier_price(apart, put)


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("count", [2, pytest.param(24, marks=pytest.mark.exhaustive)])
def test_puts_agree_with_quantlibs_grids(part, count):
    """A grid's error is taken as its change from one that is two thirds as fine. Where that
    leaves a gap, a simulation in small steps must side with us."""
    lines, errors, disputed, name = [], [], [], part.replace(" ", "_")
    for number, market in enumerate(sweep_of(part, count)):
        model, strike = market.model, float(market.strikes([np.clip(market.scores[2], -1, 1)])[0])
        if model.short_rate:  # QuantLib needs a reversion.
            model = with_fields(
                model, {"short_rate_reversion": max(model.short_rate.reversion, 0.01)}
            )
        put = hj.European(strike=strike, maturity=market.maturity, kind="put")
        coarse, fine = (by_quantlib(model, put, name, x) for x in (1.5, 2.25))
        value, stderr = hj.price(jax.random.key(number), model, put, 2**16)
        errors.append((stderr + abs(fine - coarse)) / value)
        if abs(value - fine) > ERRORS * stderr + 2 * abs(fine - coarse):
            disputed.append(number)
            truth, its_error = put_by_fine_steps(model, strike, market.maturity)
            lines += faults(number, "put", abs(value - truth), ERRORS * np.hypot(stderr, its_error))
            assert abs(value - truth) < abs(fine - truth)
    assert not lines, "\n".join(lines)
    assert np.median(errors) < 0.005 and len(disputed) <= max(count // 4, 1)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("part", PARTS)
def test_a_volatility_of_0_gives_the_plain_prices(part, precision):
    lines = []
    for number, market in enumerate(sweep_of(part, 16, pieces=True, jumps=True)):
        name = part.replace(" ", "_")
        model = replace(
            market.model, **{name: replace(getattr(market.model, name), volatility=0.0)}
        )
        plain = hj.with_rate(replace(model, **{name: None}), (model.quanto or model).rate)
        calls = hj.European(strike=market.strikes(), maturity=market.maturity, payment_lag=1e-9)
        value, stderr = hj.price(jax.random.key(number), model, calls, 2**14)
        truth, rounding = hj.fourier_price(plain, calls), 2e-5 * (precision == "float32") + 1e-9
        allowed = (
            rounding
            * np.maximum(calls.strike, market.forward())
            * np.exp(-integral(plain.rate, market.maturity))
        )
        lines += faults(number, "simulated", abs(value - truth), ERRORS * stderr + allowed)
        lines += faults(number, "Fourier", abs(hj.fourier_price(model, calls) - truth), allowed)
    assert not lines, "\n".join(lines)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_twin_has_honest_errors_and_agrees_with_a_drawn_rate(precision):
    lines, gains = [], []
    for number, market in enumerate(sweep_of("short rate", 24, pieces=True, jumps=True)):
        model, key = market.model, jax.random.key(number)
        calls = hj.European(strike=market.strikes(), maturity=market.maturity)
        few, many = hj.price(KEY, model, calls, 2**10), hj.price(key, model, calls, 2**16)
        drawn = hj.price(key, model, replace(calls, payment_lag=1e-9), 2**16)
        for name, other in {"few paths": few, "a drawn rate": drawn}.items():
            allowed = ERRORS * np.hypot(many.stderr, other.stderr)
            lines += faults(number, name, abs(many.value - other.value), allowed)
        gains.append(np.median(drawn.stderr / many.stderr))
    assert not lines, "\n".join(lines)
    assert np.median(gains) > 2


@pytest.mark.slow
def test_the_twins_greeks_are_those_of_a_drawn_rate():
    model = replace(APART, short_rate=replace(APART.short_rate, correlation=-0.5))
    calls = hj.European(strike=[80.0, 130.0], maturity=5.0)
    found = hj.greeks(KEY, model, calls, 2**14)
    truths = hj.greeks(KEY, model, replace(calls, payment_lag=1e-9), 2**16)
    for own, truth in zip(
        *(jax.tree.leaves(x, lambda x: isinstance(x, hj.Estimate)) for x in (found, truths)),
        strict=True,
    ):
        assert_estimate(own, truth.value, 0.03 * abs(truth.value) + 2 * truth.stderr, truth.stderr)


def test_fourier_prices_are_quantlibs():
    for market in sweep_of("short rate", 12):
        rates = replace(market.model.short_rate, correlation=0.0, reversion=0.07)
        model, strike = replace(market.model, short_rate=rates), float(market.strikes([0.5])[0])
        process, option = (
            quantlib.heston_process(model),
            quantlib.european_call(strike, market.maturity),
        )
        theirs = ql.HullWhite(process.riskFreeRate(), rates.reversion, rates.volatility)
        option.setPricingEngine(
            ql.AnalyticHestonHullWhiteEngine(ql.HestonModel(process), theirs, 1e-10, 10**6)
        )
        found = hj.fourier_price(model, hj.European(strike=strike, maturity=market.maturity))
        assert_close(found, option.NPV(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_transform_agrees_with_simulation():
    dates, late = [1.0, 2.5, 4.0], {"payment_lag": 1.5}
    products = [
        hj.European(strike=[80.0, 100.0, 120.0, 140.0], maturity=4.0, **late),
        hj.Digital(strike=110.0, maturity=4.0, **late),
        hj.ForwardStart(moneyness=1.05, reset=2.5, maturity=4.0, **late),
        hj.Asian(strike=100.0, fixings=dates, average="geometric", past_fixings=[90.0], **late),
        hj.VarianceSwap(strike=0.0, dates=dates, **late),
    ]
    pairs = hj.price(KEY, APART, products, 2**17), hj.fourier_price(APART, products)
    for found, truth in zip(*pairs, strict=True):
        assert_estimate(found, truth, 0.004 * truth)


@pytest.mark.slow
def test_fourier_price_refuses_a_correlation():
    call, quanto = (
        hj.European(strike=100.0, maturity=1.0),
        hj.Quanto(rate=0, volatility=0.1, correlation=0.2),
    )
    with pytest.raises(ValueError, match="quanto that is correlated"):
        hj.fourier_price(replace(EQUITY, quanto=quanto), call)
    with pytest.raises(ValueError, match="short_rate that is correlated"):
        hj.fourier_price(
            replace(APART, short_rate=replace(APART.short_rate, correlation=0.1)), call
        )
    found = jax.grad(lambda x: hj.fourier_price(replace(APART, short_rate=x), call))(
        APART.short_rate
    )
    assert found.volatility > 0 > found.reversion and np.isnan(found.correlation)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("part", PARTS)
def test_the_steps_leave_no_bias_where_the_variance_lives_at_0(part):
    """Case 1 is the hardest for the estimate of the integral of sqrt(v)."""
    fields = {
        "short rate": {
            "short_rate": hj.HullWhite(reversion=0.0, volatility=0.015, correlation=0.4)
        },
        "quanto": {"quanto": hj.Quanto(rate=0.0, volatility=0.2, correlation=-0.6)},
    }[part]
    model, put = (
        replace(CASES[1].model, **fields),
        hj.European(strike=100.0, maturity=10.0, kind="put", payment_lag=1e-9),
    )
    finely = replace(
        model, dividend=hj.Piecewise(ends=np.arange(1, 257) / 25.6, values=np.zeros(256))
    )
    truth = hj.price(jax.random.key(1), finely, put, 2**19)
    coarse = np.array([hj.price(jax.random.key(2 + n), model, put, 2**13) for n in range(64)])
    value, stderr = coarse.mean(axis=0)
    assert abs(value - truth.value) < stderr / 2 + 3 * np.hypot(truth.stderr, stderr / 8)
    assert stderr < 0.01 * value


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_heavy_tail_counts_in_the_error():
    """With a still variance a quanto is Black's model, whose call no run of paths can reach."""
    model = replace(EQUITY, v0=2.25, theta=2.25, sigma=0.0)
    model = replace(model, quanto=hj.Quanto(rate=0.0, volatility=0.1, correlation=0.3))
    forward, deviation = 100 * np.exp(-0.03 * 1.5 * 10), 1.5 * 10**0.5
    score = np.log(forward / 100) / deviation + deviation / 2
    truth = forward * ndtr(score) - 100 * ndtr(score - deviation)
    found = hj.price(KEY, model, hj.European(strike=100.0, maturity=10.0), 2**16)
    assert_estimate(found, truth, 0.15 * truth)
    with pytest.raises(ValueError, match="tail is so heavy"):
        hj.price(KEY, model, hj.PathPayoff(lambda path: path.spot[-1], [10.0]), 2**16)
