"""The jobs of ``benchmarks.waiting``. Each runs in a new process, and prints its times as JSON.

They use public names alone, so that an earlier release can run them too.
"""

import dataclasses
import json
import resource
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


def products() -> dict[str, object]:
    return {
        "a European": hj.European(strike=100.0, maturity=1.0),
        "an Asian": hj.Asian(strike=100.0, fixings=months(12)),
        "a barrier": hj.Barrier(strike=100.0, dates=months(12), upper=130.0),
        "an autocallable": hj.Autocallable(
            strike=100.0, dates=months(12)[2::3], trigger=100.0, coupon=0.02, protection=70.0
        ),
    }


def first_calls() -> dict[str, float]:
    model = models(0.03)["kappa 2, sigma 0.3"]
    found = {
        f"{function.__name__} of {name}": seconds(function, KEY, model, product, 100_000)
        for function in (hj.price, hj.greeks)
        for name, product in products().items()
    }
    return found | {"simulate": seconds(hj.simulate, KEY, model, months(12), 10_000)}


def compiled_calls() -> dict[str, float]:
    """The best times of compiled calls, and the peak memory. A run takes the paths of before."""
    jax.config.update("jax_enable_x64", True)
    call, daily = products()["a European"], hj.Barrier(strike=100.0, dates=DAYS, upper=130.0)
    jobs = {
        "a small call of 256 paths": (200, hj.price, call, 256),
        "a small call of 1,000 paths": (200, hj.price, call, 1000),
        "a short run of a price": (3, hj.price, daily, 2**13),
        "a short run of Greeks": (3, hj.greeks, call, 2**18),
        "a long run of a price": (2, hj.price, daily, 70_000),
        "a long run of Greeks": (2, hj.greeks, daily, 17_000),
    }
    found = {
        f"{job}: {name}": min(
            seconds(
                function, KEY, model, *terms, hj.TiltedInversion(), *["pseudo"] * ("run" in job)
            )
            for _ in range(repeats)
        )
        for name, model in [*models(0.03).items()][::2]
        for job, (repeats, function, *terms) in jobs.items()
    }
    return found | {"memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
