"""What the smooth scheme, jumps and ``step`` cost, and what the smooth scheme gives for it.

python -m benchmarks.steps [--only costs|noise]
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.harness import best_times, print_table, use_one_core
from hestonjax.models.cases import CASES

KEY, SMOOTH, PATHS = jax.random.key(0), hj.SmoothInversion(), 2**20
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
CALL = hj.European(strike=100.0, maturity=1.0)


def in_a_scan(lanes: int, steps: int) -> Callable[[], hj.State]:
    @jax.jit
    def run(model: hj.Heston) -> hj.State:
        start = hj.State(time=0.0, spot=jnp.full(lanes, 100.0), variance=0.04)
        keys = jax.random.split(KEY, steps)
        return jax.lax.scan(
            lambda state, key: (hj.step(key, model, state, 1 / 52), None), start, keys
        )[0]

    return functools.partial(run, MODEL)


def cost_rows() -> Iterator[list]:
    def priced(model: hj.Heston, scheme: object = None) -> Callable[[], hj.Estimate]:
        return lambda: hj.price(KEY, model, CALL, PATHS, scheme or hj.TiltedInversion(), "pseudo")

    gradient = jax.jit(jax.value_and_grad(lambda model: priced(model, SMOOTH)().value))
    jumps = functools.partial(hj.Bates, **vars(MODEL), jump_mean=-0.1, jump_std=0.15)
    jobs = {
        "the unit": (priced(MODEL), PATHS),
        "`SmoothInversion`": (priced(MODEL, SMOOTH), PATHS),
        "the same in Case 1, where most paths are absorbed": (
            priced(CASES[1].model, SMOOTH),
            PATHS,
        ),
        "`SmoothInversion`, with eight derivatives": (lambda: gradient(MODEL), PATHS),
        "0.5 jumps a step": (priced(jumps(intensity=0.5)), PATHS),
        "50 jumps a step": (priced(jumps(intensity=50.0)), PATHS),
        "`step` in a scan, 1,024 lanes": (in_a_scan(1024, 1024), 1024**2),
        "`step` in a scan, 100,000 lanes": (in_a_scan(100_000, 10), 10**6),
    }
    times = np.divide(
        best_times([job for job, _ in jobs.values()], 9), [n for _, n in jobs.values()]
    )
    for name, time in zip(jobs, times, strict=True):
        yield [name, f"{1e9 * time:.0f}", f"{time / times[0]:.2f}"]


def noise_rows() -> Iterator[list]:
    def both(function: Callable[[object], float]) -> list[str]:
        return [f"{function(scheme):.3g}" for scheme in (hj.TiltedInversion(), SMOOTH)]

    for sigma in (0.3, 0.05, 0.001):
        model = dataclasses.replace(MODEL, sigma=sigma)
        noise = both(
            lambda x, m=model: 256 * hj.greeks(KEY, m, CALL, 2**16, x, "pseudo").d_sigma.stderr
        )
        yield [f"noise of `d_sigma` a path, at sigma = {sigma}", *noise]
    for name, model, product in (
        ("Case 1", CASES[1].model, hj.European(strike=100.0, maturity=10.0)),
        ("Case 4", CASES[4].model, CALL),
    ):

        def gain(scheme: object, model: hj.Heston = model, product: hj.European = product) -> float:
            errors = (
                hj.price(KEY, model, product, PATHS, scheme, x).stderr for x in ("pseudo", "sobol")
            )
            return (next(errors) / next(errors)) ** 2

        yield [f"variance of pseudo-random over Sobol points, {name}", *both(gain)]


def report_long_run() -> None:
    call = hj.European(strike=100.0, maturity=10.0)
    value, error = hj.price(KEY, CASES[1].model, call, 10**8, SMOOTH, sampling="pseudo")
    print(f"\nCase 1 at 1e8 paths: {value:.5f} ± {error:.5f}, against 13.08467")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("costs", "noise"))
    only = parser.parse_args().only
    use_one_core()
    if only != "noise":
        print_table("A step", ["job", "ns", "units"], cost_rows())
    if only != "costs":
        print_table("One-step calls", ["", "`TiltedInversion`", "`SmoothInversion`"], noise_rows())
        report_long_run()
