"""Each message names the argument, the value and what is allowed."""

import dataclasses

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.cases import CASES

pytestmark = pytest.mark.core

KEY = jax.random.key(0)
MODEL = CASES[1].model
CALL = hj.European(strike=100, maturity=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spot": 0}, "spot must be finite and > 0, got 0"),
        ({"v0": -0.01}, "v0 must be finite and >= 0, got -0.01"),
        ({"kappa": np.nan}, "kappa must be finite and >= 0, got nan"),
        ({"rho": -1.01}, "rho must be between -1 and 1, got -1.01"),
        ({"rate": np.inf}, "rate must be finite, got inf"),
        ({"sigma": [0.1, 0.2]}, "sigma must be a scalar .*vmap"),
        ({"theta": "0.04"}, "theta must be a real number"),
        ({"theta": None}, "theta must be a real number"),
        ({"v0": hj.Piecewise(ends=[1], values=[1])}, "v0 must be a real number"),
        ({"kappa": hj.Piecewise(ends=[1, 2], values=[1])}, "kappa needs one value for each end"),
        ({"rho": hj.Piecewise(ends=[2, 1], values=[0, 0])}, "rho.ends must be strictly increasing"),
        ({"sigma": hj.Piecewise(ends=[1], values=[-1])}, "sigma.values must be finite and >= 0"),
    ],
)
def test_bad_models(change, message):
    model = dataclasses.replace(MODEL, **change)
    for call in (
        lambda: hj.price(KEY, model, CALL, 64),
        lambda: hj.greeks(KEY, model, CALL, 64),
        lambda: hj.sample_integrated_variance(KEY, model, 0.04, 0.04, 1),
        lambda: jax.jit(lambda key: hj.simulate(key, model, [1], 64))(KEY),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_value_that_grad_knows_is_checked():
    with pytest.raises(ValueError, match="v0 must be finite and >= 0"):
        jax.grad(lambda v0: hj.price(KEY, dataclasses.replace(MODEL, v0=v0), CALL, 64).value)(-1.0)


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (hj.European(strike=[100, -1], maturity=1), "strike must be finite and >= 0, got -1"),
        (hj.European(strike=[9, 10, 11], maturity=[1, 2]), "must broadcast together"),
        (hj.Digital(strike=100, maturity=1, kind="Call"), "kind must be one of 'call', 'put'"),
        (hj.Asian(strike=100, fixings=[1, 1]), "fixings must be strictly increasing, got 1 then 1"),
        (hj.Asian(strike=100, fixings=[]), "fixings must be a non-empty list"),
        (hj.DoubleNoTouch(lower=110, upper=90, dates=[1]), "lower must be below upper"),
        (hj.Barrier(strike=100, dates=[1]), "give at least one barrier"),
        (hj.ForwardStart(moneyness=1, reset=2, maturity=1), "maturity must be after reset"),
        (hj.VarianceSwap(strike=0, dates=[0]), "dates must end after 0"),
        (hj.PathPayoff([1], [1]), "payoff must be a function"),
        ([], "product must be a product"),
        (hj.European, "product must be a product"),
    ],
)
def test_bad_products(product, message):
    with pytest.raises(ValueError, match=message):
        hj.price(KEY, MODEL, product, 64)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, "key must be one key"),
        ({"key": np.zeros((3, 2), np.uint32)}, "key must be one key"),
        ({"key": jax.random.key(0, impl="philox2x32")}, "key type philox2x32 is not supported"),
        ({"n_paths": 0}, "n_paths must be a whole number from 1"),
        ({"n_paths": 2.5}, "n_paths must be a whole number"),
        ({"n_paths": 2**32 + 1}, "to 4294967296"),
        ({"scheme": "tilted"}, "scheme must be a scheme"),
        ({"scheme": hj.TiltedInversion}, "scheme must be a scheme"),
        ({"sampling": "halton"}, "sampling must be one of"),
        ({"sampling": "antithetic", "n_paths": 65}, "n_paths must be even"),
        ({"sampling": "sobol", "n_paths": 8}, "at least 32"),
        ({"sampling": "sobol", "scheme": hj.SeriesInversion()}, "must be TiltedInversion"),
        ({"sampling": "bridge", "scheme": hj.GammaExpansion()}, "must be TiltedInversion"),
        ({"devices": 99}, f"devices must be a whole number from 1 to {jax.device_count()}"),
        ({"devices": []}, "devices must be None"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        hj.price(**{"key": KEY, "model": MODEL, "product": CALL, "n_paths": 64, **options})


def test_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="the limit is 8 GiB"):
        hj.simulate(KEY, MODEL, np.arange(1, 253), 10**7)
    with pytest.raises(ValueError, match="4294967296 path numbers"):
        hj.simulate(KEY, MODEL, [1], 10, first_path=2**32 - 9)
    with pytest.raises(ValueError, match=r"work limit.*at most 10000.*use TiltedInversion"):
        hj.simulate(KEY, dataclasses.replace(MODEL, sigma=1e-5), [1], 10, hj.SeriesInversion())
    with pytest.raises(ValueError, match="levels must be a whole number from 0 to 20, got -1"):
        hj.SeriesInversion(levels=-1)
    with pytest.raises(ValueError, match="must broadcast together"):
        hj.sample_integrated_variance(KEY, MODEL, [1, 2], [1, 2, 3], 1)
