"""The Poisson and Bessel samplers, and the pieces of the paper's rejection step."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from hestonjax.sampling.bessel import bessel
from hestonjax.sampling.poisson import log_mass, poisson, propose
from hestonjax.sampling.sum_quantile import SMALLEST_EXPONENT
from hestonjax.sampling.tilted_sum import QUANTA_PER_UNIT, next_piece
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.series_inversion import split_shape
from tablegen.sum_tables import SHAPES
from tests.assertions import assert_close
from tests.references import assert_estimate, mean_of

DRAWS = 2**19
sample_bessel = jax.jit(bessel)


def stream():
    return Stream((jnp.uint32(3), jnp.uint32(4)), jnp.arange(DRAWS, dtype=jnp.uint32))


def assert_frequencies(draws, masses):
    """A chi-square test, with the rare counts pooled."""
    seen = np.bincount(np.asarray(draws, int), minlength=len(masses))[: len(masses)]
    common = masses * DRAWS > 20
    observed, expected = seen[common], masses[common] * DRAWS
    rare = max(DRAWS - expected.sum(), 1)
    statistic = ((observed - expected) ** 2 / expected).sum() + (
        DRAWS - observed.sum() - rare
    ) ** 2 / rare
    assert stats.chi2.sf(statistic, common.sum()) > 1e-5


@pytest.mark.parametrize("mean", [1e-3, 0.8, 9.99, 10.0, 37.5, 4000.0])
def test_poisson_frequencies(mean, precision):
    draws = poisson(stream(), jnp.full(DRAWS, mean, precision)).value
    assert_frequencies(draws, stats.poisson.pmf(np.arange(6000), mean))


@pytest.mark.parametrize("mean", [1e6, 1e8, 1e12, 1e24])
def test_poisson_at_huge_means(mean, precision):
    z = np.asarray(poisson(stream(), jnp.full(DRAWS, mean, precision)).deviation) / np.sqrt(mean)
    powers = np.stack([z, z**2, z**4], axis=1)
    assert_estimate(mean_of(powers), [0, 1, 3], [0.002, 0.003, 0.02])


def test_the_hat_of_ptrd_covers_the_mass():
    means, uniforms = np.meshgrid(np.geomspace(10, 1e9, 400), np.linspace(-0.5, 0.5, 4000))
    assert jax.jit(propose)(means.ravel(), uniforms.ravel())[1].max() <= 0


@pytest.mark.parametrize("mean", [0.01, 3.0, 50.0, 1e6, 1e12])
def test_log_mass_against_mpmath(mean):
    counts = np.unique(np.maximum(np.floor(mean + np.sqrt(mean + 1) * np.arange(-6, 7)), 0))
    with mp.workdps(40):
        exact = [float(k * mp.log(mean) - mean - mp.loggamma(k + 1)) for k in map(mp.mpf, counts)]
    found = log_mass(jnp.asarray(counts + 1), jnp.asarray(counts - mean), jnp.asarray(mean))
    assert_close(found, exact, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("h", "z"),
    [
        (0, 0.01),
        (0, 3),
        (1e-5, 0.005),
        (0.04, 0.3),
        (0.63, 4),
        (1, 1),
        (16, 2),
        (16, 900),
        (3e4, 5e3),
    ],
)
def test_bessel_frequencies(h, z, precision):
    k = np.arange(3000)
    masses = special.softmax(
        2 * k * np.log(z / 2) - special.gammaln(k + 1) - special.gammaln(k + h)
    )
    draws = sample_bessel(stream(), jnp.asarray(h, precision), jnp.full(DRAWS, z, precision))
    assert_frequencies(draws, masses)


@pytest.mark.core
@pytest.mark.parametrize("cap", [90_000_000, 700, 3])
@pytest.mark.parametrize("in_quanta", [False, True])
def test_pieces_add_up_exactly(cap, in_quanta):
    counts = np.array([1, 9, 10, 2963, 4999, 63418, 99999, 1_987_654_321], np.int32)
    counts = counts[counts <= (QUANTA_PER_UNIT if in_quanta else 2e9)]
    counts = counts[counts < 1000 * cap]
    unit = Fraction(1, QUANTA_PER_UNIT) if in_quanta else 1
    first_table = 0 if in_quanta else -9 * SMALLEST_EXPONENT
    totals, draws, remaining = [0] * len(counts), np.zeros(len(counts)), counts.copy()
    while remaining.any():
        piece, table = map(np.asarray, jax.jit(next_piece)(remaining, np.int32(cap)))
        for lane in np.flatnonzero(remaining):
            totals[lane] += Fraction(repr(SHAPES[first_table + table[lane]]))
        draws += remaining > 0
        remaining -= np.where(remaining > 0, piece, 0)
    assert totals == [int(count) * unit for count in counts]
    if cap > 1e7:
        assert np.all(draws[counts < 1e8] <= np.log10(counts[counts < 1e8]) + 1)


@pytest.mark.parametrize(
    "h", [0.0, 3e-7, 0.04, 0.0296296, 0.634184, 0.9, 0.999999999, 16.0, 3333.3]
)
def test_the_parts_of_h_add_up_to_rounding(h):
    whole, quanta, remainder = (Fraction(float(part)) for part in split_shape(jnp.asarray(h)))
    assert whole.denominator == quanta.denominator == 1
    assert 0 <= remainder < Fraction(1, QUANTA_PER_UNIT)
    assert abs(whole + quanta / QUANTA_PER_UNIT + remainder - Fraction(h)) <= np.spacing(h)
