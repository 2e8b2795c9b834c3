"""Cross gammas, and Greeks that a bump reproduces."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.stats import norm

import hestonjax as hj
from tests.references import assert_estimate

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]
KEY = jax.random.key(38)
STOCK = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)


def test_the_cross_gammas_of_a_worst_of_are_margrabes():
    """The worse of two assets is the first less the option to exchange it for the second."""
    still = replace(STOCK, sigma=0.002, rho=0.0)
    pair = hj.Basket(assets=[still, replace(still, spot=105.0)], correlation=0.5, combine="worst")
    found = hj.hessian(KEY, pair, hj.European(strike=0.0, maturity=1.0), 2**18, parameters="spot")
    upper = np.log(100 / 105) / 0.2 + 0.1
    assert_estimate(found.gradient, norm.cdf([-upper, upper - 0.2]), 0.002)
    gammas = norm.pdf(upper) / 0.2 * np.array([[-1 / 100, 1 / 105], [1 / 105, -100 / 105**2]])
    assert_estimate(found.matrix, gammas, 5e-4)


def test_a_bump_reproduces_the_greeks_of_smooth_inversion():
    def run(function, sigma):
        pair = hj.Basket(assets=[replace(STOCK, sigma=sigma), STOCK], correlation=0.6)
        call = hj.European(strike=200.0, maturity=0.5)
        return function(KEY, pair, call, 2000, hj.SmoothInversion())

    up, down = (run(hj.price, 0.5 + x).value for x in (1e-6, -1e-6))
    assert run(hj.greeks, 0.5).d_sigma.value[0] == pytest.approx(float(up - down) / 2e-6, rel=1e-3)
