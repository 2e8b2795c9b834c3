"""Surfaces that are quoted by delta."""

import numpy as np
import pytest
import QuantLib as ql
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import hestonjax as hj
from tests.assertions import assert_close
from tests.io.market import table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MARKET = {"spot": 1.25, "rate": 0.04, "dividend": 0.01}
DELTAS = (-0.1, -0.25, 0, 0.25, 0.1)
SMILES = {0.25: (13.5, 11.5, 10, 9.5, 10.5), 2.0: (60, 54, 50, 49, 52)}
CONVENTIONS = {
    "forward": ql.DeltaVolQuote.Fwd,
    "spot": ql.DeltaVolQuote.Spot,
    "forward-adjusted": ql.DeltaVolQuote.PaFwd,
    "spot-adjusted": ql.DeltaVolQuote.PaSpot,
}
TENORS = {0.25: "3M", 2.0: "2Y"}
GRID = table("Expiry,10DP,25DP,ATM,25DC,10DC", ([TENORS[t], *x] for t, x in SMILES.items()))


def strike(years, volatility, delta, convention, market=MARKET):
    discounts = (np.exp(-market[name] * years) for name in ("rate", "dividend"))
    kind = ql.Option.Put if delta < 0 else ql.Option.Call
    terms = CONVENTIONS[convention], market["spot"], *discounts, volatility * years**0.5
    calculator = ql.BlackDeltaCalculator(kind, *terms)
    if delta:
        return calculator.strikeFromDelta(delta)
    return calculator.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral)


def assert_smiles(quotes, convention="forward", deltas=DELTAS, market=MARKET):
    truths = sorted(
        (years, strike(years, x / 100, delta, convention, market), x / 100)
        for years, smile in SMILES.items()
        for x, delta in zip(smile, deltas, strict=True)
    )
    found = sorted(zip(quotes.maturity, quotes.strike, quotes.implied_vol, strict=True))
    assert_close(found, truths, rtol=1e-7)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("dividend", [0.01, -0.03, 0.12])
def test_each_convention_gives_quantlibs_strikes(read, convention, dividend):
    market = MARKET | {"dividend": dividend}
    quotes = read(GRID, delta=convention, spot_deltas_until=np.inf, **market)
    assert_smiles(quotes, convention, market=market)


@pytest.mark.parametrize("adjusted", ["", "-adjusted"])
def test_spot_deltas_give_way_to_forward_ones_after_a_year(read, adjusted):
    days = {"ON": 1, "O/N": 1, "SW": 7, "1Y": 365, "368D": 368, "18M": 547.5, "10Y": 3650}
    for tenor, count in days.items():
        quotes = read(f"Tenor,25DP,ATM,25DC\n{tenor},12,10,9\n", delta="spot" + adjusted, **MARKET)
        convention = ("spot" if count < 370 else "forward") + adjusted
        assert_close(quotes.maturity, count / 365)
        assert_close(quotes.strike[0], strike(count / 365, 0.12, -0.25, convention), rtol=1e-7)


@pytest.mark.parametrize("convention", ["forward", "spot-adjusted"])
@pytest.mark.parametrize(("years", "rho"), [(0.1, -0.2), (1.0, -0.6), (1.0, 0.5)])
def test_a_brokers_strangles_give_back_a_heston_smile(read, convention, years, rho):
    model = hj.Heston(v0=0.015, kappa=1.5, theta=0.015, sigma=0.3, rho=rho, **MARKET)
    grid = 1.25 * np.exp(np.linspace(-0.6, 0.6, 201) * years**0.5)
    calls = hj.fourier_price(model, hj.European(strike=grid, maturity=years))
    smile = CubicSpline(grid, hj.implied_volatility(calls, strike=grid, maturity=years, **MARKET))

    def at_delta(delta):
        return brentq(lambda x: smile(strike(years, x, delta, convention)) - x, 0.05, 0.25)

    def excess(single, size):
        total, forward = 0, 1.25 * np.exp(0.03 * years)
        for kind, delta in ((ql.Option.Call, size), (ql.Option.Put, -size)):
            level = strike(years, single, delta, convention)
            for sign, volatility in ((1, single), (-1, float(smile(level)))):
                total += sign * ql.blackFormula(kind, level, forward, volatility * years**0.5)
        return total

    middle, truths = at_delta(0), sorted(map(at_delta, DELTAS))
    cells = [years, middle]
    for size in (0.25, 0.1):
        cells += [at_delta(size) - at_delta(-size), brentq(excess, 0.05, 0.25, size) - middle]

    def miss(label, **options):
        text = table(f"T,ATM,25D RR,25D {label},10D RR,10D {label}", [cells])
        quotes = read(text, delta=convention, **MARKET, **options)
        return np.abs(np.sort(quotes.implied_vol) - truths).max()

    # Five quotes do not fix the smile between them: splines of other kinds differ by 5e-4 or more.
    assert miss("STR") == miss("BF", butterfly="broker") < 5e-4
    assert miss("BF") == miss("STR", butterfly="smile") > (1e-3 if years == 1 else 0)


def spreads(smile):
    far_put, put, middle, call, far_call = smile
    wings = (
        (call - put, (call + put) / 2 - middle),
        (far_call - far_put, (far_call + far_put) / 2 - middle),
    )
    return [middle, *wings[0], *wings[1]]


def transposed(text):
    header, *rows = zip(*(line.split(",") for line in text.splitlines()), strict=True)
    return table(",".join(header), rows)


SPREADS = table(
    "tenor,ATM,25D RR,25D BF,10D RR,10D BF", ([TENORS[t], *spreads(x)] for t, x in SMILES.items())
)


@pytest.mark.parametrize(
    "text",
    [
        GRID,
        GRID.replace("10DP,25DP,ATM,25DC,10DC", "10 Delta Put,Put 25Δ,ATM vol,25C,10d call"),
        transposed(GRID).replace("Expiry", "Delta"),
        SPREADS,
        SPREADS.replace("25D RR,25D BF,10D RR,10D BF", "RR25,Fly 25,10 risk reversal,10BF"),
        SPREADS.replace(",", ";").replace(".", ","),
        SPREADS.replace(",10,", ",10%,").replace(",50,", ",50%,"),
        transposed(SPREADS).replace("tenor", ""),
        table(
            "T,ATM,25RR,25BF,10RR,10BF",
            ([t, *np.divide(spreads(x), 100)] for t, x in SMILES.items()),
        ),
    ],
    ids=range(9),
)
def test_layouts(read, text):
    with pytest.warns(UserWarning, match="taken as forward deltas"):
        assert_smiles(read(text, **MARKET))


def test_deltas_as_bare_numbers(read):
    deltas = (0.9, 0.75, 0.5, 0.25, 0.1)
    bare = GRID.replace("10DP,25DP,ATM,25DC,10DC", "90,75,50,25,10")
    for spot in (1.25, 100):
        with pytest.raises(ValueError, match="look like deltas; pass delta="):
            read(bare, spot=spot)
    assert read(bare, spot=50).strike[0] == 90
    assert_smiles(read(bare, delta="forward", **MARKET), deltas=deltas)
    assert_smiles(read("Volatility by delta\n" + bare, **MARKET), deltas=deltas)
    deltas = (-0.1, -0.25, 0.5, 0.25, 0.1)
    rows = (
        [t, 100 * d, x / 100]
        for t, smile in SMILES.items()
        for d, x in zip(deltas, smile, strict=True)
    )
    assert_smiles(read(table("T,delta,iv", rows), **MARKET), deltas=deltas)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GRID.replace("10DC", "90DC"), {"delta": "spot-adjusted"}, "no strike has a spot-adjusted"),
        (SPREADS.replace("10D BF", "15D BF"), {}, "both the risk reversal and the butterfly"),
        (GRID.replace("10DC", "25DC"), {}, "given twice"),
        (GRID, {"delta": "premium"}, "delta must be one of"),
        ("T,K,iv\n1,1.2,0.1\n", {"delta": "spot"}, "delta does not apply"),
    ],
    ids=range(5),
)
def test_faults_are_explained(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **MARKET, **options)
