"""Cash dividends on random markets."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from benchmarks import cash_dividends
from benchmarks.markets import with_cash_dividends
from tests.assertions import assert_close
from tests.references import mean_of
from tests.sweeps.sweeping import ERRORS, as_arrays, cases, faults, sweep

SHARES = np.array([0.25, 0.5, 0.75, 1.0])


def book_and_payoffs(market, spot):
    """Each is bounded, so that the plain mean's own error can be trusted. So a call is given as
    itself less one at a far strike."""
    dates, strikes = market.maturity * SHARES, market.strikes([-1.5, 0, 1.5])
    low, high, last = (
        *market.model.spot * np.exp(market.deviation() * np.array([-1, 1])),
        spot[:, -1:],
    )

    def put(underlying):
        return np.maximum(strikes - underlying, 0)

    def calls(underlying):
        return np.diff(np.maximum(underlying - strikes, 0))

    is_low, is_high = (x.any(axis=1, keepdims=True) for x in (spot <= low, spot >= high))
    average, barrier = spot.mean(axis=1, keepdims=True), {"strike": strikes, "dates": dates}
    return {
        "put": (hj.European(strike=strikes, maturity=dates[-1], kind="put"), put(last)),
        "calls": (hj.European(strike=strikes, maturity=dates[-1]), calls(last)),
        "digital": (hj.Digital(strike=strikes, maturity=dates[-1]), last > strikes),
        "asian put": (hj.Asian(strike=strikes, fixings=dates, kind="put"), put(average)),
        "asian calls": (hj.Asian(strike=strikes, fixings=dates), calls(average)),
        "out put": (hj.Barrier(lower=low, kind="put", **barrier), put(last) * ~is_low),
        "out calls": (hj.Barrier(lower=low, **barrier), calls(last) * ~is_low),
        "in put": (hj.Barrier(upper=high, knock="in", kind="put", **barrier), put(last) * is_high),
        "in calls": (hj.Barrier(upper=high, knock="in", **barrier), calls(last) * is_high),
    }


def faults_beside_plain_payoffs(number, key, market, paths):
    found = []
    book = book_and_payoffs(market, np.asarray(paths.spot, float))
    estimates = as_arrays(hj.price(key, market.model, [x for x, _ in book.values()], 2**13))
    for (name, (_, payoff)), (value, stderr) in zip(book.items(), estimates, strict=True):
        if name.endswith("calls"):
            value, stderr = np.diff(value), stderr[1:] + stderr[:-1]
        truth, error = mean_of(market.discount() * payoff)
        largest = 1 if name == "digital" else market.strikes([1.5])[0]
        allowed = ERRORS * np.hypot(stderr, error + largest / len(payoff))
        found += faults(number, name, np.abs(value - truth), allowed)
    return found


@pytest.mark.exhaustive
@sweep
def test_tuned_estimators_agree_with_plain_ones(kind, precision):
    found = []
    for number, (key, market) in enumerate(cases(100, kind)):
        market = with_cash_dividends(market, number)
        paths = hj.simulate(
            jax.random.fold_in(key, 1), market.model, market.maturity * SHARES, 2**15
        )
        found += faults_beside_plain_payoffs(number, key, market, paths)
    assert not found, "\n".join(found)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("cls", "slack"), [(hj.European, 0), (hj.American, 0.001)])
def test_options_agree_with_quantlib(cls, slack):
    trials = [x for x in cash_dividends.sweep(cls, 12, 2**15, 3.0) if np.isfinite(x.oracle_error)]
    assert len(trials) >= 8 and np.median([x.stderr for x in trials]) < 0.005
    assert max(x.excess for x in trials) <= slack


@pytest.mark.slow
@pytest.mark.exhaustive
def test_they_compose_with_jax_and_with_the_other_features():
    ((key, market),) = cases(1, "pieces", shortest=1.0, longest=1.0)
    model, dates = with_cash_dividends(market, 0).model, np.arange(1, 21) / 20
    dividends = model.cash_dividends
    asian = hj.Asian(strike=market.forward(), fixings=dates, kind="put")

    def with_amounts(amounts):
        return dataclasses.replace(
            model, cash_dividends=dataclasses.replace(dividends, amounts=amounts)
        )

    def value(amounts, fixings=dates):
        product = dataclasses.replace(asian, fixings=fixings)
        return hj.price(key, with_amounts(amounts), product, 4096).value

    plain, batch = (
        hj.price(key, model, asian, 4096),
        np.outer([1, 0.999, 1.001, 0], dividends.amounts),
    )
    values = jax.jit(jax.vmap(value))(batch)
    assert_close(values[0], plain.value, rtol=1e-9)
    # So many moving numbers take reverse mode.
    slopes = jax.grad(value, (0, 1))(jnp.asarray(batch[0]), jnp.asarray(dates))[0]
    assert_close(slopes @ batch[0], (values[2] - values[1]) / 0.002, rtol=0.05)
    twin = hj.price(key, dataclasses.replace(model, cash_dividends=None), asian, 2**15)
    assert abs(values[3] - twin.value) < 4 * np.hypot(plain.stderr, twin.stderr)
    for options in (
        {"sampling": "sobol"},
        {"sampling": "antithetic", "devices": 2},
        {"scheme": hj.SmoothInversion(), "tolerance": float(plain.stderr)},
        {"scheme": hj.QuadraticExponential(steps_per_year=100)},
    ):
        other = hj.price(key, model, asian, 2**15, **options)
        assert abs(other.value - plain.value) < 4 * np.hypot(plain.stderr, other.stderr), options


@pytest.mark.slow
@pytest.mark.exhaustive
def test_products_on_a_time_grid_are_the_same_in_a_list_and_have_greeks(float32):
    ((key, market),) = cases(1, "jumps", shortest=0.5, longest=0.5)
    model, spot, years = with_cash_dividends(market, 1).model, market.model.spot, market.maturity
    book = [
        hj.American(strike=spot, maturity=years),
        hj.Barrier(strike=spot, dates=[years], lower=0.85 * spot, monitoring="continuous"),
        hj.European(strike=spot, maturity=np.array([years / 2, years])),
    ]
    together = as_arrays(hj.greeks(key, model, book, 2**15))
    for product, found in zip(book[:2], together, strict=False):
        low, high = (
            as_arrays(hj.price(key, dataclasses.replace(model, spot=x * spot), product, 2**18))
            for x in (0.98, 1.02)
        )
        slope, error = (high.value - low.value) / (0.04 * spot), high.stderr / (0.02 * spot)
        assert abs(found.d_spot.value - slope) < 4 * np.hypot(found.d_spot.stderr, error) < 0.2
        assert low.value < found.price.value < high.value
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(together))
