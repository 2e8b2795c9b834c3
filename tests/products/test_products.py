"""Each product against a closed form, or against its plain payoff on simulated paths."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate

import hestonjax as hj
from hestonjax.models.cases import BARRIER_CASE
from tests import references
from tests.assertions import assert_close
from tests.references import assert_estimate, mean_of

KEY = jax.random.key(8)
PATHS = 2**18
MODEL = hj.Heston(
    spot=100, v0=0.06, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.6, rate=0.04, dividend=0.01
)
DATES = np.array([0, 0.25, 0.5, 1.0])
STRIKES = np.array([20.0, 95.0, 110.0])
DISCOUNT = np.exp(-0.04)


def plain_call(path):
    return jnp.maximum(path.spot[-1] - STRIKES, 0)


BARRIERS = {
    "up-and-out call": hj.Barrier(strike=STRIKES, dates=DATES, upper=120),
    "up-and-in call": hj.Barrier(strike=STRIKES, dates=DATES, upper=120, knock="in"),
    "down-and-out call": hj.Barrier(strike=STRIKES, dates=DATES, lower=90),
    "double-out put": hj.Barrier(strike=STRIKES, dates=DATES, lower=80, upper=115, kind="put"),
}
BOOK = {
    **BARRIERS,
    "call": hj.European(strike=STRIKES, maturity=1),
    "digital put": hj.Digital(strike=STRIKES, maturity=0.5, kind="put"),
    "asian put": hj.Asian(strike=STRIKES, fixings=DATES, kind="put"),
    "geometric call": hj.Asian(strike=STRIKES, fixings=DATES, average="geometric"),
    "forward start": hj.ForwardStart(moneyness=[0.9, 1.1], reset=0.25, maturity=1),
    "touched": hj.DoubleNoTouch(lower=100, upper=150, dates=DATES),
    "swap": hj.VarianceSwap(strike=0.04, dates=DATES[1:]),
    "continuous swap": hj.VarianceSwap(strike=0.04, dates=[1], monitoring="continuous"),
    "variance call": hj.VarianceOption(strike=0.04, dates=DATES[1:]),
    "variance put": hj.VarianceOption(strike=0.05, dates=[1], kind="put", monitoring="continuous"),
    "own call": hj.PathPayoff(plain_call, [0.5, 1.0]),
}


@pytest.fixture(scope="module")
def book():
    return dict(zip(BOOK, hj.price(KEY, MODEL, list(BOOK.values()), PATHS), strict=True))


@pytest.fixture(scope="module")
def paths():
    return jax.device_get(hj.simulate(jax.random.key(9), MODEL, DATES, 2**20))


def assert_matches_plain(estimate, payoffs, largest_stderr):
    value, stderr = mean_of(DISCOUNT * payoffs)
    assert_estimate(estimate, value, largest_stderr, stderr + 1e-5)


def test_european_and_digital(book):
    calls = [references.european(MODEL, strike, 1, "call") for strike in STRIKES]
    assert_estimate(book["call"], calls, 0.01)
    assert_estimate(book["own call"], calls, 0.05)
    digitals = [references.digital_put(MODEL, strike, 0.5) for strike in STRIKES]
    assert_estimate(book["digital put"], digitals, 1e-3, 1e-6)


def test_a_list_shares_the_paths_of_simulate(book):
    spot = hj.simulate(KEY, MODEL, DATES, PATHS, sampling="bridge").spot
    payoffs = DISCOUNT * np.maximum(np.asarray(spot)[:, -1:] - STRIKES, 0)
    value, stderr = mean_of(payoffs.reshape(-1, 32, len(STRIKES)).mean(axis=0))
    assert_close(book["own call"].value, value, rtol=1e-10)
    assert_close(book["own call"].stderr, stderr, rtol=1e-8)


@pytest.mark.parametrize("name", BARRIERS)
def test_barriers(name, book, paths):
    barrier = BARRIERS[name]
    inside = (paths.spot > (barrier.lower or 0)) & (paths.spot < (barrier.upper or np.inf))
    alive = inside.all(axis=1, keepdims=True) == (barrier.knock == "out")
    sign = 1 if barrier.kind == "call" else -1
    assert_matches_plain(
        book[name], alive * np.maximum(sign * (paths.spot[:, -1:] - STRIKES), 0), 0.1
    )


def test_in_plus_out_is_the_vanilla(book):
    """A knock-in has an estimator of its own, so that a rare knock does not cost it its digits."""
    parts = np.array([book["up-and-in call"], book["up-and-out call"]]).sum(axis=0)
    calls = [references.european(MODEL, strike, 1, "call") for strike in STRIKES]
    assert_estimate(parts, calls, 0.13)


def test_touching_counts_as_crossing(book):
    assert book["touched"].value == 0


def test_asians(book, paths):
    average = paths.spot.mean(axis=1, keepdims=True)
    assert_matches_plain(book["asian put"], np.maximum(STRIKES - average, 0), 0.01)
    geometric = np.exp(np.log(paths.spot).mean(axis=1, keepdims=True))
    assert_matches_plain(book["geometric call"], np.maximum(geometric - STRIKES, 0), 0.03)


def test_forward_start(book):
    """With the spot as numeraire the variance at the reset is still noncentral chi-square."""
    pull = MODEL.kappa - MODEL.rho * MODEL.sigma
    scale = MODEL.sigma**2 * -np.expm1(-pull * 0.25) / (2 * pull)
    h = 2 * MODEL.kappa * MODEL.theta / MODEL.sigma**2

    def moment(z):
        level, loading = references.riccati(MODEL, 0.75, z)
        room = 1 - scale * loading
        return np.exp(level - h * np.log(room) + loading * MODEL.v0 * np.exp(-pull * 0.25) / room)

    growth = np.exp(0.03 * 0.75)
    calls = np.array([references.lewis_put(moment, growth, m) + growth - m for m in (0.9, 1.1)])
    assert_estimate(book["forward start"], DISCOUNT * 100 * np.exp(0.03 * 0.25) * calls, 0.01)


def test_variance_swaps(book):
    fair = references.mean_integral(MODEL, 1)
    assert_estimate(book["continuous swap"], DISCOUNT * (fair - 0.04), 1e-4)

    def mean_square_return(start, end):
        """The second derivative at 0 of the forward moment function, by Cauchy's formula."""
        z = 0.2 * np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
        level, loading = references.riccati(MODEL, end - start, z)
        room = 1 + MODEL.sigma**2 * np.expm1(-MODEL.kappa * start) / (2 * MODEL.kappa) * loading
        carried = loading * MODEL.v0 * np.exp(-MODEL.kappa * start) / room
        h = 2 * MODEL.kappa * MODEL.theta / MODEL.sigma**2
        moment = np.exp(0.03 * (end - start) * z + level + carried - h * np.log(room))
        return 2 * np.mean(moment / z**2).real

    fair = sum(map(mean_square_return, DATES[:-1], DATES[1:]))
    assert_estimate(book["swap"], DISCOUNT * (fair - 0.04), 1.2e-4)


def test_variance_options(book, paths):
    realized = (np.diff(np.log(paths.spot)) ** 2).sum(axis=1)
    assert_matches_plain(book["variance call"], np.maximum(realized - 0.04, 0), 2e-4)

    def integrand(u):
        s = 20 + 1j * u
        return float((references.integral_transform(MODEL, 1, s) * mp.exp(s * 0.05) / s**2).real)

    put = integrate.quad(integrand, 0, 6000, limit=500)[0] / np.pi
    assert_estimate(book["variance put"], DISCOUNT * put, 4e-5)


def test_the_one_date_double_no_touch():
    product = hj.DoubleNoTouch(lower=90, upper=110, dates=[1])
    estimate = hj.price(KEY, BARRIER_CASE.model, product, PATHS)
    assert_estimate(estimate, references.ONE_DATE_NO_TOUCH, 7e-4)


@pytest.mark.slow
def test_published_asian_and_variance_option():
    """Ballestra, Pacelli and Zirilli (2007), and a cached value of QuantLib's test suite."""
    model = hj.Heston(spot=120, v0=0.09, kappa=11.35, theta=0.022, sigma=0.618, rho=-0.5, rate=0.05)
    asian = hj.price(KEY, model, hj.Asian(strike=100, fixings=np.arange(1, 13) / 12), 2**17)
    assert asian.stderr < 0.005
    assert asian.value == pytest.approx(22.5, abs=0.05)
    model = hj.Heston(spot=1, v0=2, kappa=2, theta=0.01, sigma=0.1, rho=-0.5)
    option = hj.VarianceOption(strike=0.05 / 1.5, dates=[1.5], monitoring="continuous")
    assert_estimate(hj.price(KEY, model, option, PATHS), 0.9104619 / 1.5, 1e-4)
