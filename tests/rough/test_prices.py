"""Simulated prices and Greeks under rough Heston."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import KINDS
from tests import contracts
from tests.assertions import assert_close
from tests.references import assert_estimate, mean_of
from tests.rough.cases import CALLS, JUMPS, ROUGH, STRIKES, exhaustive, rough_markets
from tests.sweeps.sweeping import ERRORS, faults

KEY = jax.random.key(43)
CALL = hj.European(strike=STRIKES, maturity=1.0)
PUT = hj.European(strike=95.0, maturity=0.5, kind="put")
RATES = hj.HullWhite(reversion=0.1, volatility=0.02)
PARTS = {
    "cash_dividends": hj.Dividends(times=[0.3, 0.8], amounts=[2.0, 3.0]),
    "leverage": hj.Leverage(times=[0.0, 0.1], spots=[80.0, 120.0], values=[1.2, 0.9]),
    "short_rate": RATES,
}


def test_the_published_calls():
    assert_estimate(hj.price(KEY, ROUGH, CALL, 2**16), CALLS, 0.01)


@exhaustive
@pytest.mark.parametrize(
    ("kind", "precision"),
    [("plain", "float64"), ("pieces and jumps", "float32")],
    indirect=["precision"],
)
def test_random_markets_agree_with_the_transform(kind, precision):
    found, scores = [], []
    for number, market in enumerate(rough_markets(40, 45, **KINDS[kind])):
        strikes = market.strikes([-2.0, -1.0, 0.0, 1.0])
        puts = hj.European(strike=strikes, maturity=market.maturity, kind="put")
        value, stderr = hj.price(jax.random.key(number), market.model, puts, 2**15)
        truth = hj.fourier_price(market.model, puts)
        scale = strikes * min(market.deviation(), 1)
        error = np.hypot(stderr, 1e-5 * scale)  # The transform has steps too.
        found += faults(number, "put", abs(value - truth), ERRORS * error)
        found += faults(number, "stderr", stderr, 3e-3 * scale)
        scores.append((value - truth) / error)
    print(f"the root mean square is {np.sqrt(np.mean(np.square(scores))):.2f} errors")
    assert not found and np.mean(np.square(scores)) < 1.6, found


@exhaustive
def test_an_asians_control_leaves_no_bias():
    """Dates between its own make finer steps, and a longer run has a smaller error."""
    found = []
    for number, market in enumerate(rough_markets(12, 46)):
        dates = market.maturity * np.arange(1, 13) / 12
        asian = hj.Asian(strike=market.strikes([-0.7, 0.0, 0.7]), fixings=dates)
        ends = market.maturity * (np.arange(1, 97) - 0.5) / 96
        finer = replace(market.model, rho=hj.Piecewise(ends=ends, values=[market.model.rho] * 96))
        usual, truth = (
            hj.price(jax.random.key(2 * number + at), x, asian, 2**15)
            for at, x in enumerate([market.model, finer])
        )
        allowed = ERRORS * np.hypot(usual.stderr, truth.stderr)
        found += faults(number, "asian", abs(usual.value - truth.value), allowed)
    assert not found, found


@exhaustive
@pytest.mark.parametrize("part", [None, *PARTS])
def test_a_hurst_of_a_half_gives_hestons_prices(part):
    fields = vars(ROUGH) | JUMPS | ({part: PARTS[part]} if part else {})
    del fields["hurst"]
    shifting, others = contracts.on_dates()
    book = [*shifting.values(), *others.values()]
    if part:
        book = [shifting["asian"], shifting["knock-out"], others["forward start"]]
    found = hj.price(KEY, hj.RoughBates(**fields, hurst=0.5), book, 2**14)
    truths = hj.price(jax.random.key(1), hj.Bates(**fields), book, 2**14)
    for estimate, (truth, error) in zip(found, truths, strict=True):
        assert_estimate(estimate, truth, 3 * error + 1e-4, error)


@exhaustive
def test_each_product_with_a_transform_agrees_with_it():
    both, (shifting, others) = hj.RoughBates(**vars(ROUGH), **JUMPS), contracts.on_dates()
    book = [shifting["digital"], *(others[x] for x in ("forward start", "geometric"))]
    book += [others["variance swap"], CALL]
    for model in (both, replace(both, short_rate=RATES)):
        pairs = zip(hj.price(KEY, model, book, 2**15), hj.fourier_price(model, book), strict=True)
        for estimate, truth in pairs:
            assert_estimate(estimate, truth, 0.03 * truth)


@exhaustive
@pytest.mark.parametrize("part", ["cash_dividends", "leverage"])
def test_stored_paths_give_the_estimators_price(part):
    model = replace(ROUGH, **{part: PARTS[part]})
    spots = hj.simulate(KEY, model, [0.5], 2**18).spot[:, 0]
    truth, error = hj.price(KEY, model, PUT, 2**16)
    assert_estimate(mean_of(np.exp(-0.015) * np.maximum(95 - spots, 0)), truth, 0.03, error)


@exhaustive
@pytest.mark.parametrize("hurst", [0.05, 0.25])
def test_a_continuous_barrier_has_the_price_that_symmetry_gives(hurst):
    """With no correlation and no carry, a knock-in call is so many puts (Carr and Lee 2009)."""
    model = replace(ROUGH, rho=0.0, rate=0.0, hurst=hurst)
    terms = {"dates": [1.0], "lower": 90.0, "knock": "in", "monitoring": "continuous"}
    truth = hj.fourier_price(model, hj.European(strike=81.0, maturity=1.0, kind="put")) / 0.9
    found, _ = hj.price(KEY, model, [hj.Barrier(strike=100.0, **terms), CALL], 2**17)
    assert_estimate(found, truth, 0.02)


@exhaustive
@pytest.mark.parametrize(
    ("changes", "scheme"),
    [
        ({}, hj.TiltedInversion()),
        ({"kappa": 0.0, "hurst": 0.3}, hj.TiltedInversion()),
        ({"hurst": 0.5, "kappa": 2.0}, hj.TiltedInversion()),
        ({}, hj.SmoothInversion()),
    ],
)
def test_greeks_match_the_transforms_derivatives(changes, scheme):
    model = replace(ROUGH, **changes | {"theta": 0.06})
    found = hj.greeks(KEY, model, PUT, 2**15, scheme)
    slopes, of_terms = jax.jit(jax.grad(hj.fourier_price, (0, 1)))(model, PUT)
    for name in ("spot", "v0", "kappa", "theta", "sigma", "rho", "rate", "hurst"):
        truth = getattr(slopes, name)
        assert_estimate(getattr(found, f"d_{name}"), truth, 0.01 * abs(truth) + 0.12)
    assert_estimate(found.time_decay, -of_terms.maturity, 0.05)


@exhaustive
def test_transformations_keep_the_paths_and_the_greeks():
    def value(hurst):
        return hj.price(KEY, replace(ROUGH, hurst=hurst), PUT, 4096).value

    hursts = jnp.array([0.1, 0.4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(hursts)
    for at, hurst in enumerate(hursts):
        found = hj.greeks(KEY, replace(ROUGH, hurst=hurst), PUT, 4096)
        assert_close([values[at], slopes[at]], [found.price.value, found.d_hurst.value], 1e-7)


@exhaustive
def test_reverse_mode_serves_many_parameters():
    theta = hj.Piecewise(ends=np.linspace(0.02, 0.6, 24), values=np.linspace(0.03, 0.08, 24))
    model = replace(ROUGH, theta=theta, kappa=2.0)
    found = jax.grad(lambda x: hj.price(KEY, x, PUT, 2**14).value)(model)
    truth = jax.grad(hj.fourier_price)(model, PUT)
    assert_close([found.hurst, found.v0], [truth.hurst, truth.v0], 0.1)
    assert_close(found.theta.values, truth.theta.values, 0.1, 0.02)


@exhaustive
def test_the_hessian_matches_the_transforms():
    def value(point):
        return hj.fourier_price(replace(ROUGH, sigma=point[0], hurst=point[1]), PUT)

    found = hj.hessian(KEY, ROUGH, PUT, 2**17, parameters=["sigma", "hurst"], bump=0.3)
    truth = jax.jacfwd(jax.jacfwd(value))(jnp.array([0.4, 0.1]))
    assert_estimate(found.matrix, truth, 1.0)


@exhaustive
def test_no_derivative_would_correlate_the_short_rate():
    found = hj.greeks(KEY, replace(ROUGH, short_rate=RATES), PUT, 4096)._asdict()
    assert np.isnan(found.pop("d_short_rate_correlation").value)
    assert np.isfinite(jax.tree.leaves(found)).all()


@exhaustive
def test_a_leverage_fits_a_surface():
    strikes, times = np.linspace(85.0, 115.0, 7), np.array([[0.25], [1.0]])
    volatilities = 0.2 - 0.002 * (strikes[None] - 100) + 0 * times
    quotes = hj.Quotes(spot=100.0, strike=strikes, maturity=times, implied_vol=volatilities)
    fit = hj.calibrate_leverage(KEY, replace(ROUGH, sigma=0.25), quotes, n_paths=2**16)
    assert isinstance(fit.model, hj.RoughHeston)
    prices = hj.price(KEY, fit.model, hj.European(strike=strikes, maturity=times), 2**16).value
    found = hj.implied_volatility(prices, spot=100.0, strike=strikes, maturity=times)
    assert_close(found, volatilities, 0, 0.004)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("above 0 and at most 0.5", lambda: hj.price(KEY, replace(ROUGH, hurst=0.6), PUT, 64)),
        ("above 0 and at most 0.5", lambda: hj.fourier_price(replace(ROUGH, hurst=0.0), PUT)),
        ("inflow differs by path", lambda: hj.price(KEY, ROUGH, PUT, 64, hj.SeriesInversion())),
        ("no memory", lambda: hj.price(KEY, hj.Basket(assets=[ROUGH], correlation=0.0), PUT, 64)),
        ("no memory", lambda: hj.log_likelihood(ROUGH, [100.0, 101.0, 99.0], dt=1 / 252)),
        ("depends on the past", lambda: hj.sample_integrated_variance(KEY, ROUGH, 0.1, 0.1, 1.0)),
        (
            "no room",
            lambda: hj.hessian(KEY, replace(ROUGH, hurst=0.5), PUT, 64, parameters="hurst"),
        ),
    ],
)
def test_what_a_memory_rules_out_is_refused_by_cause(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()


def test_nothing_may_read_the_root_of_a_rough_variance():
    quanto = hj.Quanto(rate=0.01, volatility=0.1, correlation=0.3)
    for part in ({"quanto": quanto}, {"short_rate": replace(RATES, correlation=0.3)}):
        with pytest.raises(ValueError, match=r"integral of sqrt\(v\)"):
            hj.simulate(KEY, replace(ROUGH, **part), [1.0], 64)
