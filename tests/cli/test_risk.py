import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import hestonjax as hj
from hestonjax.cli import choices, main, products
from hestonjax.cli.parser import build_parser
from tests.assertions import assert_close, assert_equal

DESK = Path(__file__).parents[2] / "examples" / "desk"
MODEL = hj.Heston(spot=87.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7, rate=0.03)
TODAY = "--valuation-date 2027-01-05"
PUT = {"product": "european", "kind": "put", "strike": 95, "maturity": "2027-06-17"}
PUTS = [
    PUT | {"name": "=a", "quantity": -200},
    PUT | {"name": "b", "maturity": "2028-01-05", "quantity": 50},
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(DESK, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    hj.save_model(MODEL, "model.json")
    Path("puts.json").write_text(json.dumps({"trades": PUTS}))


def built(flags):
    options = build_parser().parse_args(f"price {TODAY} {flags}".split())
    model = choices.model_from(options)
    return model, products.product_from(options, model)


def test_flags_take_dates_and_schedules():
    flags = "--product autocallable --strike 100 --trigger 105 --coupon 0.02 --protection 70"
    flags += " --dates quarterly after 2026-09-15 to 2028-09-15 --coupon-barrier 80 --memory"
    flags += " --payment-lag 5 business days --calendar XNYS --prices prices.csv"
    expected = hj.read_book("book.json", "prices.csv").on("2027-01-05")[0].product
    assert jax.tree.all(
        jax.tree.map(np.array_equal, built(f"--model model.json {flags}")[1], expected)
    )
    cash = "--cash-dividends 2026-12-18=1 2027-03-19=2"
    model, asian = built(f"--case 1 --product asian --maturity 2028-01-05 --steps 2 {cash}")
    assert_equal(asian.fixings, [0.5, 1])
    assert_equal(model.cash_dividends.times, [0.2])
    right = built("--case 1 --cancel-dates 2027-03-19 1 --cancel-payment 2 --cancel-by holder")[1]
    assert (right.dates.tolist(), right.payment, right.by) == ([0.2, 1], 2, "holder")


def test_a_curve_keeps_a_files_forwards():
    curve = hj.read_curve("curve.csv", "2027-01-05")
    from_a_file, from_flags = (
        built(f"{x} --curve curve.csv --maturity 1")[0] for x in ("--model model.json", "--case 1")
    )
    for model in (from_a_file, from_flags):
        assert_close(model.rate.values, curve.values, 1e-12)
    assert from_flags.dividend == 0
    assert_close(from_a_file.dividend.values[:3], curve.values - 0.03, 1e-9)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("price --case 1 --maturity 2028-01-05", "give --valuation-date"),
        ("price --case 1 --maturity soon", "must be a date"),
        (f"price --case 1 {TODAY} --maturity 2026-12-15 --prices prices.csv", "needs its --strike"),
        ("price --case 1 --curve curve.csv --rate 0", "--rate does not apply"),
        ("risk puts.json --case 1", "trade '=a': a date needs"),
        (f"risk book.json --case 1 {TODAY}", "trade 'phoenix': it has a fixing on 2026-12-15"),
        (f"risk book.json --case 1 --spot 900 {TODAY} --prices prices.csv", "spot is 900"),
        (f"risk book.json --case 1 {TODAY} --prices prices.csv prices.csv", "2 files"),
        ("risk puts.json --case 1 --vega a.csv", "--vega needs --chain"),
        ("risk puts.json --case 1 --hazard 0", "--hazard needs --exposure"),
        ("price --case 1 --cancel-by holder", "without --cancel-dates"),
        ("risk puts.json --case 1 --leverage", "--leverage does not apply"),
        ("risk puts.json --case 1 --explain a.csv", "--explain needs --previous-model"),
        ("risk puts.json --case 1 --out puts.json", "would overwrite the input"),
        ("risk puts.json --case 1 --out a.csv --ladder a.csv", "would overwrite --out"),
        ("risk puts.json --chain curve.csv --kappa 1", "--fix"),
    ],
)
def test_bad_flags(line, message, capsys):
    assert main(line.split()) == 2
    assert message in capsys.readouterr().err


def test_a_bad_trade_is_named_before_the_fit(capsys, monkeypatch):
    monkeypatch.delattr(hj, "calibrate")
    Path("puts.json").write_text(json.dumps({"trades": [PUTS[0], PUTS[1] | {"strike": -1}]}))
    assert main(f"risk puts.json --chain chain_2027-01-05.csv {TODAY}".split()) == 2
    assert "trade 'b': strike must be" in capsys.readouterr().err


@pytest.mark.slow
def test_the_whole_job(capsys):
    line = f"risk puts.json --chain chain_2027-01-05.csv {TODAY} --paths 16384 --out risk.csv"
    line += " --vega vega.json --plot vega.png --ladder ladder.csv --spots 0.05 --volatilities 0"
    line += " --explain explain.csv --previous-model model.json --previous-date 2027-01-04"
    assert main(f"{line} --save-model today.json".split()) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[0] == "total"
    model, book = hj.load_model("today.json"), hj.read_book("puts.json")

    def values(model, day="2027-01-05"):
        each = [x.quantity * hj.fourier_price(model, x.product) for x in book.on(day)]
        return np.array([*each, sum(each)])

    def check(table, name, expected, most):
        assert (abs(table[name] - expected) < 4 * table[f"{name}_stderr"]).all()
        assert table[f"{name}_stderr"].max() < most

    risk, ladder, parts = (pd.read_csv(f"{x}.csv") for x in ("risk", "ladder", "explain"))
    assert risk.name.tolist() == ["'=a", "b", "total"]
    assert [*risk][:5] == ["name", "price", "price_stderr", "d_spot", "d_spot_stderr"]
    check(risk, "price", values(model), 1)
    check(
        ladder,
        "change",
        values(hj.Heston(**vars(model) | {"spot": 1.05 * model.spot})) - values(model),
        1,
    )
    check(parts, "before", values(MODEL, "2027-01-04"), 1)
    assert_close(parts.after, risk.price, 1e-9)
    vega = pd.read_json("vega.json")
    assert [*vega] == [
        "expiry",
        "strike",
        "vega",
        "vega_stderr",
    ] and -4000 < vega.vega.sum() < -1500
    line = f"risk puts.json --model today.json {TODAY} --json --tolerance 0.2"
    assert main(line.split()) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out))
    assert found.name[0] == "=a"
    check(found, "price", values(model), 0.2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_callable_trade_has_risk_an_explanation_and_exposure(capsys):
    book = json.loads(Path("book.json").read_text())
    note = book["trades"][0] | {"quantity": 1}
    called = note | {"name": "called", "cancellable": {"dates": note["dates"], "payment": 0.95}}
    Path("book.json").write_text(json.dumps(book | {"trades": [note, called]}))
    line = f"risk book.json --model model.json --prices prices.csv {TODAY} --paths 16384"
    line += " --out risk.csv --exposure exposure.csv --hazard 0.02 --explain explain.csv"
    assert main(f"{line} --previous-model model.json --previous-date 2027-01-04".split()) == 0
    risk, profile, parts = (pd.read_csv(f"{x}.csv") for x in ("risk", "exposure", "explain"))
    assert 0.85 < risk.price[1] < risk.price[0] - 0.01
    assert_close(profile.expected[0], risk.price[2], 0.005)
    assert abs(parts.time).max() < 0.005
    assert 0.01 < float(capsys.readouterr().out.splitlines()[-1].split()[1]) < 0.04
