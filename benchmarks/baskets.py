"""A basket's bias beside QE's, their speeds on one core, and its cost in assets and in paths."""

import dataclasses
import itertools
import subprocess
import sys

import jax
import numpy as np

import hestonjax as hj
from benchmarks.basket_reference import (
    OPTIONS,
    PARAMETERS,
    REFERENCE,
    basket,
    by_qe,
    estimate,
)
from benchmarks.harness import (
    best_times,
    first_call_time,
    peak_mebibytes,
    print_table,
    use_all_cores,
    use_one_core,
)

KEY, PUT = jax.random.key(0), hj.European(strike=100.0, maturity=1.0, kind="put")
NOTE = hj.Autocallable(
    strike=100.0, dates=[0.25, 0.5, 0.75, 1.0], trigger=100.0, coupon=0.02, protection=70.0
)
OURS, QE = (4, 8, 16), (32, 128)


def of_many(count: int) -> hj.Basket:
    three = basket("fitted", "worst")
    assets = [three.assets[number % 3] for number in range(count)]
    return dataclasses.replace(three, assets=assets, correlation=0.6)


def with_own_dividends(count: int) -> hj.Basket:
    """Each asset pays every quarter, on days of its own."""
    plain, quarters = of_many(count), np.arange(4) / 4
    schedules = (quarters + (number + 1) / (4 * count + 4) for number in range(count))
    assets = [
        dataclasses.replace(asset, cash_dividends=hj.Dividends(times=times, amounts=0.5))
        for asset, times in zip(plain.assets, schedules, strict=True)
    ]
    return dataclasses.replace(plain, assets=assets)


def dividends(n_paths: int = 2**13) -> None:
    use_one_core()

    def row(count: int) -> tuple:
        models = of_many(count), with_own_dividends(count)
        jobs = [lambda x=x: hj.price(KEY, x, PUT, n_paths, sampling="pseudo") for x in models]
        return count, *(f"{x:.2f}" for x in best_times(jobs, 2))

    header = ("assets", "no dividends, s", "their own, s")
    print_table("A worst-of put", header, map(row, (5, 50)))


def bias(n_paths: int = 2**20) -> None:
    use_all_cores()

    def rows(name: str):
        model, (truth, noise) = basket(name), map(np.array, REFERENCE[name])
        for scheme, steps in [*(("ours", x) for x in OURS), *(("QE", x) for x in QE)]:
            if scheme == "QE":
                spots = by_qe(model, steps, n_paths)
            else:
                spots = np.asarray(
                    hj.simulate(KEY, basket(name, "sum", steps), [1.0], n_paths).spot[:, 0]
                ).T
            values, errors = estimate(model, spots)
            shares, worst = (
                100 * (values / truth - 1),
                100 * (np.hypot(errors, noise) / truth).max(),
            )
            yield (
                name,
                scheme,
                steps,
                *(f"{x:+.2f}" for x in shares),
                f"{np.sqrt(np.mean(shares**2)):.2f}",
                f"{worst:.2f}",
            )

    header = ("assets", "scheme", "steps", *OPTIONS, "root mean square", "largest error")
    print_table("Bias in %", header, (row for name in PARAMETERS for row in rows(name)))


def law(n_paths: int = 2**19) -> None:
    """The largest bias of five payoffs on two assets, beside that of 96 substeps."""
    use_all_cores()

    def payoffs(count: int, correlation, rho, restlessness, kappa, of_variances):
        # Time is stretched so that a substep is a year, and all the runs share a program.
        terms = {"kappa": kappa / count, "sigma": 0.2 * restlessness**0.5 / count, "rho": rho}
        asset = hj.Heston(spot=1.0, v0=0.04 / count, theta=0.04 / count, **terms)
        pair = hj.Basket(assets=[asset] * 2, correlation=correlation, steps_per_year=1)
        pair = dataclasses.replace(pair, variance_correlation=of_variances)
        spots = np.asarray(hj.simulate(jax.random.key(count), pair, [count], n_paths).spot[:, 0])
        low, high = np.sort(spots).T
        puts = np.maximum([1 - low, 1 - (low + high) / 2, 0.8 - high], 0)
        return np.vstack([np.minimum(high - low, 1), low > 1, puts])

    def row(*terms: float) -> tuple:
        fine = payoffs(96, *terms)
        gaps = (payoffs(count, *terms).mean(axis=1) - fine.mean(axis=1) for count in (2, 4, 8, 16))
        return *terms, *(f"{100 * abs(x / fine.std(axis=1)).max():.1f}" for x in gaps)

    cases = [(0.95, -0.7, *x) for x in ((1, 0.1), (16, 1), (64, 2), (2, 8), (32, 16))]
    cases += [(0.6, -0.7, 8, 0.5), (0.6, -0.9, 32, 8), (0.8, -0.7, 16, 2), (0.95, -0.9, 8, 0.5)]
    cases += [(0.995, -0.7, 1, 0.2), (0.995, -0.9, 8, 2), (-0.9, -0.7, 8, 0.5)]
    cases = [(*case, 0.0) for case in cases]
    pairs = ((0.6, 0.36), (0.9, 0.81), (0.99, 0.98), (0.99, 0.6), (0.5, 0.9), (0, 1), (0.7, -0.5))
    cases += [(c, -0.7, restlessness, 2, d) for c, d in pairs for restlessness in (6, 32)]
    header = ("correlation", "rho", "sigma² t / v", "kappa t", "of variances", "2", "4", "8", "16")
    title = "Bias in % of the payoff's deviation, by substeps"
    print_table(title, header, itertools.starmap(row, cases))


def speed(n_paths: int = 2**16) -> None:
    use_one_core()

    def against_qe(name: str) -> tuple:
        # A price would choose its own steps.
        jobs = [lambda x=x: hj.simulate(KEY, basket(name, "sum", x), [1.0], n_paths) for x in OURS]
        jobs += [lambda x=x: by_qe(basket(name), x, n_paths) for x in QE]
        return name, *(f"{1e6 * x / n_paths:.1f}" for x in best_times(jobs, 3))

    header = ("assets", *(f"ours, {x}" for x in OURS), *(f"QE, {x}" for x in QE))
    print_table("Microseconds a path, by steps a year", header, map(against_qe, PARAMETERS))


def sizes() -> None:
    use_one_core()

    def by_size(name: str, function, paths: int, counts: tuple[int, ...]) -> list[tuple]:
        jobs = [lambda x=x: function(KEY, of_many(x), NOTE, paths) for x in counts]
        firsts, times = [first_call_time(job) for job in jobs], best_times(jobs, 1)
        found = zip(counts, firsts, times, strict=True)
        return [
            (name, paths, n, f"{first - x:.0f}", f"{x:.2f}", f"{x / times[0]:.1f}")
            for n, first, x in found
        ]

    header = ("job", "paths", "assets", "compiling, s", "running, s", "over the first")
    rows = by_size("price", hj.price, 2**15, (5, 50)) + by_size("greeks", hj.greeks, 2**13, (3, 10))
    print_table("A worst-of note", header, rows)


def memory() -> None:
    def peak(n_paths: int) -> tuple:
        command = [sys.executable, "-m", "benchmarks.baskets", "peak", str(n_paths)]
        return n_paths, subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout.strip()

    print_table("Peak memory on five assets", ("paths", "MiB"), map(peak, (10**4, 10**6)))


if __name__ == "__main__":
    if sys.argv[1:2] == ["peak"]:
        jax.config.update("jax_enable_x64", True)
        hj.price(KEY, of_many(5), NOTE, int(sys.argv[2]))
        print(round(peak_mebibytes()))
    else:
        sections = {x.__name__: x for x in (bias, law, memory, speed, sizes, dividends)}
        for name in sys.argv[1:] or sections:
            sections[name]()
