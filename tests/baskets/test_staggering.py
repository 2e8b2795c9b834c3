"""Assets that each stop at their own dividends alone."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.basket import checked_model_or_basket
from hestonjax.models.basket_timeline import basket_timeline
from hestonjax.models.staggering import staggered
from hestonjax.support.checks import Checks
from tests.assertions import assert_close
from tests.references import assert_estimate, mean_of

KEY = jax.random.key(3)
STOCK = hj.Heston(spot=100.0, v0=0.16, kappa=2.0, theta=0.06, sigma=0.4, rho=-0.6, rate=0.04)
TIMES = [[0.1, 0.35, 0.6, 0.85], [0.2, 0.475, 0.7, 0.95], [0.11, 0.35, 0.63, 0.9]]
# With a date at each dividend, all the assets stop at them all.
EVERY_TIME = sorted({1.0, *np.ravel(TIMES)})


def paying(times, amounts=6.0, asset=STOCK):
    return replace(asset, cash_dividends=hj.Dividends(times=times, amounts=amounts))


def trio(times=TIMES):
    jumpy = hj.Bates(**vars(STOCK) | {"v0": 0.02}, intensity=2.0, jump_mean=-0.05, jump_std=0.05)
    assets = [paying(x, 6.0, asset) for x, asset in zip(times, (STOCK, jumpy, STOCK), strict=True)]
    return hj.Basket(assets=assets, correlation=0.8, combine="worst", steps_per_year=16)


@jax.jit
def steps_of(basket, dates):
    return staggered(basket_timeline(checked_model_or_basket(basket, Checks()), [dates]))


@pytest.mark.parametrize("seed", range(20))
def test_each_asset_takes_all_its_time_and_pays_each_dividend_when_it_is_due(seed):
    """Times fall on a coarse grid, so that they often tie with each other and with the dates."""
    rng = np.random.default_rng(seed)
    grid = np.arange(1, 61) / (50 if seed % 2 else 48)
    dates = np.append(np.sort(rng.choice(grid[:54], 2, False)), grid[rng.integers(56, 60)])
    every = [np.sort(rng.choice(grid, 4, False)) for _ in range(6)]
    curved = replace(STOCK, theta=hj.Piecewise(ends=[rng.choice(grid), 2.0], values=[0.04, 0.06]))
    assets = [paying(x, [1.0, 2.0, 3.0, 4.0], curved) for x in every]
    line, is_needed = jax.device_get(steps_of(hj.Basket(assets=assets, correlation=0.5), dates))
    dt, pieces = line.steps.dt * is_needed[:, None], line.pieces
    clocks = np.cumsum(dt, axis=0)
    assert_close(clocks[line.positions[0]], np.repeat(dates[:, None], 6, axis=1), atol=1e-12)
    for own, clock, is_due, amount in zip(
        every, clocks.T, line.drops.is_due.T & is_needed, line.drops.amount.T, strict=True
    ):
        paid = own[own <= dates[-1]]
        assert_close(clock[is_due], paid, atol=1e-12)
        assert_close(amount[is_due], np.arange(1.0, len(paid) + 1))
    substeps = np.maximum(pieces.end - pieces.begin, 0) + pieces.first_excess + pieces.last_excess
    assert_close(substeps * pieces.substep[:, None] * is_needed[:, None], dt, atol=1e-12)
    moves_both_ends = (pieces.first_excess != 0) & (pieces.last_excess != 0)
    assert np.all((pieces.end - pieces.begin)[moves_both_ends] > 1)


@pytest.mark.parametrize("count", [5, 50])
def test_the_number_of_steps_does_not_grow_with_the_assets(count):
    quarters = np.arange(4) / 4
    assets = [paying(quarters + (at + 1) / (4 * count + 4)) for at in range(count)]
    _, is_needed = steps_of(hj.Basket(assets=assets, correlation=0.5), jnp.ones(1))
    assert is_needed.sum() == 7


@pytest.mark.slow
@pytest.mark.exhaustive
def test_paths_have_the_law_of_those_that_stop_at_every_dividend():
    def payoffs(spots):
        puts = jnp.maximum(jnp.array([[60.0, 80.0, 100.0]])[..., None] - spots[:, None], 0)
        gaps = jnp.abs(spots - jnp.roll(spots, 1, axis=1))
        return mean_of(jnp.hstack([spots, puts.reshape(-1, 9), gaps]))

    found = payoffs(hj.simulate(KEY, trio(), [1.0], 2**18).spot[:, -1])
    truth, error = payoffs(hj.simulate(jax.random.key(4), trio(), EVERY_TIME, 2**18).spot[:, -1])
    assert_estimate(found, truth, 0.06, error)


@pytest.mark.slow
def test_with_one_brownian_motion_the_assets_differ_by_their_dividends_alone():
    still = replace(STOCK, sigma=0.0, v0=0.06)
    assets = [paying(x, 0.0, still) for x in TIMES]
    spots = hj.simulate(KEY, hj.Basket(assets=assets, correlation=1.0), [0.5, 1.0], 64).spot
    assert_close(spots[..., 1:], spots[..., :2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_greeks_are_those_of_paths_that_stop_at_every_dividend():
    book = [hj.European(strike=70.0, maturity=x) for x in (0.5, 1.0)]
    found = hj.greeks(KEY, trio(), book, 2**14)
    others = hj.greeks(KEY, trio(), [*book, hj.Asian(strike=1.0, fixings=EVERY_TIME)], 2**14)
    for own, truth in zip(found, others, strict=False):
        for name in ("price", "d_spot", "d_v0", "d_rate", "d_intensity", "time_decay"):
            value, error = getattr(truth, name)
            assert_estimate(getattr(own, name), value, 2 * error + 1e-9, error)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("time", [0.475, 0.48, 0.5])
def test_the_derivative_in_a_dividends_time_is_the_slope_of_the_paths(time):
    def last_spots(time):
        times = [TIMES[0], jnp.array([0.2, time, 0.7, 0.95]), TIMES[2]]
        basket = hj.Basket(assets=list(map(paying, times)), correlation=0.8)
        return hj.simulate(KEY, basket, [1.0], 64, hj.SmoothInversion()).spot[:, 0]

    slope = jax.jvp(last_spots, (time,), (1.0,))[1]
    assert_close(slope, (last_spots(time + 1e-7) - last_spots(time - 1e-7)) / 2e-7, atol=0.02)
