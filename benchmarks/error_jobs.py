"""The jobs of ``benchmarks.time_to_error``. They use public names alone, so a release can run them.

With no argument it prints, as JSON, the seconds and errors of one run of each. Given that, it
prints the seconds that the same errors take.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj

MODELS = {
    name: hj.Heston(spot=100.0, v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rho, rate=0.03)
    for name, (v0, kappa, theta, sigma, rho) in {
        "mild": (0.04, 2.0, 0.04, 0.3, -0.7),
        "fitted": (0.069280322, 2.199416, 0.058033492, 0.63224097, -0.78396582),
        "Case 1": (0.04, 0.5, 0.04, 1.0, -0.9),
    }.items()
}
DATES = np.arange(1, 65) / 64
PRICE_PATHS, OTHER_PATHS, _FEWEST_PATHS, _KEYS = 2**18, 2**16, 2**10, 4


def lookback(path: Any) -> jax.Array:
    return path.spot.max() - path.spot[-1]


def cliquet(path: Any) -> jax.Array:
    return jnp.maximum(jnp.clip(path.spot[1:] / path.spot[:-1] - 1, -0.02, 0.02).sum(), 0)


PRODUCTS = {
    "put": hj.European(strike=100.0, maturity=1.0, kind="put"),
    "Asian": hj.Asian(strike=100.0, fixings=DATES),
    "lookback": hj.PathPayoff(lookback, DATES),
    "cliquet": hj.PathPayoff(cliquet, DATES),
    "down-and-out": hj.Barrier(strike=100.0, dates=DATES, lower=85.0),
    "up-and-out": hj.Barrier(strike=100.0, dates=DATES, upper=125.0),
    "autocallable": hj.Autocallable(
        strike=100.0, dates=DATES[15::16], trigger=100.0, coupon=0.02, protection=70.0
    ),
}
Job = Callable[[jax.Array, int], list]
"""From a key and a number of paths to some standard errors."""


def of_a_price(model: Any, product: Any) -> Job:
    return lambda key, n_paths: [hj.price(key, model, product, n_paths).stderr]


def of_greeks(model: Any, product: Any) -> Job:
    def errors(key: jax.Array, n_paths: int) -> list:
        found = hj.greeks(key, model, product, n_paths)
        return [found.d_spot.stderr, found.d_v0.stderr]

    return errors


def jobs() -> Iterator[tuple[str, Job, int]]:
    for name, model in MODELS.items():
        for kind, product in PRODUCTS.items():
            yield f"{name}/price/{kind}", of_a_price(model, product), PRICE_PATHS
            yield f"{name}/greeks/{kind}", of_greeks(model, product), OTHER_PATHS
        worst = hj.Basket(assets=[model] * 3, correlation=0.6, combine="worst")
        yield f"{name}/basket/note", of_a_price(worst, PRODUCTS["autocallable"]), OTHER_PATHS


def measured(job: Job, n_paths: int, n_keys: int) -> tuple[float, np.ndarray]:
    """The best time, and the errors' root mean squares."""
    times, errors = [], []
    for seed in range(n_keys):
        start = time.perf_counter()
        errors.append(np.array(job(jax.random.key(seed), n_paths)))
        times.append(time.perf_counter() - start)
    return min(times), np.sqrt(np.mean(np.square(errors), axis=0))


def seconds_to(job: Job, targets: list[float]) -> list[float]:
    """The paths are doubled until all the errors are met. Times in between are interpolated."""
    runs = [measured(job, _FEWEST_PATHS, _KEYS)]
    while np.any(runs[-1][1] > targets):
        runs.append(measured(job, _FEWEST_PATHS << len(runs), _KEYS if runs[-1][0] < 0.1 else 2))
    times, errors = (np.log(x) for x in zip(*runs, strict=True))
    falls = -np.minimum.accumulate(errors).T
    pairs = zip(targets, falls, strict=True)
    return [float(np.exp(np.interp(-np.log(x), own, times))) for x, own in pairs]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        before = json.loads(sys.argv[1])
        print(json.dumps({name: seconds_to(job, before[name][1]) for name, job, _ in jobs()}))
    else:
        found = {name: measured(job, n_paths, 2) for name, job, n_paths in jobs()}
        print(json.dumps({name: (seconds, x.tolist()) for name, (seconds, x) in found.items()}))
