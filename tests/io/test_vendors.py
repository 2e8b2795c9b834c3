"""Each vendor's own headings and conventions, and units that a file states in its own way."""

import calendar
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hestonjax as hj
from hestonjax.io.chains.column_names import FIELDS
from hestonjax.io.vendors import MARKETS, VENDORS
from tests.assertions import assert_close
from tests.io.market import CALLS, DIVIDEND, OPTIONS, PAIRS, RATE, SPOT, TODAY, assert_market, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AT_EIGHT = 1000 * (calendar.timegm(TODAY.timetuple()) + 8 * 3600)
CARRY = RATE - DIVIDEND


def coin_symbol(o):
    return f"BTC-{o.expiry.day}{o.expiry:%b%y}-{o.strike}-{o.kind}".upper()


def undiscounted(o):
    return np.array([o.bid, o.ask, o.price]) * np.exp(RATE * o.years)


def deribit(o):
    prices = dict(
        zip(("bid_price", "ask_price", "mark_price"), undiscounted(o) / o.forward, strict=True)
    )
    levels = {"underlying_price": o.forward, "estimated_delivery_price": SPOT}
    return (
        {
            "instrument_name": coin_symbol(o),
            "interest_rate": 0.0,
            "last": None,
            "creation_timestamp": AT_EIGHT,
        }
        | prices
        | levels
    )


def bybit(o):
    prices = {"bid1Price": o.bid, "bid1Size": 3, "ask1Price": o.ask, "markPrice": o.stale}
    others = {"bid1Iv": 0.4, "ask1Iv": 0.5, "indexPrice": SPOT, "underlyingPrice": o.forward}
    return {"symbol": coin_symbol(o) + "-USDT"} | {n: str(x) for n, x in (prices | others).items()}


def nse(bid, ask, expiry):
    def side(o):
        terms = {
            "strikePrice": o.strike,
            "expiryDate": f"{o.expiry:%d-%m-%Y}",
            "underlying": "NIFTY",
        }
        return terms | {
            "pChange": -2.0,
            "lastPrice": o.stale,
            bid: o.bid,
            ask: o.ask,
            "underlyingValue": SPOT,
        }

    rows = [
        {"strikePrice": c.strike, expiry: f"{c.expiry:%d-%b-%Y}", "CE": side(c), "PE": side(p)}
        for c, p in PAIRS
    ]
    around = {
        "timestamp": "02-Jan-2025 15:30:00",
        "underlyingValue": SPOT,
        "expiryDates": ["06-Feb-2025"],
    }
    around["strikePrices"] = [3600, 3700]
    return json.dumps(
        {"records": around | {"data": rows}, "filtered": {"data": rows[:9], "CE": {"totOI": 5}}}
    )


def nasdaq():
    rows = []
    for at, (call, put) in enumerate(PAIRS):
        row = {
            "expirygroup": "",
            "expiryDate": f"{call.expiry:%b %d}",
            "strike": f"{call.strike:,.2f}",
        }
        for side, o in (("c", call), ("p", put)):
            row |= {f"{side}_Last": "--", f"{side}_Bid": f"{o.bid:,}", f"{side}_Ask": f"{o.ask:,}"}
        group = dict.fromkeys(row) | {"expirygroup": f"{call.expiry:%B %d, %Y}", "c_colour": False}
        rows += [group] * (at % 9 == 0) + [row | {"c_colour": True}]
    menus = {"fromdate": {"filter": [{"label": "March", "value": "2025-03"}] * 30}}
    data = {
        "totalRecord": 30,
        "lastTrade": "LAST TRADE: $4,000.00 (AS OF JAN 2, 2025)",
        "filterlist": menus,
    }
    return json.dumps({"data": data | {"table": {"headers": {"strike": "Strike"}, "rows": rows}}})


LAYOUTS = {
    "Deribit": json.dumps({"jsonrpc": "2.0", "result": [*map(deribit, OPTIONS)], "testnet": False}),
    "Bybit": json.dumps(
        {"retCode": 0, "result": {"list": [*map(bybit, OPTIONS)]}, "time": AT_EIGHT}
    ),
    "NSE": nse("bidprice", "askPrice", "expiryDate"),
    "NSE, newer": nse("buyPrice1", "sellPrice1", "expiryDates"),
    "Nasdaq": nasdaq(),
    "ORATS": table(
        "ticker,stkPx,expirDate,yte,strike,cBidPx,cValue,cAskPx,pBidPx,pValue,pAskPx,cMidIv,iRate,"
        "divRate,spot_px,trade_date",
        (
            [
                "SPX",
                c.forward,
                f"{c.expiry:%m/%d/%Y}",
                1,
                c.strike,
                c.bid,
                1,
                c.ask,
                p.bid,
                1,
                p.ask,
                0.5,
                RATE,
                0,
                SPOT,
                "1/2/2025",
            ]
            for c, p in PAIRS
        ),
    ),
    "Eikon": table(
        f"Instrument,CF_DATE,EXPIR_DATE,PUTCALLIND,STRIKE_PRC,CF_CLOSE,CF_BID,CF_ASK\n.IDX,{TODAY},,,,4000,,",
        (
            [f"X{n}", TODAY, o.expiry, f"{o.word.upper():4}", o.strike, o.stale, o.bid, o.ask]
            for n, o in enumerate(OPTIONS)
        ),
    ),
    "Interactive Brokers": table(
        "time,symbol,lastTradeDateOrContractMonth,strike,right,bid,ask,undPrice,last_undPrice",
        (
            [
                f"{TODAY} 16:05:{n:02}",
                "XYZ",
                f"{o.expiry:%Y%m%d}",
                o.strike,
                o.kind,
                o.bid,
                o.ask,
                SPOT,
                4001,
            ]
            for n, o in enumerate(OPTIONS)
        ),
    ),
    "no vendor's, with levels of the book": table(
        "days,strike,type,spot,bid1,ask1,mark",
        ([o.days, o.strike, o.kind, SPOT, o.bid, o.ask, o.stale] for o in OPTIONS),
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_vendor_gives_the_market_with_no_arguments(read, name):
    quotes = read(LAYOUTS[name])
    assert_market(quotes, 27)
    assert quotes.spot == SPOT and (quotes.bid_vol < quotes.ask_vol).all()
    assert_close(quotes.rate, CARRY if name == "Deribit" else RATE, atol=2e-5)


def test_a_frame_of_a_vendors_records_is_read_as_its_file_is():
    assert_market(hj.read_quotes(pd.DataFrame(map(deribit, OPTIONS))), 27)
    assert_market(hj.read_quotes([bybit(o) for o in OPTIONS], valuation_date=TODAY), 27)


@pytest.mark.parametrize("rates", [{"rate": 0}, {"rate": 0.1}, {"dividend": 0.05}])
@pytest.mark.parametrize("dropped", [[], ["underlying_price"]])
def test_no_rate_changes_the_volatility_of_prices_in_coins(rates, dropped):
    quotes = hj.read_quotes(pd.DataFrame(map(deribit, OPTIONS)).drop(columns=dropped), **rates)
    assert_market(quotes, 27)
    assert all(np.all(getattr(quotes, name) == value) for name, value in rates.items())


def test_the_surface_of_optionmetrics(read):
    rows = ([1, TODAY, o.days, 50, o.vol, o.strike, o.price, 0.01, o.kind] for o in OPTIONS)
    header = "secid,date,days,delta,impl_volatility,impl_strike,impl_premium,dispersion,cp_flag"
    assert_market(read(table(header, rows)), 54)


def test_the_table_of_vendors_names_only_what_exists():
    fields = {"", "close", "split_factor", "asset", *FIELDS}
    for vendor in VENDORS:
        assert {*vendor.headings.values()} <= fields and vendor.market in (None, *MARKETS)


@pytest.mark.parametrize(
    ("heading", "level", "said"),
    [
        ("LogMoneyness", lambda o: np.log(o.strike / SPOT), "log of the strike over the spot"),
        ("log(K/F)", lambda o: np.log(o.strike / o.forward), "log of the strike over the forward"),
        ("ln(S/K)", lambda o: np.log(SPOT / o.strike), "log of the spot over the strike"),
        ("fwd moneyness", lambda o: o.strike / o.forward, "is the strike over the forward"),
        ("Moneyness (S/K)", lambda o: SPOT / o.strike, "is the spot over the strike"),
    ],
)
def test_each_kind_of_moneyness_is_read_and_named(read, heading, level, said):
    text = table(f"{heading},iv,T", ([level(o), o.vol, o.years] for o in CALLS))
    quotes = read(text, spot=SPOT, rate=RATE, dividend=DIVIDEND)
    assert_close(quotes.strike, [o.strike for o in CALLS], rtol=1e-12)
    assert said in " ".join(quotes.assumptions)


@pytest.mark.parametrize(
    ("form", "value"), [("0.0%", 0.205), ('0.0"%"', 20.5), ("0.0\\%", 20.5), ("0.000_%", 0.205)]
)
def test_a_workbooks_percent_sign_scales_only_if_it_is_not_literal(read, form, value):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (["T", "K", "iv"], [0.5, 100, value]):
        book.active.append(row)
    book.active["C2"].number_format = form
    book.save(content)
    assert read(content.getvalue(), spot=100).implied_vol.tolist() == [0.205]


def test_bids_and_asks_that_are_passed_over_are_named(read):
    rows = ([o.days, o.strike, o.kind, o.price, o.bid, o.ask] for o in OPTIONS)
    with pytest.warns(UserWarning, match="column 'street bid' is not read"):
        quotes = read(table("days,K,cp,mark,street bid,street ask", rows))
    assert quotes.ignored_columns == ("street bid", "street ask")


def test_roots_are_one_underlying_only_if_the_table_says_so(read):
    def text(*roots):
        rows = ([TODAY, o.symbol(x), o.bid, o.ask] for x in roots for o in OPTIONS)
        return table("date,symbol,bid,ask", rows)

    for roots in (("AB", "ABCD"), ("SPX", "SPXL"), ("CAR", "CARW")):
        with pytest.raises(
            ValueError, match="'{1}' is another underlying than '{0}'".format(*roots)
        ):
            read(text(*roots))
    assert_market(read(text("SPX", "SPXW")), 54)
    quotes = read(text("AB", "AB1"), exercise="european")
    assert_market(quotes, 27)
    assert len(quotes.left_out["an adjusted contract"]) == 54


def test_text_from_a_file_cannot_control_a_terminal(read):
    code = "\x1b[2J\x9b31m\u202e"
    good = table(
        f"days,K,iv,spot,rate {code},bid {code} x",
        ([o.days, o.strike, o.vol, SPOT, 0, 1] for o in CALLS),
    )
    with pytest.warns(UserWarning) as warned:
        said = [*read(good, encoding="utf-8").assumptions]
    for bad in (good.replace(",3700,", f",{code},"), good.replace("days", code)):
        with pytest.raises(ValueError) as refused:
            read(bad, encoding="utf-8")
        said.append(str(refused.value))
    assert all(text.isprintable() for text in (*said, *(str(x.message) for x in warned)))
