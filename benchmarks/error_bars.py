"""Are the error bars honest, and is any estimator noisier than its plain payoff?

python -m benchmarks.error_bars [--models 60] [--keys 24] [--paths 8192]

Each random model prices every kind of product at five strikes, with many keys. The truth is the
Fourier price, or else the mean of the other keys. The plain payoff runs on the same paths.
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table
from benchmarks.markets import log_uniform
from hestonjax.pricing.fourier import has_fourier_price
from hestonjax.simulation.samplings import SAMPLINGS

SCORES = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
# No error bar can be honest about an event that a run hardly ever sees.
FEWEST_PATHS = 50


class Trial(NamedTuple):
    """One product and strike. ``miss`` is the root mean square error in standard errors, and
    ``noise`` is our standard error over the plain payoff's error, or NaN if its bar is dishonest.
    """

    product: str
    miss: float
    noise: float
    case: str


def random_model(generator: np.random.Generator, total_variance: float) -> tuple[hj.Heston, float]:
    spread = functools.partial(log_uniform, generator)
    level = spread(max(0.01, total_variance / 30), min(1.0, total_variance * 365))
    rho = generator.choice([-1, 1]) * generator.choice([0.99, 0.9, generator.uniform(0, 0.9)])
    terms = {"kappa": spread(0.3, 6), "sigma": spread(0.1, 1.5), "rho": float(rho), "rate": 0.02}
    return hj.Heston(spot=100.0, v0=level, theta=level, **terms), total_variance / level


def products(maturity: Any, deviation: Any) -> dict[str, Any]:
    forward, dates = 100 * jnp.exp(0.02 * maturity), maturity * np.arange(1, 5) / 4
    strike = forward * jnp.exp(SCORES * deviation)
    lower, upper = 100 * jnp.exp(-deviation), forward * jnp.exp(1.2 * deviation)
    book: dict[str, Any] = {
        "no-touch": hj.DoubleNoTouch(lower=lower, upper=upper, dates=dates),
        "variance swap": hj.VarianceSwap(strike=0.0, dates=dates),
    }
    for kind in ("call", "put"):
        terms = {"strike": strike, "kind": kind}
        book[kind] = hj.European(maturity=maturity, **terms)
        book[f"digital {kind}"] = hj.Digital(maturity=maturity, **terms)
        book[f"forward-start {kind}"] = hj.ForwardStart(
            moneyness=jnp.exp(SCORES * deviation / 1.5),
            reset=dates[1],
            maturity=maturity,
            kind=kind,
        )
        for average in ("arithmetic", "geometric"):
            book[f"{average} {kind}"] = hj.Asian(
                strike=100 * (strike / 100) ** 0.7, fixings=dates, average=average, kind=kind
            )
        for knock in ("in", "out"):
            for side, level in (("down", {"lower": lower}), ("up", {"upper": upper})):
                barrier = hj.Barrier(dates=dates, knock=knock, **terms, **level)
                book[f"{side}-and-{knock} {kind}"] = barrier
    return book


def plain_payoff(product: Any, spot: jax.Array) -> jax.Array:
    """From the contract's definition, as a row of five."""
    lower, upper = (getattr(product, name, None) for name in ("lower", "upper"))
    alive = jnp.all((spot > (0 if lower is None else lower)) & (upper is None or spot < upper))
    sign, underlying = 1 if getattr(product, "kind", "") == "call" else -1, spot[-1]
    match product:
        case hj.DoubleNoTouch():
            return jnp.full(5, alive, float)
        case hj.VarianceSwap():
            returns = jnp.diff(jnp.log(spot / 100), prepend=0.0)
            return jnp.full(5, (returns**2).sum() / product.dates[-1])
        case hj.Digital():
            return (sign * (underlying - product.strike) > 0).astype(float)
        case hj.ForwardStart():
            return jnp.maximum(sign * (underlying - product.moneyness * spot[1]), 0)
        case hj.Asian(average=average):
            underlying = spot.mean() if average == "arithmetic" else jnp.exp(jnp.log(spot).mean())
        case hj.Barrier(knock=knock):
            sign *= alive == (knock == "out")
    return jnp.maximum(sign * (underlying - product.strike), 0)


def _plain_payoffs(path: hj.Paths, book: list) -> jax.Array:
    payoffs = jnp.stack([plain_payoff(product, path.spot) for product in book])
    return jnp.stack([payoffs, (payoffs > 0).astype(float)])


@functools.partial(jax.jit, static_argnums=(3, 4))
def _run(key: jax.Array, model: hj.Heston, book: list, n_paths: int, sampling: str) -> tuple:
    plain = hj.PathPayoff(_plain_payoffs, book[0].dates, book)
    *ours, theirs = hj.price(key, model, [*book, plain], n_paths, sampling=sampling)
    return jnp.array([[jnp.broadcast_to(x, 5) for x in one] for one in ours]), jnp.array(theirs)


def sweep(n_models: int, n_keys: int, n_paths: int, sampling: str) -> Iterator[Trial]:
    generator = np.random.default_rng(0)
    for number, total_variance in enumerate(np.geomspace(1e-4, 25, n_models)):
        model, maturity = random_model(generator, total_variance)
        book = products(maturity, np.sqrt(total_variance))
        keys = jax.random.split(jax.random.key(number), n_keys)
        runs = [_run(key, model, list(book.values()), n_paths, sampling) for key in keys]
        ours, plain = (np.array(part) for part in zip(*runs, strict=True))
        paying = plain[:, 0, 1].mean(axis=0) * n_paths * np.exp(0.02 * maturity)
        for place, (name, product) in enumerate(book.items()):
            values, errors = ours[:, place].swapaxes(0, 1)
            plain_values, plain_errors = plain[:, :, 0, place].swapaxes(0, 1)
            truth = values.mean(axis=0, keepdims=True)
            if has_fourier_price(model, product):
                truth = np.broadcast_to(hj.fourier_price(model, product), (1, 5))
            miss = _root_mean_square((values - truth) / errors)
            is_honest = _root_mean_square((plain_values - truth) / plain_errors) < 1.5
            plain_noise = np.maximum(*map(_root_mean_square, (plain_errors, plain_values - truth)))
            noise = np.where(is_honest, _root_mean_square(errors) / plain_noise, np.nan)
            rarest = paying[place]
            if isinstance(product, hj.Digital | hj.Barrier | hj.DoubleNoTouch):
                rarest = np.minimum(rarest, n_paths - rarest)
            for at in np.flatnonzero(rarest >= FEWEST_PATHS):
                yield Trial(name, miss[at], noise[at], f"{model}, {maturity=}, score {SCORES[at]}")


def _root_mean_square(samples: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(samples**2, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--models", 60), ("--keys", 24), ("--paths", 8192)):
        parser.add_argument(flag, type=int, default=default)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    np.seterr(divide="ignore", invalid="ignore")
    rows = []
    for mode in SAMPLINGS:
        trials = list(sweep(options.models, options.keys, options.paths, mode))
        misses, noises = np.array([trial[1:3] for trial in trials]).T
        figures = (*np.quantile(misses, [0.5, 0.99, 1]), *np.nanquantile(noises, [0.5, 0.999, 1]))
        rows.append([f'`"{mode}"`', len(trials), *(f"{x:.2f}" for x in figures)])
        for worst in (np.argmax(misses), np.nanargmax(noises)):
            print(mode, trials[worst])
    header = [
        "sampling",
        "trials",
        "miss: median",
        "99%",
        "largest",
        "noise: median",
        "99.9%",
        "largest",
    ]
    print_table("Errors in standard errors, and standard errors over the plain ones", header, rows)
