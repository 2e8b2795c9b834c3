"""Nothing in a file is ignored or guessed without a word."""

import datetime
import io
import json
import pickle
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import hestonjax as hj
from tests.assertions import assert_close
from tests.io.market import (
    CALLS,
    DAYS,
    OPTIONS,
    RATE,
    SPOT,
    STRIKES,
    TODAY,
    Option,
    assert_market,
    forward,
    smile,
    table,
    workbook,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RECORDS = [
    {
        "expiry": str(o.expiry),
        "quote_date": str(TODAY),
        "strike": o.strike,
        "kind": o.kind,
        "price": o.price,
    }
    for o in OPTIONS
]
FRAME = pd.DataFrame(RECORDS)


def bids(options, stale=lambda o: 0):
    rows = ([o.days, o.strike, o.kind, o.bid + stale(o), o.ask + stale(o)] for o in options)
    return table("days,K,cp,bid,ask", rows)


@pytest.mark.parametrize("pairs", [[3900], [3600, 3800, 4000, 4200]], ids=["one", "scattered"])
@pytest.mark.parametrize("days", [250, 730], ids=["between", "beyond"])
def test_neighbours_overrule_stale_pairs(read, pairs, days):
    late = [Option(days, k, "P") for k in STRIKES] + [Option(days, k, "C") for k in pairs]
    text = bids(
        OPTIONS + late, lambda o: (o.strike % 700 / 3 - 250) * ((o.days, o.kind) == (days, "C"))
    )
    with pytest.warns(UserWarning, match="stale quotes spoil put-call parity"):
        quotes = read(text, spot=SPOT)
    found = SPOT * np.exp((quotes.rate - quotes.dividend) * quotes.maturity)
    assert days / 365 in quotes.maturity
    assert_close(found, forward(quotes.maturity), rtol=1e-5)


def test_many_pairs_keep_a_forward_that_a_large_dividend_moves(read):
    late = [o._replace(days=500, dividend=0.08) for o in OPTIONS if o.days == DAYS[0]]
    with pytest.warns(UserWarning, match="its neighbours suggest, but is kept"):
        assert read(bids(OPTIONS + late)).dividend.max() == pytest.approx(0.08, abs=1e-4)


def test_a_present_value_is_a_discount_only_if_each_expiry_has_one(read):
    def text(value):
        rows = ([o.years, o.strike, o.vol - 0.01, o.vol + 0.01, o.forward, value(o)] for o in CALLS)
        return table("Texp,Strike,Bid,Ask,Fwd,PV", rows)

    columns = {"bid_vol": "Bid", "ask_vol": "Ask"}
    quotes = read(text(lambda o: np.exp(-RATE * o.years)), columns=columns)
    assert_market(quotes, 27)
    assert_close(quotes.rate, RATE)
    assert quotes.columns["discount"] == "PV" and not quotes.ignored_columns
    assert read(text(lambda o: o.price / 500), columns=columns).ignored_columns == ("PV",)


def test_a_matrix_whose_maturity_is_not_first_and_one_with_no_rates(read):
    labels = ",".join(f"{strike / 40}%" for strike in STRIKES)
    rows = [
        [*([TODAY, SPOT] if d == DAYS[0] else ["", ""]), f"{d}D", 100 * RATE, forward(d / 365)]
        + [100 * smile(d / 365, strike) for strike in STRIKES]
        for d in DAYS
    ]
    assert_market(read(table(f"As of,Spot,Expiry,Rate (%),Forward,{labels}", rows)), 27)
    with pytest.warns(UserWarning, match="a rate of 0; pass rate"):
        read(table(f"Expiry,{labels}", ([row[2], *row[5:]] for row in rows)), spot=SPOT)


@pytest.mark.parametrize("codes", ["01", "10", "12"])
def test_prices_show_which_number_is_a_call(read, codes):
    rows = ([o.days, o.strike, codes[o.kind == "P"], o.bid, o.ask, 0.5] for o in OPTIONS)
    with pytest.warns(UserWarning, match=f"{codes[0]} is a call"):
        quotes = read(table("days,K,type,bid,ask,iv", rows))
    assert_market(quotes, 27)
    assert quotes.ignored_columns == ("iv",)


def test_bids_that_cannot_be_used_are_named(read):
    rows = ([o.days, o.strike, "x", o.bid, o.ask, o.vol] for o in CALLS)
    with pytest.warns(UserWarning, match="bids and asks are not used"):
        quotes = read(table("days,K,type,bid,ask,iv", rows), spot=SPOT)
    assert quotes.ignored_columns == ("type", "bid", "ask")


def test_two_underlyings_under_an_unknown_heading(read):
    def text(scale):
        both = (("AAA", 1), ("BBB", scale))
        return table(
            "us_code,days,K,iv", ([n, o.days, x * o.strike, o.vol] for n, x in both for o in CALLS)
        )

    for spot in (None, 100, SPOT):
        with pytest.raises(ValueError, match="'BBB' is another underlying than 'AAA'"):
            read(text(50), spot=spot)
    with pytest.warns(UserWarning, match="under 'AAA' and 'BBB' in column 'us_code'"):
        read(text(1), spot=SPOT)


def by_kind(kind):
    return [
        {n: x for n, x in record.items() if n != "kind"}
        for record in RECORDS
        if record["kind"] == kind
    ]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps({"status": "ok", "data": RECORDS}, indent=1),
        json.dumps({"chain": {"calls": by_kind("C"), "puts": by_kind("P")}}),
        json.dumps(FRAME.to_dict("list")),
        FRAME.to_json(orient="records", lines=True),
        FRAME.to_json(),
        FRAME.to_json(orient="split"),
    ],
    ids=range(7),
)
def test_json(read, text):
    assert_market(read(text, "records.json"), 54)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(RECORDS)[:-9], "not valid JSON"),
        ("[" * 10**5, "not valid JSON"),
        ("[1, 2]", "holds no table of quotes"),
    ],
    ids=range(3),
)
def test_faults_in_json(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, "records.json")


def test_records_and_parquet(read, monkeypatch):
    assert_market(hj.read_quotes(RECORDS), 54)
    FRAME.assign(expiry=pd.to_datetime(FRAME.expiry)).to_parquet(content := io.BytesIO())
    assert_market(read(content.getvalue(), "chain.parquet"), 54)
    with pytest.raises(ValueError, match="damaged Parquet"):
        read(content.getvalue()[:-20])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match="Parquet file, which needs pyarrow"):
        read(content.getvalue())


def test_serial_dates_and_skipped_sheets(read):
    def serial(day):
        return (day - datetime.date(1899, 12, 30)).days

    rows = [[serial(TODAY) + 0.7, serial(o.expiry), o.strike, o.kind, o.price] for o in OPTIONS]
    sheets = {
        "chain": [["date", "expiry", "strike", "kind", "price"], *rows],
        "surface": [["T", "K", "iv"], [1, 4000, 0.2]],
        "andere": [["Laufzeit", "Basis", "Preis"], *(row[1:] for row in rows)],
        "notes": [["none"]],
    }
    with pytest.warns(UserWarning, match="skipped 'surface', 'andere', which may hold quotes"):
        quotes = read(workbook(sheets), "chain.xlsx")
    assert_market(quotes, 54)
    assert "45659.7 is 2025-01-02" in " ".join(quotes.assumptions)


def test_the_account_survives_a_pickle_and_is_no_part_of_the_pytree(read):
    quotes = read(bids(OPTIONS).replace("bid,ask", "bid,ask,borrow cost"))
    assert quotes.columns == {
        "maturity": "days",
        "strike": "K",
        "kind": "cp",
        "bid": "bid",
        "ask": "ask",
    }
    assert pickle.loads(pickle.dumps(quotes)).ignored_columns == ("borrow cost",)
    assert jax.tree.structure(quotes) == jax.tree.structure(read(bids(OPTIONS)))
