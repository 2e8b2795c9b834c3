"""Error bars must be honest in every sampling mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import hestonjax as hj
from hestonjax.models.cases import CASES
from hestonjax.sampling import sobol
from hestonjax.sampling.uniforms import Slot, as_probability
from tests import references
from tests.assertions import assert_equal
from tests.references import assert_estimate


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize("sampling", ["pseudo", "antithetic", "sobol", "bridge"])
def test_intervals_cover_the_truth(sampling, case):
    """With 600 keys, a true rate of 95% leaves the band once in ten thousand runs."""
    model, maturity = CASES[case]
    product = hj.European(strike=100, maturity=maturity)
    estimates = [
        hj.price(jax.random.key(seed), model, product, 8192, sampling=sampling)
        for seed in range(600)
    ]
    values, errors = np.transpose(estimates)
    assert 0.91 <= np.mean(np.abs(values - references.CASE_CALLS[case]) < 1.96 * errors) <= 0.99
    assert errors.mean() < (0.1 if sampling in ("sobol", "bridge") else 0.3)


@pytest.mark.parametrize("sampling", [pytest.param("antithetic", marks=pytest.mark.slow), "sobol"])
def test_derivatives(sampling):
    model, maturity = CASES[4]
    found = hj.greeks(
        jax.random.key(0), model, hj.European(strike=100, maturity=1), 2**17, sampling=sampling
    )
    for name in ("v0", "sigma"):
        exact = references.parameter_derivative(
            lambda m: references.european(m, 100, maturity, "call"), model, name
        )
        assert_estimate(getattr(found, f"d_{name}"), exact, 0.02 * abs(exact))


def test_direction_numbers_give_scipys_points():
    directions = sobol.reverse(sobol.directions(2, 5, 2048))[..., :6]
    in_order = np.concatenate([directions[:, :3].reshape(6, -1), directions[:, 3:].reshape(4, -1)])
    gray = np.arange(64) ^ (np.arange(64) >> 1)
    bits = (gray[:, None, None] >> np.arange(6)) & 1
    points = np.bitwise_xor.reduce(bits * in_order, axis=-1) / 2**32
    assert_equal(points, qmc.Sobol(10, scramble=False).random(64))


def test_each_scrambled_replicate_is_still_a_net():
    paths = jnp.arange(256 * sobol.REPLICATES, dtype=jnp.uint32)
    stream = sobol.SobolStream(
        (jnp.uint32(5), jnp.uint32(6)),
        paths,
        directions=sobol.directions(1, 5, len(paths)),
    )
    first, second = (
        np.reshape(as_probability(stream.uniform(s)), (256, -1)) for s in (Slot.GAMMA, Slot.SPOT)
    )
    boxes = np.floor(16 * first) * 16 + np.floor(16 * second)
    assert np.all(np.sort(boxes, axis=0) == np.arange(256)[:, None])
    assert len(np.unique(first[0])) == sobol.REPLICATES
