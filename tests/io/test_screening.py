"""What put-call parity and the screen make of the quotes of a chain."""

import numpy as np
import pytest

import hestonjax as hj
from tests.io.market import (
    CALLS,
    DAYS,
    OPTIONS,
    RATE,
    SPOT,
    STACKED,
    Option,
    assert_market,
    table,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_rates_that_parity_shows_to_be_0_stay_exactly_so(read):
    options = (o._replace(dividend=0) for o in OPTIONS)
    text = table("T,K,cp,price", ([o.years, o.strike, o.kind, round(o.price, 4)] for o in options))
    quotes = read(text, spot=SPOT, rate=RATE)
    assert len(quotes.strike) == 54 and not quotes.dividend.any() and (quotes.weight == 1).all()


def test_stale_quotes_move_neither_the_forward_nor_the_smile(read):
    def row(o):
        shift = 60 * ((o.strike, o.kind) == (3800, "P"))
        return [o.years, o.strike, o.kind, o.bid + shift, o.ask + shift]

    quotes = read(table("T,K,cp,bid,ask", map(row, OPTIONS)))
    assert len(quotes.left_out["outlier"]) == 3
    assert_market(quotes, 24)


def test_each_rule_of_the_screen_can_be_changed(read):
    faults = {
        "no bid": [35 / 365, 4450, "call", 0, 20],
        "bid above ask": [35 / 365, 4350, "call", 9, 8],
        "too near expiry": [2 / 365, 4010, "call", 19, 20],
        "spread too wide": [126 / 365, 4150, "call", 30, 230],
        "far in the wings": [35 / 365, 3000, "put", 0.1, 0.15],
    }
    text = STACKED + table("", faults.values())[1:]
    quotes = read(text)
    for line, reason in enumerate(faults, 56):
        assert quotes.left_out[reason].tolist() == [line]
    assert_market(quotes, 27)
    near, far = (quotes.weight[quotes.maturity == days / 365].mean() for days in DAYS[::2])
    assert near < far and quotes.weight.mean() == pytest.approx(1)
    for reason, rule in {
        "no bid": {"two_sided": False},
        "too near expiry": {"min_days": 0},
        "spread too wide": {"max_spread": np.inf},
        "far in the wings": {"max_deviations": 10},
        "in the money": {"out_of_the_money": False},
    }.items():
        assert reason not in read(text, screen=hj.Screen(**rule)).left_out
    whole = read(text, screen=False)
    assert len(whole.strike) == 59 and (whole.weight == 1).all()


def test_a_surface_loses_only_gross_outliers(read):
    rows = [[o.years, o.strike, o.vol] for o in [*CALLS, Option(1, 5000, "C")]]
    rows[4][2], rows[12][2] = 0.02, 1.05 * rows[12][2]
    quotes = read(table("T,K,iv", rows), spot=SPOT)
    assert {why: rows.tolist() for why, rows in quotes.left_out.items()} == {"outlier": [6]}
