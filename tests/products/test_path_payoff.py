"""Whatever a user's payoff reads is current, and can be differentiated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.pricing import estimator
from tests import references
from tests.references import assert_estimate

KEY = jax.random.key(1)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
PATHS = 2**17
STRIKE = 0.0


def price(payoff, params=None, model=MODEL):
    return hj.price(KEY, model, hj.PathPayoff(payoff, [1.0], params), PATHS)


def call(path, strike):
    return jnp.maximum(path.spot[-1] - strike, 0)


def reads_a_global(path):
    return call(path, STRIKE)


@dataclasses.dataclass
class Contract:
    strike: float

    def __call__(self, path):
        return call(path, self.strike)


@pytest.mark.core
def test_a_changed_number_is_read_and_does_not_recompile(monkeypatch):
    contract = Contract(0.0)
    price(contract)
    monkeypatch.setattr(estimator, "accumulate", lambda *_: pytest.fail("traced again"))
    for strike in (90.0, 100, 110.0):
        contract.strike = strike
        monkeypatch.setitem(globals(), "STRIKE", strike)
        found = [price(f) for f in (reads_a_global, contract, contract.__call__)]
        found.append(price(lambda path, terms: call(path, terms["K"]), {"K": strike, "id": "a"}))
        np.testing.assert_array_equal(found, [found[0]] * 4)
        assert_estimate(found[0], references.european(MODEL, strike, 1, "call"), 0.05)


@pytest.mark.slow
def test_changed_operations_and_numbers_inside_loops_are_read():
    def summed(power, weights):
        def payoff(path):
            add = lambda total, x: (total + (x**power * weights).sum(), None)  # noqa: E731
            return jax.lax.scan(add, 0.0, path.variance * 0 + 2)[0]

        return hj.price(KEY, MODEL, hj.PathPayoff(payoff, [1.0]), 64, hj.FullTruncationEuler(1))

    assert [summed(*x).value for x in [(2, np.ones(2)), (3, np.ones(2)), (3, np.arange(2.0))]] == [
        8,
        16,
        8,
    ]


@pytest.mark.core
def test_closures_and_params_have_derivatives():
    def closed(strike, v0):
        return price(lambda path: call(path, strike), model=dataclasses.replace(MODEL, v0=v0)).value

    def passed(strike, v0):
        return price(call, strike, dataclasses.replace(MODEL, v0=v0)).value

    in_strike = references.digital_put(MODEL, 100, 1) - 1
    in_v0 = references.parameter_derivative(lambda m: references.european(m, 100, 1), MODEL, "v0")
    for gradient in (jax.grad(closed, (0, 1)), jax.grad(passed, (0, 1))):
        np.testing.assert_allclose(gradient(100.0, 0.04), [in_strike, in_v0], rtol=0.03)
    assert jax.jit(jax.grad(closed))(100.0, 0.04) == pytest.approx(-0.520, abs=0.006)


@pytest.mark.slow
def test_a_users_own_rule_is_current():
    def slope(factor):
        flat = jax.custom_jvp(lambda x: 0 * x)
        flat.defjvps(lambda tangent, *_: factor * tangent)

        def value(x):
            product = hj.PathPayoff(lambda path: flat(x + path.spot[0]), [1.0])
            return hj.price(KEY, MODEL, product, 64, hj.FullTruncationEuler(1)).value

        return jax.grad(value)(1.0)

    assert [slope(2.0), slope(3.0)] == pytest.approx([2, 3])
