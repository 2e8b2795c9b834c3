"""The time to a given error with default settings, on one core. It needs Linux and git.

python -m benchmarks.time_to_error [--only release quantlib derivatives] [--before COMMIT]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import QuantLib as ql
from scipy import special, stats

import hestonjax as hj
from benchmarks import error_jobs
from benchmarks.error_jobs import DATES, MODELS, PRODUCTS
from benchmarks.harness import best_time, best_times, print_table, use_one_core
from benchmarks.quantlib import european_call, heston_process
from benchmarks.waiting import RELEASE, ROOT

_QUANTLIB_PATHS, _SETS = 2**14, 12


def release(commit: str) -> None:
    """The error to reach is that of the release with 2^18 paths, or 2^16 for Greeks and baskets."""

    def run(source: Any, *arguments: str) -> dict:
        command = [sys.executable, "-P", error_jobs.__file__, *arguments]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)})
        return json.loads(printed.splitlines()[-1])

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "hestonjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        old = run(Path(folder))
    new = run(ROOT, json.dumps(old))

    def row(label: str, job: str, kinds: Any, at: int = 0) -> list[str]:
        names = ([f"{model}/{job}/{kind}" for kind in kinds] for model in MODELS)
        gains = ([old[x][0] / new[x][at] for x in own] for own in names)
        return [
            label,
            *(f"{stats.gmean(x):.1f}" + f" ({min(x):.1f})" * (len(x) > 1) for x in gains),
        ]

    rows = [row(kind, "price", [kind]) for kind in PRODUCTS]
    rows.append(row("their geometric mean (and least)", "price", PRODUCTS))
    rows += [row(f"their `{x}`", "greeks", PRODUCTS, at) for at, x in enumerate(("d_spot", "d_v0"))]
    rows.append(row("a worst-of note on three assets", "basket", ["note"]))
    print_table("Our speed over that before", ["job", *MODELS], rows)


def quantlib(_: str) -> None:
    """Its Heston engines take Sobol points, but not its bridge. So its error is that of its own
    bridge and step, and its time is that of its engine on plain Sobol points, for a mere call."""
    source = ql.Burley2020SobolBrownianBridgeRsg(2, len(DATES))
    points = [source.nextSequence().value() for _ in range(_SETS * _QUANTLIB_PATHS)]
    normals = np.array(points).reshape(-1, len(DATES), 2)

    def gains(model: hj.Heston) -> Iterator[str]:
        spots, option = _by_qe(model, normals), european_call(100.0, 1.0)

        def engine() -> float:
            sizes = {"timeSteps": len(DATES), "requiredSamples": _QUANTLIB_PATHS}
            option.setPricingEngine(ql.MCEuropeanHestonEngine(heston_process(model), "ld", **sizes))
            return option.NPV()

        theirs = best_time(engine, 3)
        for kind, payoffs in _payoffs(model, spots).items():
            truth = hj.price(jax.random.key(99), model, PRODUCTS[kind], 2**20).value
            error = np.sqrt(np.mean((payoffs.reshape(_SETS, -1).mean(axis=1) - float(truth)) ** 2))
            (ours,) = error_jobs.seconds_to(error_jobs.of_a_price(model, PRODUCTS[kind]), [error])
            yield f"{theirs / ours:.1f}"

    rows = ([name, *gains(model)] for name, model in MODELS.items())
    header = ["model", "Asian", "lookback", "down-and-out", "up-and-out"]
    print_table(f"Our speed over QuantLib {ql.__version__}'s", header, rows)


def _payoffs(model: hj.Heston, spots: np.ndarray) -> dict[str, np.ndarray]:
    """Discounted. The Asian has the geometric average as its control, as in QuantLib's engine."""
    discount, call = np.exp(-model.rate), np.maximum(spots[:, -1] - 100, 0)
    averages = spots.mean(axis=1), np.exp(np.log(spots).mean(axis=1))
    known = hj.fourier_price(model, hj.Asian(strike=100.0, fixings=DATES, average="geometric"))
    excess = np.subtract(*(np.maximum(x - 100, 0) for x in averages))
    return {
        "Asian": discount * excess + float(known),
        "lookback": discount * (spots.max(axis=1) - spots[:, -1]),
        "down-and-out": discount * call * (spots.min(axis=1) > 85),
        "up-and-out": discount * call * (spots.max(axis=1) < 125),
    }


def _by_qe(model: Any, normals: np.ndarray) -> np.ndarray:
    """Andersen's step in NumPy. Some paths are checked against QuantLib's own."""
    kappa, theta, sigma, rho, dt = model.kappa, model.theta, model.sigma, model.rho, DATES[0]
    decay, own = np.exp(-kappa * dt), (1 - rho**2) * dt / 2
    loading = rho / sigma * (1 + kappa * dt / 2) - dt / 4
    exponent, variance, returns = loading + own / 2, np.full(len(normals), model.v0), []
    for of_spot, driver in normals.transpose(1, 2, 0):
        mean = theta + (variance - theta) * decay
        psi = (
            sigma**2 * (1 - decay) / kappa * (variance * decay + theta * (1 - decay) / 2) / mean**2
        )
        half, positive = np.minimum(psi, 1.5) / 2, 2 / (psi + 1)
        a, scale = mean * half / (1 + np.sqrt(1 - half)), mean / positive
        tail = scale * np.log(np.maximum(positive / special.ndtr(-driver), 1))
        end = np.where(psi < 1.5, (np.sqrt(mean - a) + np.sqrt(a) * driver) ** 2, tail)
        room, of_tail = 1 - 2 * exponent * a, 1 - positive + positive / (1 - exponent * scale)
        cumulant = np.where(
            psi < 1.5, exponent * (mean - a) / room - np.log(room) / 2, np.log(np.abs(of_tail))
        )
        drift = model.rate * dt + loading * end - cumulant - own / 2 * variance
        returns.append(drift + np.sqrt(own * (variance + end)) * of_spot)
        variance = end
    spots, process = model.spot * np.exp(np.cumsum(returns, axis=0)).T, heston_process(model)
    for path, last in zip(normals[:20], spots[:, -1], strict=False):
        state = process.initialValues()
        for start, pair in zip(DATES - dt, path, strict=True):
            state = process.evolve(start, state, dt, ql.Array(list(pair)))
        assert abs(state[0] / last - 1) < 1e-6, "this is not QuantLib's step"
    return spots


def derivatives(_: str) -> None:
    def cost(model: hj.Heston, product: Any) -> str:
        def value(model: hj.Heston) -> jax.Array:
            return hj.price(jax.random.key(0), model, product, 2**16).value

        plain, both = best_times(
            [lambda: value(model), lambda: jax.value_and_grad(value)(model)], 3
        )
        return f"{both / plain:.1f}"

    kinds = ("Asian", "lookback", "down-and-out", "autocallable")
    rows = ([name, *(cost(model, PRODUCTS[x]) for x in kinds)] for name, model in MODELS.items())
    print_table("The price with its eight derivatives, in prices", ["model", *kinds], rows)


SECTIONS = {x.__name__: x for x in (release, quantlib, derivatives)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--before", default=RELEASE, help="default: 0.3.0")
    options = parser.parse_args()
    use_one_core()
    for section in options.only:
        SECTIONS[section](options.before)
