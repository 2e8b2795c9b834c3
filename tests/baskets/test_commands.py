import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import hestonjax as hj
from tests.assertions import assert_close
from tests.cli.test_commands import run  # noqa: F401
from tests.references import CURRENCY, EQUITY

pytestmark = pytest.mark.usefixtures("files")
CURVE = hj.Piecewise(ends=[0.5, 2.0], values=[0.01, 0.03])


@pytest.fixture
def files(tmp_path):
    others = replace(CURRENCY, spot=2.0), replace(EQUITY, rate=CURVE)
    for name, model in zip("abc", (EQUITY, *others), strict=True):
        hj.save_model(model, tmp_path / f"{name}.json")


def test_model_files_join_into_a_basket(run):  # noqa: F811
    flags = "--correlation 0.1 0.2 0.3 --weights performance --combine worst --shared-rate 0.02"
    assert "3 assets at a level of 1 " in run(f"basket a.json b.json c.json {flags} --out k.json")
    basket = hj.load_model("k.json")
    assert basket.correlation == [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    assert [x.rate for x in basket.assets] == [0.02] * 3
    assert_close(basket.assets[2].dividend.values, [0.01, -0.01])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--assets a.json b.json", "needs --correlation"),
        ("--model a.json --correlation 0.5", "several files to --assets"),
        ("--assets a.json b.json --correlation 0.5 0.5", "takes one number"),
        ("--assets a.json c.json --correlation 0.5", "share one rate"),
        ("--assets a.json b.json --correlation 0.5 --sigma 1", "--sigma"),
        ("--assets a.json b.json --correlation 0.5 --weights 1 performance", "weights"),
    ],
)
def test_bad_flags_are_named(run, flags, message):  # noqa: F811
    assert message in run(f"price --maturity 1 {flags}", code=2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_price_greeks_and_simulate_take_one(run):  # noqa: F811
    flags = "--assets a.json b.json --correlation 0.5 --steps-per-year 2 --maturity 1 --paths 1000"
    basket = hj.Basket(assets=[*map(hj.load_model, ("a.json", "b.json"))], correlation=0.5)
    call = hj.European(strike=102.0, maturity=1.0)
    expected = hj.price(jax.random.key(0), replace(basket, steps_per_year=2), call, 1000)
    assert json.loads(run(f"price {flags} --json"))["value"] == pytest.approx(expected.value)
    names = [row.split()[1] for row in run(f"greeks {flags}").splitlines()[2:]]
    assert {"d_spot[1]", "d_correlation[0,1]", "d_rate"} < set(names)
    assert np.shape(json.loads(run(f"greeks {flags} --json"))["d_correlation"]["value"]) == (2, 2)
    run(f"simulate {flags} --steps 2 --out paths.csv --plot paths.png")
    table = np.genfromtxt("paths.csv", delimiter=",", names=True)
    assert_close(table["level"], table["spot_0"] + table["spot_1"])
