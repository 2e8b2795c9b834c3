"""Ordinary jobs on an NVIDIA GPU, beside two kernels for Andersen's QE step. It needs CuPy."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cupy
import jax
import numpy as np

import hestonjax as hj
from benchmarks.error_jobs import MODELS, PRODUCTS
from benchmarks.harness import best_time, first_call_time, print_table

DAYS, PATHS, _THREADS = np.arange(1, 253) / 252, 2**18, 256

# One thread takes a whole path, with the martingale correction, and stores what ``simulate`` does.
_QE = """
#include <curand_kernel.h>
extern "C" __global__ void qe(real* out, int steps, real spot, real v, real kappa, real theta,
                              real sigma, real rho, real rate, real dt) {
    const long path = blockIdx.x * blockDim.x + threadIdx.x, n = gridDim.x * blockDim.x;
    curandStatePhilox4_32_10_t state;
    curand_init(0, path, 0, &state);
    const real one = 1, decay = exp(-kappa * dt), own = (1 - rho * rho) * dt / 2;
    const real loading = rho / sigma * (1 + kappa * dt / 2) - dt / 4, power = loading + own / 2;
    real x = 0, integral = 0;
    for (int step = 0; step < steps; step++) {
        const auto z = NORMALS(&state);
        const real mean = theta + (v - theta) * decay;
        const real psi = sigma * sigma * (1 - decay) / kappa
            * (v * decay + theta * (1 - decay) / 2) / (mean * mean);
        real end, cumulant;
        if (psi < real(1.5)) {
            const real a = mean * psi / 2 / (1 + sqrt(1 - psi / 2)), room = 1 - 2 * power * a;
            const real root = sqrt(mean - a) + sqrt(a) * z.x;
            end = root * root;
            cumulant = power * (mean - a) / room - log(room) / 2;
        } else {
            const real positive = 2 / (psi + 1), scale = mean / positive;
            end = scale * log(max(positive / normcdf(-z.x), one));
            cumulant = log(1 - positive + positive / (1 - power * scale));
        }
        x += rate * dt + loading * end - cumulant - own / 2 * v + sqrt(own * (v + end)) * z.y;
        integral += (v + end) * dt / 2;
        v = end;
        real* row = out + 3 * step * n + path;
        row[0] = spot * exp(x), row[n] = v, row[2 * n] = integral;
    }
}
"""


def cuda_paths(model: hj.Heston, double: bool) -> Callable[[], None]:
    real, normals = ("double", "curand_normal2_double") if double else ("float", "curand_normal2")
    kernel = cupy.RawKernel(_QE, "qe", (f"-Dreal={real}", f"-DNORMALS={normals}"), "nvcc")
    out = cupy.empty((len(DAYS), 3, PATHS), np.float64 if double else np.float32)
    names = ("spot", "v0", "kappa", "theta", "sigma", "rho", "rate")
    numbers = np.array([*(getattr(model, x) for x in names), DAYS[0]], out.dtype)

    def draw() -> None:
        kernel((PATHS // _THREADS,), (_THREADS,), (out, np.int32(len(DAYS)), *numbers))
        cupy.cuda.Device().synchronize()

    draw()
    mean = float(out[-1, 0].mean()) * np.exp(-model.rate) / model.spot
    assert abs(mean - 1) < 0.003, "the kernel's spot is no martingale"
    return draw


def jobs(model: hj.Heston, double: bool) -> dict[str, Callable[[], Any]]:
    price, greeks, simulate = (
        functools.partial(x, jax.random.key(0)) for x in (hj.price, hj.greeks, hj.simulate)
    )
    barrier = hj.Barrier(strike=100.0, dates=DAYS, lower=85.0)
    worst = hj.Basket(assets=[model] * 3, correlation=0.6, combine="worst")
    by_qe = hj.QuadraticExponential(steps_per_year=len(DAYS))
    return {
        "a put, 2²⁴ paths": lambda: price(model, PRODUCTS["put"], 2**24),
        "its Greeks": lambda: greeks(model, PRODUCTS["put"], 2**24),
        "a worst-of note on three assets": lambda: price(worst, PRODUCTS["autocallable"], PATHS),
        "a daily barrier": lambda: price(model, barrier, PATHS),
        "stored daily paths": lambda: simulate(model, DAYS, PATHS),
        "the same by `QuadraticExponential`": lambda: simulate(model, DAYS, PATHS, by_qe),
        "the same by QE, in one CUDA kernel": cuda_paths(model, double),
    }


def column(double: bool) -> Iterator[tuple[str, str, str]]:
    with jax.enable_x64(double):
        for name, *own in zip(*_by_model(double), strict=True):
            first = first_call_time(own[0])
            times = [1e3 * best_time(job, 3) for job in own]
            yield name, f"{min(times):.3g} to {max(times):.3g}", f"{first:.0f}"


def _by_model(double: bool) -> list:
    every = [jobs(model, double) for model in MODELS.values()]
    return [every[0].keys(), *(x.values() for x in every)]


if __name__ == "__main__":
    title = f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, 2¹⁸ paths unless stated"
    rows = ((*x, *y[1:]) for x, y in zip(list(column(False)), list(column(True)), strict=True))
    print_table(title, ["job", "float32, ms", "first, s", "float64, ms", "first, s"], rows)
