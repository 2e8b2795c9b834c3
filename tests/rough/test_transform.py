"""Fourier prices under rough Heston."""

from dataclasses import replace

import jax
import mpmath as mp
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import hestonjax as hj
from benchmarks import quantlib
from benchmarks.markets import KINDS, markets
from hestonjax.models.memory import SPEEDS, Lift
from tests.assertions import assert_close
from tests.rough import riccati
from tests.rough.cases import CALLS, JUMPS, ROUGH, STRIKES, exhaustive, rough_markets
from tests.sweeps.sweeping import faults

SCORES = np.array([-2.0, -1.0, 0.0, 1.0])
POINT = 0.01  # Of volatility.


def vegas(market, puts, strikes):
    """Black's, at the volatilities of these prices."""
    time, forward, discount = market.maturity, market.forward(), market.discount()
    terms = {"spot": forward, "strike": strikes, "maturity": time, "kind": "put"}
    deviation = np.asarray(hj.implied_volatility(puts / discount, **terms), float) * time**0.5
    score = np.log(forward / strikes) / deviation + deviation / 2
    return discount * forward * norm.pdf(score) * time**0.5


def test_the_published_calls():
    found = hj.fourier_price(ROUGH, hj.European(strike=STRIKES, maturity=1.0))
    assert_close(found, CALLS, 0, 1e-4)


def test_a_hurst_of_a_half_gives_hestons_prices():
    for market in markets(6, 43):
        calls = hj.European(strike=market.strikes()[1:4], maturity=market.maturity)
        found = hj.fourier_price(hj.RoughHeston(**vars(market.model), hurst=0.5), calls)
        assert_close(found, hj.fourier_price(market.model, calls), 1e-9)


@pytest.mark.parametrize("hurst", [1e-3, 0.1, 0.3, 0.4999, 0.5])
def test_the_memory_has_the_fractional_derivatives_laplace_transform(hurst):
    """That is s^(hurst + 1/2), here from an hour to ten years. No step has the bare weights."""
    lift, s = Lift.of(np.array(hurst), np.array(0.0)), np.geomspace(0.1, 1e4, 21)
    found = lift.mass * s * (1 + (lift.far[None] / (s[:, None] + SPEEDS[None])).sum(axis=1))
    assert_close(found, s ** (hurst + 0.5), 5e-3)
    assert_close(found[:9], s[:9] ** (hurst + 0.5), 3e-5)


@exhaustive
def test_random_markets_agree_with_quantlib_where_that_has_converged():
    def theirs(market, strikes, nodes, steps):
        model = ql.RoughHestonModel(quantlib.heston_process(market.model), market.model.hurst)
        rule = ql.FourierIntegration.gaussLaguerre(nodes)
        engine, found = ql.AnalyticRoughHestonEngine(model, rule, steps), []
        for strike in strikes:
            call = quantlib.european_call(strike, market.maturity)
            call.setPricingEngine(engine)
            try:
                found.append(call.NPV() - market.discount() * (market.forward() - strike))
            except RuntimeError:
                found.append(np.nan)
        return np.array(found)

    errors = []
    for market in rough_markets(80, 43):
        strikes = market.strikes(SCORES)
        puts = hj.European(strike=strikes, maturity=market.maturity, kind="put")
        ours = np.asarray(hj.fourier_price(market.model, puts))
        rougher, finer = (theirs(market, strikes, *x) for x in ((128, 512), (180, 1024)))
        points = POINT * vegas(market, ours, strikes)
        errors += list(abs((ours - finer) / points)[abs(finer - rougher) < 0.005 * points])
    print(f"{len(errors)} of 320 converged, and the largest error is {max(errors):.4f} points")
    assert len(errors) > 120 and max(errors) < 0.02


@exhaustive
@pytest.mark.parametrize("kind", ["plain", "pieces and jumps"])
def test_random_markets_agree_with_the_riccati_equation(kind, precision):
    found, errors = [], []
    for number, market in enumerate(rough_markets(60, 44, **KINDS[kind])):
        strikes, forward, model = market.strikes(SCORES), market.forward(), market.model
        scale = market.deviation()
        if kind != "plain":  # Jumps need finer nodes, which must still reach the diffusion's end.
            scale = 12 * market._replace(model=replace(model, intensity=0.0)).deviation()
        shares, left = riccati.puts(model, [market.maturity], [1], strikes / forward, scale)
        puts = hj.European(strike=strikes, maturity=market.maturity, kind="put")
        ours = np.asarray(hj.fourier_price(model, puts), float)
        assert np.isfinite(ours).all(), number
        if left < 1e-5:  # Its integral has ended.
            truth = shares * forward * market.discount()
            rounding = 4 * np.finfo(precision).eps * strikes
            points = POINT * np.nan_to_num(vegas(market, truth, strikes)) + rounding / 0.02
            errors.append(np.max(abs(ours - truth) / points))
            found += faults(number, "put", abs(ours - truth), 0.02 * points)
    print(f"the largest error of {len(errors)} markets is {max(errors):.4f} points")
    assert len(errors) > 40 and not found, found


@exhaustive
def test_a_forward_start_and_a_geometric_average_agree_with_the_riccati_equation():
    theta = hj.Piecewise(ends=[0.3, 5.0], values=[0.03, 0.08])
    model = hj.RoughBates(**vars(ROUGH) | {"rate": 0.0, "theta": theta, "kappa": 2.0}, **JUMPS)
    dates, strikes = np.array([0.9, 0.95, 1.0]), np.array([0.9, 1.0, 1.1])
    asian = hj.Asian(strike=100 * strikes, fixings=dates, average="geometric", kind="put")
    truth, _ = riccati.puts(model, dates, [1, 2 / 3, 1 / 3], strikes, 0.2)
    assert_close(hj.fourier_price(model, asian), 100 * truth, 0, 1e-3)
    # Without a correlation the spot at the reset is no part of the later return's law.
    model = replace(model, rho=0.0)
    later = hj.ForwardStart(moneyness=strikes, reset=0.9, maturity=1.0, kind="put")
    truth, _ = riccati.puts(model, [0.9, 1.0], [0, 1], strikes, 0.03)
    assert_close(hj.fourier_price(model, later), 100 * truth, 0, 1e-3)


@exhaustive
def test_a_variance_swap_has_the_mittag_leffler_mean(precision):
    model, dates = replace(ROUGH, v0=0.09, kappa=2.0, rate=0.0), np.arange(1, 13) / 6
    x = -model.kappa * 2**0.6
    truth = 0.04 + 0.05 * float(mp.nsum(lambda n: x**n / mp.gamma(0.6 * n + 2), [0, mp.inf]))
    swap = hj.VarianceSwap(strike=0.0, dates=dates[-1:], monitoring="continuous")
    assert_close(hj.fourier_price(model, swap), truth, 2e-4)  # 0.002 volatility points.
    swap, rough = hj.VarianceSwap(strike=0.0, dates=dates), hj.RoughBates(**vars(ROUGH), **JUMPS)
    plain = hj.Bates(**{x: y for x, y in vars(rough).items() if x != "hurst"})
    found = hj.fourier_price(replace(rough, hurst=0.5), swap)
    assert_close(found, hj.fourier_price(plain, swap), 1e-5)


@exhaustive
def test_derivatives_match_differences():
    names = ["v0", "kappa", "theta", "sigma", "rho", "hurst"]

    def value(point):
        model = replace(ROUGH, **dict(zip(names, point, strict=False)))
        return hj.fourier_price(model, hj.European(strike=90.0, maturity=point[-1]))

    point = np.array([*(getattr(ROUGH, x) for x in names), 0.5])
    slopes, steps = jax.jit(jax.grad(value)), 1e-5 * np.eye(len(point))
    assert_close(slopes(point), [(value(point + x) - value(point - x)) / 2e-5 for x in steps], 1e-5)
    bend = (slopes(point + steps[5]) - slopes(point - steps[5])) / 2e-5
    assert_close(jax.jvp(slopes, (point,), (1e5 * steps[5],))[1], bend, 1e-4, 1e-6)
    point[5] = 0.5
    assert_close(slopes(point)[5], (value(point) - value(point - steps[5])) / 1e-5, 1e-3)
