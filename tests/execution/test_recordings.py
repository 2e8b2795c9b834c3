"""Plain calls share one program for the variance, and a long run draws it in its own."""

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.execution import compiling
from hestonjax.pricing import driver, recordings
from tests.assertions import assert_close

KEY = jax.random.key(38)
KAPPA = hj.Piecewise(ends=[0.3, 0.5, 2.0, 3.0], values=[2.0, 1.0, 3.0, 1.0])
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=KAPPA, theta=0.04, sigma=0.6, rho=-0.7, rate=0.02)
JUMPING = hj.Bates(**vars(MODEL), intensity=1.0, jump_mean=-0.1, jump_std=0.1)
# Its first date, a tie and a late breakpoint each give a step of length 0.
BARRIER = hj.Barrier(strike=[95.0, 105.0], dates=[0.0, 0.25, 0.5, 1.0], upper=130.0)


def test_another_product_and_model_compile_no_second_walk(monkeypatch):
    hj.price(KEY, MODEL, hj.European(strike=100.0, maturity=1.0), 4000)
    monkeypatch.setattr(recordings, "lowered", lambda *_, **__: pytest.fail("it compiled"))
    other = hj.Heston(spot=1.0, v0=0.1, kappa=1.0, theta=0.1, sigma=0.2, rho=0.0)
    assert hj.price(KEY, other, hj.Digital(strike=1.0, maturity=0.5), 5000).value < 0.5
    compiling.forget_programs()
    with pytest.raises(pytest.fail.Exception):
        hj.price(KEY, other, hj.Digital(strike=1.0, maturity=0.5), 5000)


@pytest.mark.parametrize(
    ("function", "model", "sampling"),
    [
        (hj.price, MODEL, "pseudo"),
        pytest.param(hj.price, JUMPING, "sobol", marks=pytest.mark.slow),
        pytest.param(hj.greeks, MODEL, "antithetic", marks=pytest.mark.slow),
    ],
)
def test_a_recording_changes_nothing_but_rounding(function, model, sampling, monkeypatch):
    shared = function(KEY, model, BARRIER, 2**18, sampling=sampling)
    monkeypatch.setattr(driver, "MOST_RECORDED_STEPS", {"price": 0, "greeks": 0})
    own = function(KEY, model, BARRIER, 2**18, sampling=sampling)
    assert_close(*(np.array(jax.tree.leaves(x)) for x in (shared, own)), rtol=1e-7)
