"""The jobs of ``benchmarks.waiting``. Each runs in a new process, and prints its times as JSON.

They use public names alone, so that an earlier release can run them too.
"""

import dataclasses
import json
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import hestonjax as hj

KEY, DAYS = jax.random.key(0), np.arange(1, 253) / 252
MODELS = {
    "kappa 2, sigma 0.3": (0.04, 2.0, 0.04, 0.3, -0.7),
    "S&P 500 fit": (0.069280322, 2.199416, 0.058033492, 0.63224097, -0.78396582),
    "Case 1": (0.04, 0.5, 0.04, 1.0, -0.9),
}


def models(rate: float = 0.0) -> dict[str, hj.Heston]:
    return {
        name: hj.Heston(
            spot=100.0, v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rho, rate=rate
        )
        for name, (v0, kappa, theta, sigma, rho) in MODELS.items()
    }


def months(count: int) -> np.ndarray:
    return np.arange(1, count + 1) / 12


def seconds(function: Callable, *arguments: object) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def notebook() -> dict[str, float]:
    """Eleven ordinary calls."""
    model, call = models(0.03)["kappa 2, sigma 0.3"], hj.European(strike=100.0, maturity=1.0)

    def price(product: object, n_paths: int = 100_000, model: hj.Heston = model) -> hj.Estimate:
        return hj.price(KEY, model, product, n_paths)

    calls = {
        "a European": lambda: price(call),
        "a put": lambda: price(dataclasses.replace(call, kind="put")),
        "three strikes": lambda: price(dataclasses.replace(call, strike=[90.0, 100.0, 110.0])),
        "other n_paths": lambda: price(call, 10_000),
        "an Asian": lambda: price(hj.Asian(strike=100.0, fixings=months(11))),
        "14 fixings after 11": lambda: price(hj.Asian(strike=100.0, fixings=months(14))),
        "grad": lambda: jax.grad(lambda model: price(call, model=model).value)(model),
        "greeks": lambda: hj.greeks(KEY, model, call, 100_000),
        "simulate": lambda: hj.simulate(KEY, model, months(12), 10_000),
        "other paths and dates": lambda: hj.simulate(KEY, model, DAYS[:50], 20_000),
        "fourier_price": lambda: hj.fourier_price(model, call),
    }
    return {name: seconds(job) for name, job in calls.items()}


def daily() -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    barrier = hj.Barrier(strike=100.0, dates=DAYS, lower=85.0)
    jobs = {"a daily barrier": (hj.price, barrier), "simulate": (hj.simulate, DAYS)}
    return {
        f"{job}: {name}": min(seconds(function, KEY, model, terms, 2**14) for _ in range(3))
        for name, model in models().items()
        for job, (function, terms) in jobs.items()
    }


def beside_financepy() -> dict[str, float]:
    """Its time over ours."""
    from benchmarks.harness import best_times
    from benchmarks.peers import financepy_paths

    jax.config.update("jax_enable_x64", True)
    ratios = {}
    for name, model in models().items():
        jobs = financepy_paths(model, 2**14, 252), lambda m=model: hj.simulate(KEY, m, DAYS, 2**14)
        ratios[name] = float(np.divide(*best_times(jobs, 7)))
    return ratios


def continuous() -> dict[str, float]:
    """The time to a standard error of 1, which includes any bias that shows."""
    jax.config.update("jax_enable_x64", True)
    kinds = {
        "up-and-out call": {"upper": 130.0},
        "down-and-out call": {"lower": 85.0},
        "down-and-in put": {"lower": 80.0, "kind": "put", "knock": "in"},
    }
    costs = {}
    for kind, terms in kinds.items():
        product = hj.Barrier(strike=100.0, dates=[1.0], monitoring="continuous", **terms)
        for name, model in models(0.03).items():
            job = (hj.price, KEY, model, product, 2**16)
            stderr = float(hj.price(*job[1:]).stderr)
            costs[f"{kind}: {name}"] = min(seconds(*job) for _ in range(2)) * stderr**2
    return costs


def mixed_list() -> dict[str, float]:
    jumps = {"intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
    model, dates = hj.Bates(**vars(models(0.03)["S&P 500 fit"]), **jumps), months(12)[2::3]
    book = [
        hj.European(strike=100.0, maturity=1.0),
        hj.Digital(strike=100.0, maturity=0.5),
        hj.Asian(strike=100.0, fixings=months(12)),
        hj.Barrier(strike=100.0, dates=dates, upper=130.0),
        hj.DoubleNoTouch(dates=dates, lower=80.0, upper=120.0),
        hj.ForwardStart(moneyness=1.0, reset=0.5, maturity=1.0),
        hj.Autocallable(strike=100.0, dates=dates, trigger=100.0, coupon=0.02, protection=70.0),
        hj.VarianceOption(strike=0.06, dates=months(12)),
        hj.Bermudan(strike=100.0, dates=dates, kind="put"),
    ]
    return {"first call": seconds(hj.greeks, KEY, model, book, 20_000)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
