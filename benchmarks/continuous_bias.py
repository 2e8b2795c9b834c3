"""The bias that is left in a continuous barrier: what twice the steps change, on the same paths.

python -m benchmarks.continuous_bias [--steps 5e8]
"""

import argparse
from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table, use_all_cores
from hestonjax.estimators import levels

# kappa, sigma, rho, maturity, barrier, kind, and the finest steps to try. Strikes are at the spot.
CASES = [
    (2.5, 0.66, -0.8, 1.0, 135.0, "call", [128]),
    (0.5, 1.0, -0.9, 1.0, 115.0, "call", [128]),
    (0.5, 1.0, -0.9, 1.0, 80.0, "put", [128]),
    (0.5, 1.0, 0.5, 1.0, 98.0, "call", [128]),
    (2.0, 0.5, -0.7, 5.0, 60.0, "put", [1024]),
    (0.5, 1.0, -0.9, 10.0, 150.0, "call", [512, 1024, 2048, 4096]),
]
# One level, whose payoff is the extrapolation of its grid less that of every second date.
CHANGE = {"_ONLY": (levels._LEFT_OVER, (0, 0, 0)), "_FEWEST_PATHS": np.inf}


def rows(work: float) -> Iterator[list]:
    for kappa, sigma, rho, years, barrier, kind, counts in CASES:
        terms = {"kappa": kappa, "sigma": sigma, "rho": rho}
        model = hj.Heston(spot=100.0, v0=0.04, theta=0.04, rate=0.03, **terms)
        side = {"upper" if barrier > 100 else "lower": barrier, "monitoring": "continuous"}
        product = hj.Barrier(strike=100.0, dates=[years], kind=kind, **side)
        price = hj.price(jax.random.key(0), model, product, 2**16, sampling="pseudo").value
        for steps in counts:
            dates = np.linspace(0, years, 2 * steps + 1)[1:]
            finer = hj.Barrier(strike=100.0, dates=dates, kind=kind, **side)
            with mock.patch.multiple(levels, **CHANGE):
                change = hj.price(
                    jax.random.key(steps), model, finer, work // (2 * steps), sampling="pseudo"
                )
            found = "{:+.3%} ± {:.3%}".format(*(x / price for x in change))
            yield [*terms.values(), years, barrier, kind, f"{price:.2f}", steps, found]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=float, default=5e8, help="of all the paths of a row")
    work = parser.parse_args().steps
    use_all_cores()
    header = ["kappa", "sigma", "rho", "years", "barrier", "kind", "price", "steps", "change"]
    print_table("Knock-outs", header, rows(work))
