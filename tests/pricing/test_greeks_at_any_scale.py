"""Bumps and error bars follow the problem: a short option, a near barrier, a rare jump."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.parameters import parameter_names
from tests import references
from tests.references import CURRENCY, EQUITY, SPX, assert_estimate

pytestmark = pytest.mark.slow

KEY, DAY = jax.random.key(21), 1 / 365


def gamma(model, product, n_paths):
    return hj.hessian(KEY, model, product, n_paths, hj.TiltedInversion(), parameters="spot").matrix


def test_the_gamma_of_a_week():
    def put(spot):
        return references.european(dataclasses.replace(CURRENCY, spot=spot), 100, 7 * DAY)

    truth = (put(100.01) - 2 * put(100) + put(99.99)) / 1e-4
    found = gamma(CURRENCY, hj.European(strike=100.0, maturity=7 * DAY), 2**16)
    assert_estimate(found, truth, 5e-4)


@pytest.mark.exhaustive
def test_the_gamma_beside_a_barrier():
    dates, bump = np.arange(1, 22) * DAY, 0.15
    parts = (hj.simulate(KEY, CURRENCY, dates, 2**20, first_path=n << 20).spot for n in range(4))
    last, highest = np.hstack([[x[:, -1], x.max(axis=1)] for x in parts]) / 100
    up, here, down = (
        np.maximum(spot * last - 100, 0) * (spot * highest < 103)
        for spot in (102 + bump, 102, 102 - bump)
    )
    truth, error = references.mean_of((up - 2 * here + down) / bump**2)
    assert error < 0.015
    product = hj.Barrier(strike=100.0, dates=dates, upper=103.0)
    found = gamma(dataclasses.replace(CURRENCY, spot=102.0), product, 2**17)
    assert_estimate(found, truth, 0.02, error)


def put_payoff(path):
    """Only a jump reaches it. Nothing allows for the few other paths that would reach 95."""
    return jnp.maximum(85 - path.spot[-1], 0)


@pytest.mark.parametrize(
    ("product", "strike", "scheme"),
    [
        (hj.European(strike=95.0, maturity=DAY, kind="put"), 95.0, hj.TiltedInversion()),
        pytest.param(
            hj.PathPayoff(put_payoff, [DAY]),
            85.0,
            hj.SmoothInversion(),
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["european", "own payoff"],
)
def test_errors_allow_for_a_jump_that_no_path_drew(product, strike, scheme):
    """A run expects 1.5 jumps, so about one key in four has none."""
    put = hj.European(strike=strike, maturity=DAY, kind="put")
    truth = jax.grad(hj.fourier_price)(dataclasses.replace(SPX, rate=0.0, dividend=0.0), put)
    runs = [hj.greeks(key, SPX, product, 20_000, scheme) for key in jax.random.split(KEY, 40)]
    for name in parameter_names(SPX):
        slope = getattr(truth, name)
        values, errors = np.transpose([getattr(run, f"d_{name}") for run in runs])
        assert np.sum(abs(values - slope) > 4 * errors) <= 1, name
        assert np.median(errors) <= 4 * values.std(), name


@pytest.mark.slow
@pytest.mark.exhaustive
def test_time_decay_allows_for_a_jump_in_a_short_first_piece():
    """Only that piece shortens, and a run expects 0.8 jumps in it."""
    theta = hj.Piecewise(ends=[1e-4, 1.0], values=[0.04, 0.04])
    plain = hj.Bates(**vars(EQUITY), intensity=0.5, jump_mean=-0.3, jump_std=0.1)
    digital = hj.Digital(strike=90.0, maturity=np.array([0.0099, 0.0101]), kind="put")
    truth = -np.diff(hj.fourier_price(plain, digital))[0] / 2e-4
    model, digital = (
        dataclasses.replace(plain, theta=theta),
        dataclasses.replace(digital, maturity=0.01),
    )
    for key in jax.random.split(KEY, 20):
        assert_estimate(hj.greeks(key, model, digital, 16_000).time_decay, truth, 2.0)


@pytest.mark.exhaustive
def test_neighbours_do_not_spoil_time_decay():
    call = hj.European(strike=100.0, maturity=1.0)
    near = hj.Barrier(strike=100.0, dates=[0.1], upper=130.0, monitoring="continuous")
    truth = -references.difference(lambda years: references.european(EQUITY, 100, years), 1)
    assert_estimate(hj.greeks(KEY, EQUITY, [call, near], 2**14)[0].time_decay, truth, 0.1)
