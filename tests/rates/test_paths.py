"""The short rate and the discount, as ``simulate`` and ``step`` show them, and bad input."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from tests.assertions import assert_close
from tests.rates.test_europeans import sweep_of
from tests.references import EQUITY, assert_estimate, mean_of
from tests.sweeps.sweeping import ERRORS, faults

KEY = jax.random.key(42)
RATES = hj.HullWhite(reversion=0.1, volatility=0.03, correlation=0.5)
CURVE = hj.Piecewise(ends=[1.0, 3.0], values=[0.01, 0.04])
MODEL = replace(EQUITY, rate=CURVE, short_rate=RATES)
QUANTO = hj.Quanto(rate=0.02, volatility=0.1, correlation=0.3)


@pytest.mark.parametrize(
    ("kind", "precision"),
    [
        ({}, "float64"),
        pytest.param({"pieces": True, "jumps": True}, "float32", marks=pytest.mark.slow),
    ],
    indirect=["precision"],
)
def test_bonds_give_the_curve_back_and_the_discounted_spot_is_a_martingale(kind, precision):
    lines, n_martingales = [], 0
    for number, market in enumerate(sweep_of("short rate", 24, **kind)):
        times = market.maturity * np.array([0.1, 0.5, 1.0])
        paths = hj.simulate(jax.random.key(number), market.model, times, 2**14)
        ratios = paths.discount / np.array([[market.discount(x) for x in times]])
        value, stderr = mean_of(ratios)
        lines += faults(number, "bonds", abs(value - 1), ERRORS * stderr + 1e-6)
        lines += faults(number, "their error", stderr, 0.02)
        value, stderr = mean_of(
            ratios * paths.spot / np.array([[market.forward(x) for x in times]])
        )
        # Beyond this, no run of so many paths reaches the spot's tail.
        is_light = np.array([market.deviation(x) for x in times]) < 1
        lines += faults(number, "spot", is_light * abs(value - 1), ERRORS * stderr + 1e-6)
        n_martingales += (is_light & (stderr < 0.01)).sum()
    assert not lines, "\n".join(lines)
    assert n_martingales > 36


def test_the_rate_has_hull_and_whites_law():
    times = np.array([0.0, 1.0, 8.0])
    paths = hj.simulate(KEY, MODEL, times, 2**16)
    assert isinstance(paths, hj.RatePaths)
    mean = np.array([0.01, 0.04, 0.04]) + (0.3 * np.expm1(-0.1 * times)) ** 2 / 2
    assert_close(paths.short_rate[:, 0], 0.01)
    assert_estimate(mean_of(paths.short_rate[:, 1:]), mean[1:], 3e-4)
    variance = -(0.03**2) * np.expm1(-0.2 * times[1:]) / 0.2
    assert_estimate(mean_of((paths.short_rate[:, 1:] - mean[None, 1:]) ** 2), variance, 3e-5)


@pytest.mark.slow
def test_jit_gives_the_same_paths():
    times, model = np.array([0.5, 1.0, 8.0]), replace(MODEL, quanto=QUANTO)
    traced = jax.jit(hj.simulate, static_argnums=3)(KEY, model, times, 64)
    for found, plain in zip(traced, hj.simulate(KEY, model, times, 64), strict=True):
        assert_close(found, plain, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_a_chain_of_steps_has_the_same_law(count):
    asset, n_paths = replace(MODEL, quanto=replace(QUANTO, rate=CURVE), rate=0.0), 2**15
    model = hj.Basket(assets=[asset] * 2, correlation=0.8) if count > 1 else asset
    spot = jnp.full((n_paths, count), 100.0)
    start = hj.State(time=0.0, spot=spot, variance=0.04, short_rate=0.01, discount=1.0)
    end, _ = jax.lax.scan(
        lambda state, key: (hj.step(key, model, state, 1.0), None), start, jax.random.split(KEY, 4)
    )
    paths = hj.simulate(KEY, asset, [4.0], 4 * n_paths)
    for read in (
        lambda x: x.discount,
        lambda x: x.discount * x.short_rate,
        lambda x: x.discount * x.spot,
        lambda x: x.short_rate * jnp.log(x.spot),
    ):
        value, stderr = mean_of(read(paths)[:, 0])
        assert_estimate(mean_of(read(end)[:, -1]), value, 2.2 * stderr, stderr)


@pytest.mark.slow
def test_a_state_that_has_a_discount_keeps_it_under_fixed_rates():
    state = hj.State(time=0.5, spot=[100.0], variance=0.04, discount=2.0)
    found = hj.step(KEY, replace(EQUITY, rate=CURVE), state, 1.0)
    assert found.short_rate is None
    assert_close(found.discount, 2 * np.exp(-0.025))


def basket(*changes, correlation=0.5):
    return hj.Basket(assets=[replace(MODEL, **x) for x in changes], correlation=correlation)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (replace(MODEL, short_rate=0.01), "short_rate must be a HullWhite"),
        (replace(MODEL, quanto=RATES), "quanto must be a Quanto"),
        (replace(MODEL, short_rate=replace(RATES, volatility=-0.01)), "short_rate.volatility must"),
        (replace(MODEL, quanto=replace(QUANTO, correlation=30)), "quanto.correlation must"),
        (replace(MODEL, rho=-0.9), "add up to 1 at most, got 1.06"),
        (replace(MODEL, short_rate=replace(RATES, volatility=1.0)), "a fraction such as 0.01"),
        (basket({}, {"short_rate": None}), r"assets\[1\] has none"),
        (basket({}, {"short_rate": replace(RATES, reversion=0.2)}), "one short_rate.reversion"),
        (basket({}, {"quanto": QUANTO}), "the rate of its quanto"),
        (basket({}, {}, correlation=1.0), "singular"),
        (basket({}, {}, correlation=-0.5), "would explain 1.48 times"),
    ],
)
def test_bad_models_are_refused_by_cause(model, message):
    with pytest.raises(ValueError, match=message):
        hj.price(KEY, model, hj.Asian(strike=100.0, fixings=[2.0, 10.0]), 4096)


def test_with_rate_changes_only_the_discounting_of_a_quanto():
    found = hj.with_rate(replace(MODEL, quanto=QUANTO), 0.07)
    assert found == replace(MODEL, quanto=replace(QUANTO, rate=0.07))
