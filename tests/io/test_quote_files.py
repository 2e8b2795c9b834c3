import datetime

import numpy as np
import pytest
from scipy.special import ndtr

from hestonjax.io.chains.column_names import interpret
from hestonjax.io.vendors import TABLE
from tests.assertions import assert_close, assert_equal

pytestmark = [
    pytest.mark.core,
    pytest.mark.filterwarnings("error", "ignore:.*nothing gives the rates"),
]

CLEAN = """\
maturity,strike,implied_vol,rate,dividend,spot
0.2,3800,0.205,0.031,0.012,4012.5
0.2,4200,0.187,0.031,0.012,4012.5
1.4,4000,0.2213,-0.005,0.012,4012.5
"""
EXPECTED = {
    "maturity": [0.2, 0.2, 1.4],
    "strike": [3800, 4200, 4000],
    "implied_vol": [0.205, 0.187, 0.2213],
    "rate": [0.031, 0.031, -0.005],
    "dividend": [0.012] * 3,
    "weight": [1] * 3,
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
TITLED = "Société Générale, clôture €\n\n" + EUROPEAN.replace("4012", "4\xa0012")


def replaced(text, **columns):
    """``text`` with columns replaced or added. Each is given as 'heading|cell|cell|cell'."""
    separator = ";" if ";" in text else ","
    rows = [line.split(separator) for line in text.splitlines()]
    table = {column[0]: column for column in zip(*rows, strict=True)}
    table |= {name: cells and cells.split("|") for name, cells in columns.items()}
    kept = filter(None, table.values())
    return "".join(separator.join(row) + "\n" for row in zip(*kept, strict=True))


def assert_clean(quotes):
    assert type(quotes.spot) is float and quotes.spot == 4012.5
    for name, values in EXPECTED.items():
        assert_equal(getattr(quotes, name), np.array(values, float), strict=True)


SAME = {
    "clean": CLEAN,
    **{code: TITLED.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{code: TITLED.encode(code) for code in ("utf-16-le", "cp1252")},
    "cp1251": ("Котировки\n" + CLEAN).encode("cp1251"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n")},
    **{repr(gap): CLEAN.replace(",", gap) for gap in ("\t", ";", "|", " , ", "   ")},
    "savetxt": "# " + CLEAN.replace(",", " "),
    "separator hint": "sep=;\n" + EUROPEAN,
    "reversed": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.upper().split()),
    "synonyms": "T,Strike Price (EUR),IV,Risk-free rate,divYield,S0" + CLEAN[CLEAN.index("\n") :],
    "joined files": CLEAN.replace("1.4", "\ufeff" + CLEAN.split()[0] + "\n1.4"),
    "percent": replaced(CLEAN, implied_vol="vol|20.5%|18.7 %|0.2213", rate="r|3.1%|3.1%|(0.5%)"),
    "percent heading": replaced(
        EUROPEAN, implied_vol="Vol (%)|20,5|18,7|22,13", rate="rate_pct|3,1|3,1|\u22120,5"
    ),
    "thousands": replaced(CLEAN, strike='strike|"3,800"|4\'200|"$4,000.00"'),
    "european thousands": replaced(EUROPEAN, strike="strike|3.800|4 200|4.000,00 €"),
    "trailing minus": CLEAN.replace("-0.005", "0.005-"),
    "full width": CLEAN.replace("4200", "\uff14\uff12\uff10\uff10"),
    "exponents": replaced(CLEAN, maturity="maturity|2e-1|2.0E-01|+1.4"),
    "kept as text": replaced(CLEAN, strike='strike|="3800"|\'4200|4000'),
    "extra columns": replaced(CLEAN, note='note|"a, b"|"two\nlines"|', vol="Vol|10|0|7"),
    "wrapped heading": CLEAN.replace("implied_vol", '"Implied\nvolatility"'),
    "spot once": replaced(CLEAN, spot="spot|4012.5||"),
    "days": replaced(CLEAN, maturity="Days to expiry|73|73|511"),
    "days in heading": replaced(CLEAN, maturity="Maturity (days)|73|73|511"),
    "days over 365": replaced(CLEAN, maturity="Maturity (days/365)|0.2|0.2|1.4"),
    "tenors": replaced(CLEAN, maturity="tenor|73D|0.2y|73 weeks"),
    "years beside dates": replaced(CLEAN, maturity="T|0.2|0.2|1.4", expiry="expiry|a|b|c"),
}


@pytest.mark.parametrize("name", SAME)
def test_saved_forms_give_the_clean_result(read, name):
    assert_clean(read(SAME[name]))


def test_rows_are_lines_of_the_file(read):
    text = replaced(CLEAN, note='note|"two\nlines"||').replace("1.4", "\n,,,\n1.4")
    assert read("Title\n\n" + text).row.tolist() == [4, 6, 9]


def test_arguments_supply_and_override_columns(read):
    text = replaced(CLEAN, spot=None, dividend="dividend|n/a|1|2", weight="Weight|2|0|0.5")
    quotes = read(text, spot=4000.1, dividend=0)
    assert quotes.spot == 4000.1
    assert quotes.dividend.tolist() == [0, 0, 0]
    assert quotes.weight.tolist() == [2, 0, 0.5]
    assert read(replaced(CLEAN, rate=None)).rate.tolist() == [0, 0, 0]


def dated(form):
    start = datetime.date(2025, 1, 2)
    today, near, far = (f'"{start + datetime.timedelta(days):{form}}"' for days in (0, 73, 511))
    return replaced(CLEAN, maturity=f"Expiry|{near}|{near}|{far}", date=f"As of|{today}|{today}|")


UNDATED = replaced(dated("%F"), **{"As of": None})


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y"),
        *("%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%dT%H:%M:%SZ", "%F %H:%M"),
    ],
)
def test_dates_count_as_actual_365(read, form):
    assert_clean(read(dated(form)))


@pytest.mark.parametrize(
    "today",
    ["2025-01-02", "2 Jan 2025", datetime.datetime(2025, 1, 2, 17), np.datetime64("2025-01-02")],
)
def test_valuation_date_as_an_argument(read, today):
    assert_clean(read(UNDATED, valuation_date=today))


def test_date_order_is_never_guessed(read):
    text = "expiry,strike,iv\n03/04/2025,100,0.2\n"
    options = {"spot": 100, "valuation_date": "2025-03-01"}
    with pytest.raises(ValueError, match=r"row 2, column 'expiry'.*2025-04-03.*2025-03-04"):
        read(text, **options)
    assert read(text, date_order="dmy", **options).maturity == 33 / 365
    assert read(text, date_order="mdy", **options).maturity == 3 / 365
    with pytest.raises(ValueError, match="date_order='ymd'"):
        read(dated("%y-%m-%d"))
    assert_clean(read(dated("%y-%m-%d"), date_order="ymd"))
    assert_clean(read(dated("%y-%b-%d"), date_order="ymd"))


def test_options_settle_units_and_marks(read):
    text = replaced(CLEAN, implied_vol="iv|20.5|18.7%|22.13", rate="r|3.1|3.1|-0.5", dividend=None)
    assert_clean(read(text, volatility_unit="percent", rate_unit="percent", dividend=0.012))
    assert read(CLEAN.replace("0.205", "4"), volatility_unit="fraction").implied_vol[0] == 4
    text = "maturity;strike;iv\n1;4.125;20%\n"
    with pytest.raises(ValueError, match=r"row 2, column 'strike'.*4.125 or 4125.*decimal_mark"):
        read(text, spot=4)
    assert read(text, spot=4, decimal_mark=".").strike == 4.125
    assert read(text, spot=4000, decimal_mark=",").strike == 4125
    assert_clean(read(TITLED.encode("mac-roman"), encoding="mac-roman"))


REFUSED = [
    (CLEAN.replace("0.187", "20"), "row 3, column 'implied_vol': '20' may be.*volatility_unit"),
    (CLEAN.replace("implied_vol", "vol %"), "row 2, column 'vol %'.*volatility_unit"),
    (CLEAN.replace("-0.005", "3.5"), "row 4, column 'rate'.*rate_unit"),
    (CLEAN.replace("0.187", "high"), "row 3, column 'implied_vol': 'high' is not a number"),
    (CLEAN.replace("0.187", "-0.187"), "row 3, column 'implied_vol'.*>= 0"),
    (CLEAN.replace("4200", "1e999"), "row 3, column 'strike'.*finite"),
    (CLEAN.replace("4200", "105%"), "row 3, column 'strike'.*percentage"),
    (CLEAN.replace("4200", '"4,20"'), "row 3, column 'strike'.*one mark throughout"),
    (CLEAN.replace("4200", "4,200"), "row 3: the header has 6 cells.*has 7"),
    (replaced(CLEAN, note="note|||").replace("4200", "4,200"), "row 3: the header has 7"),
    (replaced(CLEAN, size="size|1|2|3").replace("0.187,", ""), "row 3: the header has 7"),
    (CLEAN + "2;4000;0.2;0;0;4012.5\n", "row 5: the header has 6"),
    (replaced(CLEAN, note='note|"open||'), "row 2: a quotation mark is not closed"),
    (CLEAN.split()[1] + "\n" + CLEAN, "row 1: this looks like a quote"),
    (CLEAN.replace("1.4", "about 1.4"), "row 4, column 'maturity'.*not a maturity"),
    (replaced(CLEAN, rate="rate|||"), "row 2, column 'rate': the whole column is empty"),
    (CLEAN.replace("1.4", "45730"), "row 4, column 'maturity'.*too long to be in years"),
    (CLEAN.replace("1.4", "2026-05-28"), "row 4, column 'maturity'.*date among numbers"),
    (CLEAN.replace("maturity", "days (business)"), "is in trading days"),
    (CLEAN.replace("strike", "strike (% of spot)"), "is in percent"),
    (CLEAN.replace("strike", "level"), "row 1: .* has no strike column"),
    (CLEAN.replace("dividend", "IV"), "row 1: columns 'implied_vol' and 'IV' both"),
    (CLEAN.replace("implied_vol", "price"), "row 1: prices need a column 'kind'"),
    (replaced(CLEAN, implied_vol="Vol|1|2|1", price="price|9|8|7"), "traded volume"),
    (replaced(CLEAN, implied_vol="price|9|8|7", kind="cp|C|X|P"), "row 3, column 'cp'"),
    (replaced(CLEAN, spot=None), "pass spot"),
    (replaced(CLEAN, spot="spot|1|1|2"), "row 4, column 'spot': '2' differs from '1' in row 2"),
    (replaced(CLEAN, weight="weight|1|-1|1"), "row 3, column 'weight'.*>= 0"),
    (UNDATED, "row 2, column 'Expiry'.*pass valuation_date"),
    (dated("%F").replace("2025-01-02", "2027-01-02"), r"no quotes are left.*\(expired: 3\)"),
    (dated("%F").replace("05-28", "02-30"), "row 4, column 'Expiry'.*not a date"),
    (dated("%d/%m/%Y").replace("28/05", "05/28"), "row 4.*in row 2.*one order"),
    (CLEAN.split()[0], "no quotes"),
    (CLEAN.split(maxsplit=1)[1], "no header"),
    (b"\xef\xbb\xbf\r\n", "is empty"),
    (b"PK\x03\x04", "workbook.*CSV"),
    (CLEAN.encode("utf-16")[:-1], "row 4, column 'spot'.* is not a number"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_faults_are_located_and_explained(read, content, message):
    with pytest.raises(ValueError, match=rf"quotes\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("spot", -1), ("rate", "5%"), ("valuation_date", "01/02/2025"), ("encoding", "ansii")),
        *(("date_order", "uk"), ("volatility_unit", "%"), ("rate_unit", 1), ("decimal_mark", ";")),
    ],
)
def test_bad_arguments_are_named(read, name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        read(CLEAN, **{name: value})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "#0.5,4000,0.2,0,0,4012.5\nSource: the exchange\n", "skipped rows 5, 6"),
        (CLEAN.replace("rate", "Swap rate"), "'Swap rate' is not read.*rate is taken as 0"),
        (replaced(CLEAN, strike="strike|0.9|1|1.1"), "rows 2, 3, 4 is very far from the spot"),
    ],
)
def test_doubts_are_warnings(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert len(read(content).strike) == 3


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        *((CLEAN.replace("0.2213", cell), "no quote") for cell in ("", "0", "-", "N/A", "1e-5")),
        (CLEAN.replace("1.4", "#N/A"), "no strike or maturity"),
        (CLEAN.replace("1.4", "0"), "expired"),
        (dated("%F").replace("2026-05-28", "2025-01-02"), "expired"),
    ],
)
def test_rows_with_nothing_to_fit_are_left_out_and_counted(read, content, reason):
    with pytest.warns(UserWarning, match=rf"left out 1 quotes \({reason}: 1\)"):
        quotes = read(content)
    assert quotes.row.tolist() == [2, 3] and quotes.left_out[reason].tolist() == [4]


def black_scholes_prices(signs):
    maturity, strike, volatility, rate, dividend, _ = map(np.array, EXPECTED.values())
    forward = 4012.5 * np.exp((rate - dividend) * maturity)
    deviation = volatility * np.sqrt(maturity)
    upper = np.log(forward / strike) / deviation + deviation / 2
    value = forward * ndtr(signs * upper) - strike * ndtr(signs * (upper - deviation))
    return (signs * np.exp(-rate * maturity) * value).tolist()


def test_prices_are_converted_in_float64(read, float32):
    prices = "|".join(map(repr, black_scholes_prices(np.array([1, -1, -1]))))
    quotes = read(replaced(CLEAN, implied_vol=f"Premium|{prices}", kind="Call/Put|call|P|PUT"))
    assert_close(quotes.implied_vol, EXPECTED["implied_vol"], rtol=1e-12)
    assert quotes.implied_vol.dtype == np.float64


def test_a_price_outside_its_bounds_spoils_only_its_row(read):
    good = black_scholes_prices(np.ones(3))[2]
    text = replaced(CLEAN, implied_vol=f"price|100|0.00|{good}", kind="kind|C|C|C")
    with pytest.warns(UserWarning, match="rows 2, 3 is on or outside its no-arbitrage bounds"):
        quotes = read(text)
    assert_close(quotes.implied_vol, [np.nan, np.nan, 0.2213], rtol=1e-12, equal_nan=True)


def test_every_synonym_is_recognised():
    for field, groups in TABLE["quotes"].items():
        for name in ", ".join(groups).split(", "):
            assert interpret(name.title()).field == field
