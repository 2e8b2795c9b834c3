"""The bias that is left in a continuous barrier, against four times the steps on the same paths.

python -m benchmarks.continuous_bias [--paths 262144]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table, use_all_cores
from hestonjax.estimators.continuous_barrier import PlainBridged
from hestonjax.products.barrier import CorridorContract
from hestonjax.products.time_steps import watched_steps

# kappa, sigma, rho, maturity, barrier, and the sign of the option, which is struck at the spot.
CASES = [
    (2.5, 0.66, -0.8, 1.0, 135.0, 1.0),
    (0.5, 1.0, -0.9, 1.0, 115.0, 1.0),
    (0.5, 1.0, -0.9, 1.0, 80.0, -1.0),
    (0.5, 1.0, 0.5, 1.0, 98.0, 1.0),
    (2.0, 0.5, -0.7, 5.0, 60.0, -1.0),
    (0.5, 1.0, -0.9, 10.0, 150.0, 1.0),
]


def payoffs(path: hj.Paths, terms: tuple) -> jax.Array:
    """The extrapolated payoff, what extrapolating added, and what finer steps would add."""
    barrier, sign = terms
    gaps = jnp.log(jnp.concatenate([jnp.array([100.0]), path.spot]) / barrier)
    integrals = jnp.pad(path.integrated_variance, (1, 0))

    def alive(stride: int) -> jax.Array:
        products = jnp.maximum(gaps[:-stride:stride] * gaps[stride::stride], 0)
        return jnp.prod(1 - jnp.exp(-2 * products / (jnp.diff(integrals[::stride]) + 1e-14)))

    ours, finer = 2 * alive(4) - alive(8), 2 * alive(1) - alive(2)
    weights = jnp.array([ours, ours - alive(4), finer - ours])
    return weights * jnp.maximum(sign * (path.spot[-1] - 100), 0)


def row(case: tuple, n_paths: int) -> list:
    kappa, sigma, rho, maturity, barrier, sign = case
    model = hj.Heston(spot=100.0, v0=0.04, kappa=kappa, theta=0.04, sigma=sigma, rho=rho, rate=0.03)
    terms = dict.fromkeys(("lower", "upper", "rebate"))
    finer = CorridorContract(
        dates=np.array([maturity]), steps=4 * watched_steps([maturity]), **terms
    )
    product = hj.PathPayoff(payoffs, PlainBridged(finer).dates, (barrier, sign))
    value, error = hj.price(
        jax.random.key(0), model, product, n_paths // int(maturity), devices=jax.devices()
    )
    shares = (f"{-value[at] / value[0]:+.3%} ± {error[at] / value[0]:.3%}" for at in (1, 2))
    return [*case[:5], "call" if sign > 0 else "put", f"{value[0]:.3f}", *shares]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=2**18)
    paths = parser.parse_args().paths
    use_all_cores()
    header = ["kappa", "sigma", "rho", "years", "barrier", "kind", "price", "bias before", "after"]
    print_table("Knock-outs", header, (row(case, paths) for case in CASES))
