"""Time to a standard error of 0.005 on the paper's Asian call, here and in QuantLib.

python -m benchmarks.asian_vs_quantlib [--samples 1000000]

Both use the geometric average as a control. QuantLib runs on one core with pseudo-random numbers,
the only ones for which it reports an error, at the coarsest step whose bias is below that error.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import hestonjax as hj
from benchmarks.harness import best_time, first_call_time, print_table, use_all_cores
from benchmarks.quantlib import TODAY, heston_process
from hestonjax.models.cases import ASIAN_CASE

TARGET = 0.005
STRIKE, FIXINGS = 100.0, [1, 2, 3, 4]
STEPS_PER_YEAR = (1, 2, 4)
REFERENCE_PATHS, SOBOL_PATHS, KEYS = 2**22, 2**13, 16


def quantlib_price(steps_per_year: int, samples: int) -> tuple[float, float]:
    """By its default scheme, the quadratic-exponential with martingale correction."""
    process, dates = heston_process(ASIAN_CASE.model), [TODAY + 365 * years for years in FIXINGS]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, STRIKE), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    option.setPricingEngine(
        ql.MCDiscreteArithmeticAPHestonEngine(
            process,
            "pseudorandom",
            requiredSamples=samples,
            seed=1,
            timeSteps=steps_per_year * FIXINGS[-1],
            controlVariate=True,
        )
    )
    return option.NPV(), option.errorEstimate()


def time_to_target(price: Callable[..., hj.Estimate], paths: int, **options: Any) -> list[Any]:
    """A table row. The standard error is the root mean square over keys, as Sobol's is noisy."""
    run = functools.partial(price, n_paths=paths, **options)
    stderr = np.sqrt(np.mean([run(jax.random.key(seed)).stderr ** 2 for seed in range(KEYS)]))
    seconds = best_time(functools.partial(run, jax.random.key(0)), 20)
    # A run that falls short is charged at the plain Monte Carlo rate.
    return [paths, f"{stderr:.4f}", seconds * max(1, (stderr / TARGET) ** 2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1_000_000, help="for each QuantLib run")
    samples = parser.parse_args().samples
    use_all_cores()
    call = hj.Asian(strike=STRIKE, fixings=FIXINGS)
    price = functools.partial(hj.price, model=ASIAN_CASE.model, product=call)
    reference = price(jax.random.key(KEYS), n_paths=REFERENCE_PATHS)
    print(f"The price is {reference.value:.4f} +- {reference.stderr:.4f}.")

    rows, admissible = [], []
    for steps in STEPS_PER_YEAR:
        run = functools.cache(functools.partial(quantlib_price, steps, samples))
        # Setting up, which includes the control's integral, is paid once however many paths run.
        setup = min(first_call_time(functools.partial(quantlib_price, steps, 2)) for _ in range(3))
        seconds, (value, stderr) = first_call_time(run), run()
        needed = setup + (seconds - setup) * (stderr / TARGET) ** 2
        bias, error = value - reference.value, np.hypot(stderr, reference.stderr)
        rows.append([steps, f"{bias:+.4f} +- {error:.4f}", f"{needed:.3f}"])
        if abs(bias) <= TARGET:
            admissible.append((steps, needed))
    header = ["steps a year", "bias", f"seconds to {TARGET}"]
    print_table(f"QuantLib {ql.__version__}, scaled from {samples} paths", header, rows)
    if not admissible:
        raise SystemExit(f"No step has a measured bias below {TARGET}: raise --samples.")
    steps, theirs = admissible[0]

    def ours() -> Iterator[list[Any]]:
        pseudo_paths = int(1.02 * REFERENCE_PATHS * (reference.stderr / TARGET) ** 2)
        for sampling, paths in (("pseudo", pseudo_paths), ("sobol", SOBOL_PATHS)):
            for devices in (None, jax.device_count()):
                *row, seconds = time_to_target(price, paths, sampling=sampling, devices=devices)
                yield [sampling, devices or 1, *row, f"{seconds:.4f}", f"{theirs / seconds:.1f}"]

    header = ["sampling", "devices", "paths", "error", f"seconds to {TARGET}", "times faster"]
    print_table(f"hestonjax after compilation, against {steps} steps a year", header, ours())


if __name__ == "__main__":
    main()
