"""How long the steps of a history are, from minutes to days."""

import numpy as np
import pandas as pd
import pytest

import hestonjax as hj
from tests.assertions import assert_close

pytestmark = pytest.mark.filterwarnings("error")


def history(times, variances=1.0):
    moves = np.random.default_rng(0).normal(0, 1e-3, len(times)) * np.sqrt(variances)
    return hj.read_prices(pd.Series(100 * np.exp(np.cumsum(moves)), times))


def session(days, minutes, first=570, last=960):
    offsets = pd.to_timedelta(np.arange(first + minutes, last + 1, minutes), "min")
    return pd.DatetimeIndex(np.add.outer(days.to_numpy(), offsets.to_numpy()).ravel())


@pytest.mark.parametrize("week", ["Sun Mon Tue Wed Thu Fri", "Mon Tue Wed Thu Fri Sat"])
@pytest.mark.parametrize("share", [1, 0.1])
def test_a_year_of_six_days_a_week_is_a_year(week, share):
    days = pd.bdate_range("2021-01-04", "2024-01-03", freq="C", weekmask=week)
    found = history(days, np.where(days.day_of_week > 4, share, 1))
    dt = np.broadcast_to(found.dt, len(days) - 1)
    assert dt.sum() == pytest.approx(3, rel=0.005)
    assert dt.min() / dt.max() == pytest.approx(share, rel=0.4)


def test_a_week_from_sunday_to_thursday():
    days = pd.bdate_range("2021-01-03", periods=99, freq="C", weekmask="Sun Mon Tue Wed Thu")
    assert history(days).dt == 1 / 252


@pytest.mark.parametrize("minutes", [1, 30])
@pytest.mark.parametrize("zone", [None, "America/New_York", "UTC"])
def test_the_bars_of_a_trading_day_add_up_to_one(minutes, zone):
    times = session(pd.bdate_range("2024-02-20", periods=30), minutes)
    found = history(times.tz_localize("America/New_York").tz_convert(zone) if zone else times)
    assert_close(found.dt, minutes / 390 / 252)
    assert (found.dates[:9] == times[:9] + np.timedelta64(5 * (zone == "UTC"), "h")).all()


def test_a_night_is_as_long_as_its_variance():
    times = session(pd.bdate_range("2024-01-02", periods=400), 30)
    found = history(times, np.where(np.arange(len(times)) % 13, 1, 5))
    assert found.dt.max() / found.dt.min() == pytest.approx(5, rel=0.25)
    assert found.dt.sum() == pytest.approx(400 / 252, rel=0.005)


@pytest.mark.parametrize("frequency", ["min", "h", "4h"])
def test_a_market_that_never_shuts_keeps_the_calendar(frequency):
    times = pd.date_range("2024-01-01", periods=20_000, freq=frequency).delete([70, 71])
    assert_close(history(times).dt, np.diff(times) / np.timedelta64(365, "D"))


def test_a_currency_trades_round_the_clock_on_weekdays():
    times = pd.date_range("2024-01-07 22:00", periods=24 * 140, freq="h")
    found = history(times[(times + pd.Timedelta(hours=2)).day_of_week < 5])
    assert_close(found.dt, 1 / 24 / 252)


def test_missing_days_make_a_longer_step():
    days = pd.bdate_range("2024-01-02", periods=30).delete(range(10, 15))
    with pytest.warns(UserWarning, match="5 trading days are missing"):
        assert history(session(days, 30)).dt.max() == pytest.approx((5 + 1 / 13) / 252)
