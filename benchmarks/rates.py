"""What a short rate or a quanto adds to a step, and a ten-year put beside QuantLib's simulation.

python -m benchmarks.rates [--quantlib PREFIX]

The peer needs a C++ compiler, and QuantLib's library and Boost's headers under that prefix.
"""

import argparse
import functools
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import hestonjax as hj
from benchmarks.harness import best_time, best_times, print_table, use_one_core

KEY = jax.random.key(0)
RATES = hj.HullWhite(reversion=0.05, volatility=0.01, correlation=0.3)
QUANTO = hj.Quanto(rate=0.04, volatility=0.1, correlation=-0.3)
MODELS = {
    "mild": hj.Heston(spot=100, v0=0.04, kappa=2, theta=0.04, sigma=0.3, rho=-0.7, rate=0.03),
    "an index": hj.Heston(spot=100, v0=0.03, kappa=2, theta=0.06, sigma=0.9, rho=-0.7, rate=0.03),
    "Case 1": hj.Heston(spot=100, v0=0.04, kappa=0.5, theta=0.04, sigma=1, rho=-0.9, rate=0.03),
}
DAYS, N_PATHS = np.arange(1, 253) / 252, 2**12
WANTED_ERROR, THEIR_STEPS, THEIR_PAIRS = 0.01, 40, 2**15


def steps() -> Iterator[tuple]:
    """A lookback and a barrier keep their estimators under all three, so only the step differs."""
    barrier = hj.Barrier(strike=100.0, dates=DAYS, lower=80.0)
    lookback = hj.PathPayoff(lambda path: path.spot.max(), DAYS)
    jobs = {
        "simulate": lambda model: hj.simulate(KEY, model, DAYS, N_PATHS),
        "a barrier": lambda model: hj.price(KEY, model, barrier, 4 * N_PATHS),
        "a lookback": lambda model: hj.price(KEY, model, lookback, 4 * N_PATHS),
    }
    for name, job in jobs.items():
        for label, model in MODELS.items():
            models = model, replace(model, short_rate=RATES), replace(model, quanto=QUANTO)
            plain, *others = best_times([functools.partial(job, x) for x in models], 9)
            a_step = plain / len(DAYS) / N_PATHS / (1 if name == "simulate" else 4)
            yield name, label, f"{1e9 * a_step:.0f}", *(f"{x / plain:.2f}" for x in others)


def built(prefix: Path, folder: str) -> Path:
    program, source = Path(folder) / "peer", Path(__file__).with_name("quantlib_hull_white.cpp")
    flags = ["-O2", "-std=c++17", f"-I{prefix}/include", f"-L{prefix}/lib", "-lQuantLib"]
    subprocess.run(["g++", source, "-o", program, *flags, f"-Wl,-rpath,{prefix}/lib"], check=True)
    return program


def puts(program: Path) -> Iterator[tuple]:
    """Ours is timed on the first power of 2 that meets the error. Theirs is scaled to it, with or
    without its control variate, and is not charged for its bias."""
    put = hj.European(strike=100.0, maturity=10.0, kind="put")
    for label, plain in MODELS.items():
        price = functools.partial(hj.price, KEY, replace(plain, short_rate=RATES), put)
        n_paths = next(2**n for n in range(10, 24) if price(2**n).stderr <= WANTED_ERROR)
        ours, truth = best_time(functools.partial(price, n_paths)), price(2**19).value
        terms = [getattr(plain, x) for x in ("v0", "kappa", "theta", "sigma", "rho", "rate")]
        terms += [*vars(RATES).values(), 100, 10, THEIR_STEPS, THEIR_PAIRS]
        found = []
        for has_control in (0, 1):
            line = " ".join(map(str, [*terms, has_control]))
            printed = subprocess.run(
                program, input=line, text=True, capture_output=True, check=True
            )
            value, stderr, seconds = map(float, printed.stdout.split())
            found.append((seconds * (stderr / WANTED_ERROR) ** 2, value - truth, stderr))
        theirs, bias, stderr = min(found)
        times = f"{ours:.3f}", f"{theirs:.1f}", f"{theirs / ours:.0f}"
        yield label, f"{truth:.3f}", *times, f"{bias:+.3f} ± {stderr:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quantlib", type=Path, metavar="PREFIX", help="run the peer alone")
    prefix = parser.parse_args().quantlib
    use_one_core()
    if prefix is None:
        header = "job", "model", "plain, ns", "with a short rate", "with a quanto"
        return print_table("The cost of a daily step, over a plain one", header, steps())
    with tempfile.TemporaryDirectory() as folder:
        header = "model", "price", "ours, s", "QuantLib, s", "ratio", "its bias"
        print_table("A ten-year put to an error of 0.01", header, puts(built(prefix, folder)))


if __name__ == "__main__":
    main()
