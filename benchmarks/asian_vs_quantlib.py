"""Time to a standard error of 0.005 on the paper's Asian call, here and in QuantLib.

python -m benchmarks.asian_vs_quantlib [--samples 1000000]

Both run on one core, with the geometric average as a control. QuantLib has pseudo-random numbers,
the only ones for which it reports an error, at the coarsest step whose bias is below that error.
"""

import argparse
import functools
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import hestonjax as hj
from benchmarks.harness import best_times, first_call_time, print_table, use_one_core
from benchmarks.quantlib import TODAY, heston_process
from hestonjax.models.cases import ASIAN_CASE

TARGET = 0.005
STRIKE, FIXINGS = 100.0, [1, 2, 3, 4]
STEPS_PER_YEAR = (1, 2, 4)
CALL = hj.Asian(strike=STRIKE, fixings=FIXINGS)
REFERENCE_PATHS, KEYS, SIZES = 2**20, 64, (128, 192, 256, 320, 384, 512, 768, 1024, 2048, 2**15)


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


def time_to_target(sampling: str) -> list[Any]:
    """A table row, at the fewest paths tried whose standard error meets the target.

    That error is the root mean square over keys, as Sobol's is noisy.
    """
    for paths in SIZES:
        run = functools.partial(hj.price, n_paths=paths, sampling=sampling)
        keys = jax.random.split(jax.random.key(0), KEYS)
        stderr = np.sqrt(np.mean([run(key, ASIAN_CASE.model, CALL).stderr ** 2 for key in keys]))
        if stderr <= TARGET:
            break
    arguments = (keys[0], ASIAN_CASE.model, CALL)
    jitted = functools.partial(jax.jit(run), *jax.device_put(arguments))
    times = best_times([functools.partial(run, *arguments), jitted], 200)
    return [f'`"{sampling}"`', paths, f"{stderr:.4f}", *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1_000_000, help="for each QuantLib run")
    samples = parser.parse_args().samples
    use_one_core()
    reference = hj.price(jax.random.key(1), ASIAN_CASE.model, CALL, REFERENCE_PATHS)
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

    rows = [
        [*row, *(f"{seconds * 1e3:.2f} ({theirs / seconds:.0f}x)" for seconds in (plain, jitted))]
        for *row, plain, jitted in map(time_to_target, ("pseudo", "bridge"))
    ]
    header = ["sampling", "paths", "error", "ms", "ms under jit"]
    print_table(f"hestonjax after compilation, against {steps} steps a year", header, rows)


if __name__ == "__main__":
    main()
