"""A user's payoff that grows with the spot is right under a heavy tail, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import markets
from tests.references import assert_estimate, european, parameter_derivative
from tests.sweeps.sweeping import ERRORS, faults

KEY = jax.random.key(36)
WILD = hj.Heston(spot=100.0, v0=0.5, kappa=0.5, theta=0.5, sigma=1.5, rho=0.5)


def call(path, strike):
    return jnp.maximum(path.spot[-1] - strike, 0)


def test_a_call_has_its_price():
    assert european(WILD, 100.0, 5.0, "call") == pytest.approx(54.79, abs=0.005)
    assert_estimate(hj.price(KEY, WILD, hj.PathPayoff(call, [5.0], 100.0), 100_000), 54.79, 0.12)


@pytest.mark.slow
def test_calls_in_random_markets_have_their_prices():
    broken = []
    for number, market in enumerate(markets(120)):
        strike, years = market.forward(), market.maturity
        found = hj.price(KEY, market.model, hj.PathPayoff(call, [years], strike), 400_000)
        miss = abs(found.value - european(market.model, strike, years, "call"))
        broken += faults(number, "price", miss, ERRORS * found.stderr)
        broken += faults(number, "error", found.stderr, 0.02 * found.value)
    assert not broken, "\n".join(broken)


@pytest.mark.slow
def test_a_strip_of_calls_has_its_greeks():
    def strip(model):
        return sum(european(model, 100.0, years, "call") for years in (2.0, 5.0))

    trade = hj.Cashflows(
        lambda _, fixing, k: (None, jnp.maximum(fixing.spot - k, 0)), [2.0, 5.0], params=100.0
    )
    found = hj.greeks(KEY, WILD, trade, 100_000)
    assert_estimate(found.price, strip(WILD), 0.3)
    for name, error in {"spot": 0.003, "v0": 0.3, "sigma": 0.2, "rho": 0.4}.items():
        truth = parameter_derivative(strip, WILD, name)
        assert_estimate(getattr(found, f"d_{name}"), truth, error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff",
    [
        lambda path: path.spot[-1] ** 2,
        pytest.param(lambda path: path.spot.max(), marks=pytest.mark.exhaustive),
    ],
    ids=["square", "lookback"],
)
def test_what_no_holding_of_the_spot_can_tame_is_refused_by_cause(payoff):
    trade = hj.PathPayoff(payoff, np.linspace(1, 5, 5))
    with pytest.raises(ValueError, match="tail is so heavy"):
        hj.price(KEY, WILD, trade, 100_000)
