"""The integrated variance given both ends, against Broadie and Kaya's transform."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.cases import CASES
from hestonjax.sampling import tilted_sum
from tests.assertions import assert_close, assert_equal
from tests.references import assert_estimate, bridge_moments, bridge_transform, mean_of

DRAWS = 2**18
KEY = jax.random.key(11)
EXACT = pytest.mark.parametrize("scheme", [hj.TiltedInversion(), hj.SeriesInversion()], ids=repr)


def variance_model(kappa, theta, sigma):
    return hj.Heston(spot=1.0, v0=theta, kappa=kappa, theta=theta, sigma=sigma, rho=0.0)


BRIDGES = {
    **{f"case 1 to {end}": (CASES[1].model, 0.04, end, 10.0) for end in (0.04, 4.0, 4e-6)},
    **{
        f"case 4 to {end}": (CASES[4].model, 0.010201, end, 1.0) for end in (0.010201, 0.0025, 0.05)
    },
    "h = 0.9": (variance_model(1.0, 0.1125, 0.5), 0.09, 0.2, 2.0),
    "h = 16": (variance_model(2.0, 0.04, 0.1), 0.04, 0.03, 1.0),
    "one day": (variance_model(2.0, 0.04, 0.3), 0.04, 0.043, 1 / 252),
    "b = 30": (variance_model(6.0, 0.04, 1.0), 0.04, 0.3, 10.0),
    "b = 150": (variance_model(10.0, 0.01, 1.5), 0.5, 0.04, 30.0),
    "L = 510": (variance_model(2.0, 0.04, 0.3), 0.04, 0.04, 5.0),
    "L = 1.3e6": (variance_model(2.0, 0.04, 0.3), 0.04, 0.04, 10.0),
    "L = 6.5e14": (variance_model(2.0, 0.04, 0.05), 0.04, 0.04, 1.0),
}


def assert_law(samples, model, start, end, dt):
    mean, deviation, moments = bridge_moments(model, start, end, dt)
    samples = np.asarray(samples, float)
    powers = ((samples[:, None] - mean) / deviation) ** np.arange(1, 5)
    # The exact standard errors: a sample's own are too small when it misses the far tail.
    stderr = np.sqrt((moments[2::2] - moments[1:5] ** 2) / len(samples))
    assert_estimate((powers.mean(axis=0), stderr), moments[1:5], 0.12 * moments[[2, 2, 4, 4]])
    rates = np.array([0.3, 1, 4]) / mean
    exact = [float(bridge_transform(model, start, end, dt, s)) for s in rates]
    assert_estimate(mean_of(np.exp(-samples[:, None] * rates)), exact, 0.5 / np.sqrt(len(samples)))


def draw(scheme, model, start, end, dt):
    return hj.sample_integrated_variance(KEY, model, start, np.full(DRAWS, end), dt, scheme)


@EXACT
@pytest.mark.parametrize("name", BRIDGES)
def test_transform_and_four_moments(scheme, name):
    assert_law(draw(scheme, *BRIDGES[name]), *BRIDGES[name])


@pytest.mark.parametrize("name", ["case 1 to 0.04", "one day", "b = 150", "L = 6.5e14"])
def test_in_float32(name, float32):
    assert_law(draw(hj.TiltedInversion(), *BRIDGES[name]), *BRIDGES[name])


@dataclasses.dataclass(frozen=True)
class WithoutRejection(hj.SeriesInversion):
    """A class of its own, so that it is traced afresh."""


def test_a_sampler_without_the_rejection_step_fails(monkeypatch):
    monkeypatch.setattr(tilted_sum, "accept", lambda proposal, *_: jnp.ones(proposal.shape, bool))
    for name in ["case 1 to 0.04", "case 4 to 0.05", "h = 0.9", "h = 16", "b = 30", "L = 510"]:
        samples = draw(WithoutRejection(), *BRIDGES[name])
        with pytest.raises(AssertionError):
            assert_law(samples, *BRIDGES[name])


def test_the_smooth_scheme_draws_as_the_default_does():
    smooth, usual = (
        draw(x, *BRIDGES["h = 0.9"]) for x in (hj.SmoothInversion(), hj.TiltedInversion())
    )
    assert_equal(smooth, usual)


def test_steps_of_several_lengths_broadcast():
    model, lengths = CASES[4].model, [1.0, 0.0, 0.25]
    samples = hj.sample_integrated_variance(KEY, model, np.full((DRAWS, 1), 0.01), 0.02, lengths)
    assert samples.shape == (DRAWS, 3)
    assert not np.any(samples[:, 1])
    assert_law(samples[:, 0], model, 0.01, 0.02, 1.0)
    assert_law(samples[:, 2], model, 0.01, 0.02, 0.25)


@EXACT
def test_sigma_zero_gives_the_deterministic_integral(scheme):
    end = 0.04 + 0.05 * np.exp(-2)
    samples = draw(scheme, variance_model(2.0, 0.04, 0.0), 0.09, end, 1.0)
    assert_close(samples, 0.04 - 0.05 * np.expm1(-2) / 2, rtol=1e-12)
