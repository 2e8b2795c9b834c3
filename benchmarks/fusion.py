"""What each call that steers fusion is worth: the time of a job without it, over that with it.

python -m benchmarks.fusion [--jobs NAME...] [--sites TEXT...] [--single]

A call is tried in the first job that reaches it. Each trial compiles that job again.
"""

import argparse
import dataclasses
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import hestonjax as hj
from benchmarks.harness import best_times, print_table, use_one_core
from hestonjax.autodiff import tangents
from hestonjax.support import fusion

MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, sigma=0.6, rho=-0.7, rate=0.03)
BATES = hj.Bates(**vars(MODEL), intensity=0.5, jump_mean=-0.1, jump_std=0.1)
MONTHS, STRIKES = np.arange(1, 13) / 12, np.linspace(70, 130, 8)
CALL = hj.European(strike=100.0, maturity=1.0)
SMILES = hj.European(strike=np.linspace(70, 130, 100), maturity=MONTHS[:, None])
DIGITAL = hj.Digital(strike=100.0, maturity=1.0)


def paths(scheme: object, count: int = 2**14, model: hj.Heston = MODEL) -> Callable:
    return lambda key, x: hj.simulate(
        key, dataclasses.replace(model, sigma=x), MONTHS, count, scheme
    )


def price(product: object, count: int, model: hj.Heston = MODEL, **options: object) -> Callable:
    def run(key: jax.Array, x: float) -> hj.Estimate:
        return hj.price(key, dataclasses.replace(model, sigma=x), product, count, **options)

    return run


def slope(job: Callable) -> Callable:
    """In five directions, since a stored slope pays only when several read it."""

    def run(key: jax.Array, x: float) -> object:
        return jax.jacfwd(lambda y: job(key, x + (y * np.arange(1, 6)).sum()))(np.zeros(5))

    return run


def fourier(product: object) -> Callable:
    return lambda _, x: hj.fourier_price(dataclasses.replace(MODEL, sigma=x), product)


JOBS = {
    "Euler": paths(hj.FullTruncationEuler(), 2**12),
    "QE": paths(hj.QuadraticExponential()),
    "default": paths(hj.TiltedInversion()),
    "series": paths(hj.SeriesInversion(), 2**12),
    "smooth": paths(hj.SmoothInversion()),
    "jumps": paths(hj.TiltedInversion(), model=BATES),
    "European": price(dataclasses.replace(CALL, strike=STRIKES), 2**17),
    "antithetic": price(CALL, 2**18, sampling="antithetic"),
    "Sobol": price(CALL, 2**17, sampling="sobol"),
    "knock-in": price(hj.Barrier(strike=STRIKES, dates=MONTHS, lower=85.0, knock="in"), 2**13),
    "autocallable": price(
        hj.Autocallable(strike=100.0, dates=MONTHS, trigger=105.0, coupon=0.01, protection=70.0),
        2**14,
    ),
    "continuous": price(hj.DoubleNoTouch(dates=[1.0], upper=120.0, monitoring="continuous"), 2**11),
    "derivatives": slope(price(DIGITAL, 2**16)),
    "smooth derivatives": slope(price(DIGITAL, 2**15, scheme=hj.SmoothInversion())),
    "Fourier": fourier(hj.European(strike=100.0, maturity=MONTHS)),
    "smiles": fourier(SMILES),
    "smiles' derivatives": slope(fourier(SMILES)),
}


class Switch:
    """Stands in for each helper and notes its callers. For the one that is off, it does nothing."""

    def __init__(self) -> None:
        self.off, self.seen = None, {}
        helpers = {
            fusion.materialize: lambda x: x,
            fusion.computed_apart: lambda function: function(),
            tangents.stored: lambda x: x,
            tangents.stored_apart: lambda x: x,
        }
        for name, module in [*sys.modules.items()]:
            if name.startswith("hestonjax.") and module is not tangents:
                for helper, idle in helpers.items():
                    if vars(module).get(helper.__name__) is helper:
                        setattr(module, helper.__name__, self.switched(helper, idle))

    def switched(self, helper: Callable, idle: Callable) -> Callable:
        def call(argument: object) -> object:
            caller = sys._getframe(1)
            site = f"{'/'.join(Path(caller.f_code.co_filename).parts[-2:])}:{caller.f_lineno}"
            self.seen[site] = None
            return (idle if site == self.off else helper)(argument)

        return call

    def compiled(self, job: Callable, off: str | None) -> tuple[Callable, int]:
        """The job ready to run, and its count of fused kernels, which compile time follows."""
        self.off, arguments = off, (jax.random.key(0), 0.6)
        jax.clear_caches()
        program = jax.jit(job).lower(*arguments).compile()
        return lambda: program(*arguments), program.as_text().count(" fusion(")


def rows(jobs: list[str], wanted: list[str]) -> Iterator[list]:
    switch = Switch()
    for name in jobs:
        earlier = set(switch.seen)
        usual, kernels = switch.compiled(JOBS[name], None)
        for site in [site for site in switch.seen if site not in earlier]:
            if any(text in site for text in wanted):
                without, count = switch.compiled(JOBS[name], site)
                before, after = best_times([usual, without], 9)
                yield [name, site, f"{after / before:.2f}", f"{count - kernels:+}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=[*JOBS])
    parser.add_argument("--sites", nargs="+", default=[""], help="parts of their file names")
    parser.add_argument("--single", action="store_true", help="in float32")
    options = parser.parse_args()
    use_one_core()
    jax.config.update("jax_enable_x64", not options.single)
    header = ["job", "call", "time without it", "kernels without it"]
    print_table("Calls that steer fusion", header, rows(options.jobs, options.sites))
