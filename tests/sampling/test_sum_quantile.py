"""The JAX look-up of S^P, against the distribution function at 50 digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mpmath import mp, mpf

from hestonjax.sampling.sum_quantile import LARGEST_EXPONENT, SMALLEST_EXPONENT, sum_quantile
from tablegen import archive, sum_regimes, sum_roots, sum_tables
from tests.assertions import assert_close

SHAPES = np.array(
    [
        float(f"{digit}e{exponent}")
        for exponent in range(SMALLEST_EXPONENT, LARGEST_EXPONENT + 1)
        for digit in range(1, 10)
    ]
)
UNITS = np.where(SHAPES >= 10, np.sqrt(2 * SHAPES / 45), 1)
EVERY_INDEX = np.arange(SHAPES.size)


def look_up(index, uniform, dtype=np.float64):
    index, uniform = np.broadcast_arrays(index, uniform)
    with jax.enable_x64(dtype == np.float64):
        values = jax.jit(sum_quantile)(index.astype(np.int32), uniform.astype(dtype))
    assert values.dtype == dtype
    return np.asarray(values, float)


def errors_at_random_points(dtype):
    """Three points a table: the values, their distance from the quantiles, and the u-errors."""
    uniforms = sum_tables.random_uniforms(3 * SHAPES.size, seed=2).astype(dtype).reshape(3, -1)
    uniforms = np.random.default_rng(3).permuted(uniforms, axis=1)
    values = look_up(EVERY_INDEX, uniforms, dtype)
    with mp.workdps(50):
        errors = [
            sum_roots.residuals(float(shape), mpf(float(y)), float(uniform))
            for shape, y, uniform in np.broadcast(SHAPES, values, uniforms)
        ]
    return values, *np.abs(np.array(errors, float)).T.reshape(2, *values.shape)


def test_float64_inverts_the_distribution_function():
    values, distances, u_errors = errors_at_random_points(np.float64)
    # For the largest P, one float64 spacing of the result is more than 1e-12 standard deviations.
    assert np.all(distances <= 1e-12 * UNITS + 2 * np.spacing(values))
    assert u_errors.max() <= 1e-10


def test_float32_inverts_the_distribution_function():
    values, distances, _ = errors_at_random_points(np.float32)
    assert np.all(distances <= 1e-5 * values)
    large = SHAPES >= 1e4
    assert np.all(distances[:, large] <= 2 * np.finfo(np.float32).eps * values[:, large])


def cell_uniforms():
    """Every cell's edges and middle, in order of u."""
    edges = sum_regimes.cell_edges()
    tails = np.sort(np.concatenate([edges, (edges[1:] + edges[:-1]) / 2]))
    return np.concatenate([-tails, tails[-2::-1]])


def test_every_segment_matches_the_measured_table():
    arrays = archive.read(archive.SHIPPED / "sums.npz")
    edges = sum_regimes.cell_edges()
    _, first_cells = np.unique(arrays["guide"], return_index=True)
    index, side, cell = np.unravel_index(first_cells, arrays["guide"].shape)
    uniforms = (2 * side - 1) * (edges[cell] + edges[cell + 1]) / 2
    logs = [sum_tables.log_quantile(arrays, *point) for point in zip(index, uniforms, strict=True)]
    expected = arrays["scale"][index] * np.exp(logs)
    assert_close(look_up(index, uniforms), expected, rtol=5e-14)


def test_quantiles_increase_over_the_whole_domain():
    values = look_up(EVERY_INDEX[:, None], cell_uniforms())
    assert np.all(values > 0)
    assert np.all(np.diff(values) > 0)


def test_float32_follows_float64_in_every_cell():
    arguments = EVERY_INDEX[:, None], cell_uniforms()
    assert_close(look_up(*arguments, np.float32), look_up(*arguments), rtol=1e-5)


def test_mean_and_variance_by_quadrature():
    """For tiny P the far right tail carries both."""
    edges = sum_regimes.cell_edges()[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half_widths = (edges[:-1] - edges[1:]) / 2
    tails = (edges[1:] + half_widths * (1 + nodes)).ravel()
    weights = np.tile((half_widths * weights).ravel(), 2)
    values = look_up(EVERY_INDEX[:, None], np.concatenate([-tails, tails]))
    assert_close(values @ weights, SHAPES / 3, rtol=1e-9)
    variances = (values - SHAPES[:, None] / 3) ** 2 @ weights
    assert_close(variances, 2 * SHAPES / 45, rtol=1e-8)


@pytest.mark.parametrize("x64", [False, True])
def test_float32_has_no_64_bit_operation(x64):
    with jax.enable_x64(x64):
        arguments = jnp.zeros(8, jnp.int32), jnp.full(8, 0.25, jnp.float32)
        program = jax.jit(sum_quantile).lower(*arguments).as_text(debug_info=False)
    assert "xf64>" not in program
    assert "<8xi64>" not in program
