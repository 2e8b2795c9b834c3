import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from tests.references import assert_estimate, joint_transform, mean_of

KEY, PATHS, TIMES = jax.random.key(150), 2**16, np.array([0.5, 2.0])
PROCESS = hj.SquareRoot(start=0.3, inflow=0.2, kappa=0.0, sigma=0.8)
slow = pytest.mark.slow


def exact(process, weights=(1.0, 0.7)):
    return np.array([joint_transform(*vars(process).values(), t, *weights) for t in TIMES])


def transform(paths, weights=(1.0, 0.7)):
    return jnp.exp(-weights[0] * paths.value - weights[1] * paths.integral)


@pytest.mark.parametrize(
    "scheme",
    [
        hj.TiltedInversion(),
        *(pytest.param(x, marks=slow) for x in (hj.SeriesInversion(), hj.SmoothInversion())),
    ],
    ids=repr,
)
def test_the_joint_transform_for_each_sign_of_kappa(scheme):
    for kappa, dimension in itertools.product((-1, 0, 1), (0, 0.3, 2, 20)):
        process = dataclasses.replace(PROCESS, kappa=kappa, inflow=dimension * 0.16)
        paths = hj.simulate_square_root(KEY, process, TIMES, PATHS, scheme)
        weights = np.array([1.0, 0.7]) / np.mean(paths.value)
        assert_estimate(mean_of(transform(paths, weights)), exact(process, weights), 2e-3)


def test_a_published_bond():
    process = hj.SquareRoot(start=0.04, inflow=0.02, kappa=0.5, sigma=1.0)
    assert joint_transform(0.04, 0.02, 0.5, 1.0, 10, 0, 1) == pytest.approx(0.7994899, abs=5e-8)
    paths = hj.simulate_square_root(KEY, process, [4, 10], PATHS)
    assert_estimate(mean_of(np.exp(-paths.integral[:, 1])), 0.7994899, 1.2e-3)


@slow
@pytest.mark.parametrize(
    "scheme",
    [hj.TiltedInversion(), pytest.param(hj.SmoothInversion(), marks=pytest.mark.exhaustive)],
    ids=repr,
)
def test_derivatives(scheme):
    @jax.jacfwd
    def slopes(process):
        return transform(hj.simulate_square_root(KEY, process, TIMES, PATHS, scheme))

    for kappa in (-1.0, 0.0, 1.0):
        process = dataclasses.replace(PROCESS, kappa=kappa)
        for name, found in vars(slopes(process)).items():
            moved = ({name: getattr(process, name) + x} for x in (1e-4, -1e-4))
            up, down = (exact(dataclasses.replace(process, **change)) for change in moved)
            assert_estimate(mean_of(found), (up - down) / 2e-4, 6e-3)


@pytest.mark.parametrize("kappa", [-0.3, 1.0])
def test_weighted_draws_at_kappa_0_match_direct_ones(kappa):
    paths, target = (
        hj.simulate_square_root(KEY, PROCESS, TIMES, PATHS),
        dataclasses.replace(PROCESS, kappa=kappa),
    )
    weights = np.exp(hj.log_likelihood_ratio(paths, PROCESS, target))
    assert_estimate(mean_of(weights * transform(paths)), exact(target), 3e-3)
    if kappa > 0:  # Weights towards growth have a heavy tail.
        assert_estimate(mean_of(weights), 1, 5e-3)
        assert 1 / np.mean(weights[:, 1] ** 2) == pytest.approx(
            0.60, abs=0.015
        )  # As in the manual.


@pytest.mark.core
def test_refusals(float32):
    paths = hj.SquareRootPaths(TIMES, np.ones((3, 2)), np.ones((3, 2)))
    with pytest.raises(ValueError, match=r"kappa alone, but sigma is 0\.8 and 1"):
        hj.log_likelihood_ratio(paths, PROCESS, dataclasses.replace(PROCESS, sigma=1))
    with pytest.raises(ValueError, match="sigma must be above 0"):
        hj.log_likelihood_ratio(paths, *[dataclasses.replace(PROCESS, sigma=0)] * 2)
    with pytest.raises(ValueError, match=r"kappa = -30 .* would overflow float32"):
        hj.simulate_square_root(KEY, dataclasses.replace(PROCESS, kappa=-30), TIMES, 8)
    with pytest.raises(ValueError, match="inflow must be finite and >= 0"):
        hj.simulate_square_root(KEY, dataclasses.replace(PROCESS, inflow=-1), TIMES, 8)

    def total(process):
        return hj.simulate_square_root(KEY, process, TIMES, 8).value.sum()

    for change, message in (
        ({"kappa": -12.0}, "above 16"),
        ({"inflow": 0.0}, "inflow of a SquareRoot"),
    ):
        with pytest.raises(ValueError, match=message):
            jax.grad(total)(dataclasses.replace(PROCESS, **change))
