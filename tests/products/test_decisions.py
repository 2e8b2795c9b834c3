import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.pricing.bounds import by_regression
from hestonjax.pricing.requests import admit_products, answer
from hestonjax.pricing.run import PRICE
from tests.assertions import assert_close
from tests.products.grids import callable_phoenix

KEY = jax.random.key(0)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7, rate=0.04)
FLAT = replace(MODEL, v0=0.09, theta=0.09, sigma=1e-4, rho=0.0, dividend=0.01)
QUARTERS = np.arange(1, 9) / 4
PUT = hj.Bermudan(strike=105.0, dates=QUARTERS, kind="put")
TERMS = {"strike": 100.0, "dates": QUARTERS, "coupon": 0.03, "protection": 70.0}
NOTE = hj.Autocallable(trigger=np.inf, coupon_barrier=80.0, memory=True, **TERMS)
CALLABLE = hj.Cancellable(NOTE, QUARTERS, 1.0)


def exhaustive(test):
    return pytest.mark.slow(pytest.mark.exhaustive(test))


def regressed(model, product, n_paths):
    admitted = admit_products(KEY, model, product, n_paths, hj.TiltedInversion(), None, None)
    return answer(PRICE, by_regression(admitted))[0][0]


def assert_agrees(found, expected, share=0.0, most=0.005):
    """Within a share and four errors, which are at most a share too."""
    value, stderr = expected if isinstance(expected, tuple) else (expected, 0.0)
    error = np.hypot(found.stderr, stderr)
    assert np.all(abs(found.value - value) <= share * abs(value) + 4 * error), (found, expected)
    assert np.all(error <= most * abs(value)), (found, expected)


def random_options(count, seed):
    random = np.random.default_rng(seed)
    for _ in range(count):
        volatility, years = np.exp(random.uniform(np.log([0.05, 0.003]), np.log([1.5, 10])))
        years = random.uniform(0.25, 10) if random.random() < 0.6 else years
        model = hj.Heston(
            spot=100.0,
            v0=volatility**2 * random.uniform(0.5, 1.5),
            kappa=random.uniform(0.3, 5),
            theta=volatility**2,
            sigma=volatility * random.uniform(0.5, 4),
            rho=random.uniform(-0.9, 0.1),
            rate=random.uniform(-0.03, 0.1),
            dividend=random.uniform(-0.03, 0.1),
        )
        forward = 100 * np.exp((model.rate - model.dividend) * years / 2)
        strike = forward * np.exp(random.uniform(-0.5, 0.5) * min(volatility * years**0.5, 1))
        yield model, {"strike": strike, "kind": str(random.choice(["call", "put"]))}, years


@pytest.mark.core
def test_the_regression_agrees_with_finite_differences():
    both_negative = replace(MODEL, rate=-0.01, dividend=-0.04)
    for model, put in ((MODEL, PUT), (both_negative, PUT), (MODEL, replace(PUT, strike=40.0))):
        found, expected = regressed(model, put, 2**16), hj.price(KEY, model, put, 2**16)
        assert_agrees(found, expected, 0.002, most=0.003 if put is PUT else 0.05)
    assert regressed(MODEL, replace(PUT, strike=1e-3), 2**16).value == pytest.approx(0, abs=1e-6)
    assert regressed(MODEL, PUT, 2**16) == regressed(MODEL, PUT, 2**16)


@exhaustive
@pytest.mark.parametrize("pays_cash", [False, True])
def test_bermudans_over_random_markets(pays_cash):
    for model, terms, years in random_options(24, pays_cash):
        if pays_cash:
            cash = hj.Dividends(times=years * np.array([0.3, 0.8]), amounts=min(years, 2.0))
            model = replace(model, cash_dividends=cash)
        option = hj.Bermudan(dates=np.arange(1, 13) / 12 * years, **terms)
        found, expected = regressed(model, option, 2**18), hj.price(KEY, model, option, 2**18)
        assert_agrees(found, expected, 0.002, most=0.01)


@exhaustive
def test_americans_and_a_constant_leverage():
    doubled = hj.Leverage(times=[0.0, 0.5], spots=[100.0], values=[[2.0], [2.0]])
    for kind, cash in (("put", None), ("call", hj.Dividends(times=[0.6], amounts=[5.0]))):
        model = replace(MODEL, cash_dividends=cash)
        levered = replace(model, v0=0.01, theta=0.01, sigma=0.25, leverage=doubled)
        option = hj.American(strike=[100.0, 150.0], maturity=1.0, kind=kind)
        expected = hj.price(KEY, model, option, 2**17)
        assert_agrees(hj.price(KEY, levered, option, 2**17), expected, 0.002, most=0.1)


@exhaustive
@pytest.mark.parametrize(
    ("count", "values"), [(2, {90: 8.08, 100: 13.90, 110: 21.34}), (5, {100: 26.16})]
)
def test_published_calls_on_the_best(count, values):
    """Andersen and Broadie (2004), and Becker, Cheridito and Jentzen (2019)."""
    call = hj.Bermudan(strike=100.0, dates=np.arange(1, 10) / 3)
    for spot, value in values.items():
        asset = replace(FLAT, spot=spot, v0=0.04, theta=0.04, rate=0.05, dividend=0.1)
        basket = hj.Basket(assets=[asset] * count, correlation=0.0, combine="best")
        found = hj.price(KEY, basket, call, 2**17)
        assert_agrees(found, value, 0.003, most=0.002)
    lower, upper = hj.bounds(KEY, basket, call, 2**16)
    assert lower.value - 3 * lower.stderr < value < upper.value + 3 * upper.stderr < 1.03 * value


@pytest.mark.slow
@pytest.mark.parametrize(("by", "party", "payment"), [("issuer", -1, 1.0), ("holder", 1, 0.9)])
def test_a_callable_note_agrees_with_a_grid(by, party, payment):
    expected = callable_phoenix(np.array([100.0]), 0.3, 0.04, 0.01, NOTE, payment, party)[0]
    found = hj.price(KEY, FLAT, hj.Cancellable(NOTE, QUARTERS, payment, by), 2**16)
    assert_agrees(found, expected, most=0.0005)


@exhaustive
def test_a_callable_notes_greeks_agree_with_the_grid():
    def grid(spots=(100.0,), volatility=0.3, rate=0.04):
        return callable_phoenix(np.array(spots), volatility, rate, 0.01, NOTE, 1.0, -1)

    found, (down, here, up) = hj.greeks(KEY, FLAT, CALLABLE, 2**17), grid([99.0, 100.0, 101.0])
    assert_agrees(found.d_spot, (up - down) / 2, most=0.03)
    assert_agrees(found.d2_spot, up - 2 * here + down, most=0.3)
    assert_agrees(found.d_rate, (grid(rate=0.045) - grid(rate=0.035))[0] / 0.01, 0.01, most=0.05)
    vega = (grid(volatility=0.31) - grid(volatility=0.29))[0] / 0.02
    both = hj.Estimate(*(0.6 * (x + y) for x, y in zip(found.d_v0, found.d_theta, strict=True)))
    assert_agrees(both, vega, most=0.05)


@exhaustive
def test_a_bermudans_greeks_agree_with_finite_differences():
    nothing = hj.Cashflows(lambda state, fixing, _: (state, 0.0), QUARTERS[-1:])
    put = hj.Cancellable(nothing, QUARTERS, lambda fixing: 105 - fixing.spot, "holder")
    found, expected = (hj.greeks(KEY, MODEL, x, 2**17) for x in (put, PUT))
    for name in ("price", "d_spot", "d_v0", "d_theta", "d_rate", "d2_spot"):
        assert_agrees(getattr(found, name), getattr(expected, name), 0.005, most=0.04)


@pytest.mark.slow
def test_the_bounds_hold_the_price():
    (lower, upper), expected = hj.bounds(KEY, MODEL, PUT, 2**16), hj.price(KEY, MODEL, PUT, 2**18)
    assert lower.value <= upper.value < 1.01 * lower.value
    assert lower.value - 3 * lower.stderr < expected.value < upper.value + 3 * upper.stderr


@exhaustive
def test_relations_over_random_markets():
    for model, _, years in random_options(10, 2):
        width = min(np.sqrt(model.theta * years), 1)
        levels = {"protection": 100 * np.exp(-width), "coupon_barrier": 100 * np.exp(-width / 2)}
        note = replace(NOTE, dates=years * QUARTERS / 2, coupon=width / 20, **levels)
        plain = hj.price(KEY, model, note, 2**15)
        for by, party in (("issuer", -1), ("holder", 1)):
            few, many = (
                hj.price(KEY, model, hj.Cancellable(note, note.dates[::stride], 1.0, by), 2**15)
                for stride in (4, 1)
            )
            for less, more in ((plain, few), (few, many)):
                assert party * (more.value - less.value) > -4 * np.hypot(less.stderr, more.stderr)
            lower, upper = hj.bounds(KEY, model, hj.Cancellable(note, note.dates, 1.0, by), 2**15)
            assert lower.value <= upper.value < lower.value + 0.03 * plain.value


def lookback(path):
    return path.spot.max() - path.spot[-1]


PAST = {"dates": [-0.5, -0.25, 0.25, 0.5, 1.0], "past_fixings": [97.0, 104.0], "payment_lag": 0.3}
OTHERS = {
    "european": hj.European(strike=[90.0, 110.0], maturity=1.0),
    "digital": hj.Digital(strike=100.0, maturity=1.0),
    "start": hj.ForwardStart(moneyness=1.0, reset=0.3, maturity=1.0),
    "asian": hj.Asian(strike=100.0, fixings=[0.25, 0.5, 1.0], past_fixings=[95.0]),
    "barrier": hj.Barrier(strike=100.0, upper=115.0, rebate=1.0, **PAST),
    "variance": hj.VarianceSwap(strike=0.01, **PAST),
    "autocallable": hj.Autocallable(
        strike=100.0, trigger=105.0, coupon=0.1, protection=80.0, **PAST
    ),
    "accumulator": hj.Accumulator(strike=90.0, knock_out=106.0, guaranteed=4, **PAST),
    "path": hj.PathPayoff(lookback, **PAST),
    "bermudan": hj.Bermudan(strike=100.0, kind="put", **PAST),
}


@exhaustive
@pytest.mark.parametrize("name", OTHERS)
def test_a_right_that_is_never_used_leaves_any_product_as_it_is(name):
    found = hj.price(KEY, MODEL, hj.Cancellable(OTHERS[name], [-0.1, 0.25, 0.4], 1e3), 2**15)
    assert_agrees(found, hj.price(KEY, MODEL, OTHERS[name], 2**15), most=0.02)


@exhaustive
def test_a_right_that_is_always_used_comes_after_the_dates_own_payment():
    """It lapses after a call, and its payment has a lag and an index of its own."""
    note = hj.Autocallable(
        strike=100.0, dates=[0.5, 1.0], trigger=100.0, coupon=0.1, protection=0.0
    )
    called = hj.fourier_price(MODEL, hj.Digital(strike=100.0, maturity=0.5))
    expected = 1.1 * called + 5 * (np.exp(-0.02) - called) * np.exp(-0.01)
    for payment in ([0.0, 5.0], lambda fixing: 5.0 * fixing.index):
        put = hj.Cancellable(note, [0.25, 0.5], payment, "holder", payment_lag=0.25)
        assert_agrees(hj.price(KEY, MODEL, put, 2**15), expected)


@exhaustive
def test_a_worst_of_note_with_jumps_and_dividends_under_transformations():
    first = hj.Bates(**vars(MODEL), intensity=0.5, jump_mean=-0.1, jump_std=0.1)
    second = replace(MODEL, cash_dividends=hj.Dividends(times=[0.5], amounts=[2.0]))

    def value(spot, strike):
        assets = [replace(first, spot=spot), second]
        basket = hj.Basket(assets=assets, correlation=0.5, combine="worst")
        return hj.price(KEY, basket, replace(PUT, strike=strike), 2**14)

    strikes = jnp.array([100.0, 105.0])
    batch = jax.jit(jax.vmap(value, (None, 0)))(100.0, strikes)
    assert_close(batch.value[1], value(100.0, 105.0).value, 1e-4)
    slope = jax.grad(lambda spot: value(spot, 105.0).value)(100.0)
    assert_close(slope, (value(104.0, 105.0)[0] - value(96.0, 105.0)[0]) / 8, 0.06)


@exhaustive
def test_float32_and_a_variance_that_never_moves():
    expected = callable_phoenix(np.array([100.0]), 0.3, 0.04, 0.01, NOTE, 1.0, -1)[0]
    with jax.enable_x64(False):
        assert_agrees(hj.price(KEY, FLAT, CALLABLE, 2**16), expected, most=0.0005)
        for model, terms, years in random_options(8, 3):
            option = hj.Bermudan(dates=np.arange(1, 13) / 12 * years, **terms)
            found, expected = regressed(model, option, 2**16), hj.price(KEY, model, option, 2**16)
            assert_agrees(found, expected, 0.002, most=0.02)


@pytest.mark.core
def test_a_cancellable_is_a_pytree_with_either_kind_of_payment():
    for payment in (1.0, lookback):
        product = hj.Cancellable(PUT, [0.5], payment)
        for copy in (jax.tree.map(lambda x: x, product), pickle.loads(pickle.dumps(product))):
            assert copy.payment == payment and copy.by == "issuer"


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (hj.Cancellable("note", [1.0]), "product must be"),
        (hj.Cancellable(NOTE, [3.0]), "must end by the product's last"),
        (hj.Cancellable(NOTE, [1.0, 0.5]), "increas"),
        (hj.Cancellable(NOTE, [1.0], [1.0, 1.0]), "one for each of 1 dates"),
        (hj.Cancellable(NOTE, [1.0], by="bank"), "by must be"),
        (hj.Cancellable(NOTE, [1.0], lambda a, b: 1.0), "function of"),
        (hj.Cancellable(hj.European(strike=1.0, maturity=[1.0, 2.0]), [1.0]), "one maturity"),
        (
            hj.Cancellable(hj.DoubleNoTouch(dates=[2], upper=200, monitoring="continuous"), [1]),
            "watched all the time",
        ),
    ],
)
def test_a_bad_right_is_refused(product, message):
    with pytest.raises(ValueError, match=message):
        hj.price(KEY, MODEL, product, 1024)


def test_what_has_no_bounds_or_second_derivatives_is_refused():
    for product in (NOTE, hj.Cancellable(PUT, [1.0], 9.0)):
        with pytest.raises(ValueError, match="just one party"):
            hj.bounds(KEY, MODEL, product, 1024)
    with pytest.raises(ValueError, match="no derivatives"):
        jax.grad(lambda x: hj.bounds(KEY, replace(MODEL, v0=x), PUT, 1024).upper.value)(0.04)
    with pytest.raises(ValueError, match="Cancellable fixed"):
        hj.hessian(KEY, MODEL, CALLABLE, 1024)


@exhaustive
def test_a_payoff_whose_mean_lies_in_a_tail_is_refused():
    cube = hj.Cashflows(lambda state, fixing, _: (state, fixing.spot**3), [5.0, 10.0])
    wild = replace(MODEL, v0=1.0, theta=1.0, rho=0.0)
    with pytest.raises(ValueError, match="grows without limit"):
        hj.price(KEY, wild, hj.Cancellable(cube, [5.0], by="holder"), 1024)
