"""American chains that finite differences price under Heston, read back as European quotes.

python -m benchmarks.american_chains [--markets 40]
"""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from unittest import mock

import numpy as np

import hestonjax as hj
from benchmarks.harness import best_times, print_table, use_one_core
from benchmarks.markets import DAY, Market, markets
from benchmarks.quantlib import finite_differences
from hestonjax.io.chains import reading

GRID = (50, 160, 40)
SCORES = np.array([-2, -1, -0.5, 0, 0.5, 1, 2])
STOCK = hj.Heston(
    spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7, rate=0.05, dividend=0.01
)


def chain(model: hj.Heston, maturity: float, strikes: Sequence[float]) -> dict[str, list]:
    """The grid's own error is taken out, as it shows in the European of the same terms."""
    rows = []
    for kind in ("call", "put"):
        exact = hj.fourier_price(model, hj.European(strike=strikes, maturity=maturity, kind=kind))
        for strike, european in zip(strikes, np.asarray(exact), strict=True):
            terms = {"strike": float(strike), "maturity": maturity, "kind": kind}
            early, late = (
                finite_differences(model, cls(**terms), GRID).NPV()
                for cls in (hj.American, hj.European)
            )
            if abs(late - european) > 0.002 * max(model.spot, strike):
                raise RuntimeError("the grid is too rough for this market")
            intrinsic = (model.spot - strike) * (1 if kind == "call" else -1)
            price = max(european + max(early - late, 0), intrinsic)
            rows.append(
                (maturity, strike, kind, intrinsic if early < intrinsic * 1.00001 else price)
            )
    return dict(zip(("maturity", "strike", "kind", "price"), zip(*rows, strict=True), strict=True))


def errors(market: Market) -> np.ndarray:
    """Of the forward, as a share. Then of the volatilities out of the money: those within one
    deviation, and all."""
    model, maturity = market.model, market.maturity
    table, rules = chain(model, maturity, market.strikes(SCORES)), hj.Screen(out_of_the_money=True)
    with warnings.catch_warnings(action="ignore"):
        quotes = hj.read_quotes(
            table, spot=model.spot, rate=model.rate, exercise="american", screen=rules
        )
    terms = {"strike": quotes.strike, "maturity": maturity}
    rates = {"spot": model.spot, "rate": model.rate, "dividend": model.dividend}
    truths = hj.implied_volatility(hj.fourier_price(model, hj.European(**terms)), **terms, **rates)
    # A price of next to nothing is lost in the grid's error.
    deviations = np.log(quotes.strike / market.forward()) / (truths * np.sqrt(maturity))
    misses = np.where(np.abs(deviations) < 3, np.abs(quotes.implied_vol - truths), 0)
    near = np.abs(np.log(quotes.strike / market.forward())) < 1.01 * market.deviation()
    growth = (quotes.rate - quotes.dividend)[0] * maturity
    return np.array(
        [abs(model.spot * np.exp(growth) / market.forward() - 1), misses[near].max(), misses.max()]
    )


def stocks(count: int, shortest: float, longest: float) -> Iterator[Market]:
    """The random markets, with a stock's rates: 0 to 6%, and a yield of 0 to 4%."""
    for market in markets(3 * count, shortest=shortest, longest=longest):
        model = market.model
        rates = {"rate": (model.rate + 0.03) / 3, "dividend": (model.dividend + 0.03) / 4.5}
        if (
            0.12**2 < model.theta < 0.8**2
            and model.sigma < 3.5 * model.theta**0.5
            and (count := count - 1) >= 0
        ):
            yield market._replace(model=dataclasses.replace(model, **rates))


def accuracy(count: int) -> Iterator[list]:
    groups = {
        f"{name}, {low:.2g} to {high:g} years": [*draw(count, shortest=low, longest=high)]
        for name, draw in (("stocks", stocks), ("any market", markets))
        for low, high in ((14 * DAY, 1.0), (1.0, 3.0))
    }
    for name, group in groups.items():
        found = []
        for market in group:
            try:
                found.append(errors(market))
            except RuntimeError:  # QuantLib's grid can also leave out v0.
                continue
        medians, largest = 100 * np.quantile(found, [0.5, 1], axis=0)
        yield [
            name,
            len(found),
            *(f"{x:.3f}, {y:.2f}" for x, y in zip(medians, largest, strict=True)),
        ]


def speed() -> list[str]:
    """Bids and asks too. The prices need only look American, so they are floored Europeans."""
    years = np.repeat(np.geomspace(0.05, 2.5, 25), 400)
    strikes = 100 * np.exp(np.tile(np.linspace(-0.45, 0.3, 200).repeat(2), 25) * np.sqrt(years))
    is_call = np.arange(len(years)) % 2 == 0
    calls = np.asarray(hj.fourier_price(STOCK, hj.European(strike=strikes, maturity=years)))
    puts = calls - 100 * np.exp(-STOCK.dividend * years) + strikes * np.exp(-STOCK.rate * years)
    prices = np.where(is_call, calls, np.maximum(1.05 * puts, strikes - 100))
    table = {
        "T": years,
        "K": strikes,
        "is_call": is_call,
        "bid": prices - 0.01,
        "ask": prices + 0.01,
    }
    with mock.patch.object(reading, "as_european", wraps=reading.as_european) as convert:
        quotes = hj.read_quotes(table, spot=100, rate=STOCK.rate, exercise="american")
    arguments = convert.call_args.args
    times = best_times([lambda: reading.as_european(*arguments), lambda: hj.calibrate(quotes)])
    return [f"{len(years):,}", f"{len(quotes.strike):,}", *(f"{1e3 * x:.0f}" for x in times)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=20, help="in each row")
    count = parser.parse_args().markets
    use_one_core()
    warnings.simplefilter("ignore", UserWarning)
    print_table("Time", ["quotes", "fitted", "converting, ms", "fitting, ms"], [speed()])
    header = ["markets", "count", "forward, %", "within one deviation, points", "within two"]
    print_table("Errors: median, largest", header, accuracy(count) if count else ())
