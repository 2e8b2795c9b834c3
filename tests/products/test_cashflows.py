"""A user's own trade, written as a fold."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.support.checks import Checks
from tests.assertions import assert_close
from tests.contracts import QUARTERS
from tests.references import EQUITY, assert_estimate

KEY = jax.random.key(22)
MODEL = dataclasses.replace(EQUITY, rate=0.05, dividend=0.02)
NOTE = {"trigger": np.array([110.0, 105.0, 100.0, 95.0]), "coupon": 0.03, "protection": 80.0}
STRIKES = np.array([90.0, 100.0, 110.0])


def autocallable(alive, fixing, note):
    called = alive & (fixing.spot >= note["trigger"][fixing.index])
    last = jnp.where(fixing.spot >= note["protection"], 1, fixing.spot / 100)
    paid = jnp.where(called, 1 + (fixing.index + 1) * note["coupon"], last * (fixing.index == 3))
    return alive & ~called, alive * paid


def asian(total, fixing, strike):
    total += fixing.spot
    return total, jnp.where(fixing.index == 3, jnp.maximum(total / 4 - strike, 0), 0)


def test_each_payment_is_discounted_from_its_own_date_on_the_paths_of_simulate():
    def rule(state, fixing, _):
        seen = [fixing.index, fixing.time, fixing.spot, fixing.variance, fixing.integrated_variance]
        return {"high": jnp.maximum(state["high"], fixing.spot)}, [*seen, state["high"]]

    dates = np.array([0.0, 0.5, 2.0])
    model = dataclasses.replace(MODEL, rate=hj.Piecewise(ends=[1.0, 9.0], values=[0.1, -0.02]))
    found = hj.price(KEY, model, hj.Cashflows(rule, dates, {"high": 0}), 256).value
    _, *fields = hj.simulate(KEY, model, dates, 256, sampling="bridge")
    high = np.maximum.accumulate(np.pad(fields[0][:, :-1], [(0, 0), (1, 0)]), axis=1)
    paid = [np.arange(3), dates, *(x.mean(axis=0) for x in (*fields, high))]
    assert_close(found, np.array(paid) @ np.exp([0, -0.05, -0.08]), rtol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_an_autocallable_and_an_asian_have_the_greeks_of_the_built_in_ones():
    own = [
        hj.Cashflows(autocallable, QUARTERS, True, NOTE),
        hj.Cashflows(asian, QUARTERS, 0, STRIKES),
    ]
    built_in = [
        hj.Autocallable(strike=100.0, dates=QUARTERS, **NOTE),
        hj.Asian(strike=STRIKES, fixings=QUARTERS),
    ]
    found = hj.greeks(KEY, MODEL, own + built_in, 2**19, sampling="pseudo")
    for ours, theirs in zip(found[:2], found[2:], strict=True):
        assert_estimate(ours.price, theirs.price.value, 0.005 * theirs.price.value)
        assert np.all(ours.d_spot.stderr < 0.02 * theirs.d_spot.value)
        for estimate, (value, stderr) in zip(ours, theirs, strict=True):
            assert_estimate(estimate, value, 0.1 * abs(value).max() + 0.002, stderr)


@pytest.mark.slow
def test_under_jit_vmap_and_grad(precision):
    def price(start, strike, product=None):
        product = product or hj.Cashflows(asian, QUARTERS, start, strike)
        return hj.price(KEY, MODEL, product, 1024).value

    average = np.asarray(
        hj.simulate(KEY, MODEL, QUARTERS, 1024, sampling="bridge").spot, float
    ).mean(axis=1)
    gains = np.maximum(average[:, None] - STRIKES, 0) * np.exp(-0.05)
    both = jax.jit(jax.vmap(jax.value_and_grad(price, (0, 1)), (None, 0)))
    value, (in_start, in_strike) = both(0.0, STRIKES)
    chance = (gains > 0).mean(axis=0) * np.exp(-0.05)
    expected = [gains.mean(axis=0), chance / 4, -chance]
    assert_close([value, in_start, in_strike], expected, rtol=1e-4)
    product = pickle.loads(pickle.dumps(hj.Cashflows(asian, QUARTERS, 0.0, STRIKES)))
    assert_close(jax.jit(price)(None, None, product), value, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_memory_does_not_grow_with_the_dates():
    def memory(count):
        product = hj.Cashflows(asian, np.linspace(0.1, 1, count), 0.0, 100.0)
        program = jax.jit(lambda key: hj.price(key, MODEL, product, 2**20)).lower(KEY)
        return program.compile().memory_analysis().temp_size_in_bytes

    assert memory(2000) < 1.5 * memory(40)  # From 32 steps a run also holds its tables.


def test_new_numbers_share_a_program():
    def program(start, strike):
        contract = hj.Cashflows(asian, QUARTERS, start, strike)._contract(Checks())
        return jax.tree.structure(contract), [jax.typeof(x) for x in jax.tree.leaves(contract)]

    assert program(0.0, 100.0) == program(5.0, 90.0)


def test_a_start_widens_to_what_the_rule_returns():
    def rule(state, fixing, _):
        return (state[0] + fixing.spot * STRIKES, state[0] > 0, state[1], state[3]), 0

    start = (0, 0.0, False, jax.random.key(0))
    state = hj.Cashflows(rule, QUARTERS, start)._contract(Checks()).start()
    assert [(x.shape, x.dtype) for x in state[:3]] == [((3,), np.float64)] * 3


@pytest.mark.parametrize(
    ("rule", "start", "message"),
    [
        (None, 0.0, "rule must be a function"),
        (lambda s, f, p: f.spot, 0.0, r"must return a pair \(state, payment\), got 'float64\[\]'"),
        (lambda s, f, p: (s, s, s), 0.0, "must return a pair"),
        (lambda s, f, p: (f.spot, f.spot), None, "state built like start.*start is None"),
        (lambda s, f, p: (f.spot, s), {"a": 0.0}, "state built like start"),
        (lambda s, f, p: (s, None), 0.0, "a payment must be a real number"),
        (lambda s, f, p: (s, {"coupon": s}), 0.0, "a payment must be a real number"),
        (lambda s, f, p: (s, 1j * s), 0.0, "a payment must be a real number"),
        (lambda s, f, p: (s, 0.0), "zero", "start must hold only numbers"),
        (lambda s, f, p: ([jnp.append(s[0], 1)], 0.0), [np.ones(2)], r"state\[0\] must keep its"),
        (lambda s, f, p: (s[None], 0.0), 0.0, "makes it grow"),
    ],
)
def test_a_wrong_rule_is_refused_in_the_users_terms(rule, start, message):
    with pytest.raises(ValueError, match=message):
        hj.price(KEY, MODEL, hj.Cashflows(rule, QUARTERS, start), 64)


def test_a_rule_that_jax_cannot_trace_is_told_what_to_change():
    def with_an_if(state, fixing, params):
        return state, 1.0 if fixing.spot > 100 else 0.0

    with pytest.raises(TypeError, match=r"use jnp\.where in place of if"):
        hj.price(KEY, MODEL, hj.Cashflows(with_an_if, QUARTERS), 64)
    with pytest.raises(ValueError, match=r"function of \(state, fixing, params\)"):
        hj.price(KEY, MODEL, hj.Cashflows(lambda state, fixing: (state, 0.0), QUARTERS), 64)
