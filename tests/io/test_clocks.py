"""A maturity runs from when the quotes stood to when the option is settled."""

import pytest

import hestonjax as hj
from tests.assertions import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WEEKLY, MONTHLY, COIN = "SPXW220624C03900000", "SPX220715C03900000", "BTC-24JUN22-3900-C"
AT_THE_OPEN = -6.5


def hours_to_expiry(columns, **options):
    quotes = hj.read_quotes({"strike": [3900], "iv": 0.2} | columns, spot=3900, **options)
    return 24 * 365 * quotes.maturity


@pytest.mark.parametrize(
    ("columns", "days", "hours"),
    [
        ({"symbol": WEEKLY, "date": "2022-06-10"}, 14, 0),
        ({"symbol": WEEKLY, "date": "2022-06-10 11:30"}, 14, 4.5),
        ({"symbol": WEEKLY, "date": "2022-06-10T15:30:00Z"}, 14, 4.5),
        ({"symbol": WEEKLY, "date": 1654875000000}, 14, 4.5),
        ({"symbol": WEEKLY, "date": "2022-06-10", "timestamp": "2022-06-10 11:30"}, 14, 4.5),
        ({"symbol": WEEKLY, "date": "2022-06-10 8:47 PM EDT"}, 14, 0),
        ({"symbol": WEEKLY, "date": "2022-06-11"}, 14, 0),
        ({"symbol": WEEKLY, "date": "2022-06-13 07:00"}, 14, 0),
        ({"symbol": WEEKLY, "date": "2022-06-20 12:00"}, 7, 0),  # The market was shut.
        ({"symbol": WEEKLY, "date": "2022-06-24 15:00"}, 0, 1),
        ({"symbol": WEEKLY, "date": "2022-01-03"}, 172, 0),  # Across a change of summer time.
        ({"symbol": MONTHLY, "date": "2022-06-10"}, 35, AT_THE_OPEN),
        ({"symbol": "SPXW220715C03900000", "date": "2022-06-10"}, 35, 0),
        ({"symbol": "SPY220715C03900000", "date": "2022-06-10"}, 35, 0),
        ({"symbol": "SPX220414C03900000", "date": "2022-04-01"}, 13, AT_THE_OPEN),  # Good Friday.
        ({"symbol": "SPX130316C03900000", "date": "2013-03-05"}, 10, AT_THE_OPEN),
        ({"symbol": "IBM140419C03900000", "date": "2014-04-01"}, 16, 0),  # Both.
        ({"exdate": "2013-03-16", "date": "2013-03-05", "am_settlement": 1}, 10, AT_THE_OPEN),
        ({"exdate": "2013-03-16", "date": "2013-03-05", "am_settlement": 0}, 10, 0),
        ({"expiry": "2013-03-16", "date": "2013-03-05"}, 10, 0),
        ({"symbol": COIN, "date": "2022-06-11"}, 13, 0),
        ({"symbol": COIN, "date": "2022-06-11 20:00"}, 12, 12),
        ({"symbol": COIN, "date": "2022-06-11 22:00+02:00"}, 12, 12),
        ({"expiry": "2022-06-24 08:00Z", "date": "2022-06-10 20:00Z"}, 13, 12),
        ({"expiry": "2022-06-24 13:00", "date": "2022-06-10 10:00"}, 14, 3),
        ({"expiry": "2022-06-24", "date": "2022-06-10 20:00Z"}, 14, 0),
        ({"expiry": 220624, "date": 220610, "symbol": WEEKLY}, 14, 0),
    ],
    ids=range(27),
)
def test_from_the_quotes_to_the_settlement(columns, days, hours):
    assert_close(hours_to_expiry(columns), 24 * days + hours)


@pytest.mark.parametrize(
    "title", ["Date: June 11, 2022, 8:47 PM EDT", "Jun 12 2022 @ 10:03 ET", "As of 2022-06-10"]
)
def test_the_time_of_a_download_in_a_title(read, title):
    quotes = read(f'"{title}"\nsymbol,iv\n{WEEKLY},0.2\n', spot=3900)
    assert_close(quotes.maturity, 14 / 365)


def test_a_date_that_is_passed_is_taken_at_its_word():
    timed = {"symbol": WEEKLY, "date": "2022-06-10 11:30"}
    for given, hours in {
        "2022-06-11": 13 * 24,
        "2022-06-10": 340.5,
        "2022-06-10 15:00": 337,
    }.items():
        assert_close(hours_to_expiry(timed, valuation_date=given), hours)


def test_a_weekend_in_an_unknown_market_is_named():
    with pytest.warns(UserWarning, match="2022-06-11, on a weekend"):
        assert_close(hours_to_expiry({"expiry": "2022-06-24", "date": "2022-06-11"}), 13 * 24)


def test_the_snapshots_of_a_day_are_not_merged():
    table = {"symbol": WEEKLY, "date": [f"2022-06-10 {x}:00" for x in (10, 12, 14)]}
    table |= {"iv": [0.21, 0.22, 0.23], "spot": [3800, 3900, 4000]}
    for given, spot, hours in ((None, 4000, 2), ("2022-06-10 12:00", 3900, 4)):
        quotes = hj.read_quotes(table, valuation_date=given)
        assert quotes.spot == spot and len(quotes.left_out["another time of the day"]) == 2
        assert_close(24 * 365 * quotes.maturity, [14 * 24 + hours])
