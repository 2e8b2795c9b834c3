"""``hestonjax check``: whether this machine's default device is right, and how fast it is."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import hestonjax as hj
from hestonjax.cli import references
from hestonjax.models.cases import CASES

_MOST_ERRORS = 4.5
# Rounding can move a Poisson count by one, and so change a whole path. By precision: the distance
# at which paths differ, and the share of them that may.
_PATH_LIMITS = ((1e-2, 1e-2), (1e-8, 5e-4))
_FOURIER_ERRORS = (1e-4, 1e-8)
_LEAST_CHANCE, _PATHS_FOR_A_LAW = 1e-4, 2**18
_DAYS = np.arange(1, 253) / 252


class Finding(NamedTuple):
    check: str
    found: str
    holds: bool


def accuracy(n_paths: int) -> Iterator[Finding]:
    key = jax.random.key(0)
    for number, (model, maturity) in CASES.items():
        call = hj.European(strike=100.0, maturity=maturity)
        truth = references.call_price(model, 100.0, maturity)
        yield _beside(f"Case {number} call", hj.price(key, model, call, n_paths), truth)
    value = np.asarray(hj.fourier_price(model, call))
    is_near = abs(value / truth - 1) < _FOURIER_ERRORS[value.dtype == np.float64]
    yield Finding("its Fourier price", f"{value:.9g}, against {truth:.9g}", is_near)
    found = hj.greeks(key, model, call, n_paths)
    for name in ("spot", "v0", "sigma"):
        at = getattr(model, name)
        bumped = (dataclasses.replace(model, **{name: at * x}) for x in (1.0001, 0.9999))
        up, down = (references.call_price(x, 100.0, maturity) for x in bumped)
        yield _beside(f"its d_{name}", getattr(found, f"d_{name}"), (up - down) / (2e-4 * at))
    variances = np.asarray(some_paths(min(n_paths, _PATHS_FOR_A_LAW)).variance[:, -1], float)
    chance = references.chance_of_variances(variances, model, 1.0)
    yield Finding("the variance's law", f"p = {chance:.2g}", chance > _LEAST_CHANCE)
    yield _same_paths()
    again = hj.price(key, model, call, n_paths), hj.price(key, model, call, n_paths)
    yield Finding(
        "a key used twice", f"{again[0].value - again[1].value:g} apart", again[0] == again[1]
    )


def some_paths(n_paths: int) -> hj.Paths:
    return hj.simulate(jax.random.key(0), CASES[4].model, [0.01, 0.5, 1.0], n_paths)


def speed(n_paths: int) -> Iterator[tuple[str, float, float]]:
    """For each job, the seconds of its first call and then its ns for a step of a path."""
    key, (model, maturity), few = jax.random.key(0), CASES[4], max(n_paths // 64, 1)
    call = hj.European(strike=100.0, maturity=maturity)
    barrier = hj.Barrier(strike=100.0, dates=_DAYS, lower=85.0)
    by_qe = hj.QuadraticExponential(steps_per_year=len(_DAYS))
    jobs: dict[str, tuple[Callable[[], Any], int]] = {
        "a call, in one step": (lambda: hj.price(key, model, call, n_paths), n_paths),
        "its Greeks": (lambda: hj.greeks(key, model, call, n_paths), n_paths),
        "a daily barrier": (lambda: hj.price(key, model, barrier, few), few * len(_DAYS)),
        "stored daily paths": (lambda: hj.simulate(key, model, _DAYS, few), few * len(_DAYS)),
        "the same by QE": (lambda: hj.simulate(key, model, _DAYS, few, by_qe), few * len(_DAYS)),
    }
    for name, (job, steps) in jobs.items():
        first, *later = (_seconds(job) for _ in range(4))
        yield name, first, 1e9 * min(later) / steps


def _beside(check: str, estimate: hj.Estimate, truth: Any) -> Finding:
    value, stderr = map(float, estimate)
    found = f"{value:.6g} +- {stderr:.2g}, against {truth:.6g}"
    return Finding(check, found, abs(value - truth) <= _MOST_ERRORS * stderr)


def _same_paths() -> Finding:
    recorded = references.recorded_spots()
    ours = np.asarray(some_paths(len(recorded)).spot[:, -1])
    distance, share = _PATH_LIMITS[ours.dtype == np.float64]
    apart = (~np.isclose(ours, recorded, rtol=distance, atol=0)).mean()
    return Finding("paths", f"{apart:.2%} are over {distance:g} from a CPU's", apart <= share)


def _seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start
