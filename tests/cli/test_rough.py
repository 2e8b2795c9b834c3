import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hestonjax as hj
from hestonjax.cli import choices, main
from hestonjax.cli.parser import build_parser
from tests.references import assert_estimate

MODEL = hj.RoughHeston(
    spot=100.0, v0=0.04, kappa=0.3, theta=0.04, sigma=0.4, rho=-0.7, hurst=0.1, rate=0.03
)
FLAGS = "--spot 100 --v0 0.04 --kappa 0.3 --theta 0.04 --sigma 0.4 --rho -0.7 --rate 0.03"
CALL = 8.336634  # At the money for a year, from QuantLib's tests.
TRADE = {"name": "call", "product": "european", "strike": 100, "maturity": 1}
FIT = "--rough --spot 100 --rate 0.03 --dividend 0"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    shutil.copy(Path(__file__).parents[2] / "examples" / "desk" / "prices.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    hj.save_model(MODEL, "rough.json")
    Path("book.json").write_text(json.dumps({"trades": [TRADE]}))
    Path("quotes.csv").write_text("maturity,strike,implied_vol\n1,90,0.2\n1,100,0.2\n1,110,0.2\n")

    def command(line, code=0):
        assert main(line.split()) == code
        captured = capsys.readouterr()
        return captured.err if code else captured.out

    return command


@pytest.mark.usefixtures("run")
def test_hurst_is_a_flag_of_the_model():
    def built(flags):
        return choices.model_from(build_parser().parse_args(f"price {flags}".split()))

    assert built(f"{FLAGS} --hurst 0.1") == built("--model rough.json") == MODEL
    assert built("--model rough.json --hurst 0.3") == replace(MODEL, hurst=0.3)
    both = built("--model rough.json --intensity 1 --jump-mean 0 --jump-std 0.1")
    assert both == hj.RoughBates(**vars(MODEL), intensity=1, jump_mean=0, jump_std=0.1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("price --case 4 --hurst 0.7", "hurst must be"),
        ("price --case 4 --hurst 0.1 --scheme qe", "a rough variance takes exact steps"),
        ("basket rough.json rough.json --correlation 0.5 --out both.json", "hurst"),
        ("fit-history prices.csv --rough", "its filter needs a variance with no memory"),
        ("calibrate quotes.csv --spot 100 --rate 0 --fix hurst=0.1", "--fix hurst needs --rough"),
        ("risk book.json --model rough.json --rough", "--rough does not apply to a run without"),
        (f"risk book.json --chain quotes.csv {FIT} --hurst 0.1", "hold a parameter with --fix"),
        (
            f"risk book.json --chain quotes.csv {FIT} --quanto-rate 0 --quanto-volatility 0.1 "
            "--quanto-correlation 0.3",
            "a model with a hurst takes no quanto",
        ),
    ],
)
def test_refusals(run, line, message):
    assert message in run(line, 2)


@pytest.mark.exhaustive
def test_prices_and_greeks(run):
    terms = "--model rough.json --maturity 1 --paths 262144"
    found = json.loads(run(f"price {terms} --json"))
    assert_estimate((found["value"], found["stderr"]), CALL, 0.01)
    assert found["fourier"] == pytest.approx(CALL, abs=3e-4)
    rows = {row[1]: row[2:] for row in map(str.split, run(f"greeks {terms}").splitlines()[2:])}
    call = hj.European(strike=100.0, maturity=1.0)
    up, down = (hj.fourier_price(replace(MODEL, hurst=x), call) for x in (0.101, 0.099))
    assert_estimate(tuple(map(float, rows["d_hurst"])), (up - down) / 0.002, 0.05)


def save_exact_quotes():
    maturity = np.repeat([0.1, 0.5, 1.0, 2.0], 5)
    terms = {
        "maturity": maturity,
        "strike": 100 + np.tile(np.arange(-20, 21, 10), 4) * maturity**0.5,
    }
    prices = hj.fourier_price(MODEL, hj.European(**terms))
    volatility = hj.implied_volatility(prices, spot=100.0, rate=0.03, **terms)
    pd.DataFrame({**terms, "implied_vol": volatility}).to_csv("quotes.csv", index=False)
    return terms, volatility


@pytest.mark.exhaustive
def test_a_leverage_on_a_rough_fit(run):
    save_exact_quotes()
    run(f"calibrate quotes.csv {FIT} --leverage --out fit.json")
    model = hj.load_model("fit.json")
    assert model.hurst == pytest.approx(0.1) and model.leverage is not None
    found = json.loads(run("price --model fit.json --maturity 1 --paths 65536 --json"))
    assert found["value"] == pytest.approx(CALL, abs=0.08)  # 0.2 volatility points.


@pytest.mark.exhaustive
def test_from_quotes_to_risk(run):
    terms, volatility = save_exact_quotes()
    *_, names, values = run(f"calibrate quotes.csv {FIT} --out fit.json").splitlines()
    assert (names.split()[-1], float(values.split()[-1])) == ("hurst", pytest.approx(0.1))
    assert hj.load_model("fit.json").hurst == pytest.approx(0.1)

    run(f"risk book.json --chain quotes.csv {FIT} --out risk.csv --vega vega.csv")
    total, vega = pd.read_csv("risk.csv").iloc[-1], pd.read_csv("vega.csv")
    assert_estimate((total["price"], total["price_stderr"]), CALL, 0.01)
    assert "d_hurst" in total

    def refitted(move):
        quotes = hj.Quotes(spot=100.0, rate=0.03, implied_vol=volatility + move, **terms)
        model = hj.calibrate(quotes, rough=True).model
        return hj.fourier_price(model, hj.European(strike=100.0, maturity=1.0))

    expected = (refitted(1e-4) - refitted(-1e-4)) / 2e-4
    assert vega["vega"].sum() == pytest.approx(float(expected), rel=0.02)
