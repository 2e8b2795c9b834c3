"""The likelihood of a price history beside a particle filter, and the coverage of its fits.

python -m benchmarks.history [--only SECTION...] [--histories 0 100] [PRICES]
"""

import argparse
import dataclasses
import functools
import time
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm, poisson
from jax.typing import ArrayLike

import hestonjax as hj
from benchmarks.harness import (
    best_times,
    first_call_time,
    peak_mebibytes,
    print_table,
    use_one_core,
)
from benchmarks.markets import markets

DAY = 1 / 252
INDEX = hj.Heston(spot=100.0, v0=0.03, kappa=8.0, theta=0.03, sigma=0.6, rho=-0.75, rate=0.08)
MODELS = {
    "kappa 8, sigma 0.6": INDEX,
    "S&P 500 fit": dataclasses.replace(INDEX, kappa=8.98, theta=0.0354, sigma=0.759, rho=-0.819),
    "kappa 2, sigma 0.3": dataclasses.replace(INDEX, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7),
    "Case 1": dataclasses.replace(INDEX, kappa=0.5, theta=0.04, sigma=1.0, rho=-0.9),
}
NAMES = ("kappa", "theta", "sigma", "rho", "drift")


def history(model: hj.Heston, count: int, seed: int = 0, dt: float = DAY) -> np.ndarray:
    times = np.arange(count + 1) * dt
    return np.asarray(hj.simulate(jax.random.key(seed), model, times, 1).spot[0])


@functools.partial(jax.jit, static_argnums=3)
def particle_filter(
    key: jax.Array, model: hj.Heston, prices: jax.Array, count: int, dts: ArrayLike = DAY
) -> tuple[jax.Array, jax.Array]:
    """The log likelihood from v0, and the filtered means. ``step`` draws each variance's move."""
    diffusion = hj.Heston(**{f.name: getattr(model, f.name) for f in dataclasses.fields(hj.Heston)})
    has_jumps = isinstance(model, hj.Bates)
    rate, size, std = (model.intensity, model.jump_mean, model.jump_std) if has_jumps else (0, 0, 0)
    jumps = jnp.arange(5.0 if has_jumps else 1.0)[:, None]

    def advance(variance: jax.Array, inputs: tuple) -> tuple[jax.Array, tuple]:
        (move_key, pick_key), (log_return, dt) = jax.random.split(inputs[0]), inputs[1:]
        moved = hj.step(move_key, diffusion, hj.State(time=0.0, spot=1.0, variance=variance), dt)
        end, integral = moved.variance, moved.integrated_variance
        own = (end - variance - model.kappa * (model.theta * dt - integral)) / model.sigma
        drift = model.rate - model.dividend - rate * jnp.expm1(size + std**2 / 2)
        mean = (drift * dt + model.rho * own - integral / 2)[None] + jumps * size
        deviation = jnp.sqrt((1 - model.rho**2) * integral[None] + jumps * std**2)
        logs = norm.logpdf(log_return, mean, deviation) + poisson.logpmf(jumps, rate * dt)
        logs = logsumexp(logs, axis=0) if has_jumps else logs[0]
        weights = jnp.exp(logs - (total := logsumexp(logs)))
        # Systematic resampling, by counting.
        reached = jnp.ceil(count * jnp.cumsum(weights) - jax.random.uniform(pick_key)).astype(int)
        chosen = jnp.cumsum(jnp.zeros(count, int).at[reached].add(1, mode="drop"))
        return end.take(chosen, mode="clip"), (total - jnp.log(count), weights @ end)

    returns = jnp.diff(jnp.log(prices))
    inputs = jax.random.split(key, len(returns)), returns, jnp.broadcast_to(dts, returns.shape)
    logs, means = jax.lax.scan(advance, jnp.full(count, model.v0), inputs)[1]
    return logs.sum(), means


def speed(options: argparse.Namespace) -> None:
    def row(name: str, model: hj.Heston, prices: np.ndarray) -> list:
        jobs = [
            lambda: hj.log_likelihood(model, prices),
            lambda: jax.grad(hj.log_likelihood)(model, prices),
        ]
        firsts = [f"{first_call_time(job):.1f}" for job in jobs]
        particles = functools.partial(particle_filter, jax.random.key(0), model, prices, 16384)
        value, slopes, theirs = best_times([*jobs, particles], 2)
        ratios = f"{theirs / value:.0f}", f"{slopes / value:.1f}"
        return [name, f"{1e3 * value:.0f}", *ratios, " and ".join(firsts)]

    cases = [(name, model, history(model, 3523)) for name, model in MODELS.items()]
    if options.prices:
        cases.insert(0, ("the file", INDEX, hj.read_prices(options.prices).prices))
    header = [
        "model",
        "ms",
        "over the particle filter",
        "gradient, in likelihoods",
        "first calls, s",
    ]
    print_table("Speed", header, (row(*case) for case in cases))


def scale(_: argparse.Namespace) -> None:
    prices = history(dataclasses.replace(INDEX, rate=0.015), 100_000)

    def row(count: int) -> list:
        jobs = (hj.log_likelihood, jax.grad(hj.log_likelihood))
        times = best_times([functools.partial(job, INDEX, prices[: count + 1]) for job in jobs], 1)
        return [f"{count:,}", *(f"{1e6 * x / count:.0f}" for x in times), f"{peak_mebibytes():.0f}"]

    header = ["returns", "µs a return", "with the gradient", "peak MiB"]
    print_table("Scale", header, map(row, (10_000, 100_000)))


def scores(first: int, last: int) -> Iterator[list[float]]:
    """For ten years of each market: how many standard errors each estimate is from the truth."""
    for number, (model, *_) in list(enumerate(markets(last)))[first:]:
        start = time.perf_counter()
        fit = hj.fit_history(history(model, 2520, number))
        truths, found = (vars(x) | {"drift": x.rate - x.dividend} for x in (model, fit.model))
        # An interval that is missing or endless does not count as covering.
        errors = np.nan_to_num([fit.stderr[name] for name in NAMES], nan=np.nan, posinf=np.nan)
        misses = [(found[name] - truths[name]) / x for name, x in zip(NAMES, errors, strict=True)]
        shape, seconds = 2 * model.kappa * model.theta / model.sigma**2, time.perf_counter() - start
        print(
            number,
            f"{shape:.3f} {seconds:.0f}",
            int(fit.converged),
            *np.round(misses, 2),
            flush=True,
        )
        yield misses


def coverage(options: argparse.Namespace) -> None:
    print("market, 2 kappa theta / sigma^2, seconds, converged, then each miss in standard errors")
    misses = np.array(list(scores(*options.histories)))
    covered = (np.abs(misses) < 1.96).sum(axis=0)
    print_table(f"95% intervals that cover the truth, of {len(misses)}", NAMES, [covered])


if __name__ == "__main__":
    sections = {x.__name__: x for x in (scale, speed, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", nargs="?", help="a file of real prices, to time as well")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--histories", type=int, nargs=2, default=(0, 100), help="first and end")
    options = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore", UserWarning)
    for name in options.only:
        sections[name](options)
