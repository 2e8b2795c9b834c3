"""The test cases of Malham, Shen and Wiese (2021), from their table of parameters."""

from typing import NamedTuple

from hestonjax.models.heston import Heston


class Case(NamedTuple):
    model: Heston
    maturity: float


def _case(
    kappa: float, theta: float, sigma: float, rho: float, v0: float, rate: float, maturity: float
) -> Case:
    model = Heston(spot=100.0, v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rho, rate=rate)
    return Case(model, maturity)


CASES = {
    1: _case(0.5, 0.04, 1.0, -0.9, 0.04, 0.0, 10.0),
    2: _case(0.3, 0.04, 0.9, -0.5, 0.04, 0.0, 15.0),
    3: _case(1.0, 0.09, 1.0, -0.3, 0.09, 0.05, 5.0),
    4: _case(6.21, 0.019, 0.61, -0.7, 0.010201, 0.0319, 1.0),
}
ASIAN_CASE = _case(1.0407, 0.0586, 0.5196, -0.6747, 0.0194, 0.0, 4.0)
BARRIER_CASE = _case(0.5, 0.04, 1.0, 0.0, 0.04, 0.0, 1.0)
