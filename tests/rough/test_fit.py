from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib as ql

import hestonjax as hj
from benchmarks.markets import Market, markets
from benchmarks.quantlib import european_call, heston_process
from benchmarks.surfaces import EXPIRIES, exact_quotes
from tests.assertions import assert_close

NAMES = ("v0", "kappa", "theta", "sigma", "rho", "hurst")
MODEL = hj.RoughHeston(
    spot=100.0, v0=0.03, kappa=1.2, theta=0.06, sigma=0.4, rho=-0.7, hurst=0.12, rate=0.03
)
TERMS = {"spot": 100.0, "maturity": EXPIRIES[:, None], "rate": 0.03}
TERMS["strike"] = 100 * np.exp(np.outer(EXPIRIES**0.5, np.linspace(-0.35, 0.2, 5)))
FLAT = hj.Quotes(implied_vol=0.2, **TERMS)
NOISE = 0.001 * np.sin(np.arange(25.0) ** 2).reshape(5, 5)


def quotes_of(model):
    return exact_quotes(Market(model, 2.0, np.linspace(-2, 1.2, 5)))


def values(model, names=NAMES):
    return np.hstack([getattr(x := getattr(model, name), "values", x) for name in names])


@pytest.mark.exhaustive
def test_quantlibs_prices_give_their_model_back(precision):
    engine = ql.AnalyticRoughHestonEngine(
        ql.RoughHestonModel(heston_process(MODEL), MODEL.hurst), 128, 512
    )
    calls = [european_call(*x) for x in np.broadcast(TERMS["strike"], TERMS["maturity"])]
    prices = np.reshape([x.setPricingEngine(engine) or x.NPV() for x in calls], (5, 5))
    with jax.enable_x64(True):
        quotes = hj.Quotes(implied_vol=np.asarray(hj.implied_volatility(prices, **TERMS)), **TERMS)
    fit = hj.calibrate(quotes, rough=True)
    assert fit.converged
    assert type(fit.model) is hj.RoughHeston
    assert_close(values(fit.model), values(MODEL), rtol=0.005)
    assert not hj.fit_report(quotes, fit).warnings


@pytest.mark.exhaustive
def test_exact_quotes_give_random_markets_back():
    hursts = [0.5, 0.5, 0.02, *np.random.default_rng(0).uniform(0.02, 0.5, 7)]
    for market, hurst in zip(markets(10, shortest=2, longest=2), hursts, strict=True):
        model = hj.RoughHeston(**vars(market.model), hurst=hurst)
        # At 1/2 the quotes come from Heston's closed form.
        quotes = exact_quotes(market if hurst == 0.5 else market._replace(model=model))
        fit = hj.calibrate(quotes, rough=True)
        assert fit.converged
        assert_close(values(fit.model), values(model), rtol=1e-6)


@pytest.mark.exhaustive
def test_hurst_can_be_held_bounded_and_started():
    quotes = quotes_of(MODEL)
    held = hj.calibrate(quotes, rough=True, fixed={"hurst": 0.5})
    assert_close(held.sum_of_squares, hj.calibrate(quotes).sum_of_squares, rtol=1e-6)
    bounded = hj.calibrate(quotes, rough=True, bounds=(bounds := {"hurst": (0.2, 0.4)}))
    assert bounded.model.hurst == 0.2
    assert "hurst is on its bound" in str(hj.fit_report(quotes, bounded, bounds=bounds))
    for start in (bounded.model, hj.calibrate(quotes).model):
        again = hj.calibrate(quotes, rough=True, start=start, n_starts=2)
        assert_close(values(again.model), values(MODEL), rtol=1e-6)


@pytest.mark.exhaustive
def test_one_expiry_does_not_determine_hurst():
    quotes = quotes_of(MODEL)
    weights = np.arange(5)[:, None] == 3
    held = {"v0": 0.03, "theta": 0.06}
    fit = hj.calibrate(quotes, rough=True, weights=1.0 * weights, fixed=held)
    report = hj.fit_report(quotes, fit, weights=1.0 * weights, fixed=held)
    assert any("do not determine" in x and "hurst" in x for x in report.warnings)


@pytest.mark.exhaustive
def test_jumps():
    jumps = {"intensity": 0.3, "jump_mean": -0.15, "jump_std": 0.1}
    model = hj.RoughBates(**vars(MODEL), **jumps)
    fit = hj.calibrate(quotes_of(model), rough=True, jumps=True)
    assert type(fit.model) is hj.RoughBates
    assert_close(values(fit.model, [*NAMES, *jumps]), values(model, [*NAMES, *jumps]), rtol=1e-4)


@pytest.mark.exhaustive
def test_pieces_and_an_uncorrelated_short_rate():
    rates = hj.HullWhite(reversion=0.05, volatility=0.02)
    theta = hj.Piecewise(ends=[0.4, 2.0], values=[0.08, 0.05])
    model = replace(MODEL, theta=theta, short_rate=rates)
    fit = hj.calibrate(quotes_of(model), rough=True, pieces={"theta": [0.4]}, short_rate=rates)
    assert_close(values(fit.model), values(model), rtol=1e-6)
    assert fit.model.short_rate == rates


@pytest.mark.exhaustive
@pytest.mark.slow
def test_derivatives_match_refitting():
    base = quotes_of(MODEL)

    def moved(step):
        volatility = base.implied_vol + NOISE + step * np.cos(base.strike) / 10
        fit = hj.calibrate(replace(base, implied_vol=volatility), rough=True, fixed={"kappa": 1.2})
        return jax.numpy.array([getattr(fit.model, name) for name in NAMES])

    expected = (moved(1e-3) - moved(-1e-3)) / 2e-3
    assert_close(jax.jit(jax.jacrev(moved))(0.0), expected, rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_batch_of_fits():
    models = MODEL, replace(MODEL, hurst=0.3, sigma=0.5)
    batch = jax.tree.map(lambda *x: np.stack(x), *map(quotes_of, models))
    fits = jax.vmap(lambda quotes: hj.calibrate(quotes, rough=True, n_starts=2))(batch)
    found = np.transpose([getattr(fits.model, name) for name in NAMES])
    assert_close(found, [values(model) for model in models], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rough": 0.1}, "rough must be True or False"),
        ({"rough": False, "start": MODEL}, "start has a hurst, which only a fit with rough=True"),
        ({"rough": False, "fixed": {"hurst": 0.1}}, "fixed has a hurst"),
        ({"pieces": {"hurst": [1.0]}}, "pieces must be a dict with keys among kappa, theta"),
        ({"bounds": {"hurst": (0.0, 0.5)}}, r"bounds\['hurst'\] must be"),
        ({"fixed": {"hurst": 0.6}}, r"fixed\['hurst'\] must be"),
        (
            {"short_rate": hj.HullWhite(reversion=0.1, volatility=0.01, correlation=0.3)},
            "a model with a hurst needs a short_rate.correlation of 0",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        hj.calibrate(FLAT, **{"rough": True} | options)
