"""Cash dividends over random markets, against QuantLib's finite differences. Then their cost.

python -m benchmarks.cash_dividends [--markets 40] [--paths 65536]
"""

import argparse
import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.american_chains import STOCK
from benchmarks.americans import GRIDS, LEAST_WORTH, ORACLE_TOLERANCE, Trial
from benchmarks.harness import best_times, print_table, use_one_core
from benchmarks.markets import DAY, Market, markets, with_cash_dividends
from benchmarks.quantlib import finite_differences

KINDS = ("call", "put")


def strike_in(market: Market, kind: str, number: int) -> float:
    """One of those at which the option is worth enough, about the forward less the dividends."""
    twin = dataclasses.replace(market.model, cash_dividends=None)
    strikes = market.strikes()
    worth = hj.fourier_price(twin, hj.European(strike=strikes, maturity=market.maturity, kind=kind))
    enough = np.asarray(worth) >= min(LEAST_WORTH * twin.spot, worth.max())
    share = 1 - np.sum(market.model.cash_dividends.amounts) / twin.spot
    return float(share * strikes[enough][number % enough.sum()])


def oracle(model: hj.Heston, option: hj.European | hj.American) -> tuple[float, float]:
    """The price on the finer grid and its error, or NaN where the grids do not converge.

    The error is the change from the coarser grid, plus the miss on a European with no dividends.
    """
    twin = dataclasses.replace(model, cash_dividends=None)
    european = hj.European(strike=option.strike, maturity=option.maturity, kind=option.kind)
    try:
        miss = abs(
            finite_differences(twin, european, GRIDS[1]).NPV() - hj.fourier_price(twin, european)
        )
        coarse, fine = (finite_differences(model, option, grid).NPV() for grid in GRIDS)
    except RuntimeError:
        return np.nan, np.nan
    error = float(abs(fine - coarse) + miss)
    return (fine, error) if error <= 4 * ORACLE_TOLERANCE * fine else (np.nan, np.nan)


def sweep(cls: type, count: int, n_paths: int, longest: float = 10.0) -> Iterator[Trial]:
    for number, market in enumerate(markets(count, shortest=7 * DAY, longest=longest)):
        market, kind = with_cash_dividends(market, number), KINDS[number % 2]
        option = cls(strike=strike_in(market, kind, number), maturity=market.maturity, kind=kind)
        truth, error = oracle(market.model, option)
        value, stderr = hj.price(
            jax.random.key(number), market.model, option, n_paths, sampling="pseudo"
        )
        yield Trial(market, option, value / truth - 1, stderr / value, error / truth)


def accuracy(count: int, n_paths: int) -> Iterator[list]:
    for cls in (hj.European, hj.American):
        trials = list(sweep(cls, count, n_paths))
        kept = [trial for trial in trials if np.isfinite(trial.oracle_error)]
        misses = np.quantile([abs(trial.miss) for trial in kept], [0.9, 1])
        worst = max(kept, key=lambda trial: trial.excess)
        if worst.excess > 0:
            print("Worst:", worst)
        shares = (f"{x:.3%}" for x in (*misses, max(worst.excess, 0)))
        yield [cls.__name__, count, count - len(kept), *shares]


def costs() -> Iterator[list]:
    """Each product as it is, with four more dates, and with four dividends at those times."""
    key, times = jax.random.key(0), np.array([0.11, 0.36, 0.61, 0.86])
    paying = dataclasses.replace(STOCK, cash_dividends=hj.Dividends(times=times, amounts=1.0))
    months = np.arange(1, 13) / 12

    def priced(product: object) -> object:
        return lambda model, dates: hj.price(key, model, product(dates), 2**17)

    def last(dates: np.ndarray) -> object:
        if len(dates) == 1:
            return hj.European(strike=100.0, maturity=1.0)
        return hj.PathPayoff(lambda path: jnp.maximum(path.spot[-1] - 100, 0), dates)

    jobs = {
        "European": (priced(last), [1.0]),
        "monthly Asian": (priced(lambda x: hj.Asian(strike=100.0, fixings=x)), months),
        "monthly knock-out": (
            priced(lambda x: hj.Barrier(strike=100.0, dates=x, lower=80.0)),
            months,
        ),
        "monthly Bermudan": (
            priced(lambda x: hj.Bermudan(strike=100.0, dates=x, kind="put")),
            months,
        ),
        "simulate, monthly": (lambda model, dates: hj.simulate(key, model, dates, 2**17), months),
    }
    for name, (job, dates) in jobs.items():
        cases = (STOCK, dates), (STOCK, np.union1d(dates, times)), (paying, dates)
        plain, longer, paid = best_times([lambda x=x, job=job: job(*x) for x in cases], 15)
        ratios = paid / longer, (paid - plain) / (longer - plain)
        yield [
            name,
            *(f"{1e3 * x:.0f}" for x in (plain, longer, paid)),
            *(f"{x:.2f}" for x in ratios),
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=40)
    parser.add_argument("--paths", type=int, default=2**16)
    options = parser.parse_args()
    use_one_core()
    header = ["product", "ms", "four more dates", "four dividends", "ratio", "of the extra time"]
    print_table("Cost", header, costs())
    header = ["option", "markets", "the oracle fails on", "distance: 90%", "largest", "unexplained"]
    print_table(
        "Shares of the price",
        header,
        accuracy(options.markets, options.paths) if options.markets else (),
    )
