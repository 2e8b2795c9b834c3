"""With default settings, derivatives of a user's payoff are right where it jumps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hestonjax as hj
from hestonjax.products.product import Continuity
from hestonjax.support.checks import Checks
from tests.assertions import assert_close
from tests.references import EQUITY, assert_estimate, parameter_derivative

KEY = jax.random.key(22)
MODEL = dataclasses.replace(EQUITY, rate=0.05)
PLAIN = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
DIGITAL = hj.Digital(strike=100.0, maturity=1.0)
JUMPS, BENDS, SMOOTH = Continuity.DISCONTINUOUS, Continuity.CONTINUOUS, Continuity.SMOOTH
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


def above(path, strike=100.0):
    return path.spot[-1] > strike


def with_spot(spot):
    return dataclasses.replace(MODEL, spot=spot)


def fourier_slopes(product):
    low, middle, high = (hj.fourier_price(with_spot(x), product) for x in (99.9, 100.0, 100.1))
    return (high - low) / 0.2, (high - 2 * middle + low) / 0.01


def digital(spot, strike, **flag):
    return hj.price(KEY, with_spot(spot), hj.PathPayoff(above, [1.0], strike, **flag), 2**21).value


def test_a_digital_has_its_derivatives_in_the_spot_and_in_its_own_strike():
    value, slopes = jax.value_and_grad(digital, (0, 1))(100.0, 100.0)
    assert_close(slopes, fourier_slopes(DIGITAL)[0] * np.array([1, -1]), rtol=0.01)
    assert_close(value, hj.fourier_price(MODEL, DIGITAL), atol=0.002)


@slow
def test_jvp_and_hessian_cross_a_jump_and_false_is_a_promise():
    delta, gamma = fourier_slopes(DIGITAL)
    assert_close(jax.jvp(digital, (100.0, 100.0), (3.0, 1.0))[1], 2 * delta, rtol=0.01)
    assert_close(jax.jit(jax.hessian(digital))(100.0, 100.0), gamma, rtol=0.25)
    assert jax.grad(digital)(100.0, 100.0, discontinuous=False) == 0


@slow
def test_jax_hessian_is_right_at_a_kink_beside_a_jump():
    def price(spot):
        own = hj.PathPayoff(lambda x: jnp.maximum(x.spot[0] - 100, 0) + above(x, 110.0), [1.0])
        return hj.price(KEY, with_spot(spot), own, 2**21).value

    parts = hj.European(strike=100.0, maturity=1.0), hj.Digital(strike=110.0, maturity=1.0)
    assert_close(jax.hessian(price)(100.0), sum(fourier_slopes(x)[1] for x in parts), rtol=0.03)


@pytest.mark.parametrize("bend", [lambda x: jnp.maximum(x, 0), jnp.abs, jax.nn.relu])
def test_jax_hessian_is_refused_at_a_kink_alone(bend):
    def price(spot):
        own = hj.PathPayoff(lambda path: bend(path.spot[0] - 100), [1.0])
        return hj.price(KEY, with_spot(spot), own, 64).value

    with pytest.raises(ValueError, match="would miss its kink"):
        jax.eval_shape(jax.hessian(price), 100.0)


def up_and_out(is_alive, fixing, _):
    is_alive &= fixing.spot < 125
    return is_alive, is_alive * (fixing.index == 251) * jnp.maximum(fixing.spot - 100, 0)


def up_and_out_of_a_path(path):
    return (path.spot.max() < 125) * jnp.maximum(path.spot[-1] - 100, 0)


DAYS = np.arange(1, 253) / 252


@slow
@pytest.mark.parametrize(
    "trade",
    [
        hj.Cashflows(up_and_out, DAYS, True),
        pytest.param(hj.PathPayoff(up_and_out_of_a_path, DAYS), marks=exhaustive),
    ],
    ids=["Cashflows", "PathPayoff"],
)
def test_a_daily_knock_out(trade):
    """The references are bumps on common paths, and their errors bound ours."""
    found = hj.greeks(KEY, PLAIN, trade, 2**15)
    assert_estimate(found.d_spot, 0.187, 1.5 * 0.011, 0.011)
    assert_estimate(found.d_v0, -16.3, 1.5 * 1.8, 1.8)


@slow
def test_a_digital_on_the_variance():
    def exact(model):
        scale = model.sigma**2 * -np.expm1(-model.kappa / 4) / (4 * model.kappa)
        degrees = 4 * model.kappa * model.theta / model.sigma**2
        return stats.ncx2.sf(0.05 / scale, degrees, model.v0 * np.exp(-model.kappa / 4) / scale)

    found = hj.greeks(KEY, PLAIN, hj.PathPayoff(lambda x: x.variance[0] > 0.05, [0.25]), 2**19)
    assert parameter_derivative(exact, PLAIN, "v0") == pytest.approx(5.87, abs=0.01)
    for name, error in {"v0": 0.06, "kappa": 3e-4, "theta": 0.04, "sigma": 2e-3}.items():
        truth = parameter_derivative(exact, PLAIN, name)
        assert_estimate(getattr(found, f"d_{name}"), truth, error)


@slow
@exhaustive
def test_a_fixing_today_counts_however_the_payoff_reads_it():
    def payoffs(path):
        today, last = path.spot
        return [last > 100, last > today, today * (last > 100)]

    found = hj.greeks(KEY, MODEL, hj.PathPayoff(payoffs, [0.0, 1.0]), 2**21)
    price, (delta, gamma) = hj.fourier_price(MODEL, DIGITAL), fourier_slopes(DIGITAL)
    scales = np.array([1, 1, 100])
    deltas, gammas = [delta, 0, price + 100 * delta], [gamma, 0, 2 * delta + 100 * gamma]
    assert_estimate(found.d_spot, deltas, scales * [1e-4, 5e-4, 1e-4])
    assert_estimate(found.d2_spot, gammas, scales * [5e-5, 2e-3, 5e-5])
    if found.d2_spot.stderr[0] > 2e-5:
        pytest.xfail("a likelihood ratio gives this gamma to 2e-5, and a difference to 4.3e-5")


@pytest.mark.exhaustive
@slow
@pytest.mark.parametrize("sampling", ["sobol", "antithetic"])
def test_a_hessian_of_a_fold(sampling):
    def rule(state, fixing, _):
        return state, (fixing.index == 1) & (fixing.spot > 100)

    book = [hj.Cashflows(rule, [0.5, 1.0]), DIGITAL]
    ours, theirs = hj.hessian(KEY, MODEL, book, 2**19, sampling=sampling, parameters=("spot", "v0"))
    assert_estimate(ours.gradient, theirs.gradient.value, [5e-4, 0.1], theirs.gradient.stderr)
    assert_estimate(
        ours.matrix, theirs.matrix.value, [[3e-4, 0.03], [0.03, 30]], theirs.matrix.stderr
    )


@pytest.mark.exhaustive
@slow
def test_a_gradient_in_a_long_schedule_of_its_own():
    dates, strikes = np.arange(1, 21) / 20, np.linspace(95, 105, 20)

    def price(strikes):
        trade = hj.Cashflows(lambda s, x, k: (s, x.spot > k[x.index]), dates, params=strikes)
        return hj.price(KEY, MODEL, trade, 2**17).value

    def exact(shift):
        return hj.fourier_price(MODEL, hj.Digital(strike=strikes + shift, maturity=dates))

    assert_close(jax.grad(price)(strikes), (exact(0.01) - exact(-0.01)) / 0.02, rtol=0.06)


@pytest.mark.core
@pytest.mark.parametrize(
    ("kind", "payoff"),
    [
        (JUMPS, lambda s: jnp.where(s[-1] > 100, 5.0, 0.0)),
        (JUMPS, lambda s: (s.max() < 120) * jnp.maximum(s[-1] - 100, 0)),
        (JUMPS, lambda s: jnp.heaviside(s.max() - 120, 0.5)),
        (JUMPS, lambda s: jnp.floor(s[-1] / 10)),
        (JUMPS, lambda s: jnp.sign(s[-1] - 100)),
        (JUMPS, lambda s: s[-1] % 1),
        (JUMPS, lambda s: s[-1].astype(int)),
        (JUMPS, lambda s: jnp.array([1.0, 2.0])[s.argmax()]),
        (JUMPS, lambda s: jnp.searchsorted(jnp.array([90.0, 110.0]), s[-1])),
        (JUMPS, lambda s: jax.lax.cond(s[-1] > 100, lambda: s[-1], lambda: 0.0)),
        (JUMPS, lambda s: jax.lax.scan(lambda a, x: (a + (x > 100), None), 0.0, s)[0]),
        (BENDS, lambda s: jnp.maximum(s.mean() - 100, 0)),
        (BENDS, lambda s: s.max() - jnp.clip(s[-1], 90, 110)),
        (BENDS, lambda s: jax.nn.relu(jnp.sort(s)[0] - 100)),
        (SMOOTH, lambda s: jax.nn.softplus(s - 100).sum()),
        (SMOOTH, lambda s: jnp.where(jnp.arange(2) > 0, jnp.log(s), 0).sum()),
    ],
)
def test_its_operations_tell_whether_a_payoff_jumps(kind, payoff):
    contract = hj.PathPayoff(lambda path: payoff(path.spot), [0.5, 1.0])._contract(Checks())
    assert contract.continuity is kind


@pytest.mark.core
def test_a_payoff_may_search_a_table_under_jit():
    strikes = jnp.array([90.0, 110.0])
    spread = hj.PathPayoff(lambda path: jnp.interp(path.spot[0], strikes, strikes - 90), [1.0])
    calls = hj.fourier_price(MODEL, hj.European(strike=strikes, maturity=1.0))
    found = jax.jit(lambda model: hj.price(KEY, model, spread, 2**16))(MODEL)
    assert_estimate(found, calls[0] - calls[1], 0.02)


@pytest.mark.core
@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        (JUMPS, lambda total, fixing, _: (total + fixing.spot, total > 150)),
        (JUMPS, lambda state, fixing, _: (state, fixing.integrated_variance > 0.02)),
        (
            BENDS,
            lambda high, fixing, _: (jnp.maximum(high, fixing.spot), high * (fixing.index > 0)),
        ),
        (SMOOTH, lambda count, fixing, _: (count + 1, fixing.spot * (count > fixing.time))),
    ],
)
def test_a_jump_is_followed_through_the_state(kind, rule):
    assert hj.Cashflows(rule, [0.5, 1.0], 0.0)._contract(Checks()).continuity is kind


def test_the_flag_overrides_what_is_found():
    def kind(payoff, flag):
        return hj.PathPayoff(payoff, [1.0], discontinuous=flag)._contract(Checks()).continuity

    assert kind(above, False) is BENDS and kind(lambda path: path.spot[0], True) is JUMPS
    with pytest.raises(ValueError, match="discontinuous must be True, False or None"):
        kind(above, "yes")


@pytest.mark.core
@pytest.mark.parametrize(
    "pick",
    [
        lambda levels, index: levels[index],
        lambda levels, index: jnp.array([1.0, 2.0, 3.0])[index],
        lambda levels, index: jnp.take(levels, index),
        lambda levels, index: jnp.stack([levels, levels], 1)[index, 1],
        lambda levels, index: levels.at[index].set(0).sum(),
        lambda levels, index: jax.jit(lambda at: levels[at])(index),
    ],
)
def test_a_schedule_that_is_too_short_is_an_error(pick):
    def trade(count, every=1):
        def rule(state, fixing, levels):
            return state, fixing.spot * pick(levels, fixing.index // every)

        return hj.Cashflows(rule, np.arange(1, count + 1), params=np.ones(3))

    for enough in (trade(3), trade(6, every=2)):
        assert enough._contract(Checks()).payment_shape == ()
    for short in (trade(4), trade(7, every=2)):
        for price in (hj.price, jax.jit(hj.price, static_argnums=3)):
            with pytest.raises(ValueError, match="array of 3 entries"):
                price(KEY, MODEL, short, 64)
