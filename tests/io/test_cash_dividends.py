"""Chains of stocks that pay cash dividends, priced by QuantLib's finite differences."""

import functools

import numpy as np
import pytest

import hestonjax as hj
from benchmarks.dividend_chains import SPOT, Stock, errors, stocks
from tests.assertions import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ANNUAL = Stock(0.2, 0.03, 0.0, np.array([50]), np.array([4.0]), np.array([30, 58, 86, 177]))
annual_chain = functools.cache(ANNUAL.chain)


def forwards(quotes):
    return quotes.spot * np.exp((quotes.rate - quotes.dividend) * quotes.maturity)


@pytest.mark.parametrize(
    "seed",
    [
        *range(4),
        *(pytest.param(x, marks=[pytest.mark.slow, pytest.mark.exhaustive]) for x in range(4, 40)),
    ],
)
def test_random_dividends_and_rates(seed):
    stock = [*stocks(seed + 1)][-1]
    chain = stock.chain()
    forward, volatility, _ = errors(stock, chain, rate=stock.rate, cash_dividends=stock.dividends)
    assert forward < 5e-4 and volatility < 2e-3
    # Over a longer gap between expiries, prices in cents no longer fix the date of a dividend.
    is_close = np.diff(stock.expiries, prepend=0) <= 120
    forward, volatility, _ = errors(
        stock,
        chain[chain.days.isin(stock.expiries[is_close])].reset_index(drop=True),
        rate=stock.rate,
    )
    assert forward < 5e-4 and volatility < 2e-3
    forward, volatility, _ = errors(stock, chain, rate=stock.rate)
    assert forward < 1.5e-3 and volatility < 2e-3


def test_a_chain_with_no_label_and_no_rate_reports_its_dividend():
    with pytest.warns(UserWarning, match=r"cash dividends of about (4|3\.99|4\.01) on day 50"):
        quotes = hj.read_quotes(annual_chain(), spot=SPOT)
    assert quotes.exercise == "american"
    assert_close(365 * quotes.cash_dividends.times, [50], atol=1)
    assert_close(quotes.cash_dividends.amounts, [4], atol=0.03)
    assert_close(quotes.rate, 0.03, atol=0.003)
    assert_close(forwards(quotes), ANNUAL.forward(np.round(365 * quotes.maturity)), rtol=3e-4)
    assert not any(x in " ".join(quotes.assumptions) for x in ("implausible", "stale"))


def test_known_dividends_give_the_rate():
    assert errors(ANNUAL, annual_chain(), cash_dividends=ANNUAL.dividends).max() < 1e-3


@pytest.mark.parametrize("exercise", ["american", "european"])
def test_known_dividends_give_the_forwards_of_calls_alone(exercise):
    calls = annual_chain().query("kind == 'call'").reset_index(drop=True)
    if exercise == "european":
        calls = calls.assign(bid=calls.truth - 0.02, ask=calls.truth + 0.02)
    given = {"rate": 0.03, "cash_dividends": ANNUAL.dividends, "exercise": exercise}
    forward, volatility, _ = errors(ANNUAL, calls, **given)
    assert forward < 1e-12 and volatility < 2e-3


def test_a_rate_that_the_prices_do_not_show_is_asked_for():
    short = ANNUAL._replace(expiries=np.array([14]))
    with pytest.raises(ValueError, match=r"do not tell the interest rate.*pass rate"):
        hj.read_quotes(short.chain(), spot=SPOT, exercise="american")


def test_bad_dividends_are_refused():
    for cash, message in (
        (4.0, "must be Dividends"),
        (hj.Dividends(times=0.1, amounts=200), "more than the spot"),
    ):
        with pytest.raises(ValueError, match=message):
            hj.read_quotes(annual_chain(), spot=SPOT, rate=0.03, cash_dividends=cash)
