import functools
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.stats import norm

import hestonjax as hj
from hestonjax.execution import compiling
from hestonjax.portfolio.batch import Batch
from hestonjax.portfolio.slopes import leverage_slopes
from tests.assertions import assert_close

KEY = jax.random.key(5)
RATE = hj.Piecewise(ends=[0.3, 2.0], values=[0.02, 0.04])
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.05, sigma=0.5, rho=-0.7, rate=RATE)
CALL = hj.European(strike=100.0, maturity=1.0)
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


def assert_within(found, truth, most_error):
    assert np.all(np.abs(found.value - truth) <= 5 * found.stderr + 1e-9)
    assert np.all(found.stderr < most_error)


@slow
def test_the_totals_error_allows_for_a_hedge():
    other = replace(CALL, strike=101.0, maturity=0.99)
    trades = [hj.Trade("long", CALL, 3), hj.Trade("short", other, -3)]
    found = hj.risk(KEY, MODEL, trades, 2**14)
    each = jax.value_and_grad(lambda x, product: hj.fourier_price(x, product))
    (first, of_first), (second, of_second) = each(MODEL, CALL), each(MODEL, other)
    assert_within(found.trades.price, 3 * np.array([first, -second]), 0.02)
    assert_within(found.total.d_v0, 3 * (of_first.v0 - of_second.v0), 0.1)
    assert found.total.price.stderr < found.trades.price.stderr.min()
    netted = hj.risk(KEY, MODEL, [trades[0], hj.Trade("back", CALL, -3)], 2**14).total.price
    assert netted.value == netted.stderr == 0
    within = hj.risk(KEY, MODEL, trades, 2**22, tolerance=0.004)
    assert 1e-4 < within.trades.price.stderr.max() <= 0.004


@slow
@exhaustive
def test_notes_of_any_length_and_past_share_a_program_and_keep_their_greeks(monkeypatch):
    def note(count, n_past):
        dates = (np.arange(count) - n_past + 0.5) / 12
        terms = {"trigger": 105.0, "coupon": 0.01, "protection": 80.0, "coupon_barrier": 90.0}
        past = np.full(n_past, 95.0)
        return hj.Autocallable(strike=100.0, dates=dates, past_fixings=past, memory=True, **terms)

    hj.risk(KEY, MODEL, [hj.Trade("new", note(12, 0))], 2**13)
    with monkeypatch.context() as patch:
        patch.setattr(compiling, "_compile", lambda *_: pytest.fail("it compiled again"))
        trades = [hj.Trade(str(x), note(*x)) for x in ((9, 3), (14, 1), (4, 4))]
        found = hj.risk(KEY, MODEL, trades, 2**13).trades
    for own, alone in zip(found, hj.greeks(KEY, MODEL, note(9, 3), 2**13), strict=True):
        assert abs(own.value[0] - alone.value) <= 2 * alone.stderr
        assert own.value[2] == 0


@slow
@exhaustive
def test_new_and_live_variance_swaps_share_a_program_and_keep_their_greeks(monkeypatch):
    new = hj.VarianceSwap(strike=0.04, dates=[0.25, 0.5])
    live = hj.VarianceSwap(strike=0.04, dates=[-0.2, -0.1, 0.1, 0.3], past_fixings=[97.0, 92.0])
    hj.risk(KEY, MODEL, [hj.Trade("", live)], 2**13)
    with monkeypatch.context() as patch:
        patch.setattr(compiling, "_compile", lambda *_: pytest.fail("it compiled again"))
        found = hj.risk(KEY, MODEL, [hj.Trade("", new)], 2**13).total
    for own, alone in zip(found, hj.greeks(KEY, MODEL, new, 2**13), strict=True):
        assert abs(own.value - alone.value) <= 2 * alone.stderr + 1e-12


def test_a_bad_trade_names_itself_before_anything_runs(monkeypatch):
    monkeypatch.setattr(compiling, "_compile", lambda *_: pytest.fail("something ran"))
    for strike, message in ((-1.0, "strike must be"), ([90, 100], "it must have one price")):
        trades = [hj.Trade("good", CALL), hj.Trade("bad", replace(CALL, strike=strike))]
        with pytest.raises(ValueError, match=f"trade 'bad': {message}"):
            hj.risk(KEY, MODEL, trades, 1024)
    with pytest.raises(ValueError, match="cannot be under jit"):
        jax.jit(lambda key: hj.risk(key, MODEL, trades[:1], 1024).total)(KEY)


@slow
def test_a_ladder_has_the_changes_of_fourier_prices():
    spots, moves = [-0.1, 0, 0.2], [0, 0.03]
    found = hj.ladder(KEY, MODEL, [hj.Trade("", CALL, 2)], 2**14, spots=spots, volatilities=moves)

    def value(spot, move):
        roots = {name: (np.sqrt(getattr(MODEL, name)) + move) ** 2 for name in ("v0", "theta")}
        return 2 * hj.fourier_price(replace(MODEL, spot=100 * (1 + spot), **roots), CALL)

    assert_within(
        found.total, np.array([[value(x, y) for y in moves] for x in spots]) - value(0, 0), 0.02
    )


@slow
def test_explain_puts_each_change_under_its_cause():
    day, due = 0.01, hj.European(strike=90.0, maturity=0.004)
    before = [hj.Trade("call", CALL), hj.Trade("due", due, 2)]
    later = replace(CALL, maturity=1 - day)
    after = [
        hj.Trade("call", later),
        hj.Trade("due", replace(due, maturity=-0.006, past_fixings=[103.0]), 2),
    ]
    aged = replace(MODEL, rate=replace(RATE, ends=np.array(RATE.ends) - day))
    moved = replace(aged, spot=102.0)
    rates, volatile = hj.with_rate(moved, 0.05), replace(moved, v0=0.06)
    new = replace(rates, v0=0.06)
    found = hj.explain(KEY, [MODEL, new], [before, after], day, 2**14)
    values = [hj.fourier_price(x, later) for x in (aged, moved, rates, volatile)]
    expected = {
        "time": values[0] - hj.fourier_price(MODEL, CALL),
        "spot": values[1] - values[0],
        "rates": values[2] - values[1],
        "volatility": values[3] - values[1],
    }
    for name, truth in expected.items():
        assert_within(hj.Estimate(*(x[0] for x in getattr(found.trades, name))), truth, 0.01)
    assert_close([found.trades.payments.value[1], found.trades.spot.value[1]], [-26, 6])
    first, *parts, last = (x.value for x in found.total)
    assert_close(sum(parts), last - first)
    with pytest.raises(ValueError, match="trade 'call': it ends in"):
        hj.explain(KEY, [MODEL, new], [before, before], day, 2**14)


def surface(shift=0.0):
    years, scores = np.array([[0.25], [0.5], [1.0]]), np.linspace(-2, 2, 9)
    volatility = 0.2 - 0.02 * scores + 0.004 * scores**2 + 0.01 * years + shift
    strikes = 100 * np.exp(0.2 * scores * np.sqrt(years))
    return hj.Quotes(spot=100.0, strike=strikes, maturity=years, implied_vol=volatility)


@slow
@exhaustive
def test_quote_vega_agrees_with_fitting_again():
    def fitted(shift):
        return hj.calibrate(surface(shift), fixed={"kappa": 1.5})

    product = hj.Asian(strike=100.0, fixings=np.arange(1, 13) / 12, average="geometric")
    with pytest.raises(ValueError, match="give the fixed and weights"):
        hj.quote_vega(KEY, fitted(0), surface(), product, 2**16)
    found = hj.quote_vega(KEY, fitted(0), surface(), product, 2**16, fixed={"kappa": 1.5})
    for direction in (1, np.eye(27)[13].reshape(3, 9)):
        up, down = (hj.fourier_price(fitted(x * direction).model, product) for x in (1e-3, -1e-3))
        assert_close((found.value * direction).sum(), (up - down) / 2e-3, rtol=0.02)


EXOTICS = (
    hj.Asian(strike=100.0, fixings=np.arange(1, 13) / 12),
    hj.Barrier(strike=100.0, dates=np.arange(1, 13) / 12, upper=125.0),
)


@functools.cache
def leverage_fit():
    base = hj.calibrate(surface(), fixed={"kappa": 1.5}).model
    return hj.calibrate_leverage(KEY, base, surface())


@slow
@exhaustive
def test_quote_vega_and_a_ladder_through_a_leverage():
    quotes = surface()
    fit, volatility = leverage_fit(), quotes.implied_vol[1, 4]
    quoted = hj.European(strike=100.0, maturity=0.5)
    buckets = hj.vega_buckets(quotes, hj.quote_vega(KEY, fit, quotes, quoted, 2**15))
    vega = 100 * norm.pdf(volatility * 0.5**0.5 / 2) * 0.5**0.5
    assert_close(buckets.value.sum(axis=1), [0, vega], atol=0.05 * vega)
    for product in EXOTICS:
        trades, moves = [hj.Trade("exotic", product)], {"spots": [0], "volatilities": [-0.01, 0.01]}
        ((down, up),) = hj.ladder(KEY, fit.model, trades, 2**17, refit=quotes, **moves).total.value
        assert_close(
            hj.quote_vega(KEY, fit, quotes, trades, 2**17).value.sum(),
            (up - down) / 0.02,
            rtol=0.05,
        )


@slow
@exhaustive
@pytest.mark.parametrize("product", EXOTICS, ids=["asian", "barrier"])
def test_buckets_through_a_leverage_are_steady_between_keys(product):
    quotes = surface()
    first, second = (
        hj.vega_buckets(quotes, hj.quote_vega(key, leverage_fit(), quotes, product, 2**18))
        for key in jax.random.split(KEY)
    )
    moves = np.abs(first.value - second.value)
    assert moves.max() < 0.05 * np.abs(first.value).max()
    assert np.all(moves <= 5 * np.hypot(first.stderr, second.stderr))


@slow
@exhaustive
@pytest.mark.parametrize(
    "product",
    [
        hj.Barrier(strike=100.0, dates=EXOTICS[1].dates, lower=80.0, kind="put", knock="in"),
        hj.Accumulator(strike=92.0, dates=EXOTICS[1].dates, knock_out=110.0, gearing=2.0),
    ],
    ids=["knock-in", "accumulator"],
)
def test_differences_across_a_jump_add_up_to_the_slope_in_the_whole_leverage(product):
    model = leverage_fit().model
    times, knots = np.indices(model.leverage.values.shape)
    patches = times * 3 // len(times) * 8 + knots // 2
    hats = 1.0 * (patches[None] == np.arange(24)[:, None, None])
    batch = Batch.of(KEY, model, [hj.Trade("", product)], 2**17, differentiates=True)
    up, down = (
        hj.price(KEY, replace(model, leverage=replace(model.leverage, values=x)), product, 2**19)
        for x in (model.leverage.values * np.exp(0.05), model.leverage.values * np.exp(-0.05))
    )
    found = leverage_slopes(batch, hats)[0].estimate().value.sum()
    assert_close(found, (up.value - down.value) / 0.1, rtol=0.05)
