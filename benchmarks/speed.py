"""Run time beside the peers, over the domain, and with derivatives. All in float64, on one core.

With --all-cores we use every core, and the peers run as they ship.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import hestonjax as hj
from benchmarks import peers
from benchmarks.batches import plain_call
from benchmarks.harness import best_times, first_call_time, print_table, use_all_cores, use_one_core
from hestonjax.models.cases import CASES, Case

PATHS = 2**20
DAILY_PATHS = 2**16
EQUITY = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
TILTED, SERIES = hj.TiltedInversion(), hj.SeriesInversion()


def call(case: Case, scheme: Any = TILTED, n_paths: int = PATHS) -> Callable:
    product = hj.European(strike=100.0, maturity=case.maturity)
    return _pricing(case.model, product, n_paths, scheme)


def stepped_call(steps: int, n_paths: int = DAILY_PATHS) -> Callable:
    """QuantLib's job: whole daily paths of spot and variance, and a plain call on the last."""
    return _pricing(EQUITY, plain_call(np.arange(1, steps + 1) / 252), n_paths, TILTED)


def _pricing(*arguments: Any) -> Callable:
    return functools.partial(hj.price, jax.random.key(0), *arguments, sampling="pseudo")


def first_calls() -> None:
    jobs = {
        "TiltedInversion, 1 date": call(CASES[1], n_paths=4096),
        "SeriesInversion, 1 date": call(CASES[1], SERIES, n_paths=4096),
        **{f"TiltedInversion, {n} dates": stepped_call(n, n_paths=128) for n in (12, 252, 2520)},
    }
    rows = ((name, f"{first_call_time(job):.1f}") for name, job in jobs.items())
    print_table("First call, which traces and compiles", ["run", "seconds"], rows)


def one_step() -> None:
    def rows() -> Iterator[list[str]]:
        for number, case in CASES.items():
            peer, *times = best_times(
                [peers.pyfeng_call(case, PATHS), call(case), call(case, SERIES)], 3
            )
            cells = (f"{time / PATHS * 1e9:.0f} ({peer / time:.1f}x)" for time in times)
            yield [str(number), f"{peer / PATHS * 1e9:.0f}", *cells]

    header = ["case", "PyFENG", "Tilted", "Series"]
    print_table("One step: ns a path, and speed over PyFENG's", header, rows())


def daily() -> None:
    n_paths, days = DAILY_PATHS // 2, np.arange(1, 253) / 252
    stored = functools.partial(hj.simulate, jax.random.key(0), EQUITY, days, n_paths)
    jobs = {
        "hestonjax, exact: a plain call": stepped_call(252, n_paths),
        "hestonjax, exact: stored paths": stored,
        "FinancePy, QE: stored spots": peers.financepy_paths(EQUITY, n_paths, 252),
        "QuantLib, QE: a plain call": peers.quantlib_call(Case(EQUITY, 1.0), n_paths, 252),
        "stochastic-rs, Euler: stored paths": peers.euler_paths(EQUITY, n_paths, 252),
    }
    times = np.array(best_times(list(jobs.values()), 3)) / n_paths / 252 * 1e9
    rows = ((name, f"{time:.0f}") for name, time in zip(jobs, times, strict=True))
    print_table("252 daily steps: ns a step", ["engine", "ns"], rows)

    model = CASES[1].model
    payoffs = np.maximum(peers.euler_paths(model, 2 * n_paths, 252)()[:, -1] - 100, 0)
    truth = hj.fourier_price(model, hj.European(strike=100, maturity=1))
    error = payoffs.std() / len(payoffs) ** 0.5
    print(f"\nCase 1, one year: daily Euler {payoffs.mean():.2f} +- {error:.2f}, truth {truth:.2f}")


def over_the_domain() -> None:
    changes = [{}, {"sigma": 0.0}, {"sigma": 1e-5}, {"sigma": 4.0}, {"v0": 0.0}, {"kappa": 0.0}]
    changes += [{"theta": 0.0}, {"rho": -1.0}, {"kappa": 0.002, "sigma": 4.0}, {"kappa": 50.0}]
    cases = [
        Case(dataclasses.replace(EQUITY, **change), maturity)
        for change in changes
        for maturity in (1 / 525_600, 1 / 252, 1.0, 50.0)
    ]
    times = np.array(best_times([call(case) for case in cases], 2)) / PATHS * 1e9
    row = [
        len(cases),
        f"{times.min():.0f}",
        f"{times.max():.0f}",
        f"{times.max() / times.min():.2f}",
    ]
    print_table("Over the domain: ns a path", ["models", "fastest", "slowest", "ratio"], [row])


def scaling() -> None:
    jobs = {(n, 1): call(CASES[1], n_paths=n) for n in (PATHS, 10 * PATHS)}
    sizes = [(DAILY_PATHS, 252), (10 * DAILY_PATHS, 252), (DAILY_PATHS, 2520)]
    jobs |= {(n, steps): stepped_call(steps, n) for n, steps in sizes}
    times = best_times(list(jobs.values()), 1)
    rows = (
        (n, steps, f"{t / n / steps * 1e9:.0f}") for (n, steps), t in zip(jobs, times, strict=True)
    )
    print_table("Scaling", ["paths", "steps", "ns a step"], rows)


def derivatives() -> None:
    asian = hj.Asian(strike=100.0, fixings=np.arange(1, 13) / 12)
    arguments = {"product": asian, "n_paths": PATHS // 4}

    def value(model: hj.Heston) -> jax.Array:
        return hj.price(jax.random.key(0), model, **arguments).value

    jobs = {
        "price": functools.partial(jax.jit(value), EQUITY),
        "value_and_grad, 8 derivatives": functools.partial(
            jax.jit(jax.value_and_grad(value)), EQUITY
        ),
        "greeks, 11 with errors": lambda: hj.greeks(jax.random.key(0), EQUITY, **arguments),
    }
    cold = [first_call_time(job) for job in jobs.values()]
    times = best_times(list(jobs.values()))
    rows = (
        (name, f"{time * 1e3:.0f}", f"{time / times[0]:.1f}", f"{first:.1f}")
        for name, time, first in zip(jobs, times, cold, strict=True)
    )
    print_table("A 12-fixing Asian", ["run", "ms", "over the price", "first call, s"], rows)


SECTIONS = {
    f.__name__: f for f in (first_calls, one_step, daily, over_the_domain, scaling, derivatives)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--all-cores", action="store_true")
    options = parser.parse_args()
    (use_all_cores if options.all_cores else use_one_core)()
    for section in options.only:
        SECTIONS[section]()
