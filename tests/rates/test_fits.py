"""Fits with a short rate in place, and both parts in the model file and on the command line."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import hestonjax as hj
from tests.assertions import assert_close
from tests.cli.test_commands import run  # noqa: F401
from tests.references import EQUITY

KEY = jax.random.key(42)
RATES = hj.HullWhite(reversion=0.03, volatility=0.015, correlation=0.0)
QUANTO = hj.Quanto(rate=0.04, volatility=0.1, correlation=-0.3)
MODEL = replace(EQUITY, theta=0.05, rate=0.02, short_rate=RATES)
TIMES = np.array([[0.25], [1.0], [4.0], [10.0]])
PUTS = hj.European(
    strike=100 * np.exp(0.02 * TIMES + 0.2 * TIMES**0.5 * np.linspace(-1.5, 1, 5)),
    maturity=TIMES,
    kind="put",
)
FLAGS = "--short-rate-reversion 0.03 --short-rate-volatility 0.015"
QUANTO_FLAGS = "--quanto-rate 0.04 --quanto-volatility 0.1 --quanto-correlation -0.3"


def volatilities(prices):
    return hj.implied_volatility(
        prices, spot=100.0, rate=0.02, strike=PUTS.strike, maturity=TIMES, kind="put"
    )


def quotes_of(prices):
    terms = {"spot": 100.0, "rate": 0.02, "strike": PUTS.strike, "maturity": TIMES}
    return hj.Quotes(implied_vol=volatilities(prices), **terms)


def fitted_values(model):
    return [getattr(model, name) for name in ("v0", "kappa", "theta", "sigma", "rho")]


@pytest.mark.slow
def test_exact_quotes_give_their_model_back():
    quotes = quotes_of(hj.fourier_price(MODEL, PUTS))
    fit = hj.calibrate(quotes, short_rate=RATES)
    assert_close(fitted_values(fit.model), fitted_values(MODEL), rtol=1e-5)
    assert_close(jax.tree.leaves(fit.model.short_rate), jax.tree.leaves(RATES))
    assert not hj.fit_report(quotes, fit).warnings


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("correlation", [-0.5, 0.6])
def test_simulated_quotes_do_under_a_correlation(correlation):
    model = replace(MODEL, short_rate=replace(RATES, correlation=correlation))
    quotes = quotes_of(hj.price(KEY, model, PUTS, 2**19).value)
    fit = hj.calibrate(quotes, short_rate=model.short_rate)
    assert fit.converged and abs(fit.residuals).max() < 5e-4
    assert_close(fitted_values(fit.model), fitted_values(model), rtol=0.02)
    with pytest.raises(ValueError, match="rests on simulation"):
        hj.quote_vega(KEY, fit, quotes, hj.European(strike=100.0, maturity=1.0), 4096)
    with pytest.raises(ValueError, match="rests on simulation"):
        jax.jit(lambda x: hj.calibrate(x, short_rate=model.short_rate))(quotes)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("cash", [None, hj.Dividends(times=[0.5, 3.0, 6.0], amounts=3.0)])
def test_a_leverage_reprices_the_quotes(cash):
    """The quotes have no room for the rate's variance, which adds 3 points at ten years."""
    quotes = quotes_of(hj.fourier_price(replace(MODEL, short_rate=None), PUTS))
    model = replace(MODEL, short_rate=replace(RATES, correlation=0.2), quanto=QUANTO)
    fit = hj.calibrate_leverage(
        KEY, replace(model, cash_dividends=cash), quotes, 0.5, n_paths=2**16
    )
    assert_close(fit.model.quanto.rate, QUANTO.rate)
    prices = hj.price(KEY, replace(fit.model, quanto=None), PUTS, 2**16).value
    assert_close(volatilities(prices), quotes.implied_vol, atol=0.004)


def test_a_start_does_not_lose_its_parts():
    quotes = hj.Quotes(spot=100.0, strike=PUTS.strike, maturity=TIMES, implied_vol=0.2)
    with pytest.raises(ValueError, match="would lose"):
        hj.calibrate(quotes, start=MODEL)


def test_the_model_file_keeps_both(tmp_path):
    curve = hj.Piecewise(ends=[1.0, 2.0], values=[0.01, 0.02])
    foreign = replace(
        MODEL, short_rate=replace(RATES, volatility=curve), quanto=replace(QUANTO, rate=curve)
    )
    for model in (foreign, hj.Basket(assets=[foreign] * 2, correlation=0.5)):
        hj.save_model(model, path := tmp_path / "model.json")
        assert hj.load_model(path) == model and json.loads(path.read_text())["version"] == 7
    path.write_text(path.read_text().replace('"reversion"', '"speed"'))
    with pytest.raises(ValueError, match=r"short_rate.*speed"):
        hj.load_model(path)


@pytest.mark.slow
def test_the_command_takes_both(run):  # noqa: F811
    hj.save_model(replace(MODEL, short_rate=None), "model.json")
    line = f"--model model.json {FLAGS} {QUANTO_FLAGS} --maturity 2 --paths 4096"
    truth = hj.price(
        jax.random.key(0),
        replace(MODEL, quanto=QUANTO),
        hj.European(strike=100.0, maturity=2.0),
        4096,
    )
    found = json.loads(run(f"price {line} --json"))
    assert found["value"] == pytest.approx(float(truth.value)) and found["fourier"] is None
    run(f"simulate {line} --steps 2 --out paths.csv")
    assert Path("paths.csv").read_text().split()[0].endswith("short_rate,discount")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--short-rate-volatility 0.01", "needs --short-rate-reversion"),
        ("--quanto-rate 0.01 --quanto-volatility 0.1", "needs --quanto-correlation"),
        (f"{FLAGS} --short-rate-correlation 0.1 0.2", "takes one number; got 2"),
    ],
)
def test_bad_flags_are_named(run, flags, message):  # noqa: F811
    assert message in run(f"price --case 1 {flags}", code=2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_book_has_the_risk_in_both(run):  # noqa: F811
    hj.save_model(model := replace(MODEL, quanto=QUANTO), "model.json")
    trade = {"name": "put", "product": "european", "kind": "put", "strike": 95, "maturity": 3}
    Path("book.json").write_text(json.dumps({"trades": [trade | {"quantity": -2}]}))
    row, _ = json.loads(run("risk book.json --model model.json --paths 16384 --json"))
    truth = hj.greeks(KEY, model, hj.European(strike=95.0, maturity=3.0, kind="put"), 16384)
    for name in ("price", "d_short_rate_volatility", "d_quanto_rate", "d_quanto_correlation"):
        value, stderr = getattr(truth, name)
        assert abs(row[name] + 2 * value) < 4 * np.hypot(row[f"{name}_stderr"], 2 * stderr)
        assert stderr < 0.1 * abs(value)
