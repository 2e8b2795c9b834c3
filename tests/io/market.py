"""A small market priced by Black's formula on a known smile, in the layouts of the vendors."""

import csv
import datetime
import io
from typing import NamedTuple

import numpy as np
import openpyxl
from scipy.special import ndtr

from tests.assertions import assert_close

TODAY = datetime.date(2025, 1, 2)
SPOT, RATE, DIVIDEND = 4000.0, 0.045, 0.015
DAYS, STRIKES = (35, 126, 400), range(3600, 4500, 100)


def forward(maturity, rate=RATE, dividend=DIVIDEND):
    return SPOT * np.exp((rate - dividend) * maturity)


def smile(maturity, strike):
    distance = np.log(strike / SPOT)
    return 0.2 + 0.01 * maturity - 0.3 * distance + 0.5 * distance**2


class Option(NamedTuple):
    days: int
    strike: int
    kind: str
    rate: float = RATE
    dividend: float = DIVIDEND

    @property
    def years(self):
        return self.days / 365

    @property
    def expiry(self):
        return TODAY + datetime.timedelta(self.days)

    @property
    def forward(self):
        return float(forward(self.years, self.rate, self.dividend))

    @property
    def vol(self):
        return float(smile(self.years, self.strike))

    @property
    def price(self):
        sign, deviation = 1 if self.kind == "C" else -1, self.vol * np.sqrt(self.years)
        upper = np.log(self.forward / self.strike) / deviation + deviation / 2
        value = self.forward * ndtr(sign * upper) - self.strike * ndtr(sign * (upper - deviation))
        return float(sign * np.exp(-self.rate * self.years) * value)

    @property
    def bid(self):
        return round(self.price - 0.25, 4)

    @property
    def ask(self):
        return round(self.price + 0.25, 4)

    @property
    def stale(self):
        return round(1.3 * self.price + 1, 2)

    @property
    def word(self):
        return "call" if self.kind == "C" else "put"

    def symbol(self, root="SPXW"):
        return f"{root}{self.expiry:%y%m%d}{self.kind}{self.strike * 1000:08}"


PAIRS = [(Option(days, k, "C"), Option(days, k, "P")) for days in DAYS for k in STRIKES]
CALLS = [call for call, _ in PAIRS]
OPTIONS = [option for pair in PAIRS for option in pair]
ONE_EXPIRY = [pair for pair in PAIRS if pair[0].days == DAYS[1]]


def table(header, rows, title="", separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return f"{title}{header}\n{text.getvalue()}"


STACKED = table("T,K,type,bid,ask", ([o.years, o.strike, o.word, o.bid, o.ask] for o in OPTIONS))


def workbook(sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def assert_market(quotes, count, tolerance=2e-5):
    assert len(quotes.strike) == count
    assert_close(quotes.implied_vol, smile(quotes.maturity, quotes.strike), atol=tolerance)
    found = quotes.spot * np.exp((quotes.rate - quotes.dividend) * quotes.maturity)
    assert_close(found, forward(quotes.maturity), rtol=tolerance)
    assert set(np.round(365 * quotes.maturity, 4)) <= set(DAYS)
