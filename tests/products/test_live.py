"""A live trade, against a NumPy version of the whole trade on paths that share its past."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import integral, markets
from tests.assertions import assert_close

KEY = jax.random.key(3)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7, rate=0.05)
COUNT, EVERY = 12, 3


def at_the_end(amounts):
    return np.pad(amounts[:, None], [(0, 0), (COUNT - 1, 0)])


def until(ends):
    """True at the dates up to and with the first that ends the trade."""
    return np.cumsum(ends, axis=1) - ends == 0


def note(spots, s, barrier, memory, every):
    paid, alive = np.zeros_like(spots), np.ones(len(spots), bool)
    missed = np.zeros(len(spots))
    for at in range(every - 1, COUNT, every):
        earns, is_called = spots[:, at] >= s(barrier), spots[:, at] >= s(0.6)
        paid[:, at] = alive * (earns * (0.02 + missed) + is_called)
        missed, alive = np.where(earns, 0, missed + 0.02) * memory, alive & ~is_called
    is_lost = (spots.min(axis=1) if every > 1 else spots[:, -1]) < s(-0.5)
    return paid + at_the_end(alive * np.where(is_lost, np.minimum(spots[:, -1] / s(0), 1), 1))


def redemption(spots, s, last_payment):
    gains, target = np.maximum(spots - s(-0.1), 0), 2 * (s(0.5) - s(0))
    ends = np.cumsum(gains, axis=1) >= target
    last = {"capped": target - np.cumsum(gains, axis=1) + gains, "full": gains, "none": 0}
    usual = gains + 2 * np.minimum(spots - s(-0.1), 0)
    return until(ends) * np.where(ends, last[last_payment], usual)


def trades(dates, s):
    """Each with the places of its dates, and what it pays by path and date. ``s`` gives levels."""
    every, last, strike = np.arange(COUNT), [COUNT - 1], s(0)
    terms = {"strike": strike, "dates": dates}
    of_notes = {"strike": strike, "trigger": s(0.6), "coupon": 0.02, "protection": s(-0.5)}
    watched = {"dates": dates[EVERY - 1 :: EVERY], "knock_in_dates": dates, **of_notes}
    rebate, years = strike / 50, dates[-1] - dates[0]

    def call(x, strike=strike):
        return np.maximum(x - strike, 0)

    def variance(x):
        return (np.diff(np.log(x)) ** 2).sum(axis=1) / years

    def knocked_out(x, payoff, rebate):
        hits = x <= s(-0.4)
        return at_the_end(payoff * ~hits.any(axis=1)) + rebate * hits * until(hits)

    def accumulated(x):
        buys = (np.cumsum(x >= s(0.5), axis=1) == 0) | (every < 2)
        return buys * np.where(x < strike, 2, 1) * (x - strike)

    def ratchet(high, fixing, _):
        return jnp.maximum(high, fixing.spot), fixing.index * jnp.maximum(fixing.spot - high, 0)

    def ratchets(x):
        highs = np.maximum.accumulate(np.pad(x, [(0, 0), (1, 0)]), axis=1)
        return every * np.diff(highs)

    found = {
        "european": (
            hj.European(strike=strike, maturity=dates[-1]),
            last,
            lambda x: at_the_end(call(x[:, -1])),
        ),
        "digital": (
            hj.Digital(strike=strike, maturity=dates[-1]),
            last,
            lambda x: at_the_end(1.0 * (x[:, -1] > strike)),
        ),
        "forward start": (
            hj.ForwardStart(moneyness=1.0, reset=dates[1], maturity=dates[-1]),
            [1, *last],
            lambda x: at_the_end(call(x[:, -1], x[:, 1])),
        ),
    }
    on_all_dates = {
        "asian": (
            hj.Asian(strike=strike, fixings=dates),
            lambda x: at_the_end(call(x.mean(axis=1))),
        ),
        "geometric": (
            hj.Asian(strike=strike, fixings=dates, average="geometric"),
            lambda x: at_the_end(call(np.exp(np.log(x).mean(axis=1)))),
        ),
        "knock-out": (
            hj.Barrier(lower=s(-0.4), rebate=rebate, **terms),
            lambda x: knocked_out(x, call(x[:, -1]), rebate),
        ),
        "knock-in": (
            hj.Barrier(upper=s(0.4), knock="in", rebate=rebate, **terms),
            lambda x: at_the_end(np.where(x.max(axis=1) >= s(0.4), call(x[:, -1]), rebate)),
        ),
        "no-touch": (
            hj.DoubleNoTouch(dates=dates, lower=s(-0.4), rebate=0.3),
            lambda x: knocked_out(x, 1.0, 0.3),
        ),
        "variance swap": (
            hj.VarianceSwap(strike=0.01, dates=dates),
            lambda x: at_the_end(variance(x) - 0.01),
        ),
        "variance option": (
            hj.VarianceOption(strike=0.01, dates=dates),
            lambda x: at_the_end(call(variance(x), 0.01)),
        ),
        "autocallable": (
            hj.Autocallable(dates=dates, **of_notes),
            lambda x: note(x, s, 0.6, True, 1),
        ),
        "phoenix": (
            hj.Autocallable(coupon_barrier=s(-0.1), **watched),
            lambda x: note(x, s, -0.1, False, EVERY),
        ),
        "with memory": (
            hj.Autocallable(coupon_barrier=s(0), memory=True, **watched),
            lambda x: note(x, s, 0, True, EVERY),
        ),
        "watched": (hj.Autocallable(**watched), lambda x: note(x, s, 0.6, True, EVERY)),
        "accumulator": (
            hj.Accumulator(knock_out=s(0.5), gearing=2.0, guaranteed=2, **terms),
            accumulated,
        ),
        "cashflows": (hj.Cashflows(ratchet, dates, 0.0), ratchets),
        "path payoff": (
            hj.PathPayoff(lambda x: x.spot.max() - x.spot[-1], dates),
            lambda x: at_the_end(x.max(axis=1) - x[:, -1]),
        ),
    }
    for rule in ("capped", "full", "none"):
        own = {"target": 2 * (s(0.5) - s(0)), "gearing": 2.0, "last_payment": rule}
        product = hj.TargetRedemptionForward(strike=s(-0.1), dates=dates, **own)
        on_all_dates[rule] = product, lambda x, rule=rule: redemption(x, s, rule)
    return found | {name: (x, every, pays) for name, (x, pays) in on_all_dates.items()}


def check_against_the_whole_trade(name, market, seed, n_past):
    model, step = market.model, market.maturity / COUNT
    dates, lag = (np.arange(COUNT) - n_past + 0.6) * step, 2.5 * step
    deviation = min(market.deviation(), 0.8)
    moves = np.random.default_rng(seed).normal(size=n_past) * deviation / np.sqrt(COUNT)
    past = model.spot * np.exp(np.cumsum(moves))[::-1]
    product, places, pays = trades(dates, lambda z: model.spot * np.exp(z * deviation))[name]
    product = replace(
        product, past_fixings=past[[x for x in places if x < n_past]], payment_lag=lag
    )
    spots = np.tile(past, (2**15, 1))
    if n_past < COUNT:
        later = hj.simulate(jax.random.key(seed), model, dates[n_past:], len(spots)).spot
        spots = np.hstack([spots, later])
    discounts = [np.exp(-integral(model.rate, x)) * (x >= 0) for x in dates + lag]
    values, found = pays(spots) @ discounts, hj.price(KEY, model, product, 2**14)
    noise = np.hypot(found.stderr, values.std() / np.sqrt(len(values)))
    assert abs(found.value - values.mean()) <= 5 * noise + 1e-9 * abs(values.mean())
    assert found.stderr <= 0.03 * values.std() + 1e-3 * (model.spot + 1)


NAMES = list(trades(np.arange(1.0, COUNT + 1), np.exp))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["knock-in", "variance swap", "with memory", "capped"])
def test_a_live_trade_is_the_whole_trade_on_paths_that_share_its_past(name):
    for seed, market in enumerate(markets(6, longest=3)):
        check_against_the_whole_trade(name, market, seed, (5, COUNT)[seed % 3 == 0])


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", NAMES)
def test_so_is_every_product_over_random_markets(name):
    for seed, market in enumerate(markets(18, longest=3)):
        n_past = (0, 5, 5, 5, 5, COUNT)[seed % 6]
        if n_past or "variance" not in name:  # A new one counts from today.
            check_against_the_whole_trade(name, market, seed, n_past)


def test_fourier_prices_have_the_lag_and_what_is_owed():
    call = hj.European(strike=[90.0, 110.0], maturity=1.0)
    late = hj.fourier_price(MODEL, replace(call, payment_lag=0.5))
    assert_close(late, hj.fourier_price(MODEL, call) * np.exp(-0.025))
    for lag, expected in ((0.3, [15 * np.exp(-0.01), 0]), (0.05, [0, 0])):
        ended = replace(call, maturity=-0.1, past_fixings=[105.0], payment_lag=lag)
        assert_close(hj.fourier_price(MODEL, ended), expected)


@pytest.mark.slow
def test_a_live_variance_swap_has_its_fourier_price_and_delta():
    swap = hj.VarianceSwap(strike=0.0, dates=[-0.2, -0.1, 0.1, 0.3], past_fixings=[97.0, 92.0])
    found = hj.greeks(KEY, MODEL, swap, 2**14)
    value, slopes = jax.value_and_grad(lambda x: hj.fourier_price(x, swap))(MODEL)
    assert_close([found.price.value, found.d_spot.value], [value, slopes.spot], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_products_that_are_watched_all_the_time():
    past = {"dates": [-0.1, 1.0], "monitoring": "continuous", "strike": 100.0, "upper": 120.0}
    out = hj.Barrier(past_fixings=[121.0], rebate=3.0, payment_lag=0.3, **past)
    assert_close(hj.price(KEY, MODEL, out, 2**12).value, 3 * np.exp(-0.01))
    found = hj.price(KEY, MODEL, hj.Barrier(past_fixings=[121.0], knock="in", **past), 2**14)
    call = hj.fourier_price(MODEL, hj.European(strike=100.0, maturity=1.0))
    assert abs(found.value - call) < 5 * found.stderr < 0.5
    put = hj.Bermudan(strike=110.0, dates=[0.5, 1.0], kind="put")
    live = replace(put, dates=[-0.5, 0.5, 1.0], past_fixings=[80.0], payment_lag=0.2)
    new, old = (hj.price(KEY, MODEL, x, 2**12).value for x in (put, live))
    assert_close(old, new * np.exp(-0.01))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["knock-in", "with memory", "asian"])
def test_a_live_trade_may_be_traced_and_on_a_basket(name):
    dates, past = (np.arange(COUNT) - 1.5) / 12, np.array([109.0, 96.0])
    product = replace(trades(dates, lambda z: 100 * np.exp(z / 5))[name][0], past_fixings=past)
    found = hj.price(KEY, MODEL, product, 2**13)
    assert_close(jax.jit(lambda x: hj.price(KEY, MODEL, x, 2**13).value)(product), found.value)
    basket = hj.Basket(assets=[replace(MODEL, spot=50.0)], correlation=1.0, weights=2.0)
    other = hj.price(KEY, basket, replace(product, past_fixings=past[:, None] / 2), 2**13)
    assert abs(other.value - found.value) < 5 * np.hypot(other.stderr, found.stderr)


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (hj.Barrier(strike=1, upper=2, dates=[-1, 1]), "give earlier spots as past_fixings"),
        (hj.European(strike=1, maturity=1, past_fixings=[1]), "has 0 below 0, and there are 1"),
        (hj.European(strike=1, maturity=1, payment_lag=-1), "payment_lag must be finite and >= 0"),
        (hj.PathPayoff(lambda x: x.variance.sum(), [-1, 1], past_fixings=[1]), "reads variance"),
        (
            hj.Autocallable(
                strike=1, dates=[1], trigger=1, coupon=0, protection=1, knock_in_dates=[2]
            ),
            "must end by the last",
        ),
    ],
)
def test_bad_terms_are_refused(product, message):
    with pytest.raises(ValueError, match=message):
        hj.price(KEY, MODEL, product, 64)


def test_a_new_curve_has_its_discounts_and_keeps_the_forwards():
    times, discounts = [0, 0.5, 2.0], [1, 1.004, 0.95]
    old = replace(MODEL, dividend=hj.Piecewise(ends=[0.3, 1.0], values=[0.01, -0.02]))
    new = hj.with_rate(old, hj.Piecewise.from_discounts(times, discounts))
    assert_close([np.exp(-integral(new.rate, x)) for x in times], discounts)
    for time in (0.1, 0.4, 0.7, 1.5, 9):
        assert_close(*(integral(x.rate, time) - integral(x.dividend, time) for x in (old, new)))
    with pytest.raises(ValueError, match="discounts must be factors"):
        hj.Piecewise.from_discounts([1], [97])
