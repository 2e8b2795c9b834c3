"""Results are JAX arrays, computed on the device that an argument is committed to."""

import dataclasses

import jax
import numpy as np
import pytest

import hestonjax as hj
from tests.assertions import assert_close
from tests.devices import several

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(2)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
STATE = hj.State(time=0.0, spot=np.full(4, 100.0), variance=0.04)
PROCESS = hj.SquareRoot(start=0.04, inflow=0.1, kappa=1.0, sigma=0.5)
DRAWN = hj.SquareRootPaths(np.ones(1), np.ones((2, 1)), np.ones((2, 1)))
DIGITAL = hj.Digital(strike=100.0, maturity=1.0)
EULER = hj.FullTruncationEuler(1)
QUOTES = hj.Quotes(
    spot=100.0, strike=[90.0, 100, 110], maturity=np.array([[0.5], [1]]), implied_vol=0.2, rate=0.01
)

# Each applies ``put`` to one argument.
CALLS = {
    "step, model": lambda put: hj.step(KEY, put(MODEL), STATE, 0.5, EULER),
    "step, state": lambda put: hj.step(KEY, MODEL, put(STATE), 0.5, EULER),
    "step, key": lambda put: hj.step(put(KEY), MODEL, STATE, 0.5, EULER),
    "step, no lanes": lambda put: hj.step(
        KEY, put(MODEL), hj.State(time=0, spot=np.ones(0), variance=1), 0.5, EULER
    ),
    "log_likelihood_ratio": lambda put: hj.log_likelihood_ratio(put(DRAWN), PROCESS, PROCESS),
    "implied_volatility": lambda put: hj.implied_volatility(
        8.0, spot=put(100.0), strike=105.0, maturity=1.0
    ),
    "price": lambda put: hj.price(KEY, put(MODEL), [DIGITAL] * 2, 64, EULER),
    "simulate": lambda put: hj.simulate(KEY, put(MODEL), [1.0], 4, EULER),
    "simulate_square_root": lambda put: hj.simulate_square_root(KEY, put(PROCESS), [1], 4, EULER),
    "fourier_price": lambda put: hj.fourier_price(MODEL, [put(DIGITAL)]),
    "sample_integrated_variance": lambda put: hj.sample_integrated_variance(
        KEY, put(MODEL), 0.04, 0.05, 0.5
    ),
    "greeks": lambda put: hj.greeks(KEY, put(MODEL), DIGITAL, 64),
    "hessian": lambda put: hj.hessian(
        KEY, put(MODEL), DIGITAL, 64, hj.TiltedInversion(), parameters="rho"
    ),
    "calibrate": lambda put: hj.calibrate(put(QUOTES)),
}


def marks(name):
    if name in ("step, model", "step, no lanes"):
        return [pytest.mark.core]
    is_long = name in ("sample_integrated_variance", "greeks", "hessian", "calibrate")
    return [pytest.mark.slow, *[pytest.mark.exhaustive] * is_long]


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in CALLS])
def test_a_call_follows_its_arguments(name, monkeypatch):
    def watched(program, *operands, run=jax.stages.Compiled.__call__):
        results = run(program, *operands)
        assert all(x.devices() == {second} for x in jax.tree.leaves(results))
        return results

    second, usual = several(2)[1], CALLS[name](lambda x: x)
    monkeypatch.setattr(jax.stages.Compiled, "__call__", watched)
    moved = CALLS[name](lambda x: jax.device_put(x, second))
    for first, found in zip(jax.tree.leaves(usual), jax.tree.leaves(moved), strict=True):
        assert isinstance(first, jax.Array) and not first.committed
        assert found.committed and found.devices() == {second}
        assert np.array_equal(found, first)


def test_every_function_that_computes_follows_them():
    plain = {n for n in hj.__all__ if n.islower() and not hasattr(getattr(hj, n), "__wrapped__")}
    files = {"load_model", "read_prices", "read_quotes", "save_model"}
    files |= {"read_book", "read_curve", "schedule", "years"}
    assert plain == files | {"fit_history", "fit_report", "vega_buckets"}


def test_two_devices_are_refused():
    first, second = several(2)
    model = dataclasses.replace(MODEL, v0=jax.device_put(0.04, first))
    with pytest.raises(ValueError, match="committed to different devices"):
        hj.step(jax.device_put(KEY, second), model, STATE, 0.5)


@pytest.mark.slow
def test_transformations_follow_them_too():
    def spot(model):
        return hj.step(KEY, model, STATE, 0.5, EULER).spot.sum()

    second = several(2)[1]
    model = jax.device_put(MODEL, second)
    slope = jax.grad(lambda rate: spot(dataclasses.replace(model, rate=rate)))
    assert jax.jit(spot)(model).devices() == slope(model.rate).devices() == {second}
    assert_close([slope(0.0) * 2, jax.jit(lambda: spot(model))()], spot(model))
