"""Every product under a short rate and a quanto at once, against paths of many small steps."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.parameters import with_shifts
from tests.assertions import assert_close
from tests.rates.fine_paths import fine_paths
from tests.references import assert_estimate, mean_of

KEY, DATES, LAG = jax.random.key(42), np.array([0.5, 1.0, 1.5, 2.0]), 1.0
# The rates are wild, so that a wrong term in them would show.
RATES = hj.HullWhite(reversion=0.2, volatility=0.08, correlation=0.5)
HOME = hj.Heston(
    spot=100.0, v0=0.09, kappa=1.5, theta=0.06, sigma=0.25, rho=-0.5, rate=0.05, short_rate=RATES
)
FOREIGN = replace(
    HOME,
    rate=hj.Piecewise(ends=[0.75, 2.0], values=[-0.01, 0.02]),
    dividend=0.01,
    quanto=hj.Quanto(rate=0.05, volatility=0.25, correlation=-0.5),
)
CASH = hj.Dividends(times=[0.25, 1.0, 2.0], amounts=4.0)
OTHER = replace(HOME, v0=0.05, rho=-0.2, short_rate=replace(RATES, correlation=-0.2))
MODELS = {
    "one": FOREIGN,
    "cash": replace(FOREIGN, cash_dividends=CASH),
    "basket": hj.Basket(assets=[FOREIGN, OTHER], correlation=0.3, combine="worst"),
}


def first_of(happens):
    return happens & (np.cumsum(happens, axis=1) == 1)


def level_of(fixing):
    return getattr(fixing, "level", fixing.spot)


def note(level, discount):
    called = first_of(level >= 105)
    last = ~called.any(axis=1) * np.where(level[:, -1] >= 70, 1, level[:, -1] / 100)
    coupons = called * (1 + 0.05 * np.arange(1, 5))
    return (coupons * discount[:, :4]).sum(axis=1) + last * discount[:, 3]


def knock_out(level, discount):
    knocks = first_of(level <= 80)
    call = ~knocks.any(axis=1) * np.maximum(level[:, -1] - 95, 0)
    return call * discount[:, 3] + 20 * (knocks * discount[:, :4]).sum(axis=1)


def returns(level):
    return np.diff(np.log(level), prepend=np.log(100))


BARRIER = {"strike": 95.0, "dates": DATES, "lower": 80.0}
# Each with its payoff, from the level at the dates and the discounts to those and two more.
PRODUCTS = {
    "late call": (
        hj.European(strike=105.0, maturity=2.0, payment_lag=LAG),
        lambda s, d: d[:, 5] * np.maximum(s[:, -1] - 105, 0),
    ),
    "note": (
        hj.Autocallable(strike=100.0, dates=DATES, trigger=105.0, coupon=0.05, protection=70.0),
        note,
    ),
    "knock-out": (hj.Barrier(rebate=20.0, **BARRIER), knock_out),
    "late coupons": (
        hj.Cashflows(lambda s, x, _: (s, jnp.minimum(level_of(x), 110)), DATES, payment_lag=LAG),
        lambda s, d: (np.minimum(s, 110) * d[:, 2:]).sum(axis=1),
    ),
    "asian": (
        hj.Asian(strike=100.0, fixings=DATES),
        lambda s, d: d[:, 3] * np.maximum(s.mean(axis=1) - 100, 0),
    ),
    "digital": (
        hj.Digital(strike=100.0, maturity=1.0, kind="put"),
        lambda s, d: d[:, 1] * (s[:, 1] <= 100),
    ),
    "knock-in": (
        hj.Barrier(knock="in", **BARRIER),
        lambda s, d: d[:, 3] * (s.min(axis=1) <= 80) * np.maximum(s[:, -1] - 95, 0),
    ),
    "forward start": (
        hj.ForwardStart(moneyness=1.0, reset=1.0, maturity=2.0),
        lambda s, d: d[:, 3] * np.maximum(s[:, 3] - s[:, 1], 0),
    ),
    "no-touch": (
        hj.DoubleNoTouch(lower=70.0, upper=140.0, dates=DATES),
        lambda s, d: d[:, 3] * ((s > 70) & (s < 140)).all(axis=1),
    ),
    "lookback": (
        hj.PathPayoff(lambda path: level_of(path).max(), DATES),
        lambda s, d: d[:, 3] * s.max(axis=1),
    ),
    "variance swap": (
        hj.VarianceSwap(strike=0.0, dates=DATES),
        lambda s, d: d[:, 3] * (returns(s) ** 2).sum(axis=1) / 2,
    ),
}


@functools.cache
def fine(name):
    paths = fine_paths(MODELS[name], np.arange(1, 7) / 2, steps_a_year=48)
    return paths.spot[:, :4].min(axis=2), paths.discount


def exhaustive(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"),
    [("one", 4), exhaustive("one", 11), exhaustive("cash", 10), exhaustive("basket", 11)],
)
def test_each_product_has_its_price(name, count):
    products, payoffs = zip(*[*PRODUCTS.values()][:count], strict=True)
    for found, payoff in zip(hj.price(KEY, MODELS[name], products, 2**16), payoffs, strict=True):
        value, stderr = mean_of(payoff(*fine(name)))
        assert_estimate(found, value, 1.5 * stderr, stderr)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_asset_of_a_basket_has_its_own_law():
    """The other asset is worth next to nothing, but the rate and the shared noise meet both."""
    basket = replace(MODELS["basket"], combine="sum", weights=[1.0, 1e-9])
    products = [
        hj.European(strike=[80.0, 120.0], maturity=5.0),
        hj.Digital(strike=90.0, maturity=5),
    ]
    for found, alone in zip(
        *(hj.price(KEY, x, products, 2**17) for x in (basket, FOREIGN)), strict=True
    ):
        assert_estimate(found, alone.value, 0.004 * alone.value, alone.stderr)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_constant_leverage_scales_the_volatility():
    levered = replace(FOREIGN, leverage=hj.Leverage(times=[0, 0.3], spots=[100.0], values=[1.5]))
    scaled = replace(FOREIGN, v0=2.25 * 0.09, theta=2.25 * 0.06, sigma=1.5 * 0.25)
    found, truth = (hj.price(KEY, x, PRODUCTS["late call"][0], 2**16) for x in (levered, scaled))
    assert_estimate(found, truth.value, 0.1, truth.stderr)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("knock", ["out", "in"])
def test_a_continuous_barrier_is_the_limit_of_dates(knock):
    """Dates meet a barrier as if it were further off (Broadie, Glasserman and Kou 1997)."""
    model = replace(FOREIGN, v0=0.06, sigma=0.01)
    terms = {"strike": 95.0, "knock": knock, "rebate": 5.0, "payment_lag": LAG}
    barrier = hj.Barrier(dates=[2.0], lower=80.0, monitoring="continuous", **terms)
    lower = 80 * np.exp(0.5826 * np.sqrt(0.06 * 2 / 256))
    truth = hj.price(
        KEY, model, hj.Barrier(dates=np.arange(1, 257) / 128, lower=lower, **terms), 2**16
    )
    assert_estimate(hj.price(KEY, model, barrier, 2**16), truth.value, 0.1, truth.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "product"),
    [
        *(exhaustive("one", x) for x in ("late call", "note", "late coupons")),
        exhaustive("cash", "knock-out"),
        exhaustive("basket", "note"),
    ],
)
def test_greeks_agree_with_bumps(name, product):
    model, product, n_paths = MODELS[name], PRODUCTS[product][0], 2**16
    found = hj.greeks(KEY, model, product, n_paths)
    steps = {"spot": 2, "v0": 0.02, "rho": 0.1, "short_rate_reversion": 0.1}
    steps |= {"short_rate_volatility": 0.01, "short_rate_correlation": 0.1}
    steps |= {"quanto_volatility": 0.1, "quanto_correlation": 0.2}
    steps |= {"rate": 0.005, "quanto_rate": 0.005} if name != "basket" else {}
    for field, step in steps.items():
        (up, first), (down, second) = (
            hj.price(KEY, with_shifts(model, {(field, None): x}), product, 4 * n_paths)
            for x in (step, -step)
        )
        value, stderr = getattr(found, f"d_{field}")
        slope, noise = (up - down) / (2 * step), np.hypot(first, second) / (2 * step)
        noise = np.hypot(noise, 0.002 * slope)
        assert_estimate((value.sum(), stderr.sum()), slope, 0.03 * abs(slope) + 8 * noise, noise)


@pytest.mark.slow
def test_jit_and_vmap_give_the_plain_result():
    def price(correlation):
        model = replace(FOREIGN, short_rate=replace(RATES, correlation=correlation))
        return hj.price(KEY, model, hj.European(strike=100.0, maturity=5.0), 4096)

    points = np.array([-0.8, 0.0, 0.95])
    found = jax.jit(jax.vmap(price))(points)
    assert_close(np.transpose(found)[:2], [price(x) for x in points[:2]], rtol=1e-8)
    assert np.isnan(found.value[2])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_gradient_of_a_whole_model_is_its_greeks():
    product = PRODUCTS["note"][0]
    found = jax.grad(lambda model: hj.price(KEY, model, product, 4096).value)(FOREIGN)
    greeks = hj.greeks(KEY, FOREIGN, product, 4096)
    for part in ("short_rate", "quanto"):
        for name, slope in vars(getattr(found, part)).items():
            assert_close(slope, getattr(greeks, f"d_{part}_{name}").value, rtol=1e-6)
