"""``hestonjax check``: whether this machine's default device is right, and how fast it is."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import hestonjax as hj
from hestonjax.models.cases import CASES

_MOST_ERRORS = 4.5
# Rounding can move a Poisson count by one, and so change a whole path. By precision: the distance
# at which paths differ, and the share of them that may.
_PATH_LIMITS = ((1e-2, 1e-2), (1e-8, 1e-4))
_DAYS = np.arange(1, 253) / 252


class Finding(NamedTuple):
    check: str
    found: str
    holds: bool


def accuracy(n_paths: int) -> Iterator[Finding]:
    """Every reference is computed on the CPU in float64."""
    key = jax.random.key(0)
    for number, (model, maturity) in CASES.items():
        call = hj.European(strike=100.0, maturity=maturity)
        truth = _on_the_cpu(hj.fourier_price, model, call)
        yield _beside(f"Case {number} call", hj.price(key, model, call, n_paths), truth)
    found = hj.greeks(key, model, call, n_paths)
    for name in ("spot", "v0", "sigma"):
        at = getattr(model, name)
        bumped = (dataclasses.replace(model, **{name: at * x}) for x in (1.0001, 0.9999))
        up, down = (_on_the_cpu(hj.fourier_price, x, call) for x in bumped)
        slope = (up - down) / (2e-4 * at)
        yield _beside(f"Case {number} d_{name}", getattr(found, f"d_{name}"), slope)
    yield _same_paths(model)


def speed(n_paths: int) -> Iterator[tuple[str, float, float]]:
    """For each job, the seconds of its first call and then its ns for a step of a path."""
    key, (model, maturity), few = jax.random.key(0), CASES[4], max(n_paths // 64, 1)
    call = hj.European(strike=100.0, maturity=maturity)
    barrier = hj.Barrier(strike=100.0, dates=_DAYS, lower=85.0)
    jobs: dict[str, tuple[Callable[[], Any], int]] = {
        "a call, in one step": (lambda: hj.price(key, model, call, n_paths), n_paths),
        "its Greeks": (lambda: hj.greeks(key, model, call, n_paths), n_paths),
        "a daily barrier": (lambda: hj.price(key, model, barrier, few), few * len(_DAYS)),
        "stored daily paths": (lambda: hj.simulate(key, model, _DAYS, few), few * len(_DAYS)),
    }
    for name, (job, steps) in jobs.items():
        first, *later = (_seconds(job) for _ in range(4))
        yield name, first, 1e9 * min(later) / steps


def _beside(check: str, estimate: hj.Estimate, truth: Any) -> Finding:
    value, stderr = map(float, estimate)
    found = f"{value:.6g} +- {stderr:.2g}, against {truth:.6g}"
    return Finding(check, found, abs(value - truth) <= _MOST_ERRORS * stderr)


def _same_paths(model: hj.Heston) -> Finding:
    def spots() -> jax.Array:
        return hj.simulate(jax.random.key(0), model, [0.01, 0.5, 1.0], 2**14).spot

    ours = np.asarray(spots())
    distance, share = _PATH_LIMITS[ours.dtype == np.float64]
    apart = (~np.isclose(ours, _on_the_cpu(spots), rtol=distance, atol=0)).any(axis=1).mean()
    return Finding("paths", f"{apart:.2%} are over {distance:g} from the CPU's", apart <= share)


def _on_the_cpu(function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64(True):
        return np.asarray(function(*arguments))


def _seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start
