"""Batches, calendars and small calls on one core, the wait for a first answer, and peak memory.

python -m benchmarks.batches [--only throughput waiting memory scaling]

The unit is the cost of a step in a European price on 2^20 paths, in the same run. All in float64.
"""

import argparse
import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.harness import (
    best_times,
    first_call_time,
    peak_mebibytes,
    print_table,
    use_one_core,
)

MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
CALL = hj.European(strike=100.0, maturity=1.0)
KEY = np.zeros(2, np.uint32)
MONTHS = np.cumsum([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) / 365
ASIAN = hj.Asian(strike=100.0, fixings=MONTHS)
STORED_PATHS = 2**15
_CALLS = 50


def business_days(count: int) -> np.ndarray:
    start = np.datetime64("2027-01-04")
    return (np.busday_offset(start, np.arange(1, count + 1)) - start).astype(float) / 365


def plain_call(dates: np.ndarray) -> hj.PathPayoff:
    return hj.PathPayoff(lambda path: jnp.maximum(path.spot[-1] - 100, 0), dates)


def job(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """``function(key, model, *arguments)`` under jit, with nothing left for XLA to fold."""
    return functools.partial(jax.jit(function), *jax.device_put((KEY, MODEL, *arguments)))


def single(product: Any, n_paths: int) -> Callable[[], Any]:
    return job(lambda key, model, product: hj.price(key, model, product, n_paths), product)


def batch(name: str, size: int, product: Any, n_paths: int = 1024, slope: bool = False) -> Any:
    """Over one field of the model, or over the strike."""

    def value(x: jax.Array, key: jax.Array, model: hj.Heston, product: Any) -> jax.Array:
        if name == "strike":
            return hj.price(key, model, dataclasses.replace(product, strike=x), n_paths).value
        return hj.price(key, dataclasses.replace(model, **{name: x}), product, n_paths).value

    mapped = jax.vmap(jax.value_and_grad(value) if slope else value, (0, None, None, None))
    values = np.linspace(*((0.5, 6) if name == "kappa" else (80, 120)), size)
    return job(lambda key, model, product, xs: mapped(xs, key, model, product), product, values)


def _in_a_loop(call: Any) -> Callable[[], Any]:
    """From Python, with a new key each time, waiting for each answer."""
    keys = [jnp.array([0, seed], jnp.uint32) for seed in range(_CALLS)]
    return lambda: [jax.block_until_ready(call.func(key, *call.args[1:])) for key in keys]


def table_jobs(times: int = 1) -> dict[str, tuple[Callable[[], Any], int, Any]]:
    """Each with its number of steps and its required cost, at so many times the usual size."""
    days, months = plain_call(business_days(252 * times)), plain_call(MONTHS)
    return {
        "`vmap` over 96 kappas, 12 calendar months": (
            batch("kappa", 96 * times, months),
            96 * 12 * times,
            2.5,
        ),
        "the same, for an Asian": (batch("kappa", 96 * times, ASIAN), 96 * 12 * times, 2.5),
        "`vmap` over 500 spots": (batch("spot", 500 * times, CALL), 500 * times, 1),
        "`vmap` over 500 strikes": (batch("strike", 500 * times, CALL), 500 * times, 1),
        "252 business days": (single(days, 1024), 252 * times, 2.5),
        "one call, one date": (_in_a_loop(single(CALL, 1024 * times)), _CALLS * times, 6),
    }


def throughput() -> None:
    from benchmarks import peers

    jobs = table_jobs()
    unit, *times = best_times([single(CALL, 2**20), *(one[0] for one in jobs.values())], 12)
    unit /= 2**20
    rows = (
        (name, f"{time / steps / 1024 / unit:.2f}", most)
        for (name, (_, steps, most)), time in zip(jobs.items(), times, strict=True)
    )
    print_table(f"1,024 paths, in units of {unit * 1e9:.0f} ns", ["job", "units", "limit"], rows)

    cases = {"96 kappas": ("kappa", 96, plain_call(MONTHS)), "500 spots": ("spot", 500, CALL)}
    pairs = (best_times([batch(*case), batch(*case, slope=True)]) for case in cases.values())
    rows = (
        (name, f"{slope / value:.1f}", 4) for name, (value, slope) in zip(cases, pairs, strict=True)
    )
    print_table("Value and gradient over the batched price", ["batch", "ratio", "limit"], rows)

    days = np.arange(1, 253) / 252
    stored = {
        "FinancePy, QE: spot": peers.financepy_paths(MODEL, STORED_PATHS, 252),
        "hestonjax: spot": job(lambda key, model: hj.simulate(key, model, days, STORED_PATHS).spot),
        "hestonjax: all three": job(lambda key, model: hj.simulate(key, model, days, STORED_PATHS)),
    }
    times = np.array(best_times(list(stored.values()), 4)) / STORED_PATHS / 252
    rows = (
        (name, f"{t * 1e9:.0f}", f"{times[0] / t:.2f}")
        for name, t in zip(stored, times, strict=True)
    )
    print_table(
        "Stored daily paths", ["engine and arrays", "ns a step", "speed over FinancePy's"], rows
    )


def scaling() -> None:
    rows = []
    for (name, small), large in zip(table_jobs().items(), table_jobs(10).values(), strict=True):
        before, after = best_times([small[0], large[0]], 3)
        rows.append((name, f"{after / before:.1f}"))
    before, after = best_times([functools.partial(_book, size, 2**14) for size in (120, 1200)], 3)
    rows.append(("a list of 120 Europeans, 16,384 paths", f"{after / before:.1f}"))
    print_table("Time at ten times the size", ["job", "ratio"], rows)


def _book(size: int, n_paths: int = 100_000) -> Any:
    maturities = np.linspace(0.1, 5, size)
    return hj.price(
        KEY, MODEL, [hj.European(strike=100.0, maturity=t) for t in maturities], n_paths
    )


# Each runs in a process of its own, so that nothing is traced or allocated already.
ALONE: dict[str, Callable[[], Any]] = {
    "a European": lambda: hj.price(KEY, MODEL, CALL, 100_000),
    "120 Europeans": lambda: _book(120),
    "an Asian": lambda: hj.price(KEY, MODEL, ASIAN, 100_000),
    "its Greeks": lambda: hj.greeks(KEY, MODEL, ASIAN, 100_000),
    "1,000 strikes": lambda: batch("strike", 1000, CALL, 100_000)(),
    "1,000 models": lambda: batch("kappa", 1000, CALL, 100_000)(),
    "1,000 models, with `grad`": lambda: batch("kappa", 1000, CALL, 100_000, slope=True)(),
}


def _alone(name: str) -> tuple[float, float]:
    """Seconds for the first call, and the process's peak memory in MiB."""
    command = [sys.executable, "-m", "benchmarks.batches", "--alone", name]
    seconds, peak = subprocess.check_output(command, text=True).split()[-2:]
    return float(seconds), float(peak)


def waiting() -> None:
    firsts = {name: _alone(name)[0] for name in list(ALONE)[:4]}
    rows = [(name, f"{t:.1f}", f"{t / firsts['a European']:.1f}") for name, t in firsts.items()]
    hj.price(KEY, MODEL, CALL, 100_000)
    again = first_call_time(lambda: hj.price(KEY, MODEL, CALL, 123_456))
    rows.append(("the European with a new `n_paths`", f"{again:.2f}", ""))
    print_table("First call, 100,000 paths", ["job", "seconds", "over the European"], rows)

    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "HESTONJAX_CACHE_DIR": folder}

        def python(line: str) -> Callable[[], Any]:
            words = [sys.executable, *line.split(" ", 1 if line.startswith("-c") else -1)]
            return lambda: subprocess.run(words, env=environment, capture_output=True, check=True)

        first = first_call_time(python("-m hestonjax price --case 1"))
        lines = {
            "`import jax.numpy`": "-c import jax.numpy",
            "`hestonjax price` again, with other numbers": "-m hestonjax price --case 3 --seed 1",
            "`hestonjax --help`": "-m hestonjax --help",
        }
        times = [*best_times([python(line) for line in lines.values()]), first]
    names = [*lines, "the first `hestonjax price`"]
    rows = [(name, f"{t:.2f}", f"{t / times[0]:.1f}") for name, t in zip(names, times, strict=True)]
    print_table("The command line", ["command", "seconds", "over the import"], rows)


def memory() -> None:
    rows = ((name, f"{_alone(name)[1]:.0f}") for name in ("a European", *list(ALONE)[4:]))
    print_table("Peak memory of the whole process, 100,000 paths", ["job", "MiB"], rows)


SECTIONS = {section.__name__: section for section in (throughput, waiting, memory, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--alone", choices=ALONE, help=argparse.SUPPRESS)
    options = parser.parse_args()
    use_one_core()
    if options.alone:
        elapsed = first_call_time(ALONE[options.alone])
        print(elapsed, peak_mebibytes())
    else:
        for section in options.only:
            SECTIONS[section]()
