"""Each public function as a row, which maps one number near 1 to another.

Add one for each new function.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj

KEY = jax.random.key(10)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
POINTS = np.array([0.9, 1.0, 1.1, 1.2])
SMILE = np.array([[0.29, 0.20, 0.16], [0.26, 0.20, 0.17], [0.25, 0.21, 0.18]])


def model(**changes):
    return dataclasses.replace(MODEL, **changes)


def put(strike=100.0):
    return hj.European(strike=strike, maturity=1.0, kind="put")


def own_payoff(x):
    def ramp(path):
        return jnp.where(path.spot[0] > 0, jnp.logaddexp(100 * x - path.spot[-1], 0), 0)

    return hj.price(KEY, MODEL, hj.PathPayoff(ramp, [1.0]), 256).value


def cliquet(before, fixing, _):
    return fixing.spot, jnp.logaddexp(fixing.spot - before, 0)


def fit(x):
    quotes = hj.Quotes(
        spot=100.0,
        strike=[80.0, 100.0, 120.0],
        maturity=np.array([[0.25], [1.0], [2.0]]),
        implied_vol=SMILE * (1 + (x - 1) / 5),
    )
    return hj.calibrate(quotes).model.sigma


def pair(x, combine):
    assets = [MODEL, model(sigma=x / 4)]
    return hj.Basket(assets=assets, correlation=x / 2, combine=combine, steps_per_year=4)


def levered(x):
    values = [x, 1 / x]
    return model(leverage=hj.Leverage(times=[0, 0.3], spots=[80.0, 125.0], values=values))


def process(kappa):
    return hj.SquareRoot(start=0.04, inflow=0.1, kappa=kappa, sigma=0.5)


def square_root_paths(kappa):
    return hj.simulate_square_root(KEY, process(kappa), [0.5, 1], 8)


DRAWN = hj.SquareRootPaths(np.array([0.5, 1]), SMILE[:, :2], SMILE[:, 1:] / 2)


class Row(NamedTuple):
    """``slope`` is the relative distance allowed between the derivative and a difference."""

    function: Callable
    slope: float | None = 1e-5


# Differences at a fixed key serve where the variance path stays as it is. With a control they
# differ by its multiple's slope times a mean that is 0 within the noise.
ROWS = {
    "simulate": Row(lambda x: hj.simulate(KEY, model(rho=-x / 2), [0.5, 1], 64).spot.mean()),
    "sample_integrated_variance": Row(
        lambda x: hj.sample_integrated_variance(KEY, MODEL, x / 20, [0.03, 0.05], 0.5).sum(), None
    ),
    "price": Row(lambda x: hj.price(KEY, model(spot=100 * x), put(), 2**14).value, 0.02),
    "own payoff": Row(own_payoff),
    "greeks": Row(lambda x: hj.greeks(KEY, MODEL, digital(100 * x), 256).d_spot.value),
    "fourier_price": Row(
        lambda x: hj.fourier_price(model(sigma=x / 2), put(100 * x * POINTS)).sum()
    ),
    "implied_volatility": Row(
        lambda x: hj.implied_volatility(8 * x, spot=100.0, strike=105.0, maturity=1.0)
    ),
    "calibrate": Row(fit, 1e-3),
    "step": Row(
        lambda x: hj.step(
            KEY, MODEL, hj.State(time=x, spot=x * POINTS, variance=0.04), 0.5
        ).spot.sum()
    ),
    "simulate_square_root": Row(lambda x: square_root_paths(x - 1).integral.sum(), None),
    "log_likelihood_ratio": Row(
        lambda x: hj.log_likelihood_ratio(DRAWN, process(0.0), process(x)).sum()
    ),
    "hessian": Row(
        lambda x: hj.hessian(
            KEY, MODEL, digital(100 * x), 64, hj.TiltedInversion(), parameters="rho"
        ).matrix.value[0, 0],
        None,
    ),
    "cashflows": Row(
        lambda x: hj.price(KEY, MODEL, hj.Cashflows(cliquet, [0.5, 1.0], 100 * x), 256).value
    ),
    "discontinuous": Row(
        lambda x: (
            hj.price(
                KEY,
                model(spot=100 * x),
                hj.Cashflows(lambda last, x, _: (x.spot, x.spot > 100), [0.5, 1.0], 0),
                256,
            ).value
        ),
        None,
    ),
    "with_cash_dividends": Row(
        lambda x: hj.with_cash_dividends(
            MODEL, hj.Dividends(times=[0.5], amounts=x)
        ).dividend.values[0]
    ),
    "with_rate": Row(
        lambda x: hj.with_rate(MODEL, hj.Piecewise.from_discounts([2.0], [x])).dividend.values[0]
    ),
    "jumps": Row(
        lambda x: (
            hj.price(
                KEY,
                hj.Bates(**vars(MODEL), intensity=1.0, jump_mean=-x / 9, jump_std=0.1),
                digital(100.0),
                256,
            ).value
        )
    ),
    "basket": Row(
        lambda x: hj.price(KEY, pair(x, "worst"), digital(90.0), 64).value,
    ),
    "paths of a basket": Row(lambda x: hj.simulate(KEY, pair(x, "sum"), [0.1, 0.2], 8).level.sum()),
    "leverage": Row(lambda x: hj.price(KEY, levered(x), digital(100.0), 64).value),
    "step with leverage": Row(
        lambda x: hj.step(
            KEY, levered(x), hj.State(time=0.1, spot=99 * POINTS, variance=0.04), 0.5
        ).spot.sum()
    ),
    "early exercise": Row(
        lambda x: (
            hj.price(
                KEY,
                model(spot=100 * x, rate=0.05),
                hj.Bermudan(strike=110.0, dates=[0.5, 1], kind="put"),
                64,
            ).value
        ),
        None,
    ),
    "continuous barrier": Row(
        lambda x: (
            hj.price(
                KEY,
                MODEL,
                hj.DoubleNoTouch(upper=105 + 10 * x, dates=[1], monitoring="continuous"),
                64,
            ).value
        ),
        1e-3,
    ),
    "log_likelihood": Row(lambda x: hj.log_likelihood(model(sigma=x / 3), 1 + POINTS / 9), 1e-4),
    "filter_variance": Row(
        lambda x: hj.filter_variance(model(theta=x / 20), 1 + POINTS / 9).smoothed.mean[1], 1e-3
    ),
    "rough": Row(lambda x: hj.price(KEY, rough(x), digital(100 * x), 64).value, None),
    "rough transform": Row(lambda x: hj.fourier_price(rough(x), put())),
    "rough step": Row(
        lambda x: hj.step(
            KEY, rough(x), hj.State(time=0.0, spot=x * POINTS, variance=0.04), 0.1
        ).spot.sum(),
        None,
    ),
    "vix": Row(lambda x: hj.price(KEY, MODEL, vix_call(15 * x), 64).value, None),
    "vix transform": Row(lambda x: hj.fourier_price(model(sigma=x / 2), vix_call(20 * x))),
}


def digital(strike):
    return hj.Digital(strike=strike, maturity=1.0)


def rough(x):
    return hj.RoughHeston(**vars(MODEL), hurst=x / 10)


def vix_call(strike):
    return hj.VixOption(strike=strike, maturity=0.25)


@functools.cache
def plain(row, shift=0.0):
    return np.array([ROWS[row].function(x + shift) for x in POINTS])


def total_gradient(batched):
    return jax.grad(lambda xs: batched(xs).sum())
