import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate

import hestonjax as hj
from hestonjax.fourier.transform import LogReturn, cumulant
from hestonjax.models.timeline import Step
from tests.assertions import assert_close
from tests.references import assert_estimate, mean_of

DATES = np.array([0.0, 0.5, 1.0, 1.5])
STRIKES = np.array([80.0, 100.0, 120.0])
# Breakpoints between the dates, at one of them, and after the last.
MODEL = hj.Heston(
    spot=100.0,
    v0=0.05,
    kappa=hj.Piecewise(ends=[0.3, 1.0], values=[3.0, 1.0]),
    theta=hj.Piecewise(ends=[1.0, 2.0], values=[0.03, 0.09]),
    sigma=hj.Piecewise(ends=[0.7, 2.0, 3.0], values=[0.4, 0.8, 0.1]),
    rho=hj.Piecewise(ends=[0.7, 1.0], values=[-0.8, -0.2]),
    rate=hj.Piecewise(ends=[0.2, 1.0], values=[0.01, 0.06]),
    dividend=0.02,
)


def test_the_transform_solves_the_riccati_equation():
    """Far from the real axis, with sharp changes: a wrong branch of the log would show."""
    generator = np.random.default_rng(0)
    z = np.outer([0.5, 4, 30], np.exp(1j * np.pi * np.array([0.25, 0.5, 0.75]))).ravel()
    transform = jax.jit(cumulant)
    for _ in range(12):
        choices = [[0, 0.5, 5], [0.04, 0.3], [0, 0.2, 3], [-1, -0.6, 0.3, 1], [0, 1e-3, 0.5, 4]]
        steps = Step(*(generator.choice(values, 3) for values in choices))
        weights = np.array([[1, 1, 1], [1, 0.6, 0.3], [0, 1, 1]])[generator.integers(3)]
        tilts, state = 1.0 * (weights == 0), np.zeros(2 * len(z), complex)
        for *step, weight, tilt in reversed(list(zip(*steps, weights, tilts, strict=True))):

            def slope(_, state, step=step, s=tilt + weight * z):
                (kappa, inflow, sigma, rho, dt), d = step, state[len(z) :]
                change = (sigma * d) ** 2 / 2 - (kappa - rho * sigma * s) * d + s * (s - 1) / 2
                return dt * np.concatenate([inflow * d, change])

            state = integrate.solve_ivp(slope, (0, 1), state, "DOP853", rtol=1e-11, atol=1e-12).y[
                :, -1
            ]
        found, _ = transform(LogReturn(0.1, steps, weights, tilts), z)
        assert_close(found, state[: len(z)] + 0.1 * state[len(z) :], 1e-8, 1e-10)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_simulated_and_fourier_prices_agree():
    products = [
        hj.Digital(strike=STRIKES, maturity=1.5),
        hj.ForwardStart(moneyness=STRIKES / 100, reset=0.5, maturity=1.5),
        hj.VarianceSwap(strike=0.04, dates=DATES),
        hj.VarianceSwap(strike=0.04, dates=DATES, monitoring="continuous"),
    ]
    arithmetic = hj.Asian(strike=STRIKES, fixings=DATES)
    paths = hj.simulate(jax.random.key(0), MODEL, DATES, 2**17)
    spot, integral = np.asarray(paths.spot), np.asarray(paths.integrated_variance)
    payoffs = [
        spot[:, -1:] > STRIKES,
        np.maximum(spot[:, -1:] - spot[:, 1:2] * STRIKES / 100, 0),
        (np.diff(np.log(spot)) ** 2).sum(axis=1) / 1.5 - 0.04,
        integral[:, -1] / 1.5 - 0.04,
    ]
    discount = np.exp(-0.2 * 0.01 - 1.3 * 0.06)
    exact = hj.fourier_price(MODEL, products)
    for payoff, value, error in zip(payoffs, exact, [0.002, 0.07, 3e-4, 3e-4], strict=True):
        assert_estimate(mean_of(discount * payoff), np.asarray(value), error)
    # The control's exact mean is a Fourier price, so this checks the geometric average too.
    plain, error = mean_of(discount * np.maximum(spot.mean(axis=1, keepdims=True) - STRIKES, 0))
    controlled = hj.price(jax.random.key(1), MODEL, arithmetic, 2**15)
    # On a quarter of the paths. The control gains least where the call seldom pays.
    assert_estimate(controlled, plain, error / np.array([4, 4, 1]), error)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_each_piece_has_the_same_derivative_both_ways():
    names = ("kappa", "theta", "sigma", "rho", "rate")
    start = np.concatenate([getattr(MODEL, name).values for name in names])
    put = hj.European(strike=100.0, maturity=1.5, kind="put")

    def model_at(values):
        pieces = zip(names, jax.numpy.split(values, [2, 4, 7, 9]), strict=True)
        curves = {n: dataclasses.replace(getattr(MODEL, n), values=piece) for n, piece in pieces}
        return dataclasses.replace(MODEL, **curves)

    def slopes(price):
        along = jax.jit(lambda x, *rest: jax.jvp(lambda at: price(at, *rest), (start,), (x,))[1])
        return lambda *rest: [along(x, *rest) for x in np.eye(len(start))]

    simulated = slopes(lambda x, key: hj.price(key, model_at(x), put, 2**11).value)
    samples = [simulated(jax.random.key(seed)) for seed in range(24)]
    truth = np.array(slopes(lambda x: hj.fourier_price(model_at(x), put))())
    assert np.count_nonzero(truth) == len(truth) - 1
    assert_estimate(mean_of(samples), truth, 0.05 * np.abs(truth) + 0.02 * (truth != 0))


def test_discrete_variance_at_kappa_zero():
    # With v a martingale, E[x^2] = (r T)^2 + v T (1 - r T - rho sigma T / 2) + E[I^2] / 4.
    v, sigma, rho, rate, time = 0.09, 0.7, -0.5, 0.04, 3.0
    model = hj.Heston(spot=1, v0=v, kappa=0, theta=0.2, sigma=sigma, rho=rho, rate=rate)
    square = (rate * time) ** 2 + v * time * (1 - rate * time - rho * sigma * time / 2)
    square += ((v * time) ** 2 + sigma**2 * v * time**3 / 3) / 4
    found = hj.fourier_price(model, hj.VarianceSwap(strike=0, dates=[time]))
    assert found == pytest.approx(np.exp(-rate * time) * square / time, rel=1e-13)


@pytest.mark.exhaustive
@pytest.mark.core
@pytest.mark.slow
def test_derivatives_at_tied_times():
    def model_at(theta_end, sigma_end, rate_end):
        def curve(end, values):
            return hj.Piecewise(ends=jax.numpy.array([end, 2.0]), values=values)

        theta, sigma = curve(theta_end, [0.04, 0.09]), curve(sigma_end, [0.3, 0.9])
        rate = curve(rate_end, [0.01, 0.05])
        return hj.Heston(spot=100, v0=0.04, kappa=2, theta=theta, sigma=sigma, rho=-0.7, rate=rate)

    def call(ends):
        return hj.fourier_price(model_at(*ends), hj.European(strike=100, maturity=2))

    found = jax.jacfwd(call)(np.ones(3))
    differences = [(call(1 + step) - call(1 - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_close(found, differences, rtol=1e-5)
    assert_close(found[:2], [-2.145, 0.558], atol=1e-3)

    def forward_start(reset):
        option = hj.ForwardStart(moneyness=1, reset=reset, maturity=2)
        return hj.fourier_price(model_at(1, 1, 1), option)

    from_the_left = (forward_start(1.0) - forward_start(1 - 1e-7)) / 1e-7
    assert jax.jacfwd(forward_start)(1.0) == pytest.approx(float(from_the_left), rel=1e-5)
    assert from_the_left == pytest.approx(-3.447, abs=1e-3)
