import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hestonjax.sampling.logarithm import fast_log, log1p_ratio
from hestonjax.sampling.uniforms import Stream, as_probability, threefry, uniform_from_bits
from hestonjax.support.elementary import exp_and_expm1
from tests.assertions import assert_close

pytestmark = pytest.mark.core


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers of Random123.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    words = threefry(tuple(map(np.uint32, key)), *map(np.uint32, counter))
    assert tuple(map(int, words)) == expected


def test_both_tails_reach_as_far_in_either_precision(precision):
    ends = jnp.array([0, 2**32 - 1], jnp.uint32)
    assert uniform_from_bits(ends, ends).tolist() == [-(2.0**-53), 2.0**-53]


def test_slots_steps_and_forks_are_uniform_and_independent():
    stream = Stream((jnp.uint32(1), jnp.uint32(2)), jnp.arange(200_000, dtype=jnp.uint32))
    sources = [stream, stream.at_step(1), stream.fork(0), stream.at_step(1).fork(0)]
    draws = np.array([as_probability(s.uniform(slot)) for s in sources for slot in (0, 4)])
    assert min(stats.kstest(row, "uniform").pvalue for row in draws) > 1e-5
    assert np.abs(np.corrcoef(draws) - np.eye(len(draws))).max() < 5 / np.sqrt(200_000)


def test_elementary_functions_match_numpy(precision):
    x = np.exp(np.linspace(-60, 60, 20_001)).astype(precision)
    exact, tolerance = x.astype(float), 6 * np.finfo(precision).eps
    assert_close(fast_log(x), np.log(exact), rtol=tolerance)
    assert_close(log1p_ratio(x, 3.0), np.log1p(exact / 3), rtol=tolerance)
    small = np.concatenate([-x[x < 20], x[x < 20]])
    expm1 = jax.jit(exp_and_expm1)(small)[1]
    assert_close(expm1, np.expm1(small.astype(float)), rtol=30 * tolerance)
