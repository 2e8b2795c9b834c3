"""Histories of prices as people download them."""

import json

import numpy as np
import pandas as pd
import pytest

import hestonjax as hj
from hestonjax.history.record import DAILY, prices_and_steps
from tests.assertions import assert_close, assert_equal
from tests.io.market import table, workbook

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.bdate_range("2024-01-02", periods=90)
PRICES = np.round(4000 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 90))), 2)
ROWS = list(zip(DAYS, PRICES, strict=True))
SERIES = pd.Series(PRICES, DAYS)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "prices.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hj.read_prices(path, **options)

    return read


def plain(rows=ROWS, header="Date,Close"):
    return table(header, ([f"{day:%F}", x] for day, x in rows))


def german(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


def bars(date, order="ohlc", header="", separator=","):
    def row(day, x):
        bar = {"o": x + 1, "h": x + 9, "l": x - 9, "c": x}
        return [*date(day), *(bar[name] for name in order), 4482]

    return table(header, (row(*x) for x in ROWS), separator=separator).lstrip("\n")


def unix(scale):
    return lambda day: [int(day.timestamp()) * scale]


def download(ticker):
    frame = SERIES.rename_axis("Date").to_frame("Close").assign(High=9e3, Low=1.5, Open=2.5)
    return frame.set_axis(
        pd.MultiIndex.from_product([frame, [ticker]], names=["Price", "Ticker"]), axis=1
    )


LAYOUTS = {
    "MetaTrader 4": bars(lambda day: [f"{day:%Y.%m.%d}", "00:00"]),
    "MetaTrader 5": bars(
        lambda day: [f"{day:%Y.%m.%d}"],
        header="<DATE>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>",
        separator="\t",
    ),
    "Binance": bars(unix(1000)),
    "Binance, from milliseconds to microseconds": bars(
        lambda x: unix(1000 ** (1 + x.month // 3 % 2))(x)
    ),
    "Binance's JSON": json.dumps([line.split(",") for line in bars(unix(1000)).split()]),
    "Kraken": bars(unix(1)),
    "Coinbase": bars(unix(1), "lhoc"),
    "Bitfinex": bars(unix(1000), "ochl"),
    "Finam": bars(
        lambda day: ["SBER", "D", f"{day:%y%m%d}", "000000"],
        header="<TICKER>;<PER>;<DATE>;<TIME>;<OPEN>;<HIGH>;<LOW>;<CLOSE>;<VOL>",
        separator=";",
    ),
    "six digits, day first": table("Date,Close", ([f"{day:%d%m%y}", x] for day, x in ROWS[::-1])),
    "CRSP, with a split": table(
        "PERMNO,date,TICKER,PRC,BID,ASK,RET,CFACPR",
        (
            [12345, f"{day:%Y%m%d}", "AB", x * (-1) ** n * (1 + (n < 9)), 1, 2, 0, 1 + (n < 9)]
            for n, (day, x) in enumerate(ROWS)
        ),
    ),
    "FXCM": table(
        "DateTime,BidOpen,BidClose,AskOpen,AskClose",
        ([day, 1, x / 2, 2, 1.5 * x] for day, x in ROWS),
    ),
    **{
        f"Chinese in {code}": bars(
            lambda x: [f"{x.year}年{x.month}月{x.day}日"], "ochl", "日期,开盘,收盘,最高,最低,成交量"
        ).encode(code)
        for code in ("utf-8", "gbk")
    },
    **{f"yfinance of {ticker}": download(ticker).to_csv() for ticker in ("BTC-USD", "LOW", "NAV")},
    **{
        f"pandas' JSON by {orient}": SERIES.rename_axis("Date")
        .to_frame("Close")
        .to_json(orient=orient, date_format="iso")
        for orient in ("columns", "index", "split", "table")
    },
    "Yahoo": table(
        "Date,Open,High,Low,Close,Adj Close,Volume",
        ([f"{day:%F}", x + 1, x + 9, x - 9, 2 * x, x, 3878620000] for day, x in ROWS),
    ),
    "yfinance": table(
        "Price,Close,High,Volume\nTicker,^GSPC,^GSPC,^GSPC\nDate,,,",
        ([f"{day:%F} 00:00:00-05:00", x, x + 9, 7] for day, x in ROWS),
    ),
    "FRED": plain(header="observation_date,SP500"),
    "Stooq": table(
        "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen",
        ([f"{day:%F}", x + 1, x + 9, x - 9, x, 5] for day, x in ROWS),
    ),
    "Stooq in bulk": table(
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>",
        (["^SPX", "D", f"{day:%Y%m%d}", "000000", x + 1, x, 0] for day, x in ROWS),
    ),
    "Investing.com": table(
        '\ufeff"Date","Price","Open","High","Low","Vol.","Change %"',
        ([f"{day:%m/%d/%Y}", f"{x:,.2f}", 1, 2, 3, "", "-0.3%"] for day, x in ROWS[::-1]),
    ),
    "Investing.com in German": table(
        '"Datum","Zuletzt","Eröffn.","+/- %"',
        ([f"{day:%d.%m.%Y}", german(x), german(x + 1), "0,3%"] for day, x in ROWS[::-1]),
    ),
    "Nasdaq": table(
        "Date,Close/Last,Volume,Open",
        ([f"{day:%m/%d/%Y}", f"${x}", 9, "$1"] for day, x in ROWS[::-1]),
    ),
    "no header": table("", ([f"{day:%F}", german(x)] for day, x in ROWS), separator=";"),
    "a title and an index": table(
        ",date,close",
        ([n, f"{day:%F}", x] for n, (day, x) in enumerate(ROWS)),
        "S&P 500, daily\n\n",
    ),
    "a workbook": workbook({"prices": [["Date", "Close"], *([day.date(), x] for day, x in ROWS)]}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout(read, name):
    history = read(LAYOUTS[name])
    assert_close(history, PRICES, 1e-15)
    assert_equal(history.dates, DAYS.values)
    assert history.dt == 1 / 252 and len(history) == 90


@pytest.mark.parametrize("header", ["", "price\n", "my index\n"])
@pytest.mark.parametrize("written", [str, german])
def test_a_bare_column(read, header, written):
    with pytest.warns(UserWarning, match="no dates.*oldest first"):
        history = read(header + "\n".join(map(written, PRICES)))
    assert_equal(history, PRICES)


def test_series_and_frames():
    for source in (
        SERIES,
        SERIES[::-1].tz_localize("UTC"),
        SERIES.to_frame("Close").assign(Volume=1),
        *map(download, ("BTC-USD", "LOW", "OPEN")),
        download("LOW")["Close"],
    ):
        assert_equal(hj.read_prices(source), PRICES)
    with pytest.raises(ValueError, match="dates must rise"):
        prices_and_steps(SERIES[::-1], DAILY)
    with pytest.raises(ValueError, match="not trading days: pass dt"):
        prices_and_steps(SERIES[::3], DAILY)


@pytest.mark.parametrize(("frequency", "a_year"), [("D", 365), ("W", 52), ("ME", 12), ("QE", 4)])
def test_the_dates_give_the_step_unless_the_caller_does(frequency, a_year):
    history = hj.read_prices(
        pd.Series(PRICES, pd.date_range("2001-01-01", periods=90, freq=frequency))
    )
    assert prices_and_steps(history, DAILY)[1] == 1 / a_year
    assert prices_and_steps(history, float("0.5"))[1] == 0.5


def changed(**prices):
    return [(day, prices.get(f"at_{at}", x)) for at, (day, x) in enumerate(ROWS)]


@pytest.mark.parametrize(
    ("rows", "message", "kept", "longest"),
    [
        (changed(at_9=".", at_20="null"), "rows 11, 22: no price", np.delete(PRICES, [9, 20]), 1),
        (ROWS[:30] + ROWS[40:], "15 days, before row 32", np.delete(PRICES, range(30, 40)), 11),
        (changed(at_9=-12.5), "row 11: a negative price", np.delete(PRICES, 9), 1),
        (
            changed(at_9=40.1, at_10=40.2),
            "rows 11, 12: a price in another unit",
            np.delete(PRICES, [9, 10]),
            1,
        ),
        (changed(at_89=40.1), "row 91: a price in another unit", PRICES[:-1], 1),
        ([*ROWS[:6], *ROWS[5:]], "row 8: a repeat", PRICES, 1),
        (ROWS[45:] + ROWS[:45], "out of order at row 47", PRICES, 1),
        (
            changed(**{f"at_{n}": PRICES[10] for n in range(11, 17)}),
            "rows 13, 14, 15, 16, 17, 18: a run of unchanged",
            np.delete(PRICES, range(11, 17)),
            7,
        ),
        (SERIES.asfreq("D").ffill().items(), "weekends that repeat", PRICES, 1),
        (
            [(day, x / (4 if at >= 50 else 1)) for at, (day, x) in enumerate(ROWS)],
            "row 52, which looks like a split",
            PRICES / np.where(np.arange(90) >= 50, 4, 1),
            1,
        ),
    ],
    ids=[
        "missing",
        "gap",
        "negative",
        "slip",
        "last slip",
        "repeat",
        "order",
        "stale",
        "weekends",
        "split",
    ],
)
def test_faults_that_have_a_sensible_reading(read, rows, message, kept, longest):
    with pytest.warns(UserWarning) as warned:
        history = read(plain(rows))
    assert any(message in str(warning.message) for warning in warned)
    assert_equal(history, kept)
    assert np.max(history.dt) == pytest.approx(longest / 252)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            plain([*ROWS[:6], (DAYS[5], 1.0), *ROWS[6:]]),
            "row 8: 2024-01-09 has another price in row 7",
        ),
        (plain(zip(DAYS[1:], np.diff(np.log(PRICES)), strict=True)), "row 2.*if these are returns"),
        (
            plain(zip(DAYS[1:], PRICES[1:] / PRICES[:-1], strict=True)),
            "row 2.*if these are returns",
        ),
        (plain(changed(at_3="12x")), "row 5, column 'Close': '12x' is not a number"),
        (
            table("Date,AAA,BBB", ([f"{day:%F}", x, x] for day, x in ROWS)),
            "pass column with one of",
        ),
        ("Date,Close\n01/02/2024,5\n01/03/2024,6\n", "pass date_order"),
        ("Date,Close\n2024-01-02,5\n", "fewer than 2"),
        ("nothing here\n", "no row of prices"),
    ],
    ids=range(8),
)
def test_faults_that_have_none(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_chosen_column(read):
    assert_equal(read(LAYOUTS["Yahoo"], column="close"), 2 * PRICES)
    both = pd.concat([download("LOW"), 2 * download("HD")], axis=1)
    assert_equal(hj.read_prices(both, column="HD"), 2 * PRICES)
    with pytest.raises(ValueError, match=r"pass column with one of .*'HD'"):
        hj.read_prices(both)


def test_another_column_shows_that_points_part_the_thousands(read):
    rows = ([f"{day:%d.%m.%Y}", f"{25 * x:,.0f}".replace(",", "."), "-0,19%"] for day, x in ROWS)
    assert_equal(read(table("Data,Último,Var%", rows).encode("cp1252")), np.round(25 * PRICES))


@pytest.mark.parametrize("year", [1965, 1972, 2000, 2023])
def test_unix_times_of_any_year(read, year):
    days = pd.bdate_range(f"{year}-03-01", periods=90)
    times = days.astype("M8[ms]").astype(int).tolist()
    records = [{"Date": time, "Close": x} for time, x in zip(times, PRICES, strict=True)]
    for content in (records, {"Close": dict(zip(times, PRICES, strict=True))}):
        assert_equal(read(json.dumps(content)).dates, days.values)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("<DATE>,<TIME>,<CLOSE>", "%y%m%d,%H%M%S"),
        ("Date,Time,Close", "%m/%d/%Y,%I:%M %p"),
        ("Gmt time,Close", "%d.%m.%Y %H:%M:%S.000"),
        ("time,close", "%Y%m%d%H%M"),
        ("", "%Y%m%d %H%M%S"),
    ],
)
def test_times_of_day(read, header, form):
    times = DAYS[:15].repeat(6) + pd.to_timedelta(np.tile(np.arange(9, 15), 15), "h")
    history = read(
        header + "".join(f"\n{t:{form}},{x}" for t, x in zip(times, PRICES, strict=True))
    )
    assert_equal(history.dates, times.values)
    assert history.dt == pytest.approx(1 / 6 / 252)


def test_a_live_row_above_the_days_close(read):
    with pytest.warns(UserWarning, match="row 2: a live price"):
        assert_equal(read(plain(ROWS[::-1]).replace("\n", "\n16:00,4100.5\n", 1)), PRICES)
