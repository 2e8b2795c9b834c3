"""A given leverage, against Heston, against its definition, and against differences."""

import json
import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import with_cash_dividends, with_leverage
from tests import contracts
from tests.assertions import assert_close
from tests.references import EQUITY, assert_estimate, mean_of
from tests.sweeps.sweeping import ERRORS, cases, faults, short_sweep
from tests.sweeps.test_dividends import SHARES, faults_beside_plain_payoffs

KEY, PUT = jax.random.key(27), hj.European(strike=100.0, maturity=1.0, kind="put")
SKEW = hj.Leverage(
    times=[0.0, 0.2, 0.3],
    spots=[[70.0, 95.0, 130.0], [60.0, 90.0, 120.0], [80.0, 105.0, 140.0]],
    values=[[1.5, 1.0, 0.7], [2.0, 1.2, 0.6], [0.8, 1.1, 1.6]],
)
MODEL = replace(EQUITY, rate=0.03, leverage=SKEW)
READINGS = np.append([0, 0.2], np.arange(3, 10) / 10)
CASH = hj.Dividends(times=[0.3, 0.45], amounts=[3.0, 2.0])
RICH = hj.Bates(
    **vars(MODEL) | {"cash_dividends": CASH}, intensity=1.0, jump_mean=-0.05, jump_std=0.1
)
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


def test_paths_follow_the_definition_from_hestons_on_the_joined_dates():
    dates, plain = np.array([0.05, 0.25, 0.95]), replace(MODEL, leverage=None)
    joined = np.union1d(dates, READINGS)
    heston, at = hj.simulate(KEY, plain, joined, 500), np.searchsorted(joined, dates)
    unit = hj.simulate(KEY, replace(MODEL, leverage=replace(SKEW, values=[1, 1, 1])), dates, 500)
    for found, expected in zip(unit[1:], heston[1:], strict=True):
        assert_close(found, expected[:, at], rtol=1e-7)

    integrals, growths = np.diff(heston.integrated_variance), 0.03 * np.diff(joined)
    noises, logs = (
        np.diff(np.log(heston.spot)) - growths + integrals / 2,
        [np.full(500, np.log(100))],
    )
    for step, time in enumerate(joined[:-1]):
        if time in READINGS:
            row = min(np.searchsorted(READINGS, time), 2)
            scale = np.exp(np.interp(logs[-1], np.log(SKEW.spots[row]), np.log(SKEW.values[row])))
        logs.append(
            logs[-1] + growths[step] + scale * (noises - scale[:, None] * integrals / 2)[:, step]
        )
    assert_close(hj.simulate(KEY, MODEL, dates, 500).spot, np.exp(logs)[at].T, rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0.1, 0.2, 0.3]}, "must start at 0, got 0.1"),
        ({"times": [0, 0.2, 0.2]}, "leverage.times must be strictly increasing"),
        ({"times": [0, 0.2]}, r"\(2 times, knots\)"),
        ({"times": [0, 1e-9, 2e-9]}, "further from the one before"),
        ({"values": [1, 0, 1]}, "leverage.values must be finite and > 0"),
        ({"values": [1, 1]}, r"got \(3, 3\) and \(2,\)"),
        ({"values": [[1, 1, 1], [1]]}, "leverage.values must be a real number"),
        ({"spots": 100.0, "values": 1.0}, "need the shape"),
        ({"spots": [[1, 2, 3], [1, 3, 3], [1, 2, 3]]}, "row 1 is not"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        hj.price(KEY, replace(MODEL, leverage=replace(SKEW, **changes)), PUT, 8)


QUOTE = hj.Quotes(spot=100, strike=100, maturity=1, implied_vol=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.price(KEY, replace(MODEL, leverage=1.0), PUT, 8), "must be Leverage"),
        (lambda: hj.fourier_price(MODEL, PUT), "with a leverage: use price"),
        (lambda: hj.log_likelihood(MODEL, [1, 2, 3]), "and any leverage"),
        (lambda: hj.calibrate(QUOTE, start=MODEL), "use calibrate_leverage"),
        (lambda: hj.hessian(KEY, replace(MODEL, sigma=0), PUT, 8), "at sigma = 0"),
    ],
)
def test_what_cannot_be_right_is_refused_by_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@slow
@pytest.mark.parametrize(
    "function",
    [lambda x: hj.price(KEY, x, PUT, 8).value, lambda x: hj.simulate(KEY, x, [1], 8).spot.sum()],
    ids=["price", "simulate"],
)
def test_a_second_derivative_is_refused(function):
    with pytest.raises(ValueError, match="kinks of the leverage"):
        jax.eval_shape(jax.hessian(lambda x: function(replace(MODEL, spot=x))), 100.0)


def test_a_file_and_a_pickle_keep_every_digit(tmp_path):
    for model in (MODEL, hj.Basket(assets=[RICH, replace(MODEL, leverage=None)], correlation=0.5)):
        hj.save_model(model, path := tmp_path / "model.json")
        assert hj.load_model(path) == model == pickle.loads(pickle.dumps(model))
        assert json.loads(path.read_text())["version"] == 5
    path.write_text(path.read_text().replace('"version": 5', '"version": 4'))
    with pytest.raises(ValueError, match="unknown field 'leverage'"):
        hj.load_model(path)


@short_sweep
def test_the_discounted_spot_is_a_martingale(kind, precision):
    """The spot over its forward is capped where a run's paths would not see its tail."""
    found = []
    for number, (key, market) in enumerate(cases(60, kind)):
        market = with_leverage(market, number)
        if market.deviation() < 0.7:
            spots = hj.simulate(key, market.model, [market.maturity], 2**14).spot[:, 0]
            mean, stderr = mean_of(spots / market.forward())
            found += faults(number, "forward", abs(mean - 1), ERRORS * stderr + 1e-5)
    assert not found, "\n".join(found)


@slow
@exhaustive
@pytest.mark.parametrize(("kind", "pays_cash"), [("plain", False), ("pieces and jumps", True)])
def test_tuned_estimators_agree_with_plain_ones(kind, pays_cash, float32):
    found = []
    for number, (key, market) in enumerate(cases(40, kind)):
        market = with_leverage(with_cash_dividends(market, number) if pays_cash else market, number)
        paths = hj.simulate(KEY, market.model, market.maturity * SHARES, 2**15)
        found += faults_beside_plain_payoffs(number, key, market, paths)
    assert not found, "\n".join(found)


@slow
@exhaustive
def test_a_constant_leverage_is_heston_with_a_scaled_variance():
    """For every product, the continuous ones too."""
    scaled = replace(EQUITY, v0=0.01, theta=0.01, sigma=0.3, leverage=replace(SKEW, values=[2] * 3))
    book = [x for group in (*contracts.on_dates(), contracts.watched()) for x in group.values()]
    prices = (hj.price(KEY, model, book, 2**15) for model in (scaled, EQUITY))
    for found, (value, stderr) in zip(*prices, strict=True):
        assert_estimate(found, value, 0.05 * np.abs(value), stderr)


def scanned(model, shape, dt, count):
    start = hj.State(time=0.0, spot=np.full(shape, 100.0), variance=0.04, leverage=1.0)
    keys = jax.random.split(KEY, count)
    return jax.lax.scan(lambda x, key: (hj.step(key, model, x, dt), None), start, keys)[0]


@slow
@pytest.mark.parametrize("is_basket", [False, pytest.param(True, marks=exhaustive)])
def test_steps_hold_the_leverage_between_its_times(is_basket):
    """It changes sharply at the money, so that a reading at any other time would show."""
    sharp = hj.Leverage(times=[0.0, 0.4], spots=[100.0, 101.0], values=[2.0, 0.5])
    model = alone = replace(MODEL, leverage=sharp, cash_dividends=CASH)
    if is_basket:
        model = hj.Basket(assets=[replace(MODEL, leverage=None), alone], correlation=0.5)
    end = jax.jit(scanned, static_argnums=(1, 3))(model, (2**15, 1 + is_basket), 1 / 7, 7)
    assert end.leverage.shape == end.spot.shape
    truth, error = mean_of(np.log(1 + hj.simulate(KEY, alone, [1.0], 2**17).spot / 100) ** [[1, 4]])
    assert_estimate(mean_of(np.log(1 + end.spot[:, -1:] / 100) ** [[1, 4]]), truth, 0.002, error)
    assert np.mean((end.leverage[:, -1] > 1) != (end.spot[:, -1] < 100.5)) > 0.05


@slow
@exhaustive
def test_a_state_without_it_reads_it_from_the_spot():
    state = hj.State(time=0.22, spot=[60.0, 90.0, -1.0], variance=0.04)
    assert_close(hj.step(KEY, MODEL, state, 0.05).leverage, [2, 1.2, np.nan], equal_nan=True)
    assert hj.step(KEY, EQUITY, state, 0.05).leverage is None


def slopes(model, book, changed, bump):
    scheme = hj.SmoothInversion()
    low, middle, high = (
        np.array([x.value for x in hj.price(KEY, changed(model, h), book, 2**17, scheme)])
        for h in (-bump, 0.0, bump)
    )
    return (high - low) / (2 * bump), (high + low - 2 * middle) / bump**2


@slow
@exhaustive
@pytest.mark.parametrize(
    "model", [replace(MODEL, sigma=0.0), RICH], ids=["local volatility", "jumps and dividends"]
)
def test_greeks_are_the_slopes_of_prices(model):
    """Each date meets a reading, but for rounding."""
    dates = [0.3, 0.5]
    book = [
        hj.Digital(strike=95.0, maturity=0.5),
        hj.Barrier(strike=100.0, dates=dates, lower=88.0, knock="in", kind="put", rebate=1.0),
        hj.Autocallable(strike=100.0, dates=dates, trigger=100.0, coupon=0.03, protection=85.0),
    ]
    own = hj.PathPayoff(lambda path: path.spot[-1] > 95, [0.5])
    found = hj.greeks(KEY, model, [*book, own], 2**16)
    deltas, gammas = slopes(model, book, lambda x, h: replace(x, spot=100 + h), 1.0)
    vegas, _ = slopes(model, book, lambda x, h: replace(x, v0=0.04 + h), 0.002)
    for greeks, *truths in zip(
        found, *(np.append(x, x[0]) for x in (deltas, gammas, vegas)), strict=True
    ):
        for (value, stderr), truth in zip(
            (greeks.d_spot, greeks.d2_spot, greeks.d_v0), truths, strict=True
        ):
            assert abs(value - truth) < 5 * stderr + 0.02 * abs(truth)
        assert np.isnan(greeks.d_sigma.value) == (model.sigma == 0)
        assert np.isfinite([*greeks.time_decay, *greeks.d_rho]).all()
    assert all(x.d_spot.stderr < 0.02 * abs(x.d_spot.value) for x in found[:3])


@slow
@exhaustive
def test_the_time_decay_brings_its_times_nearer():
    def value(time):
        leverage = replace(SKEW, times=[0, 0.2 - time, 0.3 - time])
        put = replace(PUT, maturity=0.55 - time)
        return hj.price(KEY, replace(MODEL, leverage=leverage), put, 2**18, hj.SmoothInversion())

    found = hj.greeks(KEY, MODEL, replace(PUT, maturity=0.55), 2**16).time_decay
    assert_estimate(found, (value(0.01).value - value(-0.01).value) / 0.02, 0.1, 0.05)


@pytest.mark.exhaustive
@slow
@pytest.mark.parametrize("is_basket", [False, True])
def test_the_gradient_of_a_whole_model_has_that_in_the_values(is_basket):
    """Under ``jit`` its times are traced, and so many numbers take reverse mode."""
    digital = hj.Digital(strike=95.0, maturity=1.0)

    def value(asset):
        pair = hj.Basket(assets=[asset, MODEL], correlation=0.5, combine="worst", steps_per_year=2)
        return hj.price(KEY, pair if is_basket else asset, digital, 2048).value

    both = jax.jit(jax.value_and_grad(value))
    direction = np.random.default_rng(0).normal(size=(3, 3))
    (_, gradient), (low, _), (high, _) = (
        both(replace(MODEL, leverage=replace(SKEW, values=SKEW.values + h * direction)))
        for h in (0, -1e-7, 1e-7)
    )
    assert_close(jnp.vdot(gradient.leverage.values, direction), (high - low) / 2e-7, rtol=1e-3)
    crowded = replace(MODEL, leverage=replace(SKEW, times=[0.0, 0.2, 0.201]))
    assert np.isnan(both(crowded)[0])


@slow
@exhaustive
def test_in_a_basket_an_asset_has_its_own_prices_and_a_users_digital_has_ours():
    paying = replace(MODEL, cash_dividends=CASH)
    basket = hj.Basket(assets=[paying], correlation=1.0, steps_per_year=2)
    digital = hj.Digital(strike=95.0, maturity=0.5)
    own = hj.PathPayoff(lambda path: path.level[-1] > 95, [0.5])
    alone = hj.greeks(KEY, paying, digital, 2**16)
    for found in hj.greeks(KEY, basket, [digital, own], 2**16):
        for name, (truth, error) in alone._asdict().items():
            value, stderr = getattr(found, name)
            assert np.all(abs(value - truth) < 4 * np.hypot(stderr, error))
        assert found.d_spot.stderr < 0.05 * found.d_spot.value
