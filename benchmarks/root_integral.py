"""Fits and checks the estimate of the integral of sqrt(v), which a short rate and a quanto read.

python -m benchmarks.root_integral fit|check
"""

import argparse
from collections.abc import Iterator

import jax
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table
from hestonjax.dynamics.root_integral import _share, terms_of_the_spread

N_PATHS, N_STEPS, RIDGE = 500_000, 256, 0.01
# Below this mean, a path's excursions are too short for the steps of the fit.
LEAST_MEAN = 3e-4


def log_uniform(random: np.random.Generator, low: float, high: float) -> np.ndarray:
    return np.exp(random.uniform(np.log(low), np.log(high), N_PATHS))


def fine_paths() -> tuple[np.ndarray, ...]:
    """Over a step of length 1 with sigma 1, to which any other scales: both ends, the inflow, and
    the means of v and of its root. A third start in the stationary law, and the rest around it."""
    random = np.random.default_rng(0)
    kappa, which = log_uniform(random, 0.003, 4), random.random(N_PATHS)
    inflow = np.where(which < 0.1, log_uniform(random, 2, 750), log_uniform(random, 0.007, 10))
    near = inflow / kappa * np.exp(random.normal(size=N_PATHS))
    start = np.where(which < 0.35, near, random.gamma(2 * inflow, 1 / (2 * kappa)))
    start = np.where(which > 0.75, log_uniform(random, 0.005, 60), start)
    scale, variance = -np.expm1(-kappa / N_STEPS) / (4 * kappa), start
    sums = np.array([start, np.sqrt(start)]) / 2
    for left in reversed(range(N_STEPS)):
        centre = np.maximum(variance * np.exp(-kappa / N_STEPS) / scale, 1e-300)
        variance = scale * random.noncentral_chisquare(4 * inflow, centre)
        sums += np.array([variance, np.sqrt(variance)]) / (1 if left else 2)
    is_kept = sums[0] / N_STEPS > LEAST_MEAN
    return tuple(x[is_kept] for x in (start, variance, inflow, *sums / N_STEPS))


def fit() -> None:
    """By Gauss and Newton's method, with more weight where the truth varies less."""
    start, end, inflow, mean, root = fine_paths()
    *parts, terms = terms_of_the_spread(start / mean, end / mean, 1 / mean, inflow / mean)
    design = np.array([part * x for part in parts for x in terms]).T
    weights = np.minimum(mean, 1) ** 0.25 / (0.02 + 0.3 / np.sqrt(np.maximum(60 * mean, 1)))
    found = np.zeros(design.shape[1])
    for _ in range(6):
        shares = (1 + np.maximum(np.asarray(sum(parts)) + design @ found, 0)) ** -0.5
        slopes = (-weights * shares**3 / 2)[:, None] * design
        pull = slopes.T @ (weights * (root / np.sqrt(mean) - shares)) - RIDGE * found
        found += np.linalg.solve(slopes.T @ slopes + RIDGE * np.eye(len(found)), pull)
    for name, own in zip(("_OF_THE_ENDS", "_OF_THE_NOISE"), np.split(found, 2), strict=True):
        print(name, "=", tuple(own.round(3).tolist()))


def errors(dimension: float) -> Iterator[str]:
    """In the stationary law, the mean of sqrt(v) at a step's ends is that over the step."""
    for noise in (0.1, 0.5, 2, 8, 32):
        if (kappa := noise * dimension / 4) > 2:
            yield ""
            continue
        start = np.random.default_rng(1).gamma(dimension / 2, 1 / (2 * kappa), 2**21)
        model = hj.Heston(spot=1, v0=1, kappa=kappa, theta=1 / noise, sigma=1, rho=0)
        end = hj.step(jax.random.key(0), model, hj.State(time=0, spot=1, variance=start), 1.0)
        mean = end.integrated_variance + 1e-10
        ours = np.sqrt(mean) * _share(*(x / mean for x in (start, end.variance, 1, dimension / 4)))
        ends = (np.sqrt(start) + np.sqrt(end.variance)) / 2
        gaps = 100 * (ours - ends) / ends.mean()
        yield f"{gaps.mean():+.3f} ± {gaps.std() / np.sqrt(len(gaps)):.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("fit", "check"))
    jax.config.update("jax_enable_x64", True)
    if parser.parse_args().job == "fit":
        return fit()
    header = "4 kappa theta / sigma^2", "sigma^2 dt / theta = 0.1", "0.5", "2", "8", "32"
    rows = ((x, *errors(x)) for x in (0.04, 0.1, 0.3, 1, 3, 10))
    print_table("The error of its mean, in percent", header, rows)


if __name__ == "__main__":
    main()
