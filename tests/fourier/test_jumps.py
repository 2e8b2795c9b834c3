import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import hestonjax as hj
from benchmarks import quantlib
from benchmarks.markets import log_uniform
from tests import references
from tests.assertions import assert_close

BROADIE_KAYA = references.BROADIE_KAYA


def upright_put(model, strike, maturity):
    """Lewis's integral by Gauss-Legendre panels, narrow enough for any oscillation."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    edges = np.concatenate([np.arange(0, 4, 0.25), np.arange(4, 12_000, 1.0)])
    halves = np.diff(edges)[:, None] / 2
    z = 0.5 + 1j * (edges[:-1, None] + halves * (1 + nodes))
    level, loading = references.riccati(model, maturity, z)
    jumps = np.expm1(z * model.jump_mean + (z * model.jump_std) ** 2 / 2)
    jumps -= z * np.expm1(model.jump_mean + model.jump_std**2 / 2)
    exponent = level + loading * model.v0 + model.intensity * maturity * jumps
    terms = np.exp(exponent - z * np.log(strike)) / (z * (1 - z))
    assert np.abs(terms[-1]).max() < 1e-14
    return strike - strike / np.pi * (terms.real * halves * weights).sum()


def test_published_and_quantlibs_prices():
    strikes = np.linspace(70, 130, 7)
    found = hj.fourier_price(BROADIE_KAYA, hj.European(strike=strikes, maturity=5))
    assert found[3] == pytest.approx(20.1642, abs=5e-5)
    engine = ql.BatesEngine(ql.BatesModel(quantlib.bates_process(BROADIE_KAYA)), 1e-13, 100_000)
    for strike, ours in zip(strikes, found, strict=True):
        (option := quantlib.european_call(strike, 5)).setPricingEngine(engine)
        assert ours == pytest.approx(option.NPV(), abs=1e-7)


@pytest.mark.parametrize("together", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_sweep_with_one_day_one_size_of_jump_and_many_jumps(together):
    generator = np.random.default_rng(16)
    for number in range(36):
        v0, theta, kappa = (log_uniform(generator, *x) for x in [(0.02, 0.3)] * 2 + [(0.3, 8)])
        model = hj.Bates(
            **{"spot": 1.0, "v0": v0, "theta": theta, "kappa": kappa},
            sigma=generator.uniform(0.1, 1.2),
            rho=generator.uniform(-0.9, 0.5),
            intensity=[50, 0.1, 2][number % 3],
            jump_mean=generator.uniform(-0.4, 0.2),
            jump_std=[0, 0.01, 0.2, 0][number // 3 % 4],
        )
        maturity = [1 / 365, 0.1, 2][number // 12]
        strikes = np.exp(np.linspace(-1, 0.6, 7) * (0.2 + np.sqrt(maturity * v0)))
        puts = [
            hj.European(strike=k, maturity=maturity, kind="put")
            for k in ([strikes] if together else strikes)
        ]
        exact = [upright_put(model, strike, maturity) for strike in strikes]
        assert_close(np.ravel(hj.fourier_price(model, puts)), exact, atol=1e-11, rtol=0)


def test_with_no_variance_of_variance_it_is_mertons_series():
    model = dataclasses.replace(BROADIE_KAYA, sigma=0.0, theta=BROADIE_KAYA.v0, intensity=3.0)
    strikes, counts = np.linspace(70, 130, 7), np.arange(60)[:, None]
    size = model.jump_mean + model.jump_std**2 / 2
    forwards = 100 * np.exp(model.rate - 3 * np.expm1(size) + counts * size)
    deviations = np.sqrt(model.v0 + counts * model.jump_std**2)
    upper = np.log(forwards / strikes) / deviations + deviations / 2
    calls = forwards * stats.norm.cdf(upper) - strikes * stats.norm.cdf(upper - deviations)
    exact = np.exp(-model.rate) * (stats.poisson.pmf(counts, 3) * calls).sum(axis=0)
    assert_close(
        hj.fourier_price(model, hj.European(strike=strikes, maturity=1)), exact, rtol=1e-11
    )


@pytest.mark.exhaustive
@pytest.mark.slow
def test_second_derivatives_in_reverse_mode():
    def call(std):
        return hj.fourier_price(
            dataclasses.replace(BROADIE_KAYA, jump_std=std), hj.European(strike=100, maturity=1)
        )

    expected = (call(0.151) - 2 * call(0.15) + call(0.149)) / 1e-6
    assert float(jax.grad(jax.grad(call))(0.15)) == pytest.approx(float(expected), rel=1e-4)
