"""How far each sampling mode cuts the variance below that of averaging the plain payoff."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.harness import best_time, print_table, use_all_cores
from hestonjax.models.cases import ASIAN_CASE, CASES
from hestonjax.simulation.samplings import SAMPLINGS

PATHS = 2**20
KEYS = 16


def plain_payoff(path: hj.Paths) -> jax.Array:
    return jnp.maximum(path.spot.mean() - 100, 0)


def measure(model: hj.Heston, product: object, sampling: str) -> tuple[float, float]:
    """The mean squared standard error over several keys, and the time of one run."""

    def run(seed: int = 0) -> hj.Estimate:
        key = jax.random.key(seed)
        return hj.price(key, model, product, PATHS, sampling=sampling)

    return np.mean([run(seed).stderr ** 2 for seed in range(KEYS)]), best_time(run, 3)


def rows() -> Iterator[list[str]]:
    years = [1.0, 2.0, 3.0, 4.0]
    for name, model, product, dates in [
        ("Case 1", CASES[1].model, hj.European(strike=100, maturity=10), [10.0]),
        ("Asian", ASIAN_CASE.model, hj.Asian(strike=100, fixings=years), years),
    ]:
        plain, plain_time = measure(model, hj.PathPayoff(plain_payoff, dates), "pseudo")
        results = (measure(model, product, sampling) for sampling in SAMPLINGS)
        cells = (f"{plain / variance:,.0f} ({time / plain_time:.1f})" for variance, time in results)
        yield [name, f"{np.sqrt(plain):.4f}", *cells]


if __name__ == "__main__":
    use_all_cores()
    title = "Plain variance over ours at 2^20 paths (in brackets, our time over the plain one)"
    print_table(title, ["", "plain stderr", *SAMPLINGS], rows())
