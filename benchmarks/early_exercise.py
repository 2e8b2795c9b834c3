"""Early exercise beside QuantLib's finite differences: the errors, and the time to reach one.

python -m benchmarks.early_exercise [--only errors|time]
"""

import argparse
import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

import hestonjax as hj
from benchmarks.harness import best_times, first_call_time, print_table, use_one_core
from benchmarks.quantlib import finite_differences

KEY = jax.random.key(0)
FELLER = hj.Heston(spot=100.0, v0=0.05, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.6, rate=0.06)
NO_FELLER = hj.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, sigma=0.6, rho=-0.7, rate=0.04)
STRIKES, FIFTHS = np.array([90.0, 100.0, 110.0]), np.arange(1, 6) / 5


def refined(model: hj.Heston, product: hj.American | hj.Bermudan, steps: int = 200) -> np.ndarray:
    """The price and delta. The error is of first order in an American's time step, and of second
    order in the other spacings. With few ``steps``, delta can oscillate.
    """
    grids = ((steps, 150, 50), (2 * steps, 150, 50), (steps, 300, 100))
    options = (finite_differences(model, product, grid) for grid in grids)
    coarse, in_time, in_space = (np.array([option.NPV(), option.delta()]) for option in options)
    factor = 2 if isinstance(product, hj.American) else 4 / 3
    return coarse + factor * (in_time - coarse) + 4 / 3 * (in_space - coarse)


def error_rows() -> Iterator[list]:
    for kind in ("put", "call"):
        terms = {"strike": STRIKES, "kind": kind}
        for product, paths in (
            (hj.Bermudan(dates=FIFTHS, **terms), 2**20),
            (hj.American(maturity=1.0, **terms), 2**18),
        ):

            @jax.jit
            def with_delta(model: hj.Heston, product=product, paths=paths) -> tuple:
                def price(spot: float) -> hj.Estimate:
                    moved = dataclasses.replace(model, spot=spot)
                    return hj.price(KEY, moved, product, paths, sampling="sobol")

                return jax.jvp(price, (model.spot,), (1.0,))

            for name, model in (("holds", FELLER), ("fails", NO_FELLER)):
                model = dataclasses.replace(model, dividend=0.08 * (kind == "call"))
                (value, error), (delta, _) = with_delta(model)
                each = (dataclasses.replace(product, strike=strike) for strike in STRIKES)
                truth, true_delta = np.transpose([refined(model, one) for one in each])
                pairs = zip(value / truth - 1, error / truth, strict=True)
                cells = [f"{miss:+.2%} ± {noise:.2%}" for miss, noise in pairs]
                worst = f"{np.abs(delta / true_delta - 1).max():.1%}"
                yield [f"{type(product).__name__} {kind}", name, *cells, worst]


def time_rows() -> Iterator[list]:
    bermudan = hj.Bermudan(strike=100.0, dates=FIFTHS, kind="put")
    truth = refined(NO_FELLER, bermudan)[0]
    for grid in ((10, 50, 20), (25, 100, 35), (50, 200, 70)):
        option = finite_differences(NO_FELLER, bermudan, grid)
        seconds = first_call_time(option.NPV)
        yield [
            f"QuantLib, {grid}",
            f"{1e3 * seconds:.0f}",
            f"{abs(option.NPV() / truth - 1):.3%}",
            "",
        ]
    plain = hj.PathPayoff(lambda path: jax.numpy.maximum(100 - path.spot[-1], 0), FIFTHS)
    for paths in (2**15, 2**17, 2**20):
        runs = [lambda p=p, n=paths: hj.price(KEY, NO_FELLER, p, n) for p in (bermudan, plain)]
        ours, other = best_times(runs, 3)
        error = f"{runs[0]().stderr / truth:.3%}"
        yield [f"hestonjax, {paths:,} paths", f"{1e3 * ours:.0f}", error, f"{ours / other:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("errors", "time"))
    only = parser.parse_args().only
    use_one_core()
    if only != "time":
        header = ["option", "Feller", *(f"strike {k:g}" for k in STRIKES), "delta, at worst"]
        print_table("Errors against refined finite differences", header, error_rows())
    if only != "errors":
        header = ["engine", "ms", "error", "plain prices"]
        print_table("A Bermudan put with five dates", header, time_rows())
