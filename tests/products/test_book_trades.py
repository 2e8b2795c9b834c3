"""Autocallables, rebates and seasoned Asians, against their plain payoffs on simulated paths."""

import dataclasses

import jax
import numpy as np
import pytest

import hestonjax as hj
from tests.references import assert_estimate, mean_of

KEY, DATES = jax.random.key(172), np.array([0.25, 0.6, 1.0])
MODEL = hj.Heston(spot=100.0, v0=0.05, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.6, rate=0.08)
TRIGGER, PAST = np.array([110.0, 105.0, 100.0]), np.array([92.0, 120.0])
NOTE = hj.Autocallable(strike=100.0, dates=DATES, trigger=TRIGGER, coupon=0.04, protection=80.0)
ASIANS = [
    hj.Asian(strike=[30.0, 103.0], fixings=DATES, past_fixings=PAST, average=average)
    for average in ("arithmetic", "geometric")
]


def spots_of(model):
    return np.asarray(hj.simulate(jax.random.key(1), model, DATES, 2**20).spot)


def first_of(events, amounts, otherwise, model):
    discounts = np.exp(-model.rate * DATES)
    paid = (amounts * discounts)[events.argmax(axis=1)]
    return np.where(events.any(axis=1), paid, discounts[-1] * otherwise)


def plain_note(model):
    spot = spots_of(model)
    last = np.where(spot[:, -1] >= 80, 1, spot[:, -1] / 100)
    return first_of(spot >= TRIGGER, 1 + 0.04 * np.arange(1, 4), last, model)


def plain_asian(model, average):
    spot = np.hstack([np.broadcast_to(PAST, (2**20, 2)), spots_of(model)])
    mean = spot.mean(axis=1) if average == "arithmetic" else np.exp(np.log(spot).mean(axis=1))
    return np.exp(-model.rate) * np.maximum(mean[:, None] - [30, 103], 0)


def test_an_autocallable_and_rebates():
    out = hj.Barrier(strike=100, dates=DATES, upper=115, rebate=3)
    touch = hj.DoubleNoTouch(dates=DATES, lower=85, upper=115, rebate=0.5)
    found = hj.price(KEY, MODEL, [NOTE, out, dataclasses.replace(out, knock="in"), touch], 2**17)
    spot = spots_of(MODEL)
    call, knocks = np.maximum(spot[:, -1] - 100, 0), spot >= 115
    payoffs = [
        plain_note(MODEL),
        first_of(knocks, 3, call, MODEL),
        np.exp(-MODEL.rate) * np.where(knocks.any(axis=1), call, 3),
        first_of(knocks | (spot <= 85), 0.5, 1, MODEL),
    ]
    for estimate, (value, error) in zip(found, map(mean_of, payoffs), strict=True):
        assert_estimate(estimate, value, 0.004 * value, error)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_seasoned_asians():
    for asian, found in zip(ASIANS, hj.price(KEY, MODEL, ASIANS, 2**17), strict=True):
        value, error = mean_of(plain_asian(MODEL, asian.average))
        assert_estimate(found, value, 0.01, error)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_greeks_match_large_bumps():
    note, asian = hj.greeks(KEY, MODEL, [NOTE, ASIANS[0]], 2**17)
    for name, step in (("spot", 1.0), ("v0", 0.005), ("sigma", 0.05), ("rate", 0.01)):
        up, down = (
            dataclasses.replace(MODEL, **{name: getattr(MODEL, name) + x}) for x in (step, -step)
        )
        for found, plain in (
            (note, plain_note),
            (asian, lambda model: plain_asian(model, "arithmetic")),
        ):
            value, error = mean_of((plain(up) - plain(down)) / (2 * step))
            assert_estimate(
                getattr(found, f"d_{name}"), value, 0.02 * np.abs(value) + 4 * error, error
            )


@pytest.mark.core
@pytest.mark.parametrize(
    ("product", "message"),
    [
        (hj.Asian(strike=100, fixings=[-0.25, 0.25]), "give earlier spots as past_fixings"),
        (
            hj.Asian(strike=100, fixings=[1], past_fixings=[0]),
            "past_fixings must be finite and > 0",
        ),
        (dataclasses.replace(NOTE, trigger=[1, 2]), "one for each of 3 dates"),
        (hj.Barrier(strike=1, dates=[1], upper=2, monitoring="daily"), "monitoring must be one of"),
        (hj.American(strike=1, maturity=[1, 2]), "maturity must be a scalar"),
    ],
)
def test_bad_terms(product, message):
    with pytest.raises(ValueError, match=message):
        hj.price(KEY, MODEL, product, 64)
