"""Sobol points along a Brownian bridge: each path has the exact law, and together they are even."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import hestonjax as hj
from benchmarks import coverage
from hestonjax.sampling import tables
from hestonjax.sampling.brownian_bridge import Bridge
from hestonjax.sampling.sobol import REPLICATES, coordinates, reverse
from hestonjax.sampling.strata import SOBOL_DIMENSIONS, StratifiedStream, stratified
from hestonjax.sampling.uniforms import as_probability
from tests import references
from tests.assertions import assert_close, assert_equal
from tests.references import EQUITY, SPX, assert_estimate, mean_of

KEY, WORDS = jax.random.key(39), (np.uint32(5), np.uint32(6))
MONTHS = np.arange(1, 13) / 12


def paths(points):
    return jnp.arange(points * REPLICATES, dtype=jnp.uint32)


@jax.jit
def normals_by_step(dt, numbers):
    stream = StratifiedStream(WORDS, numbers)
    bridge = Bridge.of(stream, dt, 2)

    def step(rest, position):
        here, rest = bridge.at(stream.at_step(position), position, rest)
        return rest, here.motions

    return jax.lax.scan(step, bridge.start(), jnp.arange(len(dt), dtype=jnp.int32))[1]


def lengths(count, capacity=100):
    """From a second to a year."""
    drawn = 10 ** np.random.default_rng(count).uniform(-7.5, 0, count)
    return np.pad(drawn, (0, capacity - count))


def test_the_table_gives_scipys_points():
    gray = jnp.arange(512, dtype=jnp.uint32) ^ (jnp.arange(512, dtype=jnp.uint32) >> 1)
    points = reverse(coordinates(gray, jnp.asarray(tables.load("sobol")["directions"])))
    assert_equal(
        np.array(points).T / 2**32, qmc.Sobol(SOBOL_DIMENSIONS, scramble=False).random(512)
    )


def test_every_row_is_stratified_and_two_beyond_the_table_are_unrelated():
    dimensions = np.array([0, 255, 256, 9999], np.int32)
    found = stratified(WORDS, paths(256), np.arange(4, dtype=np.uint32), dimensions)
    rows = np.array(as_probability(found)).reshape(4, 256, REPLICATES)
    assert np.all(np.sort(np.floor(256 * rows), axis=1) == np.arange(256)[:, None])
    correlations = 12 * ((rows[2] - 0.5) * (rows[3] - 0.5)).mean(axis=0)
    assert np.sqrt(np.mean(correlations**2)) < 2 / np.sqrt(256)


@pytest.mark.parametrize("count", [1, 2, 7, 32, 33, 100])
def test_the_steps_normals_are_independent_however_uneven_the_steps(count, precision):
    found = normals_by_step(lengths(count).astype(precision), paths(512))[:count]
    normals = np.array(found, float).reshape(2 * count, -1)
    assert_close(np.cov(normals), np.eye(2 * count), atol=7 / np.sqrt(normals.shape[1]))
    assert min(stats.kstest(x, "norm").pvalue for x in normals) > 1e-6


@pytest.mark.parametrize("count", [7, 100])
def test_the_whole_motion_is_stratified(count):
    dt = lengths(count)
    normals = np.array(normals_by_step(dt, paths(512)))
    whole = np.tensordot(np.sqrt(dt / dt.sum()), normals, 1).reshape(2, 512, REPLICATES)
    strata = np.sort(stats.norm.cdf(whole), axis=1) * 512
    assert np.all(np.abs(strata - np.arange(512)[:, None] - 0.5) < 0.5 + 1e-6)


def test_the_variance_has_its_exact_law_and_the_forward_is_kept():
    model = dataclasses.replace(EQUITY, sigma=1.0, kappa=0.5)
    found = hj.simulate(KEY, model, np.arange(1, 51) / 50, 2**16, sampling="bridge")
    scale = -np.expm1(-model.kappa) / (4 * model.kappa)
    law = stats.ncx2(
        4 * model.kappa * model.theta, model.v0 * np.exp(-model.kappa) / scale, 0, scale
    )
    assert stats.kstest(found.variance[:, -1], law.cdf).pvalue > 1e-3
    means = np.array(found.spot[:, -1]).reshape(-1, REPLICATES).mean(axis=0)
    assert_estimate(mean_of(means), model.spot * np.exp(model.rate - model.dividend), 0.04)


@pytest.mark.parametrize("sampling", ["bridge", pytest.param("sobol", marks=pytest.mark.slow)])
def test_stored_paths_can_be_drawn_in_parts(sampling):
    whole = hj.simulate(KEY, EQUITY, MONTHS, 200, sampling=sampling).spot
    part = hj.simulate(KEY, EQUITY, MONTHS, 104, first_path=96, sampling=sampling).spot
    assert_close(part, whole[96:], rtol=1e-10)
    with pytest.raises(ValueError, match="multiple of 32"):
        hj.simulate(KEY, EQUITY, MONTHS, 64, first_path=5, sampling=sampling)


@pytest.mark.parametrize(
    ("n_paths", "scheme", "chosen"),
    [
        (5000, hj.TiltedInversion(), "bridge"),
        (100, hj.TiltedInversion(), "pseudo"),
        pytest.param(5000, hj.QuadraticExponential(), "pseudo", marks=pytest.mark.slow),
    ],
)
def test_the_default_is_the_bridge_where_it_serves(n_paths, scheme, chosen):
    call = hj.European(strike=100.0, maturity=1.0)
    assert hj.price(KEY, EQUITY, call, n_paths, scheme) == hj.price(
        KEY, EQUITY, call, n_paths, scheme, chosen
    )


@pytest.mark.parametrize(("n_paths", "gain"), [(130, 0.7), (1000, 1.2), (20_000, 2.0)])
def test_it_is_never_much_noisier_than_independent_paths(n_paths, gain):
    barrier = hj.Barrier(strike=100.0, dates=MONTHS, lower=85.0)
    ours, theirs = (
        np.array(
            [hj.price(k, EQUITY, barrier, n_paths, sampling=x) for k in jax.random.split(KEY, 20)]
        )
        for x in (None, "pseudo")
    )
    assert gain * ours[:, 1].mean() < theirs[:, 1].mean()
    assert 0.4 < ours[:, 0].std() / ours[:, 1].mean() < 1.6
    value, stderr = mean_of(theirs[:, 0])
    assert_estimate(mean_of(ours[:, 0]), value, 2 * stderr, stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme",
    [hj.TiltedInversion(), pytest.param(hj.SmoothInversion(), marks=pytest.mark.exhaustive)],
    ids=repr,
)
def test_greeks_over_many_steps_with_jumps(scheme):
    """Equal pieces cut the steps, and leave the law as it is."""
    call = hj.European(strike=SPX.spot, maturity=1.0)
    model = dataclasses.replace(SPX, theta=0.05, rate=0.02, dividend=0.0)
    pieces = hj.Piecewise(ends=np.arange(1, 41) / 39.5, values=np.full(40, 0.05))
    found = hj.greeks(KEY, dataclasses.replace(model, theta=pieces), call, 2**15, scheme)
    slopes = jax.grad(hj.fourier_price)(model, call)
    for name in ("spot", "v0", "theta", "sigma", "rho", "intensity"):
        truth = getattr(slopes, name)
        assert_estimate(getattr(found, f"d_{name}"), truth, 0.15 * abs(truth))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("sampling", [None, "sobol"])
def test_more_dates_than_sobol_has_dimensions(sampling):
    average = hj.Asian(strike=100.0, fixings=np.arange(1, 5001) / 5000, average="geometric")
    own = hj.PathPayoff(lambda path: jnp.maximum(path.spot[-1] - 100, 0), average.fixings)
    found = hj.price(KEY, EQUITY, own, 4096, sampling=sampling)
    assert_estimate(found, references.european(EQUITY, 100, 1, "call"), 0.09)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_errors_cover_the_truth_over_the_random_markets():
    for name, (near, far, beyond) in coverage.coverage(["plain"], 60, 10, 8192).items():
        assert min(near, far) >= 0.93 and beyond < 0.005, name
