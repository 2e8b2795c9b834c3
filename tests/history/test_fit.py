"""Fits to simulated histories. ``benchmarks.history`` measures their coverage."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import rosen, rosen_der

import hestonjax as hj
from benchmarks.history import INDEX, history
from hestonjax.cli import main
from hestonjax.history.search import Ending, maximize
from tests.assertions import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:the prices hardly determine")


def test_the_search_follows_a_curved_valley_to_a_peak_or_a_bound():
    def valley(x):
        return -100 * rosen(x), -100 * rosen_der(x)

    start, wide, scales = np.array([-1.2, 1.0]), np.full(2, 5.0), np.full(2, 0.01)
    peak = maximize(valley, start, -wide, wide, scales)
    assert_close(peak.point, 1, atol=0.02)
    bounded = maximize(valley, start, -wide, np.array([0.5, 5]), scales)
    assert_close(bounded.point, [0.5, 0.25], atol=0.002)
    assert peak.ending is bounded.ending is Ending.CONVERGED
    cut = maximize(
        lambda x: valley(x) if x[0] < 0 else (np.nan, x * np.nan), start, -wide, wide, scales
    )
    assert cut.ending is Ending.UNDEFINED


@pytest.mark.exhaustive
@pytest.mark.slow
def test_from_a_file_to_estimates_a_model_and_a_plot(tmp_path, capsys):
    prices = history(INDEX, 500)
    pd.Series(prices, pd.bdate_range("2020-01-01", periods=501), name="Close").to_csv(
        path := tmp_path / "p.csv"
    )
    outputs = f"--out {tmp_path / 'model.json'} --plot {tmp_path / 'fit.svg'}"
    assert main(f"fit-history {path} {outputs} --json".split()) == 0
    found, model = json.loads(capsys.readouterr().out), hj.load_model(tmp_path / "model.json")
    assert found["converged"] and "filtered" in (tmp_path / "fit.svg").read_text()
    for name, largest in {"kappa": 6, "theta": 0.02, "sigma": 0.15, "rho": 0.15}.items():
        assert (
            abs(getattr(model, name) - getattr(INDEX, name))
            < 4 * found["stderr"][name]
            < 4 * largest
        )
    assert (model.spot, model.rate, model.dividend) == (
        pytest.approx(prices[-1]),
        found["drift"],
        0,
    )
    assert model.v0 == pytest.approx(hj.filter_variance(model, prices).filtered.mean[-1])
    assert found["log_likelihood"] == pytest.approx(hj.log_likelihood(model, prices))
    assert found["log_likelihood"] > hj.log_likelihood(INDEX, prices)

    # Holding sigma one standard error away costs about a half, once the others have adjusted.
    held = model.sigma + found["stderr"]["sigma"]
    profile = hj.fit_history(prices, fixed={"sigma": held})
    assert found["log_likelihood"] - profile.log_likelihood == pytest.approx(0.5, abs=0.15)
    assert profile.model.sigma == held and profile.stderr["sigma"] == 0

    with pytest.warns(UserWarning, match="rho is on its bound at -0.3"):
        bounded = hj.fit_history(prices, fixed={"drift": 0.1}, bounds={"rho": (-0.3, 0)})
    assert bounded.converged and np.isnan(bounded.stderr["rho"]) and bounded.drift == 0.1
    for words in ("the sample's mean return is", "real-world parameters", "fixed"):
        assert words in str(bounded)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_jumps_and_monthly_prices(float32):
    jumping = hj.Bates(**vars(INDEX), intensity=8.0, jump_mean=-0.04, jump_std=0.02)
    fit = hj.fit_history(history(jumping, 1500), jumps=True)
    assert fit.converged
    for name, largest in {
        "intensity": 4,
        "jump_mean": 0.015,
        "jump_std": 0.01,
        "sigma": 0.15,
    }.items():
        assert (
            abs(getattr(fit.model, name) - getattr(jumping, name))
            < 4 * fit.stderr[name]
            < 4 * largest
        )
    slow = dataclasses.replace(INDEX, kappa=2.0, sigma=0.3, rate=0.015)
    fit = hj.fit_history(history(slow, 2000, dt=1 / 12), dt=1 / 12)
    assert abs(fit.model.sigma - 0.3) < 4 * fit.stderr["sigma"] < 0.2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_returns_of_one_variance_determine_little():
    prices = np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 400)))
    with pytest.warns(UserWarning, match="hardly determine|on its bound"):
        fit = hj.fit_history(prices)
    assert fit.model.theta == pytest.approx(0.0252, rel=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"v0": 0.04}}, "keys among kappa, theta, sigma, rho, drift,"),
        ({"fixed": {"rho": 1.0}}, "strictly between"),
        ({"fixed": {"rho": 0}, "bounds": {"rho": (0, 1)}}, "in both"),
        ({"bounds": {"kappa": (2, 1)}}, r"pair \(lowest, highest\)"),
        ({"prices": np.arange(1.0, 20)}, "at least 30 returns"),
        ({"prices": np.ones(50)}, "no noise"),
        ({"prices": np.r_[1:30, [30] * 6, 31:40]}, "does not change for 5 steps from index 29"),
    ],
    ids=range(7),
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        hj.fit_history(**{"prices": 100.0 + np.arange(50) % 7} | options)
    with pytest.raises(ValueError, match="call it outside jit"):
        jax.jit(hj.fit_history)(np.arange(1.0, 50))
