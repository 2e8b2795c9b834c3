import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql

import hestonjax as hj
from benchmarks.quantlib import european_call, heston_process
from hestonjax.models.cases import CASES
from tests import references
from tests.references import assert_estimate, mean_of

KEY = jax.random.key(5)
PATHS = 2**18
AT_THE_MONEY = hj.European(strike=100, maturity=10)


@pytest.mark.parametrize(
    ("scheme", "theirs"),
    [
        (hj.QuadraticExponential(1), ql.HestonProcess.QuadraticExponentialMartingale),
        (hj.FullTruncationEuler(1), ql.HestonProcess.FullTruncation),
    ],
    ids=["qe", "euler"],
)
def test_yearly_steps_have_the_bias_of_quantlibs(scheme, theirs):
    model = CASES[1].model
    process, option = heston_process(model, theirs), european_call(100, 10)
    engine = ql.MCEuropeanHestonEngine(process, "pr", timeSteps=10, requiredSamples=400_000, seed=1)
    option.setPricingEngine(engine)
    estimate = hj.price(KEY, model, AT_THE_MONEY, PATHS, scheme)
    assert_estimate(estimate, option.NPV(), 0.04, option.errorEstimate())
    assert estimate.value > references.CASE_CALLS[1] + 4 * estimate.stderr


@pytest.mark.parametrize(
    "scheme",
    [hj.GammaExpansion(terms=8), hj.QuadraticExponential(32), hj.FullTruncationEuler(500)],
    ids=repr,
)
def test_convergence(scheme, precision):
    model = hj.Heston(spot=100, v0=0.06, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7, rate=0.02)
    put = hj.PathPayoff(plain_put, [0.3, 1.0])
    assert_estimate(
        hj.price(KEY, model, put, 2**17, scheme), references.european(model, 100, 1), 0.05
    )
    still = dataclasses.replace(model, sigma=0.0)
    limit = references.european(dataclasses.replace(model, sigma=1e-3, rho=0), 100, 1)
    assert_estimate(hj.price(KEY, still, put, 2**17, scheme), limit, 0.05)


def plain_put(path):
    return jax.numpy.maximum(100 - path.spot[-1], 0)


@pytest.mark.parametrize(
    "scheme", [hj.QuadraticExponential(1), hj.FullTruncationEuler(1)], ids=repr
)
def test_coarse_steps_keep_the_martingale_and_a_non_negative_variance(scheme):
    paths = hj.simulate(KEY, CASES[1].model, [1, 2, 3], PATHS, scheme)
    assert_estimate(mean_of(paths.spot), 100, 0.15)
    assert np.min(paths.variance) == 0


@pytest.mark.parametrize("scheme", [hj.QuadraticExponential(), hj.FullTruncationEuler()], ids=repr)
def test_time_stepping_refuses_what_it_cannot_do(scheme):
    def value(**change):
        return hj.price(
            KEY, dataclasses.replace(CASES[4].model, **change), AT_THE_MONEY, 64, scheme
        ).value

    with pytest.raises(ValueError, match="use TiltedInversion"):
        jax.eval_shape(jax.grad(lambda v0: value(v0=v0)), 0.04)
    assert jax.eval_shape(jax.grad(lambda spot: value(spot=spot)), 100.0).shape == ()
    with pytest.raises(ValueError, match="to condition on v_end"):
        hj.sample_integrated_variance(KEY, CASES[4].model, 0.04, 0.04, 1.0, scheme)
