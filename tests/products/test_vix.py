import itertools
import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import hestonjax as hj
from hestonjax.cli import main
from tests.assertions import assert_close, assert_equal
from tests.references import assert_estimate

KEY, MONTH = jax.random.key(0), 30 / 365
HESTON = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.06, sigma=0.6, rho=-0.7, rate=0.05)
JUMPS = {"intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
BATES, ROUGH = hj.Bates(**vars(HESTON), **JUMPS), hj.RoughHeston(**vars(HESTON), hurst=0.1)
STRIKES = np.array([0.0, 12.0, 18.0, 22.0, 30.0, 60.0])
FUTURE, CALLS = hj.VixFuture(maturity=0.25), hj.VixOption(strike=STRIKES, maturity=0.25)


def square_in(model):
    """(VIX / 100)^2 is the first plus the second times the variance."""
    slope = special.exprel(-model.kappa * MONTH)
    intensity, mean, std = (getattr(model, name, 0.0) for name in JUMPS)
    of_jumps = 2 * intensity * (np.expm1(mean + std**2 / 2) - mean)
    return model.theta * (1 - slope) + of_jumps, slope


def by_chi_square(model, maturity, strikes):
    """Calls that are not discounted: the chance of each higher VIX, integrated."""
    least, slope = square_in(model)
    scale = model.sigma**2 * maturity * special.exprel(-model.kappa * maturity) / 4
    freedom = max(4 * model.kappa * model.theta / model.sigma**2, 1e-14)
    centre = model.v0 * np.exp(-model.kappa * maturity) / scale
    law = stats.ncx2(freedom, centre, loc=least, scale=slope * scale)
    spread = law.mean() + law.std() * np.array([-8, -2, 0, 2, 12])
    edges = np.sqrt(np.maximum([least, *spread, spread[-1] + 200 * scale], least))

    def call(strike):
        ends = np.maximum(edges, strike)
        parts = (
            integrate.quad(lambda x: law.sf(x * x), *pair, epsabs=1e-11, epsrel=1e-11, limit=200)[0]
            for pair in itertools.pairwise(ends)
        )
        return ends[0] - strike + sum(parts)

    return 100 * np.array([call(x / 100) for x in strikes])


def random_market(seed):
    """A model with jumps, a maturity, and strikes from far in the money to far out of it."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    v0, maturity = between(0.05, 1.5) ** 2, between(1 / 365, 10)
    terms = {"v0": v0, "theta": v0 * between(0.2, 5), "kappa": between(0.1, 10)}
    terms |= {"sigma": between(0.05, 2), "intensity": seed % 2 * between(0.1, 2)}
    model = replace(BATES, **terms, rate=rng.uniform(-0.02, 0.08))
    future = by_chi_square(model, maturity, [0.0])[0]
    deviation = 50 * model.sigma * min(maturity, 0.5 / model.kappa) ** 0.5
    strikes = np.maximum(future + deviation * np.array([-6, -2, -0.5, 0, 1, 4]), 0)
    return model, maturity, strikes


def check_transform(seed, tolerance):
    model, maturity, strikes = random_market(seed)
    future, *calls = by_chi_square(model, maturity, [0.0, *strikes])
    assert_close(hj.fourier_price(model, hj.VixFuture(maturity=maturity)), future, 0, tolerance)
    for kind, expected in {"call": calls, "put": calls - future + strikes}.items():
        found = hj.fourier_price(model, hj.VixOption(strike=strikes, maturity=maturity, kind=kind))
        assert_close(found * np.exp(model.rate * maturity), expected, 0, tolerance)


def test_the_transform_meets_the_chi_square_law():
    for seed in range(4):
        check_transform(seed, 1e-7)


@pytest.mark.exhaustive
def test_the_transform_over_random_markets(precision):
    for seed in range(4, 104):
        check_transform(seed, 1e-7 if precision == "float64" else 3e-4)


def test_the_edges_of_the_domain():
    least, slope = square_in(BATES)
    for model, maturity in ((BATES, 0.0), (replace(BATES, sigma=0.0), 0.25)):
        variance = model.theta + (model.v0 - model.theta) * np.exp(-model.kappa * maturity)
        calls = np.maximum(100 * np.sqrt(least + slope * variance) - STRIKES, 0)
        found = hj.fourier_price(model, replace(CALLS, maturity=maturity))
        assert_close(found * np.exp(model.rate * maturity), calls, 0, 1e-8)
    for changes in ({"kappa": 0.0}, {"v0": 0.0}, {"theta": 0.0}):
        model = replace(BATES, rate=0.0, intensity=0.0, **changes)
        assert_close(hj.fourier_price(model, CALLS), by_chi_square(model, 0.25, STRIKES), 0, 1e-7)
    assert_equal(hj.fourier_price(replace(model, v0=0.0), FUTURE), 0)


def test_parameters_that_change_within_the_thirty_days():
    kappa, theta, intensity = (
        hj.Piecewise(ends=[end, 1.0], values=values)
        for end, values in ((0.28, [1.0, 8.0]), (0.3, [0.03, 0.2]), (0.25, [1.0, 2.0]))
    )
    model = replace(BATES, kappa=kappa, theta=theta, intensity=intensity, sigma=0.0)
    of_a_jump = 2 * (np.expm1(-0.1 + 0.15**2 / 2) + 0.1)

    def slopes(time, state):
        pull, level, jumps = (x.values[int(time > x.ends[0])] for x in (kappa, theta, intensity))
        return pull * (level - state[0]), state[0] + jumps * of_a_jump

    path = integrate.solve_ivp(slopes, (0, 1), [0.04, 0], rtol=1e-12, atol=1e-14, dense_output=True)
    times = np.array([0.0, 0.2, 0.25, 0.29, 0.5])
    expected = 100 * np.sqrt((path.sol(times + MONTH)[1] - path.sol(times)[1]) / MONTH)
    assert_close(hj.fourier_price(model, hj.VixFuture(maturity=times)), expected, 1e-7)


def test_simulation_meets_the_chi_square_law():
    calls = by_chi_square(BATES, 0.25, STRIKES) * np.exp(-0.05 * 0.25)
    assert_estimate(hj.price(KEY, BATES, CALLS, 2**16), calls, 0.003)


@pytest.mark.exhaustive
def test_simulation_over_random_markets(precision):
    for seed in range(30):
        model, maturity, strikes = random_market(seed)
        future, *calls = by_chi_square(model, maturity, [0.0, *strikes])
        puts = hj.VixOption(strike=strikes, maturity=maturity, kind="put")
        found = hj.price(KEY, model, [hj.VixFuture(maturity=maturity), puts], 2**16)
        assert_estimate(found[0], future, 0.05, 1e-7)
        expected = (calls - future + strikes) * np.exp(-model.rate * maturity)
        assert_estimate(found[1], expected, 0.05, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [BATES, ROUGH], ids=["bates", "rough"])
def test_a_surface_in_a_book(model):
    maturities = np.array([[0.5], [0.0], [0.1]])
    book = [
        hj.VixFuture(maturity=maturities),
        hj.VixOption(strike=[18.0, 25.0], maturity=maturities, kind="put", payment_lag=0.5),
        hj.European(strike=100.0, maturity=0.3),
    ]
    exact = hj.fourier_price(model, book)
    for found, expected in zip(hj.price(KEY, model, book, 2**15), exact, strict=True):
        assert found.value.shape == expected.shape
        assert_estimate(found, expected, 0.02, 1e-8)
    alone = hj.fourier_price(model, hj.VixOption(strike=25.0, maturity=0.1, kind="put"))
    assert_close(exact[1][2, 1], alone * np.exp(-0.05 * 0.5))


@pytest.mark.exhaustive
def test_only_the_discount_depends_on_the_spots_other_parts():
    model = replace(
        HESTON,
        rate=-0.01,
        cash_dividends=hj.Dividends(times=[0.1, 0.27], amounts=[2.0, 2.0]),
        short_rate=hj.HullWhite(reversion=0.05, volatility=0.02, correlation=0.4),
        quanto=hj.Quanto(rate=0.05, volatility=0.1, correlation=-0.3),
    )
    calls = by_chi_square(HESTON, 0.25, STRIKES)
    expected = calls[0], calls * np.exp(-0.05 * 0.25)
    both = hj.fourier_price(model, [FUTURE, CALLS]), hj.price(KEY, model, [FUTURE, CALLS], 2**15)
    for exact, found, truth in zip(*both, expected, strict=True):
        assert_close(exact, truth, 0, 1e-7)
        assert_estimate(found, truth, 0.02)


@pytest.mark.exhaustive
def test_the_transform_has_two_derivatives():
    names = ("v0", "kappa", "theta", "sigma", "intensity")

    def price(x):
        model = replace(BATES, **dict(zip(names, x, strict=False)))
        return hj.fourier_price(model, hj.VixOption(strike=x[-2], maturity=x[-1]))

    def exact(x):
        model = replace(BATES, **dict(zip(names, x, strict=False)))
        return by_chi_square(model, x[-1], [x[-2]])[0] * np.exp(-0.05 * x[-1])

    at = np.array([*(getattr(BATES, x) for x in names), 25.0, 0.25])
    slopes, bumps = jax.jit(jax.grad(price)), np.diag(1e-4 * at)
    expected = [(exact(at + x) - exact(at - x)) / (2 * x.sum()) for x in bumps]
    assert_close(slopes(at), expected, 1e-5)
    curvatures = [(slopes(at + x) - slopes(at - x)) / (2 * x.sum()) for x in bumps]
    assert_close(jax.hessian(price)(at), curvatures, 1e-5, 1e-7)
    both = jax.vmap(price)(jnp.stack([at, -at]))
    assert_close(both, [exact(at), np.nan], equal_nan=True)


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [BATES, ROUGH], ids=["bates", "rough"])
def test_greeks_meet_the_transforms_derivatives(model):
    book = [FUTURE, hj.VixOption(strike=25.0, maturity=0.25)]
    names = [x for x in vars(model) if isinstance(getattr(model, x), float)]
    for product, found in zip(book, hj.greeks(KEY, model, book, 2**15), strict=True):
        slopes, of_product = jax.jacfwd(hj.fourier_price, (0, 1))(model, product)
        expected = {f"d_{x}": getattr(slopes, x) for x in names} | {"d2_spot": 0.0}
        for name, slope in (expected | {"time_decay": -of_product.maturity}).items():
            assert_estimate(getattr(found, name), slope, 0.5 + 0.02 * abs(slope), 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [HESTON, ROUGH], ids=["heston", "rough"])
def test_a_gradient_under_jit(model):
    call = hj.VixOption(strike=25.0, maturity=0.25)
    found = jax.jit(jax.grad(lambda x: hj.price(KEY, x, call, 2**16).value))(model)
    expected = jax.grad(hj.fourier_price)(model, call)
    for name in ("v0", "theta", "sigma", "rate"):
        assert_close(getattr(found, name), getattr(expected, name), 0.03)


def test_a_hurst_of_a_half_is_heston():
    half = hj.RoughBates(**vars(BATES), hurst=0.5)
    assert_close(hj.fourier_price(half, CALLS), hj.fourier_price(BATES, CALLS), 0, 1e-8)


def test_a_rough_mean_is_mittag_lefflers():
    def integral(model, time):
        """Of the mean variance, whose departure from theta has a known Laplace transform."""
        a = model.hurst + 0.5
        departure = mpmath.invertlaplace(
            lambda s: s ** (a - 2) / (s**a + model.kappa), time + 1e-20
        )
        return model.theta * time + (model.v0 - model.theta) * float(departure)

    for hurst, kappa, time in (
        (0.02, 0.3, 1.0),
        (0.1, 15.0, 0.0),
        (0.1, 2.0, 0.1),
        (0.3, 5.0, 10.0),
    ):
        still = {"sigma": 0.0, "intensity": 0.0, "theta": 0.16, "kappa": kappa, "rate": 0.0}
        model = hj.RoughBates(**vars(BATES) | still, hurst=hurst)
        mean = (integral(model, time + MONTH) - integral(model, time)) / MONTH
        found = hj.fourier_price(model, replace(CALLS, maturity=time))
        assert_close(found, np.maximum(100 * np.sqrt(mean) - STRIKES, 0), 0, 5e-4)


@pytest.mark.exhaustive
def test_a_rough_vix_has_the_variance_of_its_kernel():
    """Without reversion the square is v0 + int g(T - s) sigma sqrt(v) dW, and v has the mean v0."""
    for hurst, maturity in ((0.05, 0.1), (0.1, 1.0), (0.3, 0.5)):
        model, a = replace(ROUGH, kappa=0.0, sigma=0.2, rate=0.0, hurst=hurst), hurst + 0.5
        total = integrate.quad(lambda x, a=a: ((x + MONTH) ** a - x**a) ** 2, 0, maturity)[0]
        variance = 0.2**2 * 0.04 * total / (MONTH * special.gamma(a + 1)) ** 2
        strikes = np.linspace(0, 150, 3001)
        calls = hj.fourier_price(model, hj.VixOption(strike=strikes, maturity=maturity))
        fourth = 12e-8 * integrate.simpson(strikes**2 * calls, x=strikes)
        assert_close(fourth - 0.04**2, variance, 3e-4)


@pytest.mark.exhaustive
def test_rough_simulation_over_random_markets(precision):
    for seed in range(20):
        model, maturity, strikes = random_market(seed)
        model = hj.RoughBates(**vars(model), hurst=(0.02, 0.1, 0.2, 0.35, 0.5)[seed % 5])
        calls = hj.VixOption(strike=strikes, maturity=maturity)
        with jax.enable_x64(True):
            expected = np.asarray(hj.fourier_price(model, calls))
        assert_close(hj.fourier_price(model, calls), expected, 0, 2e-3)
        assert_estimate(hj.price(KEY, model, calls, 2**15), expected, 0.2, 1e-7)


@pytest.mark.exhaustive
def test_a_trade_that_has_expired():
    past = {"maturity": -0.01, "past_fixings": 27.0}
    book = [hj.VixFuture(**past), hj.VixOption(strike=20.0, payment_lag=0.11, **past)]
    expected = [0, 7 * np.exp(-0.05 * 0.1)]
    assert_close(hj.fourier_price(HESTON, book), expected)
    assert_close([x.value for x in hj.price(KEY, HESTON, book, 1024)], expected)


def book_of(**terms):
    future = {"name": "future", "product": "vix-future", "maturity": "2027-01-20", **terms}
    call = future | {"name": "call", "product": "vix-option", "strike": 20, "quantity": -2}
    return {"trades": [future, call]}


def test_a_book_never_takes_the_spot_for_the_vix():
    prices = {"Date": ["2027-01-20"], "Close": [98.5]}
    with pytest.raises(ValueError, match="give the value that it settled at"):
        hj.read_book(book_of(), prices).on("2027-01-21")
    book = hj.read_book(book_of(past_fixings=27), prices)
    assert [x.product.past_fixings for x in book.on("2027-01-19")] == [None, None]
    assert [x.product.past_fixings for x in book.on("2027-01-21")] == [27, 27]


@pytest.mark.exhaustive
def test_risk_and_the_days_profit():
    book = hj.read_book(book_of(past_fixings=27))
    days = [book.on(x) for x in ("2027-01-19", "2027-01-21")]
    values = np.array([x.quantity * hj.fourier_price(HESTON, x.product) for x in days[0]])
    assert_estimate(hj.risk(KEY, HESTON, days[0], 2**14).trades.price, values, 0.002)
    found = hj.explain(KEY, [HESTON, HESTON], days, 2 / 365, 2**14).trades
    today = float(hj.fourier_price(HESTON, hj.VixFuture(maturity=0.0)))
    assert_estimate(found.time, [today, -2 * (today - 20)] - values, 0.002)
    assert_close(found.spot.value, np.array([1, -2]) * (27 - today))


@pytest.mark.exhaustive
def test_the_command(capsys):
    flags = " ".join(f"--{name} {x}" for name, x in vars(HESTON).items() if x is not None)
    calls = by_chi_square(HESTON, 0.25, [0.0, 22.0])
    for product, value in {
        "future": calls[0],
        "option --strike 22": calls[1] / np.exp(0.0125),
    }.items():
        line = f"price {flags} --product vix-{product} --maturity 0.25 --paths 65536 --json"
        assert main(line.split()) == 0
        found = json.loads(capsys.readouterr().out)
        assert_close(found["fourier"], value)
        assert_estimate((found["value"], found["stderr"]), value, 0.003)


def test_what_is_refused():
    leverage = hj.Leverage(times=[0.0], spots=[100.0], values=[[1.2]])
    for model, product, cause in (
        (replace(HESTON, leverage=leverage), FUTURE, "under a leverage the VIX"),
        (hj.Basket(assets=[HESTON, HESTON], correlation=0.5), CALLS, "one asset"),
        (HESTON, replace(FUTURE, payment_lag=0.1), "settled every day"),
        (HESTON, replace(CALLS, maturity=-0.1), "give earlier VIX values"),
        (HESTON, replace(CALLS, strike=-1.0), "strike must be"),
    ):
        with pytest.raises(ValueError, match=cause):
            hj.fourier_price(model, product)
        with pytest.raises(ValueError, match=cause):
            hj.price(KEY, model, product, 1024)
    with pytest.raises(ValueError, match="settled every day"):
        hj.price(KEY, HESTON, hj.Cancellable(FUTURE, [0.1]), 1024)
    with pytest.raises(ValueError, match="settled every day"):
        hj.exposure(KEY, HESTON, [FUTURE], [0.1], 1024)
