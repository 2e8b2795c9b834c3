import csv
import io
import json

import jax
import numpy as np
import pandas as pd
import pytest

import hestonjax as hj
from hestonjax.io.books.result_files import table_file
from hestonjax.products.live import live
from hestonjax.support.checks import Checks
from tests.assertions import assert_close, assert_equal

TODAY = "2027-01-05"
DAYS = hj.schedule("daily", "2026-10-01", "2027-01-04", "XNYS")
CLOSES = 100 + np.arange(len(DAYS)) / 10
PRICES = pd.DataFrame(
    {"Date": DAYS, "High": CLOSES + 1, "Low": CLOSES - 1, "Close": CLOSES, "Adj Close": CLOSES - 2}
)
PUT = {"product": "european", "kind": "put", "strike": 95, "maturity": "2027-06-17"}
NOTE = {"product": "autocallable", "strike": 100, "trigger": 120, "coupon": 0.02, "protection": 70}
WATCHED = {"product": "barrier", "strike": 100, "monitoring": "continuous", "rebate": 3}


def product(terms, prices=PRICES, today=TODAY):
    book = {"calendar": "XNYS", "trades": [{"name": "x", **terms}]}
    return hj.read_book(book, prices).on(today)[0].product


def closes(*days):
    return CLOSES[np.searchsorted(DAYS, np.array(days, "M8[D]"))]


def assert_same(found, expected):
    assert type(found) is type(expected)
    for name, value in vars(expected).items():
        own = getattr(found, name)
        assert (own is None) == (value is None), name
        assert np.array_equal(own, value), name


@pytest.mark.core
def test_a_trade_has_the_arguments_of_its_product():
    expected = hj.European(kind="put", strike=95.0, maturity=163 / 365)
    assert_same(product(PUT), expected)
    assert_same(product(PUT | {"maturity": 163 / 365, "kind": "Put"}, None, None), expected)
    assert_same(product(PUT | {"maturity": "17 Jun 2027", "product": "European"}), expected)
    days = ["2026-11-02", "2026-12-01", "2027-01-04", "2027-02-01"]
    note = NOTE | {"dates": "monthly after 2026-10-01 to 2027-02-01", "trigger": [None, 1, 2, 3]}
    expected = hj.Autocallable(
        **{name: NOTE[name] for name in ("strike", "coupon", "protection")},
        dates=hj.years(days, TODAY),
        trigger=[np.inf, 1, 2, 3],
        past_fixings=closes(*days[:3]),
        payment_lag=np.full(4, 7) / 365,
    )
    assert_same(product(note | {"payment_lag": "5 business days"}), expected)


def test_every_kind_of_product_finds_its_past():
    dates = "weekly from 2026-12-18 to 2027-01-22"
    fixed = closes("2026-12-18", "2026-12-28", "2027-01-04")
    for name, terms in {
        "asian": {"fixings": dates},
        "barrier": {"dates": dates, "upper": 130},
        "variance-swap": {"dates": dates},
        "variance-option": {"dates": dates},
        "accumulator": {"dates": dates, "knock_out": 120},
        "target-redemption-forward": {"dates": dates, "target": 50},
    }.items():
        found = product({"product": name, "strike": 100, **terms})
        assert_equal(found.past_fixings, fixed)
        assert live(found, Checks()).contract.dates.shape == (3,)
    start = {"product": "forward-start", "moneyness": 1, "reset": "2026-12-18", "maturity": 1}
    assert_equal(product(start).past_fixings, fixed[:1])
    for name in ("european", "digital", "american"):
        ended = product({"product": name, "strike": 1, "maturity": "2026-12-18"})
        assert_equal(ended.past_fixings, fixed[:1])
    bermudan = product({"product": "bermudan", "strike": 100, "dates": dates}, None)
    assert bermudan.past_fixings is None and len(bermudan.dates) == 3
    daily = NOTE | {"dates": "2027-06-17", "knock_in_dates": "daily after 2026-10-01 to 2027-06-17"}
    assert_equal(product(daily).past_fixings, CLOSES[1:])
    assert_equal(product(daily, [PRICES, PRICES]).past_fixings, np.c_[CLOSES[1:], CLOSES[1:]])
    swap = {"product": "variance-swap", "strike": 0, "monitoring": "continuous"}
    assert_equal(product(swap | {"dates": ["2026-10-01", "2027-06-17"]}).past_fixings, CLOSES)


def test_a_continuous_barrier_sees_the_highs_and_lows():
    terms = WATCHED | {"dates": ["2026-10-01", "2027-06-17"], "payment_lag": "60 days"}
    for level, day in {103.95: 30, 107.5: None}.items():
        contract, fixed = live(product(terms | {"upper": level}), Checks())
        assert contract.settlement.held == (day is None)
        if day:
            assert_close(fixed.times, [hj.years(DAYS[day], TODAY) + 60 / 365], atol=1e-6)
            assert fixed.amounts == 3
    assert product(terms | {"lower": 99.05}).past_fixings is None  # Before the first close.
    assert product(terms | {"lower": 99.15}).past_fixings == CLOSES[1] - 1
    assert product(terms | {"upper": 107.35}, today=DAYS[-1]).past_fixings == CLOSES[-1] + 1
    with pytest.raises(ValueError, match="no low and high for 2026-10-02"):
        product(terms | {"upper": 120}, PRICES[["Date", "Close"]])


def test_a_trade_may_be_cancellable():
    right = {"dates": "quarterly after 2026-10-01 to 2027-04-01", "payment": 1, "by": "Holder"}
    found = product(PUT | {"cancellable": right | {"payment_lag": "73 days"}})
    assert_same(found.product, product(PUT))
    assert_equal(found.dates, hj.years(["2027-01-04", "2027-04-01"], TODAY))
    assert (found.payment, found.by, found.payment_lag) == (1, "holder", 0.2)


def test_lags():
    asian = {"product": "asian", "strike": 1, "fixings": ["2027-01-15", "2027-02-12"]}
    for lag, days in {"2 business days": [5, 5], "2 days": 2, "2027-02-22": 10}.items():
        assert_close(product(asian | {"payment_lag": lag}).payment_lag, np.divide(days, 365), 1e-12)
    own = asian | {"payment_lag": "1 business day on weekdays"}
    assert_close(product(own).payment_lag, np.array([3, 3]) / 365, 1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (PUT | {"maturity": "2026-11-26"}, "no fixing for 2026-11-26; if that was a holiday"),
        (PUT | {"maturity": "2026-01-05"}, "no fixing for 2026-01-05$"),
        (PUT | {"maturity": "01/02/2028"}, "can mean only one"),
        (PUT | {"maturity": 20270617}, "must be years, a date"),
        (PUT | {"maturity": "2027-02-30"}, "must be a date"),
        (PUT | {"strike": "95"}, "no quotation marks"),
        (PUT | {"strike": True}, "strike must be numbers"),
        (PUT | {"strike": None}, "lacks the field 'strike'"),
        (PUT | {"strik": 9}, "unknown field 'strik'"),
        (PUT | {"quantity": "1"}, "quantity must be a number"),
        (PUT | {"quantity": float("nan")}, "quantity must be"),
        (PUT | {"product": "swap"}, "product must be one of european"),
        (PUT | {"payment_lag": 2}, "2 business days"),
        (PUT | {"payment_lag": "2027-06-01"}, "before its fixing"),
        (PUT | {"cancellable": True}, "must be an object"),
        (PUT | {"cancellable": {"payment": 1}}, "lacks the field 'dates'"),
        (PUT | {"calendar": "Paris"}, "calendar must be"),
        (NOTE | {"dates": "quarterly to 2028-01-01"}, "must look like"),
        (NOTE | {"dates": []}, "at least one date"),
        (NOTE | {"dates": "quarterly from 2026-10-01 to 2027-10-01"}, "write 'after'"),
    ],
)
def test_a_bad_trade_names_itself(terms, message):
    with pytest.raises(ValueError, match=f"trade 'x': .*{message}"):
        product(terms)


def test_bad_books_and_prices(tmp_path):
    path, put = tmp_path / "book.json", {"name": "x", **PUT}
    for content, message in {
        '{"trades": [],}': "line 1, column",
        "[]": "not a book",
        '{"trades": []}': "1 to 100,000 trades",
        json.dumps({"trades": [put, put]}): "has this name too",
        json.dumps({"trades": [put, PUT]}): 'number 2 needs a "name"',
        json.dumps({"trades": [put | {"name": "a\x1b[2J"}]}): "one line",
        json.dumps({"trades": [put | {"name": "Total"}]}): "cannot be named",
    }.items():
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            hj.read_book(path)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_text(json.dumps({"trades": [put | {"name": "é"}]}, ensure_ascii=False), encoding)
        assert hj.read_book(path).names == ("é",)
    ended = PUT | {"maturity": "2026-12-18"}
    with pytest.raises(ValueError, match=r"'x': it has a fixing on 2026-12-18"):
        product(ended, None)
    with pytest.raises(ValueError, match="only the adjusted close"):
        product(ended, PRICES[["Date", "Adj Close"]])
    stale = PRICES.assign(Close=np.where(np.datetime64("2026-12-18") == DAYS, 50.0, 100.0))
    assert product(ended, stale[::-1]).past_fixings == 50


@pytest.mark.core
def test_curves(tmp_path):
    path, factors = tmp_path / "curve.csv", np.array([1.001, 0.97])
    for text in (
        "date,discount\n2027-01-05,1\n2027-03-19,1.001\n2028-01-05,0.97",
        "As of;Date;Zero;Disc. factor\n5.1.2027;05.01.2028;3;0,97\n5.1.2027;19.03.2027;0;1,001",
        "Years,DF\n0.2,1.001\n1,0.97",
        "days to maturity\tdf\n73\t1.001\n365\t0.97",
        "2027-03-19,1.001\n2028-01-05,0.97",
        f"date,df\n2027-01-04,1\n2027-01-05,0.999\n2027-03-19,{0.999 * 1.001}\n2028-01-05,0.96903",
    ):
        path.write_text(text)
        curve = hj.read_curve(path, TODAY)
        assert_close(curve.ends, [0.2, 1], 1e-12)
        assert_close(np.exp(-np.cumsum(curve.values * [0.2, 0.8])), factors, 1e-12)
    for text, message in {
        "years,rate\n1,0.03": "rates would not show",
        "years,discount rate\n1,0.03": "rates would not show",
        "years,discount\n1,0.03\n2,0.035": "row 2.*over 100%",
        "date,discount\n2027-03-19,\n2028-01-05,0.97": "row 2: it has no discount factor",
        "years,discount\n1,97": "row 2.*no discount factor",
        "years,discount\n1,0.97\n1,0.96": "row 3",
        "time,discount\n30,0.99\n365,0.97": "head them 'days'",
        "date,discount\n2026-01-05,0.97": "no time after today",
    }.items():
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            hj.read_curve(path, TODAY)


def test_names_stay_text_in_a_spreadsheet():
    plain = ["hedge", "3y note", 'a,"b";=c', "June put", "e"]
    risky = [
        "=1+1",
        " @SUM(A1)",
        "-2",
        "+x",
        "\uff1d1",
        "007",
        "1e5",
        "Mar-27",
        "1/2",
        "TRUE",
        "'a",
    ]
    rows = [{"name": name, "price": -1.5, "d_sigma": np.nan} for name in plain + risky]
    found = list(csv.DictReader(io.StringIO(table_file(rows, ".csv").decode("utf-8-sig"))))
    assert [x["name"] for x in found] == plain + ["'" + x for x in risky]
    assert found[0] == {"name": "hedge", "price": "-1.5", "d_sigma": ""}
    assert json.loads(table_file(rows, ".json")) == jax.tree.map(
        lambda x: None if x != x else x, rows
    )
