"""Early exercise by regression: beside QuantLib's engines, and on a job like STAC-A2's.

python -m benchmarks.decisions [--only peers job] [--paths N ...]
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import hestonjax as hj
from benchmarks.harness import (
    best_time,
    first_call_time,
    peak_mebibytes,
    print_table,
    use_all_cores,
    use_one_core,
)

KEY = jax.random.key(0)
# QuantLib's regression engines take only Black and Scholes's model, which is this limit of ours.
FLAT = hj.Heston(
    spot=100, v0=0.04, kappa=0.1, theta=0.04, sigma=1e-4, rho=0, rate=0.05, dividend=0.1
)
YEARS, N_DATES, WANTED_SHARE = 3, 9, 0.001
PUBLISHED = {2: 13.902, 5: 26.16}
"""Andersen and Broadie (2004), and Becker, Cheridito and Jentzen (2019)."""
OUR_PATHS, THEIR_PAIRS = 2**17, 2**15


def by_quantlib(n_assets: int, order: int) -> tuple[float, float, float]:
    """The price, its error and the seconds, with mirrored paths and a polynomial of this order."""
    today, days = ql.Date(4, 1, 2027), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (0.1, 0.05))
    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)), *curves, ql.BlackVolTermStructureHandle(volatility)
    )
    # The engine may exercise at each of its steps.
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 365 * YEARS))
    processes = ql.StochasticProcessArray([process] * n_assets, np.eye(n_assets).tolist())
    settings = {"timeSteps": N_DATES, "antitheticVariate": True, "seed": 1, "polynomOrder": order}
    settings |= {"requiredSamples": THEIR_PAIRS, "nCalibrationSamples": THEIR_PAIRS // 4}
    option.setPricingEngine(ql.MCAmericanBasketEngine(processes, "pseudorandom", **settings))
    start, value = time.perf_counter(), option.NPV()
    return value, option.errorEstimate(), time.perf_counter() - start


def peers() -> Iterator[tuple]:
    call = hj.Bermudan(strike=100, dates=YEARS * np.arange(1, N_DATES + 1) / N_DATES)
    for count, truth in PUBLISHED.items():
        basket = hj.Basket(assets=[FLAT] * count, correlation=0, combine="best", steps_per_year=1)

        def price(basket: hj.Basket = basket) -> hj.Estimate:
            return hj.price(KEY, basket, call, OUR_PATHS)

        compiling, seconds = first_call_time(price), best_time(price, 2)
        rows = {f"ours, which compiles in {compiling - seconds:.0f} s": (*price(), seconds)}
        rows |= {f"QuantLib, order {x}": by_quantlib(count, x) for x in (2, 3)}
        for name, (value, stderr, seconds) in rows.items():
            shares = f"{100 * (value / truth - 1):+.2f}% ± {100 * stderr / truth:.2f}%"
            to_the_error = seconds * (stderr / truth / WANTED_SHARE) ** 2
            yield count, name, shares, f"{seconds:.2f}", f"{to_the_error:.2f}"


def job(counts: list[int]) -> list[tuple]:
    """In a process of its own, for its peak."""
    use_all_cores()
    asset = hj.Heston(spot=100, v0=0.04, kappa=2, theta=0.04, sigma=0.4, rho=-0.6, rate=0.05)
    assets = [replace(asset, v0=0.03 + 0.005 * x, dividend=0.04 + 0.01 * x) for x in range(5)]
    basket = hj.Basket(assets=assets, correlation=0.4, combine="best")
    call, rows = hj.Bermudan(strike=100, dates=np.arange(1, 253) / 252), []
    for n_paths in counts:
        start = time.perf_counter()
        greeks = jax.block_until_ready(hj.greeks(KEY, basket, call, n_paths))
        middle = time.perf_counter()
        matrix = hj.hessian(KEY, basket, call, n_paths, parameters="spot").matrix
        figures = greeks.price, [x[0] for x in greeks.d_spot], [x[0, 0] for x in matrix]
        shown = [f"{x:.4g} ± {error:.2g}" for x, error in (*figures, [x[0, 1] for x in matrix])]
        seconds = f"{middle - start:.0f}", f"{time.perf_counter() - middle:.0f}"
        rows.append((f"{n_paths:,}", *seconds, f"{peak_mebibytes():,.0f}", *shown))
        print(rows[-1], flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("peers", "job"), default=("job", "peers"))
    parser.add_argument("--paths", nargs="+", type=int, default=[2_500, 25_000])
    options: Any = parser.parse_args()
    if "job" in options.only:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["HESTONJAX_CACHE_DIR"] = folder  # The first process compiles for the second.
            rows = []
            for counts in (options.paths[:1], options.paths):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    rows += pool.submit(job, counts).result()
        os.environ["HESTONJAX_CACHE_DIR"] = ""
        header = (
            "paths",
            "greeks, s",
            "cross gammas, s",
            "peak MiB",
            "price",
            "delta",
            "gamma",
            "cross",
        )
        print_table(
            "A call on the best of 5 assets, with 252 dates; the first row compiles", header, rows
        )
    if "peers" in options.only:
        use_one_core()
        header = "assets", "engine", "from the published value", "s", "s for an error of 0.1%"
        print_table("A Bermudan call on the best", header, peers())


if __name__ == "__main__":
    main()
