"""Fits of a leverage, checked by ``price`` on other paths and against QuantLib's barriers."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.leverage import MODEL, TARGETS, quotes_of, repricing_error
from benchmarks.markets import with_cash_dividends
from hestonjax.calibration.leverage.repricing import Pricer
from hestonjax.models.cases import CASES
from tests.assertions import assert_close, assert_equal
from tests.cli.test_commands import run  # noqa: F401
from tests.references import assert_estimate
from tests.sweeps.sweeping import as_arrays, cases, faults

KEY, FLAT = jax.random.key(28), hj.Quotes(spot=100, strike=100, maturity=1, implied_vol=0.2)
MONTHS = np.arange(1, 13)[:, None] / 12
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


def fitted(quotes, model=MODEL, **options):
    return hj.calibrate_leverage(KEY, model, quotes, **{"n_paths": 2**15} | options)


def assert_is_smooth_and_bounded(leverage):
    logs = np.log(leverage.values)
    assert np.abs(logs).max() < np.log(16) and np.abs(np.diff(logs, 2)).max() < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted(FLAT, mixing=1.5), "mixing must be from 0 to 1"),
        (lambda: fitted(FLAT, n_paths=10), "n_paths must be"),
        (lambda: fitted(FLAT, steps_per_year=0), "steps_per_year must be"),
        (lambda: fitted(replace(FLAT, weight=0)), "a weight above 0"),
        (lambda: fitted(MODEL, FLAT), "quotes must be a Quotes"),
        (lambda: fitted(FLAT, hj.Basket(assets=[MODEL], correlation=1)), "not a Basket"),
        (lambda: jax.jit(fitted)(FLAT), "cannot run under jit"),
        (
            lambda: fitted(
                FLAT, replace(MODEL, cash_dividends=hj.Dividends(times=0.5, amounts=200))
            ),
            "more than the forward",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@slow
def test_a_line_search_that_fails_has_not_converged(monkeypatch):
    slopes = Pricer.slopes
    skewed = replace(FLAT, strike=[80, 100, 120], implied_vol=[0.26, 0.2, 0.17])
    monkeypatch.setattr(Pricer, "slopes", lambda *arguments: -slopes(*arguments))
    with pytest.warns(UserWarning, match="did not settle"):
        assert not fitted(skewed, mixing=0, n_paths=4096).converged


@slow
@pytest.mark.parametrize("years", [[1.0], [1.0, 5.0, 10.0], [0.1, 0.5, 1.0, 2.0]])
def test_case_1_fits_a_flat_surface_at_a_lower_mixing(years):
    years = np.array(years)[:, None]
    strikes = 100 * np.exp(0.2 * np.sqrt(years) * np.linspace(-2.5, 2.5, 11))
    with pytest.warns(UserWarning, match="mixing was lowered from 1 to"):
        fit = fitted(replace(FLAT, maturity=years, strike=strikes), CASES[1].model)
    assert fit.converged and np.abs(fit.residuals).max() < 0.01 and "lowered" in str(fit.report)
    assert 0.2 < fit.mixing < 1 and fit.model.sigma == pytest.approx(fit.mixing)


@slow
def test_fitted_to_hestons_own_prices_it_stays_near_1():
    quotes = quotes_of(MODEL)
    fit = fitted(quotes)
    assert_close(fit.model.leverage.values, 1, atol=0.01)
    assert fit.converged and fit.report.error < 2e-4 and not fit.report.warnings
    assert hj.fit_report(quotes, fit) is fit.report and fit.residuals.shape == quotes.strike.shape
    with pytest.raises(ValueError, match="no variance"):
        fitted(quotes, replace(MODEL, v0=0.0, theta=0.0))


@slow
@pytest.mark.parametrize("mixing", [1.0, 0.0])
def test_price_confirms_the_report(mixing):
    quotes = quotes_of(TARGETS["skewed"])
    fit = fitted(quotes, mixing=mixing, n_paths=2**17)
    assert fit.model.sigma == mixing * MODEL.sigma and not fit.report.warnings
    assert fit.report.error < 0.0025 and repricing_error(fit.model, quotes, 2**17) < 0.002
    assert np.abs(fit.residuals / fit.stderr).max() < 8


@slow
def test_the_same_key_gives_the_same_fit():
    first, second = (fitted(FLAT).model.leverage.values for _ in range(2))
    assert_equal(first, second)


@slow
def test_a_lone_quote_and_a_thin_wing_leave_it_smooth():
    strikes, maturities = [100, 80, 100, 120, 2000, 130], [0.25, 0.5, 0.5, 0.5, 0.5, 1.0]
    volatilities = [0.25, 0.3, 0.26, 0.24, 0.25, 0.24]
    fit = fitted(replace(FLAT, strike=strikes, maturity=maturities, implied_vol=volatilities))
    assert np.abs(np.delete(fit.residuals, 4)).max() < 0.005 and fit.residuals[4] == np.inf
    assert fit.report.left_out == {"too few paths": 1} and "n_paths" in fit.report.warnings[-1]
    assert np.ptp(fit.model.leverage.values[0]) < 0.1
    assert_is_smooth_and_bounded(fit.model.leverage)


@slow
@pytest.mark.parametrize(
    ("place", "factor"), [((2, 10), 1.2), ((3, slice(None)), 0.6)], ids=["butterfly", "calendar"]
)
def test_arbitrage_is_reported_and_spoils_no_other_quote(place, factor):
    quotes, is_bad = quotes_of(MODEL), np.zeros((5, 21), bool)
    is_bad[place] = True
    fit = fitted(replace(quotes, implied_vol=np.where(is_bad, factor, 1) * quotes.implied_vol))
    assert f"at {quotes.maturity[place[0], 0]} years: they may be stale" in fit.report.warnings[0]
    assert np.abs(fit.residuals[~is_bad]).max() < 0.01
    assert_is_smooth_and_bounded(fit.model.leverage)


@slow
def test_a_tail_that_the_paths_miss_does_not_spoil_the_fit():
    """At ten years their mean spot is a sixth of the forward. The search stalls there, a few
    slacks from quotes that all but allow arbitrage, and must say so."""
    terms = {"strike": [30, 100, 400], "maturity": [[1], [10]], "implied_vol": [1.6, 1.5, 1.55]}
    crypto = hj.Heston(spot=100.0, v0=2.0, kappa=2.0, theta=2.0, sigma=3.0, rho=0.2)
    with pytest.warns(UserWarning, match="did not settle"):
        fit = fitted(replace(FLAT, **terms), crypto)
    assert "the fit had not settled at 10 years" in fit.report.warnings and fit.mixing == 1
    assert np.all(abs(fit.residuals) < np.array([[0.01], [0.06]]))


@slow
@exhaustive
@pytest.mark.parametrize(("kind", "pays_cash"), [("plain", False), ("pieces and jumps", True)])
def test_random_markets_are_repriced(kind, pays_cash, precision):
    """The model has half as much variance again as its quotes, and less skew."""
    found = []
    for number, (key, market) in enumerate(cases(12, kind)):
        target, years = market.model, market.maturity * np.array([[0.4], [1.0]])
        strikes = np.array([market.strikes([-1, -0.4, 0, 0.5], time) for (time,) in years])
        rate = -np.log([[market.discount(time)] for (time,) in years]) / years
        carry = np.log([[market.forward(time) / target.spot] for (time,) in years]) / years
        terms = {
            "spot": target.spot,
            "strike": strikes,
            "maturity": years,
            "rate": rate,
            "dividend": rate - carry,
        }
        puts = hj.European(strike=strikes, maturity=years, kind="put")
        with jax.enable_x64(True):
            truth = np.asarray(hj.fourier_price(target, puts))
            volatilities = np.asarray(hj.implied_volatility(truth, kind="put", **terms))
        model = replace(target, v0=1.5 * target.v0, rho=0.8 * target.rho, spot=1.0, rate=0.5)
        if pays_cash:
            cash = with_cash_dividends(market, number).model.cash_dividends
            model = replace(
                model,
                cash_dividends=replace(cash, amounts=cash.amounts * min(market.deviation(), 1) / 3),
            )
        fit = fitted(hj.Quotes(implied_vol=volatilities, **terms), model)
        value, stderr = as_arrays(hj.price(key, fit.model, puts, 2**15))
        slack = 0.02 * np.sqrt(years) * volatilities * strikes * np.exp(-rate * years)
        found += faults(number, "puts", abs(value - truth), 7 * stderr + slack)
    assert not found, "\n".join(found)


def no_touch(lower, upper):
    return hj.DoubleNoTouch(lower=lower, upper=upper, dates=[1.0], monitoring="continuous")


@slow
@exhaustive
def test_double_no_touches_match_quantlibs_moustache():
    """From testMoustacheGraph in its test suite, with the Black-Scholes prices added back."""
    target = hj.Heston(
        spot=100.0, v0=0.09, kappa=1.0, theta=0.06, sigma=0.8, rho=-0.8, rate=0.02, dividend=0.01
    )
    published = [0.0358, 0.1931, 0.3996, 0.5654, 0.6803, 0.7587, 0.8135, 0.8540, 0.8851]
    published += [0.9098, 0.9292, 0.9444, 0.9561, 0.9648, 0.9711, 0.9755, 0.9783, 0.9797]
    model = fitted(quotes_of(target, MONTHS, 3), target, mixing=0.9, n_paths=2**17).model
    for distance, truth in zip(range(10, 100, 5), published, strict=True):
        value, stderr = hj.price(KEY, model, no_touch(100.0 - distance, 100.0 + distance), 2**15)
        assert abs(value - truth) < 0.01 and stderr < 0.005


@slow
@exhaustive
def test_barriers_on_a_flat_surface_match_quantlibs_finite_differences():
    """QuantLib 1.44's HestonSLVFDMModel on a coarse and a fine grid. Twice their gap is allowed."""
    model = fitted(quotes_of(TARGETS["flat"], MONTHS, 3), n_paths=2**18).model
    watched = {"strike": 100.0, "dates": [1.0], "monitoring": "continuous"}
    for product, coarse, fine in [
        (no_touch(80.0, 120.0), 0.12127052, 0.1203228),
        (no_touch(70.0, 130.0), 0.40789369, 0.40612161),
        (no_touch(50.0, 150.0), 0.7915436, 0.7905859),
        (hj.Barrier(upper=130.0, **watched), 2.09164566, 2.06893919),
        (hj.Barrier(lower=70.0, kind="put", **watched), 3.18680681, 3.15042977),
    ]:
        estimate = hj.price(KEY, model, product, 2**16, sampling="pseudo")
        assert_estimate(
            estimate,
            np.clip(estimate.value, *(fine + x * (coarse - fine) for x in (-2, 2))),
            0.01 * fine,
        )


def test_its_flags_need_the_leverage_and_are_checked_first(run):  # noqa: F811
    assert "without --leverage" in run("calibrate none.csv --mixing 0.5", code=2)
    assert "from 0 to 1" in run("calibrate none.csv --leverage --mixing 2", code=2)


@slow
@exhaustive
def test_the_command_fits_both_and_its_file_prices(run):  # noqa: F811
    quotes = quotes_of(TARGETS["skewed"])
    columns = np.broadcast_arrays(quotes.maturity, quotes.strike, quotes.implied_vol)
    rows = np.reshape(columns, (3, -1)).T
    np.savetxt("quotes.csv", rows, delimiter=",", header="maturity,strike,implied_vol", comments="")
    flags = "quotes.csv --spot 100 --rate 0.05 --dividend 0.02 --leverage --mixing 0 --paths 32768"
    assert "leverage from" in run(f"calibrate {flags} --out model.json --plot fit.png")
    result = json.loads(run(f"calibrate {flags} --json"))
    assert result["model"]["leverage"] == vars(hj.load_model("model.json").leverage)
    found = json.loads(run("greeks --model model.json --maturity 1 --paths 5e4 --json"))
    truth = hj.fourier_price(TARGETS["skewed"], hj.European(strike=100.0, maturity=1.0))
    assert_estimate(found["price"].values(), truth, 0.05, 0.04)
    assert found["d_sigma"] is None and found["d2_spot"]["value"] > 0
