"""Simulation with jumps, against Fourier prices."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.parameters import parameter_names
from tests.assertions import assert_close, assert_equal
from tests.references import BROADIE_KAYA, assert_estimate, mean_of

KEY, DATES = jax.random.key(16), np.array([0.3, 1.0])
PLAIN = hj.Heston(spot=100.0, v0=0.05, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.6, rate=0.02)
MODEL = hj.Bates(**vars(PLAIN), intensity=1.5, jump_mean=-0.1, jump_std=0.15)


def test_with_no_jumps_a_key_gives_its_heston_paths():
    found, expected = (
        hj.simulate(KEY, model, DATES, 2**16)
        for model in (dataclasses.replace(MODEL, intensity=0), PLAIN)
    )
    jax.tree.map(lambda x, y: assert_close(x, y, rtol=1e-13), found, expected)


@pytest.mark.parametrize("intensity", [0.2, 50.0])
def test_paths_have_the_forward_and_the_variance_of_the_jumps(intensity):
    model = dataclasses.replace(MODEL, intensity=intensity, jump_mean=-0.02, jump_std=0.05)
    paths = jax.device_get(hj.simulate(KEY, model, DATES, 2**16))
    assert_estimate(mean_of(paths.spot), 100 * np.exp(0.02 * DATES), 0.2)
    drift = intensity * (-0.02 - np.expm1(-0.02 + 0.05**2 / 2)) + 0.02
    noise = np.log(paths.spot / 100) + paths.integrated_variance / 2 - drift * DATES
    squares = noise**2 - paths.integrated_variance
    assert_estimate(mean_of(squares), intensity * DATES * (0.02**2 + 0.05**2), 2e-3)


def test_broadie_and_kayas_call():
    call = hj.European(strike=100, maturity=5)
    assert_estimate(hj.price(KEY, BROADIE_KAYA, call, 2**20), 20.1642, 0.006)


def test_error_bars_allow_for_jumps_that_a_run_lacks():
    model, put = (
        dataclasses.replace(MODEL, intensity=0.005),
        hj.European(strike=97, maturity=1 / 365),
    )
    runs = np.array([hj.price(jax.random.key(seed), model, put, 20_000) for seed in range(200)])
    misses = (runs[:, 0] - hj.fourier_price(model, put)) / runs[:, 1]
    assert 0.3 < np.sqrt(np.mean(misses**2)) < 1.3


@pytest.mark.exhaustive
@pytest.mark.slow
def test_every_product_with_a_transform_under_changing_jumps():
    changing = {
        "intensity": hj.Piecewise(ends=[0.5, 1], values=[3, 0.5]),
        "jump_mean": hj.Piecewise(ends=[0.2, 1], values=[0.05, -0.2]),
    }
    model = dataclasses.replace(MODEL, **changing)
    products = [
        hj.Digital(strike=95, maturity=1),
        hj.ForwardStart(moneyness=1, reset=0.3, maturity=1),
        hj.Asian(strike=100, fixings=DATES, average="geometric", past_fixings=[90]),
        *(
            hj.VarianceSwap(strike=0, dates=DATES, monitoring=how)
            for how in ("discrete", "continuous")
        ),
    ]
    for found, exact in zip(
        hj.price(KEY, model, products, 2**17, sampling="sobol"),
        hj.fourier_price(model, products),
        strict=True,
    ):
        assert_estimate(found, exact, 0.002 * exact)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_continuous_variance_is_the_limit_of_discrete():
    options = [
        hj.VarianceOption(strike=0.12, dates=dates, monitoring=how)
        for dates, how in ((np.arange(1, 201) / 200, "discrete"), ([1.0], "continuous"))
    ]
    fine, limit = (hj.price(KEY, MODEL, x, n) for x, n in zip(options, (2**15, 2**19), strict=True))
    assert_estimate(limit, fine.value, 1e-4, fine.stderr + 1e-4)


@pytest.mark.slow
def test_all_first_derivatives():
    """The put is deep in the money, where a likelihood ratio is noisiest."""
    put = hj.European(strike=np.array([90.0, 160.0]), maturity=1.0, kind="put")
    found = hj.greeks(KEY, MODEL, put, 2**17)
    assert isinstance(found, hj.Greeks) and len(found) == 15
    for name in parameter_names(MODEL):
        moved = (
            dataclasses.replace(MODEL, **{name: getattr(MODEL, name) + x}) for x in (1e-5, -1e-5)
        )
        up, down = (hj.fourier_price(model, put) for model in moved)
        exact = (up - down) / 2e-5
        assert_estimate(getattr(found, f"d_{name}"), exact, 0.02 * np.abs(exact).max() + 0.03)
    early, late = (
        hj.fourier_price(MODEL, dataclasses.replace(put, maturity=t)) for t in (0.999, 1.001)
    )
    assert_estimate(found.time_decay, (early - late) / 0.002, 0.05)
    for copy in (
        pickle.loads(pickle.dumps(found)),
        jax.tree.map(jnp.copy, found),
        found._replace(),
    ):
        assert_equal(copy.d_intensity, found.d_intensity)
    slope = jax.jacrev(
        lambda x: hj.price(KEY, dataclasses.replace(MODEL, intensity=x), put, 2**17).value
    )
    assert_close(slope(1.5), found.d_intensity.value, rtol=1e-8)


@pytest.mark.core
def test_what_raw_paths_cannot_give_is_refused():
    state = hj.State(time=0.0, spot=100.0, variance=0.04)
    for function in (
        lambda x: hj.simulate(KEY, dataclasses.replace(MODEL, intensity=x), [1], 8).spot.sum(),
        lambda x: hj.simulate(KEY, MODEL, x * DATES, 8).spot.sum(),
        lambda x: hj.step(KEY, MODEL, state, x).spot,
    ):
        with pytest.raises(ValueError, match="move the number of jumps"):
            jax.grad(function)(1.0)
    with pytest.raises(ValueError, match="at intensity = 0"):
        hj.greeks(
            KEY, dataclasses.replace(MODEL, intensity=0), hj.European(strike=1, maturity=1), 8
        )
