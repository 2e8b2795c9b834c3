import datetime as dt

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import hestonjax as hj
from tests.assertions import assert_close, assert_equal

DAYS = ["2026-12-30", "2028-03-01"]


@pytest.mark.core
@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        [dt.date(2026, 12, 30), pd.Timestamp("2028-03-01")],
        *(np.array(DAYS, unit) for unit in ("M8[D]", "M8[ns]", str)),
        pd.to_datetime(DAYS),
        pd.Series(pd.to_datetime(DAYS)).dt.tz_localize("Asia/Tokyo"),
        pd.Series(DAYS),
    ],
)
def test_years_from_every_form(dates):
    for today in ("2027-01-04", dt.date(2027, 1, 4), np.datetime64("2027-01-04")):
        assert_equal(hj.years(dates, today), np.array([-5, 422]) / 365)


def test_times_of_day_and_zones_count():
    assert hj.years("2027-01-05T12:00", "2027-01-04") == 1.5 / 365
    assert_close(hj.years("2027-01-04T16:00-05:00", "2027-01-04T09:00Z"), 0.5 / 365, rtol=1e-15)
    assert hj.years([DAYS], DAYS[0]).shape == (1, 2)


@pytest.mark.parametrize(
    "bad", [0.5, 20270104, "01/02/2027", pd.NaT, np.datetime64("NaT", "D"), None]
)
def test_what_is_no_date_is_refused(bad):
    for arguments in ([bad, DAYS[0]], [[DAYS[0], bad], DAYS[0]], [DAYS[0], bad]):
        with pytest.raises(ValueError, match="must be a date"):
            hj.years(*arguments)


@pytest.mark.core
def test_schedules_are_those_of_quantlib():
    new_york, target = ql.UnitedStates(ql.UnitedStates.NYSE), ql.TARGET()
    calendars = {"XNYS": new_york, "weekdays": ql.WeekendsOnly(), "always": ql.NullCalendar()}
    calendars |= {"xnys + XECB": ql.JointCalendar(new_york, target)}
    periods = {"weekly": "1W", "monthly": "1M", "Quarterly": "3M", "every 2 years": "2Y"}
    random, rule = np.random.default_rng(0), ql.ModifiedFollowing
    for _ in range(200):
        name, frequency = random.choice([*calendars]), random.choice([*periods])
        start, period = (
            ql.Date(2, 1, 2026) + int(random.integers(1500)),
            ql.Period(periods[frequency]),
        )
        end = start + period * int(random.integers(1, 6))
        end += 12 * int(random.integers(2)) * (frequency != "weekly")
        if ql.Date.isEndOfMonth(start) and ql.Date.isEndOfMonth(end):
            continue
        terms = period, calendars[name], rule, rule, ql.DateGeneration.Forward, False
        found = hj.schedule(frequency, start.ISO(), end.ISO(), name)
        assert found.astype(str).tolist() == [x.ISO() for x in ql.Schedule(start, end, *terms)]
    daily = new_york.businessDayList(ql.Date(2, 1, 2026), ql.Date(31, 12, 2030))
    found = hj.schedule("daily", "2026-01-02", "2030-12-31", "XNYS")
    assert found.tolist() == [x.to_date() for x in daily]


def test_ends_of_months_and_an_end_that_a_holiday_moved():
    found = hj.schedule("quarterly", "2027-06-30", "2028-06-30", "always")
    assert [x.day for x in found.tolist()] == [30, 30, 31, 31, 30]
    assert len(hj.schedule("quarterly", "2026-10-15", "2028-01-18", "XNYS")) == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fortnightly", *DAYS), "frequency must be"),
        (("daily", *DAYS[::-1]), "runs forwards"),
        (("daily", DAYS[0], "9999-01-01"), "up to 100 years"),
        (("daily", *DAYS, "London"), "XLON"),
        (("daily", "1990-01-02", DAYS[0], "XLON"), "known from"),
    ],
)
def test_a_bad_schedule_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        hj.schedule(*arguments)
