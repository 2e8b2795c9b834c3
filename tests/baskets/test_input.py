"""What a basket refuses, and its files. Nothing here simulates."""

import json
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest

import hestonjax as hj
from tests.references import CURRENCY, EQUITY, SPX

KEY, PUT = jax.random.key(0), hj.European(strike=100.0, maturity=1.0, kind="put")
TRIO = hj.Basket(assets=[EQUITY, CURRENCY, EQUITY], correlation=0.5)
STEPPED = hj.Piecewise(ends=[0.5, 2.0], values=[0.0, 0.01])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"correlation": -0.6}, "smallest eigenvalue is -0.2: .* no entry by more than 0.1"),
        ({"correlation": 1.2}, "correlation must be"),
        ({"correlation": np.nan}, "correlation must be finite"),
        ({"correlation": np.eye(2)}, "3 by 3 matrix for 3 assets"),
        ({"correlation": [[1, 0.5, 0], [0.5, 1], [0]]}, "correlation"),
        ({"correlation": 2 * np.eye(3)}, r"1 on its diagonal, but entry \(0, 0\) is 2"),
        ({"correlation": np.tri(3) / 2 + np.eye(3) / 2}, r"symmetric.*\(1, 0\) is 0.5"),
        ({"weights": [1, 2]}, "one for each of 3 assets"),
        ({"weights": [1, -1, 1]}, "for a spread or an exchange, write a PathPayoff"),
        ({"weights": [1, 0, 1], "combine": "worst"}, "weights must be finite and > 0"),
        ({"combine": "mean"}, "combine must be"),
        ({"steps_per_year": 0}, "steps_per_year must be"),
        ({"assets": []}, "from 1 to 128 assets, got 0"),
        ({"assets": [EQUITY] * 129}, "from 1 to 128 assets, got 129"),
        ({"assets": [EQUITY, TRIO]}, "list of Heston or Bates"),
        ({"assets": EQUITY}, "list of Heston or Bates"),
        ({"assets": [EQUITY, replace(EQUITY, v0=-1)]}, r"assets\[1\]: v0 must be"),
        ({"assets": [EQUITY, replace(EQUITY, rate=0.01)]}, "share one rate"),
        ({"assets": [EQUITY, replace(EQUITY, rate=STEPPED)]}, "0.01 from time 0.5"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        hj.price(KEY, replace(TRIO, **changes), PUT, 100)


def slope(basket_of, product=PUT):
    return lambda: jax.grad(lambda x: hj.price(KEY, basket_of(x), product, 8).value)(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: hj.price(
                KEY, TRIO, hj.DoubleNoTouch(upper=400, dates=[1], monitoring="continuous"), 8
            ),
            "variance of the level",
        ),
        (
            lambda: hj.price(
                KEY, TRIO, hj.VarianceSwap(strike=0, dates=[1], monitoring="continuous"), 8
            ),
            "variance of the level",
        ),
        (lambda: hj.price(KEY, TRIO, PUT, 8, hj.QuadraticExponential()), "smooth step"),
        (lambda: hj.simulate(KEY, TRIO, [1e7], 8), "lower its steps_per_year"),
        (lambda: hj.fourier_price(TRIO, PUT), "one of the basket's assets"),
        (lambda: hj.hessian(KEY, TRIO, PUT, 8, parameters="weights"), "distinct names"),
        (lambda: hj.log_likelihood(TRIO, [1, 2, 3]), "Basket"),
        (lambda: hj.sample_integrated_variance(KEY, TRIO, 0.1, 0.1, 1), "Basket"),
        (lambda: hj.greeks(KEY, replace(TRIO, correlation=1.0), PUT, 8), "singular"),
        (slope(lambda x: replace(TRIO, correlation=x)), "singular"),
        (
            lambda: hj.step(KEY, TRIO, hj.State(time=0, spot=np.ones(4), variance=0.1), 1),
            "last axis of 3 assets",
        ),
    ],
)
def test_what_cannot_be_right_is_refused_by_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_file_and_a_pickle_keep_every_digit(tmp_path):
    paying = replace(EQUITY, cash_dividends=hj.Dividends(times=[0.5], amounts=[1 / 3]))
    assets = [replace(x, rate=STEPPED) for x in (paying, SPX)]
    basket = hj.Basket(
        assets=assets, correlation=[[1, 1 / 7], [1 / 7, 1]], weights=[0.1, 0.2], combine="best"
    )
    hj.save_model(basket, path := tmp_path / "basket.json")
    assert json.loads(path.read_text())["version"] == 5
    assert hj.load_model(path) == basket == pickle.loads(pickle.dumps(basket))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 3}, "assets"),
        ({"assets": 3}, "assets must be a list of models"),
        ({"assets": [{"spot": 1}]}, r"assets\[0\]"),
        ({"weights": "equal"}, "weights must hold only numbers"),
        ({"weights": [True, 1, 1]}, "weights must hold only numbers"),
        ({"correlation": -0.9}, "semidefinite"),
        ({"steps_per_year": 2.5}, "steps_per_year"),
        ({"combine": ["sum"]}, "combine"),
    ],
)
def test_a_bad_file_is_named(changes, message, tmp_path):
    hj.save_model(TRIO, path := tmp_path / "basket.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    with pytest.raises(ValueError, match=f"basket.json.*{message}"):
        hj.load_model(path)
