"""The loop-free look-ups, deterministically."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from hestonjax.sampling import slopes
from hestonjax.sampling.normal import normal_cdf, normal_quantile
from hestonjax.sampling.quantiles import gamma_quantile, poisson_quantile
from hestonjax.sampling.surface import score
from hestonjax.sampling.tilted import P_FAMILY, X_FAMILY
from tablegen import surface_errors
from tablegen.law import Law, exponents
from tablegen.surfaces import signed_tail
from tests.assertions import assert_close, assert_equal

FAMILIES = pytest.mark.parametrize("family", [P_FAMILY, X_FAMILY], ids=["P", "x"])
SHAPES = np.array([1e-4, 1e-3, 0.01, 0.04, 0.3, 1, 5, 100, 1e4, 1e8, 1e16])
TILTS = [0, 0.01, 0.9, 2.5, 7, 30, 150, 1e4]

# The midpoint rule in t, where du/dt is smooth and falls like exp(-t^2).
SCORES = (np.arange(-3000, 3000) + 0.5) * (5.94 / 3000)
WEIGHTS = (
    np.abs(SCORES) * np.exp(-(SCORES**2)) / np.sqrt(-4 * np.expm1(-(SCORES**2))) * (5.94 / 3000)
)
GRID_SHAPES, GRID_UNIFORMS = (
    x.ravel() for x in np.broadcast_arrays(SHAPES[:, None], signed_tail(SCORES))
)


def by_shape(values):
    return np.asarray(values, float).reshape(len(SHAPES), -1)


def quantile_of(family):
    return jax.jit(lambda shape, b, u: family.quantile(shape, b, score(u)))


def exact_cumulants(family, b):
    with mp.workdps(60):
        law = Law(1, 1, max(b, 1e-12))
        series = mp.taylor(lambda s: exponents(s, law, mp)[family.is_x].real, 0, 2, h=1e-9)
    return float(-series[1]), float(2 * series[2])


def assert_moments(drawn, mean, variance, tolerance):
    assert_close(by_shape(drawn.value) @ WEIGHTS, mean, rtol=tolerance)
    deviation = by_shape(drawn.deviation)
    assert_close(deviation @ WEIGHTS / np.sqrt(variance), 0, atol=tolerance)
    assert_close(deviation**2 @ WEIGHTS, variance, rtol=tolerance)


@pytest.mark.parametrize("name", surface_errors.BOUNDS)
def test_error_against_mpmath(name):
    assert surface_errors.measure(name, 200, seed=7) <= surface_errors.BOUNDS[name]


@pytest.mark.parametrize("name", ["poisson", "gamma", "tilted_p", "tilted_x"])
def test_float32_error_against_mpmath(name):
    assert surface_errors.measure(name, 100, seed=8, double=False) <= 1e-5


@pytest.mark.core
def test_normal_quantile(precision):
    uniform = signed_tail(SCORES).astype(precision)
    exact = -np.sign(uniform) * special.ndtri(np.abs(uniform, dtype=float))
    tolerance = 1e-11 if precision == "float64" else 3e-6
    assert_close(normal_quantile(uniform), exact, atol=tolerance, rtol=0)


@pytest.mark.core
def test_normal_cdf(precision):
    z = np.linspace(*((-35, 9) if precision == "float64" else (-8, 6)), 5001, dtype=precision)
    tolerance = 1e-12 if precision == "float64" else 5e-6
    assert_close(normal_cdf(z), special.ndtr(z.astype(float)), rtol=tolerance)


@FAMILIES
def test_tilted_means_and_variances_by_quadrature(family, precision):
    quantile = quantile_of(family)
    for b in TILTS:
        mean, variance = exact_cumulants(family, b)
        drawn = quantile(GRID_SHAPES, jnp.asarray(float(b)), GRID_UNIFORMS)
        assert_moments(
            drawn, SHAPES * mean, SHAPES * variance, 1e-6 if precision == "float64" else 5e-5
        )
        assert family.variance(jnp.asarray(float(b))) == pytest.approx(variance, rel=1e-5)


def test_gamma_means_and_variances_by_quadrature(precision):
    drawn = gamma_quantile(GRID_SHAPES, GRID_UNIFORMS)
    assert_moments(drawn, SHAPES, SHAPES, 1e-6 if precision == "float64" else 5e-5)


@pytest.mark.parametrize("mean", [1e-4, 0.01, 0.7, 4, 13, 250, 1e4])
def test_poisson_counts_change_at_their_thresholds(mean):
    """So the mean and variance are those of the law, to the u-error."""
    counts = np.arange(*stats.poisson.ppf([1e-8, 1 - 1e-8], mean))
    lower, upper = stats.poisson.cdf(counts, mean), stats.poisson.sf(counts, mean)
    threshold = np.where(lower < 0.5, -lower, upper)
    means = np.full(len(counts), float(mean))
    assert_equal(poisson_quantile(means, threshold + 1e-10).value, counts)
    assert_equal(poisson_quantile(means, threshold - 1e-10).value, counts + 1)


@FAMILIES
def test_shapes_at_and_below_the_tables_edge_follow_the_levy_law(family):
    shape = np.repeat([1e-12, 3.1e-14, 1e-15, 1e-30], 4)
    uniform = np.tile([-1e-3, -0.3, 0.4, 1e-3], 4)
    y = quantile_of(family)(shape, 0.0, uniform).value
    lower = special.erfc(shape / np.sqrt(2 * np.asarray(y)))
    assert_close(lower, -uniform % 1, atol=1e-10, rtol=0)


def test_zero_shapes_give_zero():
    uniform = signed_tail(SCORES)
    zeros = np.zeros_like(uniform)
    drawn = [poisson_quantile(zeros, uniform), gamma_quantile(zeros, uniform)]
    drawn += [quantile_of(family)(zeros, 1.0, uniform) for family in (P_FAMILY, X_FAMILY)]
    assert not np.any(drawn)


def test_every_quantile_is_monotone():
    drawn = [f(GRID_SHAPES, GRID_UNIFORMS) for f in (poisson_quantile, gamma_quantile)]
    for family in (P_FAMILY, X_FAMILY):
        quantile = quantile_of(family)
        drawn += [quantile(GRID_SHAPES, float(b), GRID_UNIFORMS) for b in TILTS]
    for variate in drawn:
        assert np.all(np.diff(by_shape(variate.value)) >= 0)


@FAMILIES
def test_slopes_integrate_to_the_slopes_of_the_moments(family):
    quantile = quantile_of(family)
    read = jax.jit(
        lambda b, drawn: slopes.tilted_slopes(family, GRID_SHAPES, b, score(GRID_UNIFORMS), drawn)
    )
    for b in [0.3, 2.5, 30.0]:
        drawn = quantile(GRID_SHAPES, b, GRID_UNIFORMS)
        in_shape, in_b = read(b, drawn)
        mean, variance = exact_cumulants(family, b)
        moved = np.subtract(exact_cumulants(family, b + 1e-5), exact_cumulants(family, b - 1e-5))
        for slope, (d_mean, d_variance) in [
            (in_shape, (mean, variance)),
            (in_b, np.outer(moved / 2e-5, SHAPES)),
        ]:
            assert_close(by_shape(slope.value) @ WEIGHTS, d_mean, rtol=3e-4)
            product = 2 * by_shape(drawn.deviation * slope.deviation)
            assert_close(product @ WEIGHTS, d_variance, rtol=3e-4)


@FAMILIES
def test_a_score_is_recovered_from_its_value(family):
    b = jnp.asarray(1.7)
    drawn = quantile_of(family)(GRID_SHAPES, b, GRID_UNIFORMS)
    found = jax.jit(slopes.score_of, static_argnums=0)(family, GRID_SHAPES, b, drawn)
    assert_close(by_shape(found), np.tile(SCORES, (len(SHAPES), 1)), atol=1e-3)
