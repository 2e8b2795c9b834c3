"""Prices at path counts too large for the tests. Exits with 1 if one is 4 standard errors out."""

import resource
import sys
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table, use_all_cores
from hestonjax.models.cases import ASIAN_CASE, BARRIER_CASE, CASES
from tests import references

distances: list[float] = []


def compare(value: Any, stderr: Any, truth: float, truth_error: float = 0.0) -> str:
    distances.append((float(value) - truth) / np.hypot(float(stderr), truth_error))
    return f"{value:.5f} ± {stderr:.5f} ({distances[-1]:+.1f})"


def run(model: hj.Heston, product: Any, n_paths: int, scheme: Any, double: bool, seed: int) -> Any:
    with jax.enable_x64(double):
        key = jax.random.key(seed)
        return jax.device_get(hj.price(key, model, product, n_paths, scheme, sampling="pseudo"))


def billion_rows() -> Iterator[list[Any]]:
    (model, maturity), strikes = CASES[1], [70.0, 100.0, 140.0]
    truths = [references.european(model, strike, maturity, "call") for strike in strikes]
    yield ["Fourier", *(f"{truth:.5f}" for truth in truths), "", ""]
    calls, values = hj.European(strike=strikes, maturity=maturity), []
    for double in (True, False):
        start = time.perf_counter()
        estimate = run(model, calls, 10**9, hj.TiltedInversion(), double, seed=0)
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e9 if sys.platform == "darwin" else 1e6
        )
        cells = map(compare, *estimate, truths)
        yield ["float64" if double else "float32", *cells, f"{seconds:.0f}", f"{peak:.2f}"]
        values.append(estimate.value)
    yield ["float32 less float64", *(f"{gap:.1e}" for gap in values[1] - values[0]), "", ""]


def ten_million_rows() -> Iterator[list[str]]:
    options = [
        (f"Case {n}", model, hj.European(strike=100.0, maturity=t), (references.CASE_CALLS[n],))
        for n, (model, t) in CASES.items()
    ]
    asian = hj.Asian(strike=100.0, fixings=[1, 2, 3, 4])
    options.append(("Asian", ASIAN_CASE.model, asian, references.PAPER_ASIAN))
    runs = [
        (s, double)
        for s in (hj.TiltedInversion(), hj.SeriesInversion())
        for double in (True, False)
    ]
    for row, (name, model, product, truth) in enumerate(options):
        estimates = (
            run(model, product, 10**7, *how, seed=10 * row + i + 1) for i, how in enumerate(runs)
        )
        yield [name, str(truth[0]), *(compare(*estimate, *truth) for estimate in estimates)]


def no_touch_rows() -> Iterator[list[Any]]:
    """Beyond two dates 1e6 paths suffice, since the paper's own error then dominates."""
    for dates in (1, *references.PAPER_NO_TOUCH):
        product = hj.DoubleNoTouch(lower=90, upper=110, dates=np.arange(1, dates + 1) / dates)
        truth, n_paths = references.no_touch(dates), 10 ** (7 if dates <= 2 else 6)
        estimate = run(
            BARRIER_CASE.model, product, n_paths, hj.SeriesInversion(), True, 100 + dates
        )
        yield [dates, f"{n_paths:.0e}", truth[0], compare(*estimate, *truth)]


if __name__ == "__main__":
    use_all_cores()
    print("In brackets: the distance from the reference, in standard errors.")
    header = ["", "strike 70", "strike 100", "strike 140", "seconds", "peak GB"]
    print_table("Case 1, 1e9 paths in one step", header, billion_rows())
    header = ["", "reference", "Tilted", "Tilted, float32", "Series", "Series, float32"]
    print_table("1e7 paths", header, ten_million_rows())
    print_table("Double no-touch", ["dates", "paths", "reference", "Series"], no_touch_rows())
    sys.exit(int(np.max(np.abs(distances)) > 4))
