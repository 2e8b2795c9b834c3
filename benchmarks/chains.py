"""Fourier prices of a surface beside QuantLib's, and the time and memory of a large chain.

python -m benchmarks.chains [CHAIN ...]

For each real chain it also gives the error from one month to a year, within 1.5 deviations.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import QuantLib as ql

import hestonjax as hj
from benchmarks.harness import (
    best_times,
    first_call_time,
    peak_mebibytes,
    print_table,
    use_one_core,
)
from benchmarks.quantlib import european_call, heston_process

MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7, rate=0.03)


def surface() -> None:
    strikes, maturities = np.linspace(60, 160, 50), np.arange(1, 21)[:, None] * 55 / 365
    engine = ql.ExponentialFittingHestonEngine(ql.HestonModel(heston_process(MODEL)))
    options = [european_call(strike, years) for (years,) in maturities for strike in strikes]
    for option in options:
        option.setPricingEngine(engine)

    def theirs() -> list[float]:
        return [option.recalculate() or option.NPV() for option in options]

    def ours() -> np.ndarray:
        return hj.fourier_price(MODEL, hj.European(strike=strikes, maturity=maturities))

    times = best_times([theirs, ours], 30)
    gap = np.abs(np.ravel(ours()) - theirs()).max()
    print_table(
        "50 strikes by 20 maturities",
        ["QuantLib, ms", "hestonjax, ms", "times as fast", "largest difference"],
        [[*(f"{1e3 * t:.2f}" for t in times), f"{times[0] / times[1]:.1f}", f"{gap:.0e}"]],
    )


def write_chain(path: Path, rows: int) -> None:
    """Calls and puts side by side, at 50 expiries, with noise and a tick."""
    generator = np.random.default_rng(rows)
    years = generator.choice(np.geomspace(0.02, 3, 50), rows)
    strike = np.round(100 * np.exp(generator.uniform(-0.5, 0.3, rows) * np.sqrt(years)), 3)
    calls = np.asarray(hj.fourier_price(MODEL, hj.European(strike=strike, maturity=years)))
    columns = [years, strike]
    for price in (calls, calls - 100 + strike * np.exp(-0.03 * years)):
        price = price + generator.normal(0, 0.002, rows)
        columns += [np.round(np.maximum(price + half, 0), 3) for half in (-0.01, 0.01)]
    header = "T,K,Call Bid,Call Ask,Put Bid,Put Ask"
    np.savetxt(path, np.transpose(columns), "%.10g", ",", header=header, comments="")


def large_chains(folder: Path) -> None:
    def row(name: str, rows: int) -> list[str]:
        write_chain(path := folder / "chain.csv", rows)
        found: list = []
        reading = first_call_time(lambda: found.append(hj.read_quotes(path)))
        fitting = first_call_time(lambda: hj.calibrate(found[0]))
        return [name, f"{rows:,}", f"{reading:.1f}", f"{fitting:.1f}", f"{peak_mebibytes():.0f}"]

    print_table(
        "A chain with both kinds in each row",
        ["run", "rows", "reading, s", "fitting, s", "peak MiB"],
        (row(*run) for run in (("first", 19_000), ("next", 25_000), ("next", 2_500))),
    )


def accuracy(path: str) -> list[str]:
    quotes = hj.read_quotes(path)
    residuals, jumping = (
        np.asarray(hj.calibrate(quotes, jumps=x).residuals) for x in (False, True)
    )
    years, volatility = quotes.maturity, quotes.implied_vol
    distance = np.abs(np.log(quotes.strike / quotes.spot) - (quotes.rate - quotes.dividend) * years)
    at_the_money = [volatility[years == t][distance[years == t].argmin()] for t in years]
    near = (distance < 1.5 * np.sqrt(years) * at_the_money) & (years > 0.08) & (years <= 1)
    errors = (
        f"{100 * np.sqrt(np.mean(x**2)):.2f}"
        for x in (residuals[near], residuals, jumping[near], jumping)
    )
    return [Path(path).name, f"{len(years):,}", *errors]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chains", nargs="*")
    chains = parser.parse_args().chains
    use_one_core()
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as name:
        large_chains(Path(name))
    surface()
    header = ["file", "quotes used", "near the money", "all", "near, with jumps", "all"]
    print_table("Errors in volatility points", header, map(accuracy, chains))
