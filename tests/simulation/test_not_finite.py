"""A plain call raises where its result would be NaN, and names the cause."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

import hestonjax as hj
from tests.references import EQUITY

KEY, MODEL = jax.random.key(0), dataclasses.replace(EQUITY, rate=0.05)
IN_DAYS = hj.European(strike=100.0, maturity=3650.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: hj.price(KEY, MODEL, IN_DAYS, 1024),
        lambda: hj.fourier_price(MODEL, IN_DAYS),
        lambda: hj.simulate(KEY, MODEL, [3650.0], 4),
        lambda: hj.step(KEY, MODEL, hj.State(time=0.0, spot=jnp.ones(4), variance=0.04), 3650.0),
        pytest.param(lambda: hj.greeks(KEY, MODEL, IN_DAYS, 1024), marks=pytest.mark.slow),
    ],
    ids=["price", "fourier_price", "simulate", "step", "greeks"],
)
def test_days_given_as_years_overflow_float32(call, float32):
    with pytest.raises(ValueError, match="range of float32 by a time of 3650 years"):
        call()


@pytest.mark.slow
def test_a_payoff_that_gives_nan_is_named():
    book = [IN_DAYS, hj.PathPayoff(lambda path: jnp.log(path.spot[0] - 100), [1.0])]
    with pytest.raises(ValueError, match=r"product at index 1 .* NaN or infinite on some path"):
        hj.price(KEY, MODEL, book, 64)
