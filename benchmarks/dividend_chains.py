"""American chains of stocks with cash dividends, priced by QuantLib and read back.

python -m benchmarks.dividend_chains [--markets 100]

Volatility is constant, so that the errors are those of finding the dividends and the rate.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import QuantLib as ql

import hestonjax as hj
from benchmarks.harness import print_table
from benchmarks.quantlib import TODAY, black_scholes

SPOT, HALF_SPREAD = 100.0, 0.02


class Stock(NamedTuple):
    volatility: float
    rate: float
    borrow: float
    ex_days: np.ndarray
    amounts: np.ndarray
    expiries: np.ndarray

    @property
    def dividends(self) -> hj.Dividends:
        return hj.Dividends(times=self.ex_days / 365, amounts=self.amounts)

    def forward(self, days: np.ndarray) -> np.ndarray:
        carry = (self.rate - self.borrow) / 365
        paid = (self.ex_days <= days[..., None]) @ (self.amounts * np.exp(-carry * self.ex_days))
        return (SPOT - paid) * np.exp(carry * days)

    def price(self, days: int, strike: float, kind: str, is_american: bool) -> float:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
        end = TODAY + days
        exercise = ql.AmericanExercise(TODAY, end) if is_american else ql.EuropeanExercise(end)
        terms = {"v0": self.volatility**2, "kappa": 1.0, "theta": self.volatility**2, "sigma": 0.0}
        model = hj.Heston(spot=SPOT, rho=0.0, rate=self.rate, dividend=self.borrow, **terms)
        is_due = self.ex_days < days
        dates = [TODAY + int(day) for day in self.ex_days[is_due]]
        cash = ql.DividendVector(dates, self.amounts[is_due].tolist())
        option = ql.VanillaOption(payoff, exercise)
        option.setPricingEngine(
            ql.FdBlackScholesVanillaEngine(black_scholes(model), cash, 200, 300, 1)
        )
        return option.NPV()

    def chain(self) -> pd.DataFrame:
        """With bids and asks in cents, and each option's European price."""
        rows = []
        for days in self.expiries.tolist():
            deviation = self.volatility * np.sqrt(days / 365)
            for strike in np.round(SPOT * np.exp(deviation * np.linspace(-2, 1.5, 11)), 1):
                for kind in ("call", "put"):
                    price, european = (self.price(days, strike, kind, x) for x in (True, False))
                    bid, ask = np.round([max(price - HALF_SPREAD, 0), price + HALF_SPREAD], 2)
                    rows.append((days, strike, kind, bid, ask, european))
        return pd.DataFrame(rows, columns=["days", "strike", "kind", "bid", "ask", "truth"])


def stocks(count: int) -> Iterator[Stock]:
    """They pay 0.5% to 7% a year, in one to four uneven parts, and some cost a fee to borrow."""
    for seed in range(count):
        random = np.random.default_rng(seed)
        expiries = np.cumsum(np.round([20, 25, 45, 90, 180, 300] * random.uniform(0.6, 1.3, 6)))
        expiries = expiries[: random.integers(3, 7)].astype(int)
        period = random.choice([91, 91, 182, 365])
        days = np.arange(
            random.integers(8, min(period, expiries[-1] - 8)), expiries[-1] - 8, period
        )
        days = days + random.integers(-5, 6, len(days))
        days -= np.isin(days, expiries)
        amounts = random.uniform(0.5, 7) * period / 365 * random.uniform(0.85, 1.15, len(days))
        volatility = np.exp(random.uniform(np.log(0.12), np.log(0.8)))
        borrow = random.choice([0, 0, 0.005])
        yield Stock(volatility, random.uniform(-0.01, 0.08), borrow, days, amounts, expiries)


def errors(stock: Stock, chain: pd.DataFrame, **given: object) -> np.ndarray:
    """The largest of a forward, as a share. That of a volatility whose spread is below 0.4 points,
    and that of the rate."""
    with warnings.catch_warnings(action="ignore"):
        quotes = hj.read_quotes(chain, spot=SPOT, **{"exercise": "american"} | given)
    rows, years = chain.iloc[quotes.row - 2], quotes.maturity
    forward = stock.forward(rows.days.to_numpy())
    discount = np.exp(-stock.rate * years)
    calls = rows.truth + (rows.kind == "put") * discount * (forward - rows.strike)
    terms = {"strike": quotes.strike, "maturity": years, "rate": stock.rate, "dividend": stock.rate}
    misses = np.abs(
        quotes.implied_vol - hj.implied_volatility(calls.to_numpy(), spot=forward, **terms)
    )
    found = SPOT * np.exp((quotes.rate - quotes.dividend) * years)
    is_tight = quotes.ask_vol - quotes.bid_vol < 0.004
    rate = np.abs(quotes.rate - stock.rate)[years.argmax()]
    return np.array([np.abs(found / forward - 1).max(), misses[is_tight].max(initial=0), rate])


def rows(count: int) -> Iterator[list[str]]:
    chains = [(stock, stock.chain()) for stock in stocks(count)]
    for name, given in {
        "the rate": lambda x: {"rate": x.rate},
        "the rate and the dividends": lambda x: {"rate": x.rate, "cash_dividends": x.dividends},
        "nothing": lambda x: {},
    }.items():
        found = [errors(stock, chain, **given(stock)) for stock, chain in chains]
        medians, largest = 100 * np.quantile(found, [0.5, 1], axis=0)
        yield [name, *(f"{x:.3f}, {y:.3f}" for x, y in zip(medians, largest, strict=True))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=100)
    header = ["given", "forward, %", "volatility, points", "rate, points"]
    print_table("Errors: median, largest", header, rows(parser.parse_args().markets))
