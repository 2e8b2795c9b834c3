"""Five baskets, and an independent simulation of them by Andersen's QE scheme at fine steps.

It shares only the generator of normals with the library, so that it is as fast as it can be.
``python -m benchmarks.basket_reference`` takes a quarter of an hour, and prints ``REFERENCE``.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.harness import use_all_cores
from hestonjax.sampling.logarithm import fast_log
from hestonjax.sampling.normal import normal_cdf, normal_quantile
from hestonjax.sampling.uniforms import Stream
from hestonjax.support.fusion import materialize

CORRELATION = np.array([[1, 0.55, 0.7], [0.55, 1, 0.85], [0.7, 0.85, 1]])
# v0, kappa, theta, sigma and rho of each asset.
PARAMETERS = {
    "Feller holds": [
        (0.04, 2, 0.04, 0.3, -0.7),
        (0.09, 4, 0.06, 0.6, -0.5),
        (0.03, 8, 0.05, 0.8, -0.8),
    ],
    "Feller fails": [
        (0.04, 1.5, 0.04, 0.6, -0.7),
        (0.09, 1, 0.09, 0.8, -0.4),
        (0.05, 2, 0.04, 0.7, -0.8),
    ],
    "fitted": [
        (0.0693, 2.2, 0.058, 0.632, -0.784),
        (0.0354, 8.98, 0.0354, 0.759, -0.819),
        (0.0102, 6.21, 0.019, 0.61, -0.7),
    ],
    "little skew": [
        (0.01, 1.5, 0.012, 0.3, -0.2),
        (0.02, 3, 0.015, 0.35, 0.1),
        (0.015, 1, 0.02, 0.2, -0.3),
    ],
    "held out": [
        (0.05, 1.2, 0.06, 0.55, -0.6),
        (0.04, 3, 0.05, 0.45, -0.75),
        (0.08, 2, 0.07, 0.9, -0.65),
    ],
}
OPTIONS = ("worst-of call", "worst-of put", "basket call", "basket put", "exchange")
# Their prices and errors, as this module prints them.
REFERENCE = {
    "Feller holds": (
        [4.1012, 13.2037, 8.5673, 6.5872, 6.5226],
        [0.0025, 0.003, 0.0012, 0.0012, 0.0032],
    ),
    "Feller fails": (
        [3.3113, 13.8054, 7.9176, 5.9375, 8.3235],
        [0.0021, 0.0037, 0.0013, 0.0013, 0.0036],
    ),
    "fitted": ([3.3595, 11.6986, 7.1001, 5.12, 4.8458], [0.0019, 0.0028, 0.0012, 0.0012, 0.0021]),
    "little skew": (
        [2.0466, 6.7052, 4.982, 3.0019, 3.9489],
        [0.0015, 0.0017, 0.0007, 0.0007, 0.002],
    ),
    "held out": (
        [3.8366, 13.9179, 8.4371, 6.457, 6.9386],
        [0.0025, 0.0035, 0.0013, 0.0013, 0.0034],
    ),
}
_LANES = 4096


def basket(name: str, combine: str = "sum", steps_per_year: int = 16) -> hj.Basket:
    assets = [
        hj.Heston(
            spot=100.0,
            rate=0.02,
            **dict(zip(("v0", "kappa", "theta", "sigma", "rho"), x, strict=True)),
        )
        for x in PARAMETERS[name]
    ]
    weights = 1 / 3 if combine == "sum" else 1.0
    terms = {"weights": weights, "combine": combine, "steps_per_year": steps_per_year}
    return hj.Basket(assets=assets, correlation=CORRELATION, **terms)


def payoffs(spots: jax.Array) -> jax.Array:
    """Of the ``OPTIONS``, at the money, from spots along a first axis."""
    levels = spots.min(axis=0), spots.mean(axis=0)
    gains = [sign * (level - 100) for level in levels for sign in (1, -1)]
    return jnp.maximum(jnp.stack([*gains, spots[1] - spots[2]]), 0)


@functools.partial(jax.jit, static_argnums=2)
def qe_spots(seed: jax.Array, model: hj.Basket, steps: int) -> jax.Array:
    """After a year, for a block of paths (Andersen 2008, with the martingale correction)."""
    spot, v0, kappa, theta, sigma, rho, rate = (
        jnp.array([getattr(asset, name) for asset in model.assets])[:, None]
        for name in ("spot", "v0", "kappa", "theta", "sigma", "rho", "rate")
    )
    count, dt, own = len(model.assets), 1 / steps, jnp.sqrt(1 - rho**2)
    decay, lower = jnp.exp(-kappa * dt), jnp.linalg.cholesky(model.correlation)
    of_variances = jnp.linalg.cholesky(jnp.where(jnp.eye(count), 1, model.variance_correlation))
    loading = rho / sigma * (1 + kappa * dt / 2) - dt / 4
    exponent = loading + own**2 * dt / 4
    stream = Stream((seed, seed), jnp.arange(count * _LANES, dtype=jnp.uint32))

    def advance(state: tuple, index: jax.Array) -> tuple:
        (variance, log_return), here = state, stream.at_step(index).drawing(2)
        z, u = materialize([normal_quantile(here.uniform(x)).reshape(count, -1) for x in range(2)])
        b, u = lower @ z, of_variances @ u
        w, mean = materialize((rho * b + own * u, theta + (variance - theta) * decay))
        psi = materialize(
            sigma**2 * (1 - decay) / kappa * (variance * decay + theta * (1 - decay) / 2) / mean**2
        )
        half, is_small = jnp.minimum(psi, 1.5) / 2, psi <= 1.5
        a = materialize(mean * half / (1 + jnp.sqrt(1 - half)))
        positive, scale = 2 / (psi + 1), mean * (psi + 1) / 2
        tail = scale * fast_log(jnp.maximum(positive / normal_cdf(-w), 1))
        end = materialize(jnp.where(is_small, (jnp.sqrt(mean - a) + jnp.sqrt(a) * w) ** 2, tail))
        room = 1 - 2 * exponent * a
        log_term = fast_log(
            jnp.where(is_small, room, 1 - positive + positive / (1 - exponent * scale))
        )
        cumulant = jnp.where(is_small, exponent * (mean - a) / room - log_term / 2, log_term)
        noise = jnp.sqrt((variance + end) * dt / 2) * own * (own * b - rho * u)
        return (
            end,
            log_return + loading * end - cumulant - own**2 * dt / 4 * variance + noise,
        ), None

    zeros = jnp.zeros((count, _LANES))
    (_, log_return), _ = jax.lax.scan(advance, (v0 + zeros, zeros), jnp.arange(steps))
    return spot * jnp.exp(rate + log_return)


def estimate(
    model: hj.Basket, spots: np.ndarray, years: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The options' prices and errors. Each asset's own calls are controls, by regression."""
    strikes = np.append(0, 100 + np.sqrt(years) * np.array([-20, 0, 20]))
    discount = np.exp(-model.assets[0].rate * years)
    calls = hj.European(strike=strikes, maturity=years)
    controls = [
        discount * np.maximum(own[:, None] - strikes[None], 0)
        - np.asarray(hj.fourier_price(asset, calls))[None]
        for own, asset in zip(spots, model.assets, strict=True)
    ]
    design, paid = (
        np.hstack([np.ones((spots.shape[1], 1)), *controls]),
        discount * np.asarray(payoffs(spots)).T,
    )
    fitted = np.linalg.solve(design.T @ design, design.T @ paid)
    return fitted[0], (paid - design @ fitted).std(axis=0) / np.sqrt(len(paid))


def by_qe(model: hj.Basket, steps: int, n_paths: int) -> np.ndarray:
    blocks = range(n_paths // _LANES)
    return np.hstack([qe_spots(np.uint32(steps * 4096 + block), model, steps) for block in blocks])


if __name__ == "__main__":
    use_all_cores()
    for name in PARAMETERS:
        values, errors = estimate(basket(name), by_qe(basket(name), 1024, 2**21))
        print(f'"{name}": ({values.round(4).tolist()}, {errors.round(4).tolist()}),', flush=True)
