import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import hestonjax as hj
from benchmarks import fourier_accuracy
from benchmarks.lewis_integral import out_of_the_money
from tests import references
from tests.assertions import assert_close

NAMES = ("spot", "v0", "kappa", "theta", "sigma", "rho", "rate", "dividend", "strike", "maturity")
USUAL = dict(zip(NAMES, (100, 0.04, 1.5, 0.04, 0.3, -0.7, 0.05, 0, 100, 1), strict=True))
# The example of NAG's routine s30nbc, whose results are printed to four decimals.
NAG = {
    "v0": 0.0175,
    "kappa": 1.5768,
    "theta": 0.0398,
    "sigma": 0.5751,
    "rho": -0.5711,
    "rate": 0.025,
}


def point(**changes):
    return np.array(list({**USUAL, **changes}.values()), float)


def along(name):
    return np.eye(len(NAMES))[NAMES.index(name)]


def model_at(values):
    return hj.Heston(**dict(zip(NAMES[:8], values[:8], strict=True)))


def call_at(values):
    return hj.fourier_price(model_at(values), hj.European(strike=values[8], maturity=values[9]))


def call(**changes):
    return call_at(point(**changes))


@jax.jit
def slopes(values, first, second):
    """The derivative along ``first``, and its own along ``second``."""
    return jax.jvp(lambda at: jax.jvp(call_at, (at,), (first,))[1], (values,), (second,))


@pytest.mark.core
def test_published_prices():
    # Alan Lewis's, from testAlanLewisReferencePrices in QuantLib's test suite.
    lewis = {"kappa": 4, "theta": 0.25, "sigma": 1, "rho": -0.5, "rate": 0.01, "dividend": 0.02}
    found = [call(**lewis, strike=strike) for strike in (80, 100, 120)]
    expected = [26.774758743998856, 16.070154917028834, 9.024913483457835]
    assert_close(found, expected, rtol=1e-12)
    # Kahl and Jaeckel (2005), where the textbook logarithm leaves its branch.
    wild = {"v0": 0.16, "kappa": 1, "theta": 0.16, "sigma": 2, "rho": -0.8, "rate": 0}
    assert call(**wild, strike=200, maturity=10) == pytest.approx(4.95212, abs=2e-5)


@pytest.mark.core
def test_short_maturities():
    assert call(maturity=0.02) == pytest.approx(1.1775156, abs=5e-8)
    assert 0 <= call(strike=200, maturity=1 / 365) < 1e-12


def test_a_far_wing_keeps_its_relative_accuracy():
    # Spanderen's multiprecision value, from QuantLib's test suite.
    terms = {"kappa": 2.5, "theta": 0.06, "sigma": 0.75, "rho": -0.6, "dividend": 0.0469}
    found = call(**terms, spot=1, rate=0.0507, strike=134.66355540074755)
    assert_close(found, 4.1850671986540164e-29, rtol=1e-10)


def test_random_models_against_a_slow_integral(precision):
    options = fourier_accuracy.random_options(12)
    for *parameters, _, _, maturity, strikes in zip(*options.values(), strict=True):
        terms = dict(zip(NAMES[1:6], parameters, strict=True))
        for strike in strikes / 100:
            found = call(**terms, spot=1, rate=0, strike=strike, maturity=maturity)
            exact = out_of_the_money(np.array(parameters), maturity, np.log(strike))
            assert found.dtype == precision
            assert max(1 - strike, 0) - np.finfo(precision).eps <= found <= 1
            error = float(found) - max(1 - strike, 0) - exact
            assert abs(error) < (1e-13 if precision == "float64" else 2e-6)


@pytest.mark.parametrize("kappa", [0, 2])
def test_sigma_zero_is_black_scholes(kappa):
    variance = references.mean_integral(model_at(point(v0=0.09, kappa=2)), 1) if kappa else 0.09
    d = (np.log(100 / 120) + 0.05 + variance / 2) / np.sqrt(variance)
    exact = 100 * stats.norm.cdf(d) - 120 * np.exp(-0.05) * stats.norm.cdf(d - np.sqrt(variance))
    assert call(v0=0.09, kappa=kappa, sigma=0, strike=120) == pytest.approx(exact, rel=1e-13)


def test_certain_payoffs():
    assert [call(maturity=0, strike=strike) for strike in (90, 100, 110)] == [10, 0, 0]
    assert call(strike=0, dividend=0.02) == pytest.approx(100 * np.exp(-0.02), rel=1e-15)
    assert call(v0=0, theta=0) == pytest.approx(100 - 100 * np.exp(-0.05), rel=1e-14)
    # At rho = -1 the log return cannot exceed rate + (v0 + kappa theta) / sigma = 0.383.
    assert call(rho=-1, strike=147) == 0 < call(rho=-1, strike=146)


def test_published_greeks():
    def pair(first, second):
        return slopes(point(**NAG), along(first), along(second))

    found = [*pair("spot", "spot"), *pair("v0", "v0"), *pair("v0", "spot")[1:]]
    found += [pair("maturity", "spot")[0], pair("rate", "spot")[0]]
    expected = [0.6945, 0.0251, 52.5461, -321.078, -0.5643, 4.9969, 62.1735]
    assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "edge",
    [
        {},
        {"sigma": 0},
        {"kappa": 0},
        {"kappa": 0, "sigma": 0},
        {"kappa": 1e-3, "sigma": 1e-4},
        {"theta": 0},
        {"v0": 0},
        {"rho": 1},
        {"rho": -1},
        {"strike": 0},
        {"maturity": 0, "strike": 80},
    ],
    ids=str,
)
def test_two_derivatives_hold_up_to_the_boundary(edge):
    at = point(**edge)
    sizes = point(rho=-np.sign(at[5]), dividend=0.05)
    everything = sizes * np.linspace(0.5, 1, len(NAMES))

    def difference(function, direction):
        """One-sided, and of third order."""
        values = [function(at + n * 1e-4 * direction) for n in range(4)]
        return np.dot([-11, 18, -9, 2], values) / 6e-4

    for direction in np.diag(sizes):
        first, second = slopes(at, direction, everything)
        assert first == pytest.approx(difference(call_at, direction), rel=1e-7, abs=1e-7)
        expected = difference(lambda x, d=direction: slopes(x, d, d)[0], everything)
        assert second == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_strikes_and_maturities_broadcast_and_a_traced_bad_value_is_nan_alone():
    strikes, maturities = np.linspace(60, 160, 101), np.array([[0.1], [1], [5]])
    puts = hj.European(strike=strikes, maturity=maturities, kind="put")
    model = model_at(point())
    prices = jax.vmap(lambda rho: hj.fourier_price(dataclasses.replace(model, rho=rho), puts))(
        np.array([-0.7, 1.5])
    )
    assert prices.shape == (2, 3, 101) and np.isnan(prices[1]).all()
    for row, column in [(0, 40), (1, 0), (2, 100)]:
        exact = references.european(model, strikes[column], maturities[row, 0])
        assert prices[0, row, column] == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("cls", [hj.European, pytest.param(hj.Digital, marks=pytest.mark.slow)])
def test_strikes_that_share_a_transform_keep_the_accuracy_of_one_alone(cls, precision):
    options = fourier_accuracy.random_options(30)
    rtol, atol = (1e-10, 1e-280) if precision == "float64" else (2e-3, 1e-30)
    for number, maturity in enumerate(options["maturity"]):
        model = hj.Heston(spot=1.0, **{name: options[name][number] for name in NAMES[1:6]})
        reach = np.abs(np.log(options["strike"][number] / 100)).max()
        strikes = np.exp(reach * np.linspace(0.01, 1, 20))[np.arange(20) * 7 % 20]
        together = hj.fourier_price(model, cls(strike=strikes, maturity=maturity))
        alone = [hj.fourier_price(model, cls(strike=k, maturity=maturity)) for k in strikes]
        assert_close(together, alone, rtol=rtol, atol=atol)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_each_of_many_options_has_its_own_derivatives():
    """Maturities that are equal share a transform, but not a tangent."""
    terms = np.array([[80, 90, 100, 110, 120, 95], [1, 1, 0.5, 1, 0.5, 1]], float)

    def prices(terms):
        return hj.fourier_price(model_at(point()), hj.European(strike=terms[0], maturity=terms[1]))

    weights, direction = np.arange(1.0, 7), np.array([np.zeros(6), np.arange(6.0)])
    first, second = jax.jvp(jax.grad(lambda x: weights @ prices(x)), (terms,), (direction,))
    for row, name in enumerate(("strike", "maturity")):
        at = (point(strike=k, maturity=t) for k, t in terms.T)
        alone = np.array([slopes(x, along(name), along("maturity")) for x in at])
        assert_close(first[row], weights * alone[:, 0], rtol=1e-9)
        assert_close(second[row], weights * direction[1] * alone[:, 1], rtol=1e-8)


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (hj.Asian(strike=100, fixings=[1, 2]), "got arithmetic Asian: use price"),
        ([hj.DoubleNoTouch(lower=90, upper=110, dates=[1])], "got DoubleNoTouch: use price"),
        (hj.European(strike=[1, 2], maturity=[1, 2, 3]), r"strike \(2,\), maturity \(3,\)"),
        (hj.Digital(strike=100, maturity=[1, -2]), "maturity must be finite and >= 0, got -2"),
        ("call", "product must be a product"),
    ],
)
def test_bad_products_raise(product, message):
    with pytest.raises(ValueError, match=message):
        hj.fourier_price(model_at(point()), product)
