"""How often two standard errors cover the truth, over the random markets.

python -m benchmarks.coverage [--markets 60] [--keys 10] [--paths 1024 65536] [--sampling pseudo]

The truth is the Fourier price or its derivative. For a barrier it is a run of 64 times the paths,
whose own error is allowed for. The far strikes are 1.8 to 3 deviations from the forward.
"""

import argparse
import collections
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table
from benchmarks.markets import KINDS, Market, markets

_LARGER, _NEAR, _FAR = 64, [1, 2, 3], [0, 4]


def products(market: Market) -> dict[str, Any]:
    strike, dates = market.strikes(), market.maturity * np.arange(1, 9) / 8
    (lower,) = np.minimum(market.strikes([-1.0]), 0.999 * market.model.spot)
    return {
        "call": hj.European(strike=strike, maturity=market.maturity),
        "digital": hj.Digital(strike=strike, maturity=market.maturity),
        "geometric Asian": hj.Asian(
            strike=market.strikes(time=market.maturity / 2), fixings=dates, average="geometric"
        ),
        "barrier": hj.Barrier(strike=strike, dates=dates, lower=lower),
    }


@jax.jit
def _slopes(model: hj.Heston, call: hj.European) -> tuple:
    slopes = jax.jacfwd(hj.fourier_price)(model, call)
    return slopes.spot, slopes.v0


def misses(
    market: Market, seed: int, n_keys: int, n_paths: int, sampling: str | None
) -> Iterator[tuple[str, np.ndarray]]:
    """For each quantity, the errors in standard errors, by key and strike."""
    other, *keys = jax.random.split(jax.random.key(seed), n_keys + 1)
    model, book = market.model, products(market)

    def in_errors(runs: list, truth: Any, error: Any = 0) -> np.ndarray:
        values, stderrs = np.array(runs).swapaxes(0, 1)
        return (values - np.array(truth)) / (np.hypot(stderrs, np.array(error)) + 1e-300)

    for name, product in book.items():
        size = n_paths // 8 if name == "barrier" else n_paths
        runs = [hj.price(key, model, product, size, sampling=sampling) for key in keys]
        if name == "barrier":
            yield name, in_errors(runs, *hj.price(other, model, product, _LARGER * size))
        else:
            yield name, in_errors(runs, hj.fourier_price(model, product))
    runs = [hj.greeks(key, model, book["call"], n_paths, sampling=sampling) for key in keys]
    for name, truth in zip(("d_spot", "d_v0"), _slopes(model, book["call"]), strict=True):
        yield f"call's {name}", in_errors([getattr(x, name) for x in runs], truth)


def coverage(
    kinds: list[str], n_markets: int, n_keys: int, n_paths: int, sampling: str | None = None
) -> dict[str, tuple[float, float, float]]:
    """By quantity: the share within 2 errors at near and at far strikes, and that beyond 4."""
    found = collections.defaultdict(list)
    for kind in kinds:
        for seed, market in enumerate(markets(n_markets, **KINDS[kind])):
            for name, errors in misses(market, seed, n_keys, n_paths, sampling):
                found[name].append(np.abs(errors))
    every = {name: np.vstack(x) for name, x in found.items()}
    return {
        name: (np.mean(x[:, _NEAR] <= 2), np.mean(x[:, _FAR] <= 2), np.mean(~(x <= 4)))
        for name, x in every.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=60, help="of each kind")
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--paths", type=int, nargs="+", default=[1024, 65536])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=["plain", "pieces and jumps"])
    parser.add_argument("--sampling")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sizes = options.markets, options.keys
    rows = (
        [f"{n:,}", name, *(f"{x:.1%}" for x in shares[:2]), f"{shares[2]:.2%}"]
        for n in options.paths
        for name, shares in coverage(options.kinds, *sizes, n, options.sampling).items()
    )
    header = ["paths", "quantity", "within 2 errors", "at far strikes", "beyond 4"]
    print_table("Coverage", header, rows)
