"""No control or conditioning makes a product noisier than its plain payoff, or dishonest."""

import dataclasses

import jax
import numpy as np
import pytest

import hestonjax as hj
from benchmarks import error_bars
from tests import references
from tests.references import assert_estimate, mean_of

MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)


def over_keys(count, *arguments, **options):
    runs = [hj.price(jax.random.key(seed), *arguments, **options) for seed in range(count)]
    return np.array(runs, float).swapaxes(0, 1)


def test_a_huge_but_finite_moment_does_not_mislead():
    model = dataclasses.replace(MODEL, v0=0.64, theta=0.64, rho=-0.9)
    put = hj.European(strike=100, maturity=30, kind="put")
    assert references.european(model, 100, 30) == pytest.approx(96.61, abs=0.005)
    assert_estimate(over_keys(20, model, put, 8192), 96.61, 0.2)


def test_fitted_multiples_leave_no_bias_at_a_few_paths():
    """Regression on the same paths would be off by about one standard error of a run over 8."""
    values, _ = over_keys(2000, MODEL, hj.European(strike=110, maturity=1), 64)
    assert_estimate(mean_of(values), references.european(MODEL, 110, 1, "call"), 0.01)


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.slow
def test_float32_error_bars_cover_rounding(kind, float32):
    model = dataclasses.replace(MODEL, spot=40_000.0)
    strikes = np.array([20_000.0, 39_000, 40_000, 45_000])
    for maturity in (0.02, 1.0):
        product = hj.European(strike=strikes, maturity=maturity, kind=kind)
        truth = [references.european(model, strike, maturity, kind) for strike in strikes]
        assert_estimate(over_keys(3, model, product, 2**20, sampling="sobol"), truth, 0.06, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    "sampling",
    ["pseudo", "antithetic", "sobol", "bridge"],
)
def test_a_sweep_of_models_and_products(sampling):
    """With 16 keys, an honest trial's miss is above 2 once in ten million times."""
    with np.errstate(divide="ignore", invalid="ignore"):
        trials = list(error_bars.sweep(12, 16, 4096, sampling))
    assert len(trials) > 700
    assert [trial for trial in trials if not trial.miss < 2 or trial.noise > 1.2] == []


@pytest.mark.slow
def test_a_forward_start_whose_reset_has_a_tail_beyond_the_paths():
    model = dataclasses.replace(MODEL, kappa=0.4, sigma=0.6, rho=0.9)
    pull = model.kappa - model.rho * model.sigma
    scale, h = -(model.sigma**2) * np.expm1(-pull * 10) / (2 * pull), 2 * 0.4 * 0.04 / 0.6**2

    def moment(z):
        """With the spot as numeraire, the variance at the reset is noncentral chi-square."""
        level, loading = references.riccati(model, 2.0, z)
        room = 1 - scale * loading
        return np.exp(level - h * np.log(room) + loading * model.v0 * np.exp(-pull * 10) / room)

    option = hj.ForwardStart(moneyness=0.9, reset=10, maturity=12, kind="put")
    truth = 100 * references.lewis_put(moment, 1.0, 0.9)
    assert_estimate(hj.price(jax.random.key(0), model, option, 8192), truth, 0.01)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("maturity", [0.01, 1.0, 8.0])
def test_float32_error_bars_cover_the_asians_fourier_terms(maturity):
    """Both precisions read the same points, so they differ by rounding alone."""
    model = dataclasses.replace(MODEL, spot=40_000.0, rate=0.03125)
    strikes = np.round(40_000 * np.exp(np.array([-3, -1, 0, 0.5, 2]) * 0.125 * maturity**0.5))
    asian = hj.Asian(strike=strikes, fixings=np.float32(maturity * np.arange(1, 5) / 4))
    double = hj.price(jax.random.key(0), model, asian, 2**20, sampling="sobol")
    with jax.enable_x64(False):
        single = hj.price(jax.random.key(0), model, asian, 2**20, sampling="sobol")
    assert_estimate(single, np.asarray(double.value), 0.2)
