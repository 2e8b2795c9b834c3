"""American chains, priced by QuantLib."""

import dataclasses
import functools

import numpy as np
import pytest
import QuantLib as ql

import hestonjax as hj
from benchmarks import american_chains
from benchmarks.markets import Market, markets
from benchmarks.quantlib import TODAY, black_scholes
from hestonjax.calibration.american.lattice import FINE, Payouts, values
from tests.assertions import assert_close
from tests.io.market import OPTIONS, SPOT, assert_market, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FLAT = american_chains.STOCK  # Read as Black and Scholes, it has a volatility of 20%.
NEAR, WIDE = range(84, 121, 4), (*range(75, 116, 5), *range(130, 171, 5))


def american(model, kind, strike, days):
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "C" else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + days))
    scheme = ql.QdFpAmericanEngine.accurateScheme()
    option.setPricingEngine(ql.QdFpAmericanEngine(black_scholes(model), scheme))
    return option.NPV()


@functools.cache
def rows(strikes=NEAR, rate=0.05, dividend=0.01):
    model = dataclasses.replace(FLAT, rate=rate, dividend=dividend)
    terms = [
        (kind, strike, days) for days in (182, 365, 730) for strike in strikes for kind in "CP"
    ]
    prices = [american(model, *own) for own in terms]
    return [[*own, x - 0.01, x + 0.01, 100] for own, x in zip(terms, prices, strict=True)]


def chain(*terms, more="", cell=None, title=""):
    own = ([*row, *[cell] * bool(more)] for row in rows(*terms))
    return table(f"Put/Call,strike,days,bid,ask,spot{more}", own, title)


def assert_flat(quotes, dividend):
    assert quotes.exercise == "american"
    assert_close(quotes.dividend, dividend, atol=1e-4)
    assert_close(quotes.implied_vol, 0.2, atol=2e-4)
    assert np.all((quotes.bid_vol < 0.2) & (quotes.ask_vol > 0.2))


def test_the_lattice_gives_quantlibs_premium_on_any_market():
    misses = []
    for model, years, scores in markets(60):
        # QuantLib refuses two boundaries.
        kinds = ["C"] * (not model.rate < model.dividend < 0) + ["P"] * (
            not model.dividend < model.rate < 0
        )
        deviation, days = (model.v0 * years) ** 0.5, round(365 * years)
        strikes = Market(model, years, scores).forward() * np.exp(scores * deviation)
        curves = (np.array([[x * years]]) for x in (model.rate, model.dividend))
        payouts = Payouts(np.array([years]), *curves, np.zeros((1, 0)), np.zeros((1, 0)))
        found = values(
            model.spot, payouts, strikes, np.full((1, len(strikes)), model.v0**0.5), FINE
        )
        for kind in kinds * int(deviation < 2):
            truths = [american(model, kind, strike, days) for strike in strikes]
            scale = np.maximum(strikes, model.spot) * deviation
            misses += [*np.abs(found.american["CP".index(kind), 0] - truths) / scale]
    assert len(misses) > 400 and np.quantile(misses, 0.9) < 1e-4 and max(misses) < 3e-3


@pytest.mark.parametrize(
    ("label", "source"),
    [
        ({"more": ",style", "cell": "A"}, "column 'style' says"),
        ({"more": ",Type", "cell": "AMERICAN"}, "column 'Type' says"),
        ({"more": ",remark", "cell": "American style"}, "column 'remark' says"),
        ({"title": "XYZ American options\n"}, "a title says"),
        ({"title": "American Express\n"}, "their prices show"),
    ],
)
def test_a_label_anywhere_decides_and_the_reader_says_so(read, label, source):
    with pytest.warns(UserWarning, match=f"American, as {source}"):
        quotes = read(chain(**label), rate=0.05)
    assert_flat(quotes, 0.01)
    assert not quotes.ignored_columns


@pytest.mark.parametrize("strikes", [NEAR, WIDE, range(40, 121, 5)], ids=["near", "puts", "calls"])
def test_any_one_of_the_rate_and_the_yield_gives_the_other(read, strikes):
    rates = (
        {"rate": 0.01, "dividend": 0.06} if 40 in strikes else {"rate": 0.035, "dividend": 0.015}
    )
    for given in (["rate"], ["dividend"], rates):
        options = {name: rates[name] for name in given}
        quotes = read(chain(strikes, *rates.values()), exercise="american", **options)
        assert_flat(quotes, rates["dividend"])
        assert_close(quotes.rate, rates["rate"], atol=1e-4)


def test_puts_on_their_intrinsic_value_show_a_chain_with_no_label_and_no_rate(read):
    text = chain(WIDE, 0.035, 0.015)
    with pytest.warns(UserWarning, match=r"early exercise shows one of 3\.\d+%.*pass rate"):
        quotes = read(text)
    assert quotes.exercise == "american"
    assert_close(quotes.rate, 0.035, atol=5e-4)
    assert_close(quotes.dividend, 0.015, atol=5e-4)
    with pytest.warns(UserWarning) as warned:
        assert read(text, exercise="european").exercise == "european"
    for message in ("look American", "which is implausible"):
        assert any(message in str(warning.message) for warning in warned)


@pytest.mark.parametrize(
    ("rate", "dividend"), [(0.045, 0.015), (0, 0), (-0.03, 0), (-0.02, -0.03), (0, 0.06)]
)
def test_european_prices_are_not_taken_for_american(read, rate, dividend):
    far = [
        o._replace(strike=k) for o in OPTIONS if o.strike == 4000 for k in range(2000, 7000, 200)
    ]
    options = [o._replace(rate=rate, dividend=dividend) for o in far]
    text = table("days,K,cp,bid,ask", ([o.days, o.strike, o.kind, o.bid, o.ask] for o in options))
    for given in ({}, {"rate": rate}, {"spot": SPOT}):
        quotes = read(text, **given)
        assert quotes.exercise == "european" and "are European" in " ".join(quotes.assumptions)


def test_prices_overrule_a_symbol_that_only_suggests(read):
    far = [
        o._replace(strike=k) for o in OPTIONS if o.strike == 4000 for k in range(3000, 6000, 200)
    ]
    text = table("symbol,days,bid,ask", ([o.symbol("ESX"), o.days, o.bid, o.ask] for o in far))
    quotes = read(text, valuation_date="2025-01-02")
    assert_market(quotes, len(quotes.strike), 1e-3)


def test_only_the_american_rows_of_a_mixed_file_are_converted(read):
    def european(kind, strike, days):
        model = dataclasses.replace(FLAT, sigma=0.0)
        option = hj.European(
            strike=strike, maturity=days / 365, kind={"C": "call", "P": "put"}[kind]
        )
        return float(hj.fourier_price(model, option))

    both = [[*row, "American"] for row in rows() if row[2] == 365]
    both += [
        [*r[:3], (x := european(*r[:3])) - 0.01, x + 0.01, 100, "European"]
        for r in rows()
        if r[2] == 182
    ]
    assert_flat(read(table("cp,strike,days,bid,ask,spot,style", both), rate=0.05), 0.01)


@pytest.mark.parametrize(("days", "dividend"), [(182, 0.01), (365, 0.01), (365, 0.07)])
def test_a_heston_chain_by_finite_differences(days, dividend):
    model = dataclasses.replace(FLAT, dividend=dividend)
    forward, near, _ = american_chains.errors(Market(model, days / 365, None))
    assert forward < 0.002 and near < 0.002
