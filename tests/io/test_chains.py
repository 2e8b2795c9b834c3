"""Option chains and volatility matrices as people download them."""

import calendar
import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest

import hestonjax as hj
from hestonjax.io.chains.column_names import interpret
from tests.assertions import assert_close
from tests.io.market import (
    CALLS,
    DAYS,
    DIVIDEND,
    ONE_EXPIRY,
    OPTIONS,
    PAIRS,
    RATE,
    SPOT,
    STACKED,
    STRIKES,
    TODAY,
    Option,
    assert_market,
    smile,
    table,
    workbook,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CBOE_SIDE = "Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest"
RATES = {"rate": RATE, "dividend": DIVIDEND}


def cboe(form, title):
    def side(o):
        return [o.symbol(), o.stale, 0, o.bid, o.ask, 7, 0.5, 0.5, 0, 12]

    rows = ([f"{c.expiry:{form}}", *side(c), f"{c.strike}.00", *side(p)] for c, p in PAIRS)
    return table(f"Expiration Date,Calls,{CBOE_SIDE},Strike,Puts,{CBOE_SIDE}", rows, title)


def old_cboe_side(o):
    letter = chr(ord("A") + o.expiry.month - 1 + 12 * (o.kind == "P"))
    name = f"{o.expiry:%y %b} {o.strike}.00 (SPX{o.expiry:%y%d}{letter}{o.strike}-E)"
    return [name, o.stale, 0, o.bid, o.ask, 5, 9]


def nse_side(o):
    return ["1,07,458", "-", "47.76", f"{o.stale:,.2f}", 65, f"{o.bid:,.4f}", f"{o.ask:,.4f}", 780]


def nse_row(call, put):
    left, right = nse_side(call), nse_side(put)
    return ["", *left, f"{call.strike:,.2f}", *right[4:], *right[3::-1], ""]


def yahoo_row(o):
    return [o.symbol(), f"{TODAY} 21:00:00+00:00", o.strike, o.stale, o.bid, o.ask, 3, 3.72, True]


def coin_row(o):
    name = f"BTC-{o.expiry.day}{o.expiry:%b%y}-{o.strike}-{o.kind}".upper()
    prices = [x / SPOT for x in (o.price, o.bid, o.ask)]
    return [name, *prices, o.forward, 100 * o.vol, SPOT]


YAHOO = (
    "contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,openInterest,impliedVolatility,"
    "inTheMoney"
)
DERIBIT = (
    "instrument_name,mark_price,best_bid_price,best_ask_price,underlying_price,mark_iv,index_price"
)
COINS = [o._replace(rate=RATE - DIVIDEND, dividend=0.0) for o in OPTIONS]
ONE_DAY = {"maturity": str(ONE_EXPIRY[0][0].expiry), "valuation_date": TODAY}

# A layout's text, the options that it needs, and the number of quotes that it gives.
LAYOUTS = {
    "CBOE": (
        cboe(
            "%a %b %d %Y",
            "\nS&P 500 Index,Last: 4000.0,Change: -1.5\n"
            '"Date: January 2, 2025 at 4:15 PM EST",Bid: 3990,Ask: 4010\n',
        ),
        {},
        27,
    ),
    "CBOE, numeric dates": (
        cboe(
            "%m/%d/%Y",
            "^SPX (Standard & Poors 500 Index),4000.00,14.0\nJan 02 2025 @ 16:15 ET,Bid,3990\n",
        ),
        {},
        27,
    ),
    "CBOE, no strike column": (
        table(
            "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,",
            ([*old_cboe_side(c), *old_cboe_side(p), ""] for c, p in PAIRS),
            "SPX (S&P 500 INDEX),4000.00,+7.24,\nJan 02 2025 @ 16:03 ET,\n",
        ),
        {},
        27,
    ),
    "Yahoo": (table(YAHOO, map(yahoo_row, OPTIONS)), {}, 27),
    "Yahoo calls with days": (
        table(
            f",{YAHOO},spotPrice,timetoMaturity",
            ([n, *yahoo_row(o), SPOT, o.days] for n, o in enumerate(CALLS)),
        ),
        RATES,
        27,
    ),
    "Deribit": (table(DERIBIT, map(coin_row, COINS)), {}, 27),
    "Deribit with no index": (
        table(DERIBIT.rpartition(",")[0], (coin_row(o)[:-1] for o in COINS)),
        {"valuation_date": TODAY},
        27,
    ),
    "NSE": (
        table(
            ",OI,CHNG IN OI,IV,LTP,BID QTY,BID,ASK,ASK QTY,STRIKE,BID QTY,BID,ASK,ASK QTY,LTP,IV,"
            "CHNG IN OI,OI,",
            (nse_row(*pair) for pair in ONE_EXPIRY),
            "CALLS,,PUTS\n",
        ),
        ONE_DAY,
        9,
    ),
    "Barchart": (
        table(
            'Strike,Moneyness,Bid,Mid,Ask,Last,Change,"Open Int",IV,Type,Time',
            (
                [
                    f"{o.strike:,.2f}",
                    "+1.5%",
                    o.bid,
                    1,
                    o.ask,
                    1,
                    "unch",
                    0,
                    "9%",
                    o.word.title(),
                    "01/02/25",
                ]
                for pair in ONE_EXPIRY
                for o in pair
            ),
        )
        + '"Downloaded from Barchart.com as of 01-02-2025 04:15pm CST"\n',
        {"maturity": ONE_DAY["maturity"], "date_order": "mdy"},
        9,
    ),
    "Barchart side by side": (
        table(
            "Type,Last,Bid,Ask,IV,Strike,Type,Last,Bid,Ask,IV",
            (
                ["Call", 1, c.bid, c.ask, "9%", c.strike, "Put", 1, p.bid, p.ask, "9%"]
                for c, p in ONE_EXPIRY
            ),
        ),
        {"maturity": "126D"},
        9,
    ),
    "OptionsDX": (
        table(
            "[QUOTE_UNIXTIME], [QUOTE_READTIME], [QUOTE_DATE], [QUOTE_TIME_HOURS], "
            "[UNDERLYING_LAST], [EXPIRE_DATE], [EXPIRE_UNIX], [DTE], [C_IV], [C_LAST], [C_SIZE], "
            "[C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK], [P_SIZE], [P_IV], [STRIKE_DISTANCE]",
            (
                [
                    *(calendar.timegm(day.timetuple()), f" {day} 16:00", f" {day}", 16, spot),
                    *(c.expiry, calendar.timegm(c.expiry.timetuple()), c.days, " ", 0, "1 x 2"),
                    *(c.bid, c.ask, c.strike, p.bid, p.ask, "1 x 2", 0.5, 30),
                ]
                for day, spot in ((TODAY, SPOT), (TODAY.replace(day=3), 4100))
                for c, p in PAIRS
            ),
        ),
        {"valuation_date": TODAY},
        27,
    ),
    "OptionMetrics": (
        table(
            "secid,date,exdate,last_date,cp_flag,strike_price,best_bid,best_offer,impl_volatility,"
            "am_settlement,forward_price,exercise_style",
            (
                [
                    1,
                    f"{TODAY:%Y%m%d}",
                    f"{o.expiry:%Y%m%d}",
                    "",
                    o.kind,
                    1000 * o.strike,
                    o.bid,
                    o.ask,
                    "",
                    0,
                    "",
                    "E",
                ]
                for o in OPTIONS
            ),
        ),
        {},
        27,
    ),
    "short headings, padded, rates in percent": (
        table(
            " T\t\tK\tCb\tCa\tPb\tPa\tr",
            ([c.years, c.strike, c.bid, c.ask, p.bid, p.ask, 4.5] for c, p in PAIRS),
            separator="\t",
        ),
        {},
        27,
    ),
    "puts on the left": (
        table(
            "days,bid,ask,strike,bid.1,ask.1",
            ([c.days, p.bid, p.ask, c.strike, c.bid, c.ask] for c, p in PAIRS),
        ),
        {},
        27,
    ),
    "a price for each kind": (
        table(
            "Maturity;Strike;Call Price;Put Price;Index Spot;Risk-Free Interest Rate",
            ([c.years, c.strike, c.price, p.price, SPOT, RATE] for c, p in PAIRS),
            separator=";",
        ).replace(".", ","),
        {},
        54,
    ),
    "true or false": (
        table("T,K,is_call,price", ([o.years, o.strike, o.kind == "C", o.price] for o in OPTIONS)),
        {},
        54,
    ),
    "signs for kinds, and a mid beside a last price": (
        table(
            "T,K,cp,Last Price,Midpoint",
            ([o.years, o.strike, 1 if o.kind == "C" else -1, o.stale, o.price] for o in OPTIONS),
        ),
        {},
        54,
    ),
    "nested names, and microseconds": (
        table(
            "details.contract_type,expiration,details.strike_price,last_quote.bid,last_quote.ask,iv",
            (
                [o.word, 10**6 * calendar.timegm(o.expiry.timetuple()), o.strike, o.bid, o.ask, 1]
                for o in OPTIONS
            ),
        ),
        {"valuation_date": TODAY},
        27,
    ),
    "prices whose kind the user gives": (
        table("T,K,spot,price", ([o.years, o.strike, SPOT, o.price] for o in CALLS)),
        {"columns": {"call_price": "price"}, **RATES},
        27,
    ),
    "sections": (
        "".join(
            table(
                "Strike,Bid,Ask",
                ([o.strike, o.bid, o.ask] for o in OPTIONS if (o.word, o.days) == (word, days)),
                f"{word.title()}s expiring {Option(days, 0, 'C').expiry:%d-%b-%Y}\n",
            )
            for days in DAYS
            for word in ("call", "put")
        ),
        {"valuation_date": TODAY},
        27,
    ),
    "chosen columns": (
        STACKED.replace("T,K,type,bid,ask", "Laufzeit,Basis,type,Geld,Brief"),
        {"columns": {"maturity": "Laufzeit", "strike": "basis", "bid": "Geld", "ask": "Brief"}},
        27,
    ),
    "forwards beside volatilities": (
        table(
            "T,K,iv,spot,Fwd,discount factor",
            ([o.years, o.strike, o.vol, SPOT, o.forward, np.exp(-RATE * o.years)] for o in CALLS),
        ),
        {},
        27,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_market(read, name):
    text, options, count = LAYOUTS[name]
    quotes = read(text, **options)
    assert_market(quotes, count)
    if count > 9:  # One expiry cannot show the carry.
        assert quotes.spot == pytest.approx(SPOT, rel=1e-6)
        rate = RATE - DIVIDEND if "Deribit" in name else RATE
        assert_close(quotes.rate, rate, atol=2e-5)


def matrix(corner, across, down, value, transposed=False):
    rows = [[corner, *map(across, STRIKES)]]
    rows += [[down(days), *(value(smile(days / 365, k)) for k in STRIKES)] for days in DAYS]
    header, *rows = zip(*rows, strict=True) if transposed else rows
    return table(",".join(map(str, header)), rows, "Spot: 4000\n")


@pytest.mark.parametrize(
    "text",
    [
        matrix("", str, "{}D".format, str),
        matrix("Maturity\\Strike", str, lambda days: days / 365, lambda v: f"{100 * v}%"),
        matrix("Strike", str, lambda days: days / 365, str, transposed=True),
        matrix(
            "Tenor",
            lambda k: f"{k / 40}%".replace("100.0%", "ATM"),
            "{}d".format,
            lambda v: 100 * v,
        ),
        matrix("Moneyness", lambda k: k / SPOT, "{}D".format, str, transposed=True),
        matrix("Expiry", lambda k: k / 40, lambda days: Option(days, 0, "C").expiry, str),
        matrix("days", "K={}".format, str, str),
    ],
    ids=range(7),
)
def test_matrices(read, text):
    assert_market(read(text, valuation_date=TODAY, **RATES), 27, 1e-12)


def test_compressed_files_workbooks_and_frames(read):
    assert_market(read(gzip.compress(STACKED.encode("utf-16")), "chain.csv.gz"), 27)
    sheets = {
        word: [
            ["As of", TODAY],
            ["Expiry", "Strike", "Bid", "Ask"],
            *([o.expiry, o.strike, o.bid, o.ask] for o in OPTIONS if o.word == word),
        ]
        for word in ("call", "put")
    }
    sheets["put"].pop(0)
    assert_market(read(workbook({"notes": [["none"]], **sheets}), "chain.xlsx"), 27)
    frame = pd.read_csv(io.StringIO(LAYOUTS["Yahoo"][0]), parse_dates=["lastTradeDate"])
    frame.loc[len(frame)] = frame.loc[0].mask(frame.columns == "ask")
    for source in (frame, frame.set_index("strike"), frame.sample(frac=1, random_state=0)):
        assert_market(hj.read_quotes(source), 27)
    strikes, maturities = np.array(STRIKES), np.array(DAYS) / 365
    surface = pd.DataFrame(smile(maturities[:, None], strikes), maturities, strikes)
    assert_market(hj.read_quotes(surface.rename_axis("maturity"), spot=SPOT, **RATES), 27)
    columns = {"T": maturities[0], "K": strikes, "iv": smile(maturities[0], strikes), "S": SPOT}
    assert_market(hj.read_quotes(columns | RATES), 9, 1e-15)


NEAR_THE_MONEY = [
    o._replace(rate=0, dividend=0) for o in OPTIONS if (o.kind == "C") == (o.strike >= SPOT)
]
IN_COINS = table(
    "T,K,type,mark_price,S",
    ([o.years, o.strike, o.kind, o.price / SPOT, SPOT] for o in NEAR_THE_MONEY),
)
IN_DAYS = table(
    "time to maturity,strike,iv,spot",
    ([days, k, smile(days / 365, k), SPOT] for days in (7, 21, 45) for k in STRIKES),
)


def test_doubtful_units_are_named_and_then_read(read):
    with pytest.raises(ValueError, match=r"coins.*price_unit='underlying'"):
        read(IN_COINS)
    with pytest.raises(ValueError, match="maturity_unit='days'"):
        read(IN_DAYS)
    for quotes in (read(IN_COINS, price_unit="underlying"), read(IN_DAYS, maturity_unit="days")):
        assert_close(quotes.implied_vol, smile(quotes.maturity, quotes.strike))
    years = table(
        "T,K,iv,S", ([t, k, 0.3 - k / 1000, 100] for t in (1, 5, 10, 30) for k in (90, 110))
    )
    assert read(years).maturity.max() == 30


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LAYOUTS["OptionsDX"][0], {}, r"2 quote dates \(2025-01-02, 2025-01-03\)"),
        (LAYOUTS["OptionsDX"][0], {"valuation_date": "2025-01-04"}, "pass valuation_date with one"),
        (LAYOUTS["NSE"][0], {}, "pass maturity"),
        (LAYOUTS["NSE"][0], {"maturity": 45 * 45}, "maturity must be in years"),
        (LAYOUTS["Barchart"][0], {}, "pass maturity"),
        (LAYOUTS["Yahoo"][0].replace("SPXW25050", "NDX25050"), {}, "another underlying"),
        (STACKED, {"columns": {"strike": "Basis"}}, "'Basis', which is no heading"),
        (STACKED, {"columns": {"level": "K"}}, "columns must map fields"),
        (STACKED, {"use": "price"}, "needs a column for each of: price"),
        (STACKED, {"screen": hj.Screen(min_days=1000)}, "too near expiry: 54"),
        (STACKED, {"screen": hj.Screen(max_spread=-1)}, "max_spread must be a number >= 0"),
        ("Tenor,10D,25D,ATM\n1M,0.2,0.2,0.2\n", {}, "tenors or deltas"),
        ("Tenor,8O,100,120\n\n1M,0.25,0.2,0.2\n", {"spot": 100}, "'8O' is no strike"),
        ("Tenor,80,100,120\n1M,20.1,2.3,0.01\n", {"spot": 100}, "varies too much"),
    ],
    ids=range(14),
)
def test_what_cannot_be_read_is_explained(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_use_overrides_the_bids_and_asks(read):
    rows = ([o.years, o.strike, o.kind, o.price, 0.3, o.bid + 1, o.ask + 1] for o in OPTIONS)
    text = table("T,K,cp,last,iv,bid,ask", rows)
    assert_market(read(text, use="price"), 54)
    assert set(read(text, use="volatility").implied_vol) == {0.3}
    quotes = read(text)
    assert (quotes.implied_vol > smile(quotes.maturity, quotes.strike) + 5e-4).all()


def test_a_date_column_may_hold_the_expiries(read):
    text = table("date,T,K,iv", ([o.expiry, o.years, o.strike, o.vol] for o in CALLS))
    assert_market(read(text, spot=SPOT, **RATES), 27)


@pytest.mark.parametrize(
    ("heading", "meaning"),
    [
        ("impl_volatility", "implied_vol"),
        ("expire_date", "maturity"),
        ("pricedate", "valuation_date"),
        ("best_offer", "ask"),
        ("CE.bidprice", "call bid"),
        ("Price (Put)", "put price"),
        ("S&P 500 spot", "spot"),
        ("STRIKE_PR", "strike"),
        ("underlying_ask_1545", None),
        *((name, None) for name in ("open interest", "Bid Size", "STRIKE_DISTANCE", "index")),
        *((name, None) for name in ("IV Rank", "historical volatility", "Dividend date")),
    ],
)
def test_headings_match_on_words(heading, meaning):
    found = interpret(heading)
    assert (found and f"{found.side or ''} {found.field}".strip()) == meaning


@pytest.mark.filterwarnings("error")
def test_warnings_name_the_cause(read):
    surface = table("T,K,iv,S,open interest", ([o.years, o.strike, o.vol, SPOT, 7] for o in CALLS))
    assert read(surface, rate=RATE).left_out is None
    for text, options, message in [
        (surface, {}, "a rate of 0; pass rate"),
        (STACKED, {"spot": SPOT, "rate": RATE, "dividend": 0}, "forward .* contradicts"),
        (STACKED, {"rate": 0}, "rate .* contradicts"),
        (LAYOUTS["Yahoo calls with days"][0], {}, "converted with a rate of 0"),
        (LAYOUTS["Deribit"][0], {}, "taken as 2025-01-02"),
        ("Exported 2025-01-03\n" + LAYOUTS["Yahoo"][0], {}, "2025-01-03, a date in its title"),
        (STACKED + "Total,,,5,6\n", {}, "skipped row 56"),
    ]:
        with pytest.warns(UserWarning) as warned:
            quotes = read(text, **options)
        assert any(re.search(message, str(w.message)) for w in warned), message
        assert all(np.all(getattr(quotes, name) == value) for name, value in options.items())
