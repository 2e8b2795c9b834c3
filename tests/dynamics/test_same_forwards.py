"""Cash dividends that are added to a fitted model leave its forwards as they were."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import Market, markets, with_cash_dividends
from tests.assertions import assert_close
from tests.cli.test_commands import run  # noqa: F401
from tests.references import EQUITY, assert_estimate

CASH = hj.Dividends(times=[0.25, 0.75, 1.25], amounts=np.full(3, 1.5))


def forward(model, time):
    """Each dividend is taken off with the growth that it would have had."""
    free, cash = Market(model, time, None), model.cash_dividends
    paid = [] if cash is None else zip(cash.times, cash.amounts, strict=True)
    return free.forward() * (1 - sum(x / free.forward(t) for t, x in paid if t <= time))


@pytest.mark.parametrize("pieces", [False, True])
def test_random_markets_keep_their_forwards(pieces, precision):
    for number, market in enumerate(markets(30, pieces=pieces)):
        model, expiries = market.model, market.maturity * np.array([0.31, 0.61])
        times = [*expiries, *getattr(model.dividend, "ends", []), 1.5 * market.maturity]
        for seed in (number, 99):  # The second set takes the place of the first.
            cash = with_cash_dividends(market, seed).model.cash_dividends
            model = hj.with_cash_dividends(model, cash, expiries)
            found, expected = ([forward(x, t) for t in times] for x in (model, market.model))
            assert_close(found, expected, rtol=1e-12 if precision == "float64" else 1e-5)
            assert model.cash_dividends is cash


def test_amounts_can_be_traced_and_times_are_refused_by_cause():
    def first_yield(amounts, times=CASH.times):
        cash = hj.Dividends(times=times, amounts=amounts)
        return hj.with_cash_dividends(EQUITY, cash).dividend.values[0]

    assert_close(jax.jit(jax.grad(first_yield))(1.5), -4 / 101.5)
    with pytest.raises(ValueError, match="cannot trace"):
        jax.jit(first_yield)(1.5, np.ones(1))
    with pytest.raises(ValueError, match="more than the forward"):
        first_yield(101.0)


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [0.04, hj.Piecewise(ends=[0.5, 1.0], values=[0.05, 0.03])])
def test_the_command_keeps_a_files_forward_unless_it_is_given_a_yield(run, fitted):  # noqa: F811
    def price(flags):
        line = "price --model fit.json --maturity 1 --strike 0 --paths 1e5 --json --cash-dividends"
        found = json.loads(run(f"{line} 0.25=1.5 0.75=1.5 1.25=1.5 {flags}"))
        return found["value"], found["stderr"] + 1e-9

    hj.save_model(replace(EQUITY, dividend=fitted), "fit.json")
    assert_estimate(price(""), 100 * np.exp(-0.04), 0.01)
    assert_estimate(price("--dividend 0"), 97, 0.01)
