import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.pricing import tolerance
from tests import references
from tests.assertions import assert_close, assert_equal
from tests.references import EQUITY, assert_estimate

pytestmark = pytest.mark.filterwarnings("error")

KEY = jax.random.key(230)
CALL = hj.European(strike=100.0, maturity=1.0)


@pytest.fixture
def runs(monkeypatch):
    """The number of paths of each run that was not a pilot."""
    counts, answer = [], tolerance.answer

    def counted(run, admitted):
        counts.append(int(admitted.request.n_paths))
        return answer(run, admitted)

    monkeypatch.setattr(tolerance, "answer", counted)
    return counts


@pytest.mark.parametrize(
    ("sampling", "strikes", "wanted"),
    [
        ("pseudo", [1.0, 80, 100, 130, 1000], 0.01),
        ("sobol", [80.0, 100, 110], 0.001),
        (None, [80.0, 100, 110], 0.0002),
    ],
)
def test_every_strike_meets_it_with_few_paths_to_spare(sampling, strikes, wanted, runs):
    calls = hj.European(strike=strikes, maturity=1.0)
    found = hj.price(KEY, EQUITY, calls, 2**32, sampling=sampling, tolerance=wanted)
    assert_estimate(
        found, [references.european(EQUITY, k, 1, "call") for k in strikes], wanted, 1e-8
    )
    assert found.stderr.max() > wanted * (0.8 if sampling == "pseudo" else 0.1)
    assert_equal(found, hj.price(KEY, EQUITY, calls, runs[-1], sampling=sampling))


def test_too_few_paths_warn_and_are_all_used():
    with pytest.warns(UserWarning, match="misses the tolerance of 0.0001") as warned:
        found = hj.price(KEY, EQUITY, CALL, 50_001, tolerance=0.0001)
    assert warned[0].filename == __file__
    assert found == hj.price(KEY, EQUITY, CALL, 50_001)


@pytest.mark.slow
def test_a_rare_payoff_neither_ends_it_early_nor_is_biased(runs):
    """One path in a thousand pays, so an early look often sees none, and an error of 0."""
    rare = hj.PathPayoff(lambda path: jnp.where(path.spot[0] > 153, 1.0, 0.0), [1.0])
    truth = float(hj.fourier_price(EQUITY, hj.Digital(strike=153.0, maturity=1.0)))
    keys = jax.random.split(KEY, 100)
    values, errors = np.transpose([hj.price(k, EQUITY, rare, 1e7, tolerance=truth) for k in keys])
    assert 5e-4 < truth < 2e-3 and np.all(errors > 0) and np.all(errors < truth / 3)
    assert_estimate(references.mean_of(values), truth, 0.03 * truth)
    assert len(runs) == len(keys)


@pytest.mark.slow
def test_lists_greeks_and_grad(runs):
    watched = hj.DoubleNoTouch(dates=[1.0], upper=120.0, monitoring="continuous")
    digital = hj.Digital(strike=100.0, maturity=1.0)
    book = hj.price(KEY, EQUITY, [watched, digital], 1e7, sampling="pseudo", tolerance=0.002)
    assert 0.0016 < max(x.stderr for x in book) <= 0.002
    greeks = hj.greeks(KEY, EQUITY, CALL, 1e7, tolerance=0.001)

    def value(spot):
        return hj.price(
            KEY, dataclasses.replace(EQUITY, spot=spot), CALL, 1e7, tolerance=0.001
        ).value

    expected = greeks.price.value, greeks.d_spot.value
    assert_close(jax.value_and_grad(value)(100.0), expected, rtol=1e-9)
    assert 0.0002 < greeks.price.stderr <= 0.001


def test_it_is_refused_by_cause():
    def price(key, wanted=0.01):
        return hj.price(key, EQUITY, CALL, 1e6, tolerance=wanted)

    for traced in (lambda: jax.jit(lambda: price(KEY))(), lambda: jax.vmap(price)(KEY[None])):
        with pytest.raises(ValueError, match="which jit, vmap, scan and a mesh do not allow"):
            traced()
    for bad in (0, -1.0, np.nan, np.inf, True, "0.1", [0.1]):
        with pytest.raises(ValueError, match="tolerance must be one finite number above 0"):
            price(KEY, bad)
