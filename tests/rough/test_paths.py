"""Stored paths and single steps under rough Heston."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import hestonjax as hj
from tests.assertions import assert_close, assert_equal
from tests.references import assert_estimate, mean_of
from tests.rough.cases import CALLS, ROUGH, STRIKES, exhaustive

KEY = jax.random.key(43)


def assert_prices_the_calls(spots):
    for strike, truth in zip(STRIKES, CALLS, strict=True):
        assert_estimate(mean_of(np.exp(-0.03) * np.maximum(spots - strike, 0)), truth, 0.06)


@pytest.mark.slow
def test_stored_paths_have_the_law_and_a_variance_that_is_never_negative():
    paths = hj.simulate(KEY, ROUGH, [0.0, 0.1, 1.0], 2**17)
    assert_prices_the_calls(paths.spot[:, -1])
    assert (paths.variance >= 0).all()
    assert_estimate(mean_of(paths.integrated_variance[:, -1]), 0.04, 3e-4)


@exhaustive
def test_paths_are_the_same_under_jit_on_devices_and_over_many_windows(precision):
    times = np.arange(1, 151) / 150
    plain = hj.simulate(KEY, ROUGH, times, 512).spot
    traced = jax.jit(lambda model: hj.simulate(KEY, model, times, 512).spot)(ROUGH)
    for other in (traced, hj.simulate(KEY, ROUGH, times, 512, devices=2).spot):
        # In float32 a rounding may flip a Poisson count, and with it the rest of a path.
        is_same = np.isclose(other, plain, 1e-9 if precision == "float64" else 1e-3, 0).all(axis=1)
        assert is_same.mean() >= (1 if precision == "float64" else 0.9)


@exhaustive
def test_a_scan_of_steps_has_the_law_and_its_derivative():
    def spots(hurst):
        def advance(state, key):
            return hj.step(key, replace(ROUGH, hurst=hurst), state, 0.25), None

        start = hj.State(time=0.0, spot=jnp.full(2**17, 100.0), variance=0.04, memory=0.04)
        return lax.scan(advance, start, jax.random.split(KEY, 4))[0].spot

    ends, slopes = jax.jit(lambda x: jax.jvp(spots, (x,), (1.0,)))(0.1)
    assert_prices_the_calls(ends)
    put = hj.European(strike=100.0, maturity=1.0, kind="put")
    truth = jax.grad(hj.fourier_price)(ROUGH, put).hurst
    assert_estimate(mean_of(-np.exp(-0.03) * slopes * (ends < 100)), truth, 0.5)


@exhaustive
def test_lanes_of_any_shape_keep_their_own_memory():
    start = hj.State(time=0.0, spot=jnp.full((4, 8), 100.0), variance=0.04)
    first = hj.step(KEY, ROUGH, start, 0.1)
    assert_equal(first.spot, hj.step(KEY, ROUGH, replace(start, memory=0.04), 0.1).spot)
    second = hj.step(KEY, ROUGH, replace(first, memory=first.memory.at[0, 0, 5].set(-1)), 0.1)
    assert_equal(np.isnan(second.spot).ravel(), np.arange(32) == 0)
    mesh = jax.make_mesh((2,), ("paths",), (AxisType.Explicit,))
    with jax.set_mesh(mesh):
        spots = jax.device_put(start.spot, NamedSharding(mesh, PartitionSpec("paths")))
        sharded = hj.step(KEY, ROUGH, replace(start, spot=spots, memory=0.04), 0.1)
    assert_close(np.asarray(sharded.memory), first.memory, 1e-9)


def test_a_later_step_needs_the_memory():
    with pytest.raises(ValueError, match="needs the memory"):
        hj.step(KEY, ROUGH, hj.State(time=0.5, spot=100.0, variance=0.04), 0.1)
    with pytest.raises(ValueError, match="memory must broadcast"):
        hj.State(time=0.0, spot=np.ones(5), variance=0.04, memory=np.ones(5))
