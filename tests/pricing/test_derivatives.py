"""First derivatives against differences of Fourier prices."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.cases import CASES
from hestonjax.models.parameters import parameter_names
from hestonjax.schemes import derivative_rule
from tests import references
from tests.assertions import assert_close
from tests.references import assert_estimate

PARAMETERS = list(parameter_names(hj.Heston))
KEY = jax.random.key(4)
EQUITY = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
SETS = {
    **{f"case {number}": case for number, case in CASES.items()},
    "equity": (EQUITY, 1.0),
    "sigma = 0.05": (dataclasses.replace(EQUITY, sigma=0.05), 1.0),
    "v0 = 0": (dataclasses.replace(EQUITY, v0=0.0), 1.0),
}
SCHEMES = {"tilted": hj.TiltedInversion(), "series": hj.SeriesInversion()}
FIELDS = [f"d_{name}" for name in PARAMETERS] + ["time_decay"]


@functools.cache
def exact_derivatives(name, kind):
    model, maturity = SETS[name]
    in_model = [
        references.parameter_derivative(
            lambda m: references.european(m, 100, maturity, kind), model, p
        )
        for p in PARAMETERS
    ]
    decay = -references.difference(lambda t: references.european(model, 100, t, kind), maturity)
    return np.array([*in_model, decay])


def sampled_derivatives(name, steps, scheme, n_paths, sampling=None):
    """Constant pieces cut the path into steps. Pieces past the maturity cost nothing."""
    model, maturity = SETS[name]
    pieces = max(steps, 12)
    rate = hj.Piecewise(
        ends=np.arange(1, pieces + 1) / steps * maturity, values=np.full(pieces, model.rate)
    )
    products = [hj.European(strike=100, maturity=maturity, kind=kind) for kind in ("put", "call")]
    results = hj.greeks(
        KEY, dataclasses.replace(model, rate=rate), products, n_paths, scheme, sampling
    )
    return [np.transpose([getattr(result, field) for field in FIELDS]) for result in results]


def assert_derivatives(name, steps, scheme, n_paths=2**17, sampling=None):
    # Some derivatives are near 0, so each bound has a floor at that parameter's natural scale.
    floors = np.array([0.1, 30, 0.5, 30, 10, 2, 30, 30, 1])
    for kind, found in zip(
        ("put", "call"), sampled_derivatives(name, steps, scheme, n_paths, sampling), strict=True
    ):
        exact = exact_derivatives(name, kind)
        assert_estimate(found, exact, 12 / np.sqrt(n_paths) * np.maximum(np.abs(exact), floors))


def test_the_reference_matches_the_quoted_derivatives_of_case_1():
    assert_close(
        exact_derivatives("case 1", "put")[1:6], [39.39, 11.57, 189.68, -7.07, 6.44], atol=0.006
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("name", "steps"),
    [
        *((f"case {number}", steps) for number in CASES for steps in (1, 4)),
        ("equity", 12),
        ("sigma = 0.05", 4),
        ("v0 = 0", 4),
    ],
)
def test_all_first_derivatives(name, steps, scheme):
    assert_derivatives(name, steps, SCHEMES[scheme])


@pytest.mark.exhaustive
@pytest.mark.parametrize("scheme", ["tilted", "series"])
@pytest.mark.slow
def test_daily_steps(scheme):
    assert_derivatives("equity", 252, SCHEMES[scheme], n_paths=2**13)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_smooth_scheme():
    for name in SETS.keys() - {"v0 = 0"}:
        for steps in (1, 12):
            assert_derivatives(name, steps, hj.SmoothInversion(), 2**16, "pseudo")


@pytest.mark.exhaustive
@pytest.mark.slow
def test_in_float32(float32):
    for name, steps in [("case 1", 4), ("case 4", 1), ("equity", 12), ("sigma = 0.05", 4)]:
        assert_derivatives(name, steps, hj.TiltedInversion())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_gamma_expansion_shares_the_rule():
    for name, steps in [("case 4", 1), ("equity", 12)]:
        assert_derivatives(name, steps, hj.GammaExpansion(terms=4), n_paths=2**16)


@dataclasses.dataclass(frozen=True)
class WithoutPoissonTerms(hj.TiltedInversion):
    """A class of its own, so that it is traced afresh."""


@pytest.mark.slow
def test_the_rule_fails_without_its_poisson_terms(monkeypatch):
    minus_one = lambda scales, variance, drawn: (-jnp.ones_like(variance),) * 2  # noqa: E731
    monkeypatch.setattr(derivative_rule, "poisson_weights", minus_one)
    for name, steps in [("equity", 12), ("case 1", 4)]:
        with pytest.raises(AssertionError, match=r"\+-"):
            assert_derivatives(name, steps, WithoutPoissonTerms())


def test_the_nag_greeks():
    """The example results of the NAG Library's Heston Greeks routine."""
    model = hj.Heston(
        spot=100, v0=0.0175, kappa=1.5768, theta=0.0398, sigma=0.5751, rho=-0.5711, rate=0.025
    )
    found = hj.greeks(KEY, model, hj.European(strike=100, maturity=1), 2**21)
    expected = {
        "price": (7.2743, 0.003),
        "d_spot": (0.6945, 3e-4),
        "d2_spot": (0.0251, 3e-5),
        "d_v0": (52.5461, 0.1),
        "d_spot_d_v0": (-0.5643, 0.01),
        "time_decay": (-4.9969, 0.005),
        "d_rate": (62.1735, 0.03),
    }
    for field, (value, largest_stderr) in expected.items():
        assert_estimate(getattr(found, field), value, largest_stderr, truth_error=3e-5)
