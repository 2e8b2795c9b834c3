"""Cash dividends. The oracle lets the spot of a stock without them fall, in NumPy."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.quantlib import finite_differences
from tests.assertions import assert_close, assert_equal
from tests.contracts import QUARTERS
from tests.references import EQUITY, assert_estimate, mean_of

KEY = jax.random.key(24)
# They fall on a date, between two, a rounding after one, on the last, and after it.
TIMES = np.array([0.25, 0.4, np.nextafter(0.75, 1), 1.0, 1.5])
AMOUNTS = np.array([14.0, 22.0, 9.0, 11.0, 5.0])
# About a fifth of its paths are absorbed within a year.
RISKY = dataclasses.replace(
    EQUITY, v0=0.5, theta=0.5, rate=0.06, dividend=0.01,
    cash_dividends=hj.Dividends(times=TIMES, amounts=AMOUNTS),
)  # fmt: skip
JUMPING = hj.Bates(**vars(RISKY), intensity=1.0, jump_mean=-0.2, jump_std=0.2)
DISCOUNTS = np.exp(-RISKY.rate * QUARTERS)
STRIKES = np.array([30.0, 60.0])


def fallen(model, key, n_paths, dates=QUARTERS):
    """At the dates: the spot, the dividends paid so far, and the variance until absorption."""
    times = np.union1d(dates, [0.4])
    twin = hj.simulate(key, dataclasses.replace(model, cash_dividends=None), times, n_paths)
    growths = np.exp(np.diff(np.log(twin.spot), prepend=np.log(model.spot)))
    integrals = np.diff(twin.integrated_variance, prepend=0)
    state, states = (np.full(n_paths, model.spot), 0.0, 0.0), []
    for time, growth, integral in zip(times, growths.T, integrals.T, strict=True):
        spot, paid, variance = state
        pays = np.minimum(spot * growth, AMOUNTS[np.isclose(TIMES, time)].sum())
        state = spot * growth - pays, paid + pays, variance + integral * (spot > 0)
        states += [state] * bool(np.isin(time, dates))
    return np.transpose(states, (1, 2, 0))


def option(kind, underlying, strike=STRIKES):
    return np.maximum((1 if kind == "call" else -1) * (underlying[:, None] - strike), 0)


def book_and_payoffs(spot, paid, variance):
    """Each product, and what it pays on each path, at the last date."""
    last, book = spot[:, -1], {}
    carried = np.append(DISCOUNTS / DISCOUNTS[-1], 0)

    def first(hits):
        return np.where(hits.any(axis=1), hits.argmax(axis=1), 4)

    for kind in ("call", "put"):
        terms, past = {"strike": STRIKES, "kind": kind}, np.full((len(spot), 1), 80.0)
        book[f"european {kind}"] = hj.European(maturity=1.0, **terms), option(kind, last)
        for name, mean in {
            "arithmetic": np.hstack([past, spot]).mean(axis=1),
            "geometric": np.hstack([past, spot]).prod(axis=1) ** 0.2,
        }.items():
            asian = hj.Asian(fixings=QUARTERS, past_fixings=[80.0], average=name, **terms)
            book[f"{name} {kind}"] = asian, option(kind, mean)
        book[f"forward start {kind}"] = (
            hj.ForwardStart(moneyness=0.8, reset=0.25, maturity=1.0, kind=kind),
            option(kind, last, 0.8 * spot[:, :1])[:, 0],
        )
        for side, level, hits in (("lower", 20.0, spot <= 20), ("upper", 110.0, spot >= 110)):
            knocked, barrier = hits.any(axis=1)[:, None], {side: level, "dates": QUARTERS, **terms}
            book[f"{side} out {kind}"] = (
                hj.Barrier(rebate=2.0, **barrier),
                option(kind, last) * ~knocked + 2 * carried[first(hits), None],
            )
            book[f"{side} in {kind}"] = (
                hj.Barrier(knock="in", rebate=2.0, **barrier),
                np.where(knocked, option(kind, last), 2),
            )
    before = np.hstack([np.full((len(spot), 1), 100.0), spot[:, :-1]])
    added_back = np.where(before > 0, spot + np.diff(paid, prepend=0), 1)
    squares = (np.log(added_back / np.where(before > 0, before, 1)) ** 2).sum(axis=1)
    called = first(spot >= 90)
    note = {"trigger": 90.0, "coupon": 0.05, "protection": 40.0}
    return book | {
        "digital": (hj.Digital(strike=[0.0, 40.0], maturity=1.0), last[:, None] > [0, 40]),
        "survival": (hj.DoubleNoTouch(lower=0.0, dates=QUARTERS), last > 0),
        "autocallable": (
            hj.Autocallable(strike=100.0, dates=QUARTERS, **note),
            np.where(
                called < 4,
                (1.05 + 0.05 * called) * carried[called],
                np.where(last >= 40, 1, last / 100),
            ),
        ),
        "variance swap": (hj.VarianceSwap(strike=0.0, dates=QUARTERS), squares),
        "variance option": (
            hj.VarianceOption(strike=0.3, dates=QUARTERS, monitoring="continuous"),
            np.maximum(variance[:, -1] - 0.3, 0),
        ),
        "path payoff": (hj.PathPayoff(lambda path: path.spot.max(), QUARTERS), spot.max(axis=1)),
        "own digital": (
            hj.Cashflows(above_40, QUARTERS),
            (spot > 40) @ carried[:4],
        ),
    }


def above_40(state, fixing, _):
    return state, jnp.where(fixing.spot > 40, 1.0, 0.0)


def test_paths_are_those_of_the_stock_without_dividends_after_its_falls():
    dates = [0.25, 0.4, 0.5, 1.0]
    model = dataclasses.replace(RISKY, cash_dividends=hj.Dividends(times=dates, amounts=20.0))
    twin = hj.simulate(KEY, dataclasses.replace(RISKY, cash_dividends=None), dates, 512)
    spot, growths = 100.0, np.exp(np.diff(np.log(twin.spot), prepend=np.log(100)))
    spots = [spot := np.maximum(spot * growth - 20, 0) for growth in growths.T]
    found = hj.simulate(KEY, model, [0.25, 0.5, 1.0], 512)
    assert_close(found.spot, np.transpose(spots)[:, [0, 2, 3]], atol=1e-9)
    assert_equal(found.spot[:, -1] == 0, spot == 0)
    assert 50 < (spot == 0).sum() < 450


def test_a_date_reads_the_spot_after_a_dividend_that_it_meets_up_to_rounding():
    still = dataclasses.replace(RISKY, v0=0.0, theta=0.0, rate=0.0, dividend=0.0)
    dates = [np.nextafter(0.25, 1), 0.39, 0.75, 1.49]
    assert_close(hj.simulate(KEY, still, dates, 1).spot[0], [86, 86, 55, 44])


@pytest.mark.slow
def test_a_chain_of_steps_pays_each_dividend_once_and_zero_absorbs(precision):
    still = dataclasses.replace(RISKY, v0=0.0, theta=0.0, rate=0.0, dividend=0.0)

    def advance(state, key):
        return hj.step(key, still, state, 0.05), state.spot

    start = hj.State(time=0.0, spot=np.array([100.0, 40.0, 0.0, -1.0]), variance=0.0)
    end, spots = jax.lax.scan(advance, start, jax.random.split(KEY, 40))
    assert_close(end.spot, [39, 0, 0, np.nan], rtol=1e-5, equal_nan=True)
    assert_close(spots[4:10, 0], [100, 86, 86, 86, 64, 64], rtol=1e-5)


@pytest.mark.slow
def test_one_long_step_has_the_law_of_the_paths():
    start = hj.State(time=0.0, spot=np.full(2**17, 100.0), variance=RISKY.v0)
    found = np.asarray(hj.step(KEY, RISKY, start, 1.0).spot)
    truth, error = mean_of(option("put", fallen(RISKY, jax.random.key(1), 2**17)[0, :, -1]))
    assert_estimate(mean_of(option("put", found)), truth, 0.1, error)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("model", [RISKY, JUMPING], ids=["heston", "bates"])
def test_every_product_on_dates_has_its_price_and_is_no_noisier(model):
    book = book_and_payoffs(*fallen(model, jax.random.key(1), 2**18))
    if model is JUMPING:  # The oracle's variance lacks the jumps.
        del book["variance option"]
    found = hj.price(KEY, model, [product for product, _ in book.values()], 2**18)
    for estimate, (_, payoff) in zip(found, book.values(), strict=True):
        truth, error = mean_of(DISCOUNTS[-1] * payoff)
        assert_estimate(estimate, truth, 1.2 * error, error)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "names",
    [
        ("european put", "variance swap", "own digital"),
        ("digital", "lower in put", "autocallable", "geometric call", "survival"),
    ],
    ids=["some", "others"],
)
def test_derivatives_in_the_spot_and_the_amounts_miss_no_absorption(names):
    every = book_and_payoffs(*np.ones((3, 1, 4)))
    book = [every[name][0] for name in names]

    def values(shifts, key):
        amounts = AMOUNTS + jnp.array([shifts[1], shifts[2], 0, shifts[3], 0])
        dividends = hj.Dividends(times=TIMES, amounts=amounts)
        model = dataclasses.replace(RISKY, spot=100 + shifts[0], cash_dividends=dividends)
        return jnp.hstack([x.value for x in hj.price(key, model, book, 2**16)])

    both = jax.jit(jax.jacfwd(lambda x, key: (values(x, key),) * 2, has_aux=True))
    slopes, differences = [], []
    for key in jax.random.split(KEY, 16):
        slopes.append(both(jnp.zeros(4), key)[0])
        differences.append([(both(x, key)[1] - both(-x, key)[1]) / 2 for x in np.eye(4)])
    (truth, error), found = mean_of(np.swapaxes(differences, 1, 2)), mean_of(slopes)
    largest = 0.1 * np.abs(truth).max(axis=1, keepdims=True)
    assert_estimate(found, truth, largest, 1.25 * error + 0.01 * largest)


@pytest.mark.slow
def test_greeks_are_quantlibs():
    """Its time decay is from one day, and its dividends must fall on whole days.

    Its grid stops short of a spot of 0, which 8% of paths reach, so its put is 0.02 too low. The
    price is therefore checked on paths without dividends, from which they are taken by hand.
    """
    dividends = hj.Dividends(times=np.array([73, 292]) / 365, amounts=[25.0, 20.0])
    model = dataclasses.replace(RISKY, cash_dividends=dividends)
    put = hj.European(strike=50.0, maturity=1.0, kind="put")

    def truth(days=0, **changes):
        later = dataclasses.replace(dividends, times=dividends.times - days / 365)
        moved = dataclasses.replace(model, cash_dividends=later, **changes)
        option = dataclasses.replace(put, maturity=1 - days / 365)
        return finite_differences(moved, option, (146, 600, 50)).NPV()

    found, (low, middle, high) = (
        hj.greeks(KEY, model, put, 2**20),
        (truth(spot=x) for x in (97, 100, 103)),
    )
    plain = dataclasses.replace(model, cash_dividends=None)
    first, second, last = np.array(hj.simulate(KEY, plain, [0.2, 0.8, 1.0], 2**22).spot).T
    spot = np.maximum(np.maximum(first - 25, 0) * second / first - 20, 0) * last / second
    value, stderr = mean_of(np.exp(-model.rate) * np.maximum(50 - spot, 0))
    assert_estimate(found.price, value, 0.004, stderr)
    assert_estimate(found.d_spot, (high - low) / 6, 5e-4, 2e-4)
    assert_estimate(found.d2_spot, (high - 2 * middle + low) / 9, 1e-4, 2e-5)
    assert_estimate(found.d_v0, (truth(v0=0.52) - truth(v0=0.48)) / 0.04, 0.1, 0.03)
    assert_estimate(found.time_decay, (truth(5) - truth(-5)) * 36.5, 0.1, 0.03)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_call_is_exercised_just_before_a_dividend_and_a_put_just_after():
    """With no noise, each is worth its best exercise."""
    dividends = hj.Dividends(times=[0.3, 1.0], amounts=[4.0, 30.0])
    model = dataclasses.replace(EQUITY, v0=1e-8, theta=1e-8, sigma=1e-5, rate=0.1)
    model = dataclasses.replace(model, cash_dividends=dividends)
    before = 100 * np.exp(0.1 * 0.3), (100 * np.exp(0.1 * 0.3) - 4) * np.exp(0.1 * 0.7)
    for kind, strikes, truths in [
        ("call", [20, 90], [(before[0] - 20) / np.exp(0.03), (before[1] - 90) / np.exp(0.1)]),
        ("put", [90, 500], [(120 - before[1]) / np.exp(0.1), 400]),
    ]:
        found = hj.price(KEY, model, hj.American(strike=strikes, maturity=1.0, kind=kind), 1024)
        assert_close(found.value, truths, rtol=1e-4)
    bermudan = hj.Bermudan(strike=60.0, dates=[0.3, 1.0])
    assert hj.price(KEY, model, bermudan, 1024).value == pytest.approx(
        (before[0] - 64) / np.exp(0.03), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("knock", ["out", "in"])
def test_a_fall_may_cross_a_continuous_barrier(knock):
    """With a constant variance and no carry, the bridge is exact between two dividends."""
    model = dataclasses.replace(RISKY, v0=0.1, theta=0.1, sigma=1e-3, rho=0.0, dividend=RISKY.rate)
    dates = np.union1d(QUARTERS, [0.4])
    spot, paid, _ = fallen(model, jax.random.key(1), 2**20, dates)
    starts, ends = (
        np.hstack([np.full((len(spot), 1), 100), spot[:, :-1]]),
        spot + np.diff(paid, prepend=0),
    )
    room = [np.log(np.maximum(x, 30) / 30) for x in (starts, ends)]
    alive = (-np.expm1(-2 * room[0] * room[1] / 0.1 / np.diff(dates, prepend=0))).prod(axis=1)
    alive = (alive * (spot[:, -1] > 30))[:, None]
    for kind in ("call", "put"):
        terms = {"lower": 30.0, "monitoring": "continuous", "kind": kind, "knock": knock}
        found = hj.price(KEY, model, hj.Barrier(strike=[25.0, 50.0], dates=[1.0], **terms), 2**17)
        held = alive if knock == "out" else 1 - alive
        truth, error = mean_of(DISCOUNTS[-1] * held * option(kind, spot[:, -1], np.array([25, 50])))
        assert_estimate(found, truth, 0.1, error)


def test_what_cannot_be_right_is_refused_by_cause():
    call, quotes = (
        hj.European(strike=50.0, maturity=1.0),
        hj.Quotes(spot=1, strike=1, maturity=1, implied_vol=0.2),
    )
    with pytest.raises(ValueError, match="cash_dividends: use price"):
        hj.fourier_price(RISKY, call)
    with pytest.raises(ValueError, match="would lose the cash_dividends"):
        hj.calibrate(quotes, start=RISKY)
    with pytest.raises(ValueError, match="a dividend shares"):
        jax.grad(lambda t: hj.price(KEY, RISKY, hj.European(strike=50.0, maturity=t), 64).value)(
            1.0
        )
    for dividends, message in [
        (([0.5], [1.0]), r"must be Dividends\(times=, amounts=\)"),
        (hj.Dividends(times=[0.0], amounts=1), "take earlier ones out of the spot"),
        (hj.Dividends(times=[1, 0.5], amounts=1), "strictly increasing"),
        (hj.Dividends(times=[0.5], amounts=-1), "amounts must be finite and >= 0"),
        (hj.Dividends(times=[0.5, 1], amounts=[1, 2, 3]), "one for each time"),
    ]:
        with pytest.raises(ValueError, match=message):
            hj.price(KEY, dataclasses.replace(EQUITY, cash_dividends=dividends), call, 64)


def test_a_model_without_them_has_no_leaves_for_them():
    for model in (EQUITY, jax.tree.map(float, EQUITY), pickle.loads(pickle.dumps(EQUITY))):
        assert model.cash_dividends is None
        assert len(jax.tree.leaves(model)) == 8
    none = dataclasses.replace(EQUITY, cash_dividends=hj.Dividends(times=[], amounts=[]))
    assert_equal(*(hj.simulate(KEY, x, [1], 4).spot for x in (none, EQUITY)))


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_continuous_variance_swap_whose_spot_can_jump_to_a_dividend_has_its_greeks():
    """It stops counting if the dividend takes the spot to 0, as it does on a fifth of the paths."""
    jumps = {"intensity": 1.0, "jump_mean": -0.3, "jump_std": 0.5}
    cash = hj.Dividends(times=[0.5], amounts=[55.0])
    model = hj.Bates(
        spot=100.0,
        v0=0.09,
        kappa=2.0,
        theta=0.09,
        sigma=0.3,
        rho=-0.5,
        **jumps,
        cash_dividends=cash,
    )
    swap = hj.VarianceSwap(strike=0.0, dates=[1.0], monitoring="continuous")
    found = hj.greeks(KEY, model, swap, 2**19)
    bumps = {
        "spot": (3.0, 2e-5),
        "v0": (0.02, 2e-3),
        "jump_mean": (0.03, 3e-3),
        "jump_std": (0.03, 3e-3),
    }
    for name, (bump, error) in bumps.items():
        moved = (
            dataclasses.replace(model, **{name: getattr(model, name) + x}) for x in (bump, -bump)
        )
        up, down = (hj.price(KEY, x, swap, 2**22, hj.SmoothInversion()).value for x in moved)
        assert_estimate(getattr(found, f"d_{name}"), (up - down) / (2 * bump), error, error / 2)
