"""A new component serves every contract but early exercise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from tests import contracts
from tests.assertions import assert_close
from tests.contracts import QUARTERS
from tests.dynamics.toys import Floored, Levered, Shifted
from tests.references import EQUITY, assert_estimate, mean_of

KEY = jax.random.key(22)
FLOOR = 30.0
FLOORED = Floored(**vars(EQUITY) | {"spot": 100 + FLOOR}, floor=FLOOR)
LEVERED = Levered(**vars(EQUITY) | {"rate": 0.05}, skew=-0.8)


def test_paths_are_those_of_heston_above_the_floor():
    found, above = (hj.simulate(KEY, model, QUARTERS, 64) for model in (FLOORED, EQUITY))
    assert_close(found.spot, above.spot + FLOOR, rtol=1e-12)


@pytest.mark.slow
def test_a_step_reads_each_lanes_spot():
    def after(model, spot):
        return hj.step(KEY, model, hj.State(time=0.0, spot=spot, variance=0.04), 0.5).spot

    spot = np.array([1.0, 50.0, 200.0])
    assert_close(after(FLOORED, spot + FLOOR), after(EQUITY, spot) + FLOOR)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_every_contract_on_dates_has_its_price():
    (shifting, others), unshifted = contracts.on_dates(FLOOR), contracts.on_dates()[0]
    book = shifting | others
    found = dict(zip(book, hj.price(KEY, FLOORED, [*book.values()], 2**18), strict=True))
    truths = hj.price(jax.random.key(1), EQUITY, [*unshifted.values()], 2**18)
    for name, (value, stderr) in zip(shifting, truths, strict=True):
        assert_estimate(found[name], value, 0.01 * value, stderr)

    spot = np.asarray(hj.simulate(jax.random.key(2), EQUITY, QUARTERS, 2**18).spot) + FLOOR
    returns = np.diff(np.log(spot), prepend=np.log(100 + FLOOR))
    for name, paid in {
        "forward start": np.maximum(spot[:, 3] - 0.9 * spot[:, 1], 0),
        "geometric": np.maximum(95 + FLOOR - np.exp(np.log(spot).mean(axis=1)), 0),
        "variance swap": (returns**2).sum(axis=1) - 0.01,
        "path payoff": spot.max(axis=1),
        "cashflows": spot.mean(axis=1),
    }.items():
        value, stderr = mean_of(paid)
        first = hj.Estimate(*(np.ravel(x)[0] for x in found[name]))
        assert_estimate(first, value, 1.1 * stderr, stderr)
    assert all(np.all(found[x].value > 100 * found[x].stderr) for x in others)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_continuous_barriers_take_the_spots_own_variance():
    found = hj.price(KEY, FLOORED, [*contracts.watched(FLOOR).values()], 2**15)
    truths = hj.price(jax.random.key(1), EQUITY, [*contracts.watched().values()], 2**15)
    for estimate, (value, stderr) in zip(found, truths, strict=True):
        assert_estimate(estimate, value, 0.02 * value, stderr)


@pytest.mark.slow
def test_greeks_of_a_kink_are_fouriers():
    found = hj.greeks(KEY, FLOORED, hj.European(strike=100 + FLOOR, maturity=1.0), 2**18)

    def price(spot, sigma=EQUITY.sigma):
        model = dataclasses.replace(EQUITY, spot=spot, sigma=sigma)
        return hj.fourier_price(model, hj.European(strike=100.0, maturity=1.0))

    assert_estimate(found.d_spot, (price(100.01) - price(99.99)) / 0.02, 0.002)
    assert_estimate(found.d2_spot, (price(100.1) - 2 * price(100.0) + price(99.9)) / 0.01, 0.001)
    assert_estimate(found.d_sigma, (price(100.0, 0.601) - price(100.0, 0.599)) / 0.002, 0.1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_survival_draws_and_differences_across_jumps_agree_on_greeks():
    """Each steers the spot in its own way, and the dynamics must follow both."""

    def inside(path):
        return jnp.all((path.spot > 85) & (path.spot < 120))

    book = [
        hj.DoubleNoTouch(lower=85.0, upper=120.0, dates=[0.5, 1.0]),
        hj.PathPayoff(inside, [0.5, 1.0]),
        hj.Digital(strike=100.0, maturity=0.25),
    ]

    low, (surviving, weighted, digital), high = (
        hj.greeks(KEY, dataclasses.replace(LEVERED, spot=x), book, 2**20)
        for x in (99.9, 100, 100.1)
    )
    for found, down, up in ((surviving, low[0], high[0]), (digital, low[2], high[2])):
        assert_estimate(found.d_spot, (up.price.value - down.price.value) / 0.2, 1e-4)
    for field in ("price", "d_spot", "d_v0", "d_rate", "time_decay"):
        value, stderr = getattr(surviving, field)
        assert_estimate(getattr(weighted, field), value, 0.05 * abs(value), stderr)


def constant(variance, cls=hj.Bates, **others):
    """With next to no noise, so that a shift of the variance is the same as a higher one."""
    fields = {"v0": variance, "theta": variance, "sigma": 0.002, "rho": 0.0}
    return cls(**vars(EQUITY) | fields, intensity=0.5, jump_mean=-0.1, jump_std=0.1, **others)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.exhaustive] * (x != "knock-out"))
        for x in (*contracts.on_dates()[0], *contracts.on_dates()[1], "continuous")
    ],
)
def test_a_new_component_has_the_price_and_greeks_of_every_product(name):
    shifting, others = contracts.on_dates()
    product = (shifting | others | {"continuous": contracts.watched()["knock-out"]})[name]
    found = hj.greeks(KEY, constant(0.03, Shifted, shift=0.02), product, 2**15)
    truth = hj.greeks(jax.random.key(1), constant(0.05), product, 2**15)
    for field in ("price", "d_spot", "d_rate", "d_jump_mean"):
        value, stderr = getattr(truth, field)
        assert_estimate(getattr(found, field), value, 5 * stderr + 0.03 * abs(value), stderr)
    value, stderr = map(np.add, truth.d_v0, truth.d_theta)
    assert_estimate(found.d_shift, value, 5 * stderr + 0.03 * abs(value), stderr)


def test_what_a_dynamics_cannot_serve_is_refused_by_cause():
    digital = hj.Digital(strike=100.0, maturity=1.0)
    with pytest.raises(ValueError, match="no transform for a Levered"):
        hj.fourier_price(LEVERED, digital)
    with pytest.raises(ValueError, match="no Gaussian noise"):
        hj.greeks(KEY, FLOORED, digital, 64)
    with pytest.raises(ValueError, match="no Gaussian noise"):
        jax.eval_shape(jax.grad(lambda model: hj.price(KEY, model, digital, 64).value), FLOORED)
