import dataclasses
import re

import jax
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import Market
from benchmarks.surfaces import exact_quotes
from tests.assertions import assert_close
from tests.references import SPX

NAMES = ("v0", "kappa", "theta", "sigma", "rho")
TRUTH = {"v0": 0.05, "kappa": 1.7, "theta": 0.07, "sigma": 0.8, "rho": -0.65}
DAYS = np.repeat([30, 180, 365, 1095], 5)
MATURITY = DAYS / 365
STRIKE = 100 * np.exp(np.tile(np.linspace(-0.4, 0.3, 5), 4) * np.sqrt(MATURITY))
RATE = np.repeat([0.01, 0.02, 0.025, 0.04], 5)
TERMS = {"maturity": MATURITY, "strike": STRIKE, "spot": 100.0, "rate": RATE, "dividend": 0.01}
NOISE = 0.003 * np.sin(np.arange(20.0) ** 2)


def volatilities(model):
    calls = hj.fourier_price(model, hj.European(strike=STRIKE, maturity=MATURITY))
    return np.array(hj.implied_volatility(calls, **TERMS))


def quotes_from(parameters, noise=0.0):
    ends = MATURITY[::5]
    forwards = np.diff(RATE[::5] * ends, prepend=0) / np.diff(ends, prepend=0)
    rate = hj.Piecewise(ends=ends, values=forwards)
    model = hj.Heston(spot=100, rate=rate, dividend=0.01, **parameters)
    return hj.Quotes(implied_vol=volatilities(model) + noise, **TERMS)


def fitted(result):
    return np.array([getattr(result.model, name) for name in NAMES])


@pytest.mark.parametrize(
    "values",
    [
        tuple(TRUTH.values()),
        (0.04, 0.5, 0.04, 1.0, -0.9),
        (0.0102, 6.21, 0.019, 0.61, -0.7),
        (0.3, 15.0, 0.1, 3.0, 0.4),
        (0.09, 0.1, 0.04, 0.1, -0.2),
    ],
)
def test_noise_free_surfaces_give_back_their_parameters(values):
    result = hj.calibrate(quotes_from(dict(zip(NAMES, values, strict=True))))
    assert result.converged
    assert_close(fitted(result), values, atol=1e-6, rtol=0)


def test_strikes_far_above_the_forward():
    """Padding repeats the last quote's strike, which here is many times the forward."""
    model = hj.Heston(spot=100.0, v0=0.5, kappa=2.0, theta=0.45, sigma=2.0, rho=0.2)
    result = hj.calibrate(exact_quotes(Market(model, 2.0, np.linspace(-2, 2, 5))))
    assert result.converged
    assert_close(fitted(result), [0.5, 2, 0.45, 2, 0.2], rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_rare_large_jumps_are_found_by_default():
    result = hj.calibrate(exact_quotes(Market(SPX, 2.0, np.linspace(-2, 2, 5))), jumps=True)
    assert result.converged
    assert_close(*map(jax.tree.leaves, (result.model, SPX)), rtol=1e-4)


def test_a_fit_that_cannot_begin_says_why():
    quotes = quotes_from(TRUTH)
    with pytest.warns(UserWarning, match="could not begin.*some variance"):
        result = hj.calibrate(quotes, fixed={"v0": 0, "theta": 0})
    assert not result.converged and result.sum_of_squares == np.inf
    assert not any(np.isnan(x).any() for x in jax.tree.leaves(result))
    with pytest.raises(ValueError, match="the fit failed: the search could not begin"):
        hj.fit_report(quotes, result)


def test_an_absurd_quote_of_no_weight_changes_nothing():
    quotes = quotes_from(TRUTH)
    strike = np.where(np.arange(20) == 19, 1e300, STRIKE)
    result = hj.calibrate(dataclasses.replace(quotes, strike=strike), weights=1.0 * (strike < 1e9))
    assert result.converged and result.sum_of_squares < 1e-15
    assert_close(fitted(result), list(TRUTH.values()), atol=1e-6)


def test_the_model_reprices_the_quotes_with_their_rates():
    quotes = quotes_from(TRUTH, NOISE)
    weights = np.linspace(0, 2, 20)
    result = hj.calibrate(quotes, weights=weights)
    assert result.converged
    residuals = volatilities(result.model) - quotes.implied_vol
    assert_close(result.residuals, residuals, atol=1e-12)
    assert result.sum_of_squares == pytest.approx(np.sum(weights * residuals**2), rel=1e-9)
    for name in NAMES:
        for factor in (0.9999, 1.0001):
            moved = dataclasses.replace(
                result.model, **{name: factor * getattr(result.model, name)}
            )
            cost = np.sum(weights * (volatilities(moved) - quotes.implied_vol) ** 2)
            assert cost > result.sum_of_squares


def test_a_flat_surface_ends_with_sigma_near_zero():
    result = hj.calibrate(hj.Quotes(implied_vol=0.2, **TERMS))
    assert result.converged and np.isfinite(fitted(result)).all()
    assert result.model.sigma < 1e-4
    assert_close(result.residuals, 0, atol=1e-9)


def test_a_quote_below_intrinsic_value_is_reported_and_left_out():
    quotes = quotes_from(TRUTH)
    quotes.implied_vol[5] = hj.implied_volatility(np.full(20, 10.0), **TERMS)[5]
    with pytest.warns(UserWarning, match="leaves out 1 of 20 quotes.*row 7$"):
        result = hj.calibrate(dataclasses.replace(quotes, row=np.arange(2, 22)))
    assert result.converged and np.flatnonzero(np.isnan(result.residuals)).tolist() == [5]
    assert_close(fitted(result), list(TRUTH.values()), atol=1e-6)


def test_fixed_parameters_and_bounds_hold_exactly():
    result = hj.calibrate(quotes_from(TRUTH), fixed={"kappa": 1}, bounds={"rho": (-0.5, 0)})
    assert result.converged and (result.model.kappa, result.model.rho) == (1, -0.5)


def test_more_starts_rescue_a_stationary_one():
    # With no sigma and no rho, neither has a slope.
    quotes, start = quotes_from(TRUTH), {"sigma": 0, "rho": 0}
    assert hj.calibrate(quotes, start=start).sum_of_squares > 1e-3
    result = hj.calibrate(quotes, start=start, n_starts=3)
    assert_close(fitted(result), list(TRUTH.values()), atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_match_refitting_under_jit():
    def fit(quotes, kappa):
        result = hj.calibrate(quotes, fixed={"kappa": kappa})
        model = result.model
        return jax.numpy.array(
            [model.v0, model.theta, model.sigma, model.rho, model.rate.values[3]]
        )

    def moved(step, base):
        changes = {"implied_vol": base + step * np.cos(STRIKE) / 10, "rate": RATE + step / 10}
        terms = {**TERMS, "spot": 100 + 5 * step, "maturity": MATURITY * (1 + step), **changes}
        return fit(hj.Quotes(**terms), 2 + step)

    slope = jax.jit(jax.jacrev(moved))
    base = quotes_from(TRUTH, NOISE).implied_vol
    expected = (moved(1e-3, base) - moved(-1e-3, base)) / 2e-3
    assert_close(slope(0.0, base), expected, rtol=1e-3)
    assert np.isnan(slope(0.0, np.full(20, 0.2))[:4]).all()
    assert np.isnan(slope(0.0, -base)[:4]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.exhaustive
def test_second_derivatives_inside_a_loop():
    """JAX 0.10 drops its own custom rules when it reverses a scan."""
    smile = np.array([[0.29, 0.20, 0.16], [0.26, 0.20, 0.17], [0.25, 0.21, 0.18]])
    terms = {"spot": 100.0, "strike": [80.0, 100.0, 120.0], "maturity": [[0.25], [1.0], [2.0]]}

    def sigma(first):
        quotes = hj.Quotes(implied_vol=jax.numpy.asarray(smile).at[0, 0].set(first), **terms)
        return hj.calibrate(quotes).model.sigma

    found = jax.grad(jax.grad(lambda first: jax.lax.map(sigma, first[None])[0]))(np.float64(0.29))
    assert found == pytest.approx(221.4, abs=0.1)


@pytest.mark.core
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"rate": np.arange(20) / 100}, {}, "rate must be the same for all quotes of one maturity"),
        ({"implied_vol": -0.2}, {}, "implied_vol must be finite and >= 0, got -0.2"),
        ({"strike": [90, 100]}, {}, "must broadcast"),
        ({"maturity": 0}, {}, "maturity must be finite and > 0"),
        ({}, {"weights": np.arange(20) // 16}, "needs at least 5 quotes .* got 4"),
        ({}, {"fixed": {"eta": 1}}, "fixed must be a dict with keys among v0"),
        ({}, {"fixed": {"rho": 2}}, "between -1 and 1, got 2"),
        ({}, {"bounds": {"kappa": (3, 1)}}, "must be in order"),
        ({}, {"bounds": {"kappa": (1, 3)}, "start": {"kappa": 5}}, "within its bounds"),
        ({}, {"n_starts": 0}, "n_starts must be a whole number"),
    ],
)
def test_bad_input_raises(change, options, message):
    with pytest.raises(ValueError, match=message):
        hj.calibrate(hj.Quotes(**{**TERMS, "implied_vol": 0.2, **change}), **options)


def test_another_number_of_quotes_does_not_compile_again(caplog):
    quotes = quotes_from(TRUTH)
    expected = fitted(hj.calibrate(quotes))
    names = ("maturity", "strike", "rate", "implied_vol")
    many = {name: np.tile(getattr(quotes, name), 53) for name in names}
    with jax.log_compiles():
        found = hj.calibrate(dataclasses.replace(quotes, **many))
    assert "Compiling" not in caplog.text
    assert_close(fitted(found), expected, rtol=1e-6)


def test_the_report_accounts_for_each_quote_and_expiry():
    quotes = quotes_from(TRUTH, NOISE)
    spread = {"bid_vol": quotes.implied_vol - 0.002, "ask_vol": quotes.implied_vol + 0.002}
    quotes = dataclasses.replace(quotes, left_out={"no bid": np.array([3, 4])}, **spread)
    fit = hj.calibrate(quotes)
    report, residuals = hj.fit_report(quotes, fit), np.reshape(fit.residuals, (4, 5))
    assert (report.used, report.left_out, report.warnings) == (20, {"no bid": 2}, ())
    assert_close(report.errors, np.sqrt((residuals**2).mean(axis=1)))
    assert_close(report.forwards, 100 * np.exp((RATE - 0.01) * MATURITY)[::5])
    assert report.inside_spread == np.mean(np.abs(residuals) <= 0.002) < 1
    assert "2 no bid" in str(report)


@pytest.mark.parametrize(
    ("noise", "options", "message"),
    [
        (0, {"bounds": {"rho": (-0.6, 0)}}, "rho is on its bound at -0.6"),
        (0, {"weights": 1.0 * (DAYS == 30)}, "do not determine .*kappa"),
        (20 * NOISE, {}, "the fit is poor"),
    ],
)
def test_the_report_warns(noise, options, message):
    quotes = quotes_from(TRUTH, noise)
    report = hj.fit_report(quotes, hj.calibrate(quotes, **options), **options)
    assert re.search(f"warning: .*{message}", str(report))
