"""Derivatives of a user's payoff that jumps in the spot."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.products.product import Continuity
from hestonjax.support.checks import Checks
from tests.references import EQUITY, assert_estimate

KEY = jax.random.key(22)
MODEL = dataclasses.replace(EQUITY, rate=0.05)
DIGITAL = hj.Digital(strike=100.0, maturity=1.0)


def above(path, strike=100.0):
    return path.spot[-1] > strike


def with_spot(spot):
    return dataclasses.replace(MODEL, spot=spot)


def fourier_slopes(product):
    low, middle, high = (hj.fourier_price(with_spot(x), product) for x in (99.9, 100.0, 100.1))
    return (high - low) / 0.2, (high - 2 * middle + low) / 0.01


def test_a_digital_has_its_delta_and_the_price_does_not_move():
    def price(spot, discontinuous=True):
        product = hj.PathPayoff(above, [1.0], discontinuous=discontinuous)
        return hj.price(KEY, with_spot(spot), product, 2**20).value

    value, delta = jax.value_and_grad(price)(100.0)
    np.testing.assert_allclose(delta, fourier_slopes(DIGITAL)[0], rtol=0.01)
    np.testing.assert_allclose(value, price(100.0, False), rtol=1e-12)


@pytest.mark.slow
def test_a_fixing_today_counts_however_the_payoff_reads_it():
    def payoffs(path):
        today, last = path.spot
        return [last > 100, last > today, today * (last > 100), (today > 100.1) * last / 100]

    found = hj.greeks(KEY, MODEL, hj.PathPayoff(payoffs, [0.0, 1.0], discontinuous=True), 2**20)
    price, (delta, gamma) = hj.fourier_price(MODEL, DIGITAL), fourier_slopes(DIGITAL)
    scales = np.array([1, 1, 100, 1])
    deltas, gammas = [delta, 0, price + 100 * delta, 0], [gamma, 0, 2 * delta + 100 * gamma, 0]
    # The last jumps beside today's spot, and its error must own up to that.
    assert_estimate(found.d_spot, deltas, scales * [1e-4, 5e-4, 1e-4, np.inf])
    assert_estimate(found.d2_spot, gammas, scales * [2e-5, 2e-3, 2e-5, np.inf])


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampling", ["sobol", pytest.param("antithetic", marks=pytest.mark.exhaustive)]
)
def test_a_hessian_of_a_fold(sampling):
    def rule(state, fixing, _):
        return state, (fixing.index == 1) & (fixing.spot > 100)

    book = [hj.Cashflows(rule, [0.5, 1.0], discontinuous=True), DIGITAL]
    ours, theirs = hj.hessian(KEY, MODEL, book, 2**17, sampling=sampling, parameters=("spot", "v0"))
    assert_estimate(ours.gradient, theirs.gradient.value, [5e-4, 0.1], theirs.gradient.stderr)
    assert_estimate(
        ours.matrix, theirs.matrix.value, [[3e-4, 0.03], [0.03, 30]], theirs.matrix.stderr
    )


def test_derivatives_that_would_be_wrong_are_refused():
    def price(model, strike):
        return hj.price(KEY, model, hj.PathPayoff(above, [1.0], strike, True), 64).value

    with pytest.raises(ValueError, match="no derivative in its own numbers"):
        jax.eval_shape(jax.grad(lambda strike: price(MODEL, strike)), 100.0)
    with pytest.raises(ValueError, match="no derivative in its own numbers"):
        jax.eval_shape(jax.grad(lambda spot: price(with_spot(spot), spot)), 100.0)
    with pytest.raises(ValueError, match=r"at \|rho\| = 1"):
        locked = dataclasses.replace(MODEL, rho=-1.0)
        jax.eval_shape(jax.grad(lambda x: price(dataclasses.replace(locked, spot=x), 100.0)), 100.0)
    with pytest.raises(ValueError, match="discontinuous must be True or False"):
        hj.price(KEY, MODEL, hj.PathPayoff(above, [1.0], discontinuous="yes"), 64)


def test_without_the_flag_a_derivative_warns_and_a_price_does_not():
    product = hj.PathPayoff(above, [1.0])

    def price(spot):
        return hj.price(KEY, with_spot(spot), product, 64).value

    with warnings.catch_warnings(action="error"):
        jax.eval_shape(price, 100.0)
        for derivative in (jax.grad(price), lambda x: hj.greeks(KEY, with_spot(x), product, 64)):
            with pytest.raises(UserWarning, match="pass discontinuous=True"):
                jax.eval_shape(derivative, 100.0)


@pytest.mark.parametrize(
    ("jumps", "payoff"),
    [
        (True, lambda s: jnp.where(s[-1] > 100, 5.0, 0.0)),
        (True, lambda s: (s > 100).mean()),
        (True, lambda s: jnp.heaviside(s.max() - 120, 0.5)),
        (True, lambda s: jnp.floor(s[-1] / 10)),
        (True, lambda s: 0.05 * (s[0] > 90) - jnp.maximum(1 - s[-1] / 100, 0)),
        (False, lambda s: jnp.where(s[-1] > 100, s[-1] - 100, 0)),
        (False, lambda s: (s[-1] > 100) * (s[-1] - 100)),
        (False, lambda s: (s[-1] > 100) * s[-1] - (s[-1] > 100) * 100),
        (False, lambda s: s[s.argmax()]),
        (False, lambda s: jnp.sign(s[-1] - 100) * (s[-1] - 100)),
        (False, lambda s: s[-1] % 1 + jnp.floor(s[-1])),
        (False, lambda s: jax.nn.softplus(s - 100).sum() + jax.nn.relu(jnp.median(s))),
        (False, lambda s: jnp.interp(s[-1], jnp.array([90.0, 110]), jnp.array([0.0, 1]))),
        (False, lambda s: jax.lax.cond(s[-1] > 100, lambda: s[-1] - 100, lambda: 0.0)),
        (False, lambda s: jnp.stack([s[0] > 100, s[1]])[1]),
        (False, lambda s: jnp.nanmean(s) + jnp.std(s) + jnp.nan_to_num(s[0])),
    ],
)
def test_only_a_plain_jump_is_flagged(jumps, payoff):
    contract = hj.PathPayoff(lambda path: payoff(path.spot), [0.5, 1.0])._contract(Checks())
    assert contract.continuity is (Continuity.UNDECLARED if jumps else Continuity.UNKNOWN)


@pytest.mark.parametrize(
    ("jumps", "rule"),
    [
        (True, lambda count, fixing, _: (count + (fixing.spot > 100), count)),
        (
            False,
            lambda high, fixing, _: (jnp.maximum(high, fixing.spot), high * (fixing.index > 0)),
        ),
        (
            False,
            lambda was, fixing, _: (fixing.spot, jnp.where(fixing.spot > was, fixing.spot, was)),
        ),
    ],
)
def test_a_jump_is_followed_through_the_state(jumps, rule):
    contract = hj.Cashflows(rule, [0.5, 1.0], 0.0)._contract(Checks())
    assert contract.continuity is (Continuity.UNDECLARED if jumps else Continuity.UNKNOWN)
