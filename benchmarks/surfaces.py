"""Fits exact quotes from random markets, and counts the fits that reproduce them.

python -m benchmarks.surfaces [--seed N] [--single]
"""

import argparse
import time
from typing import NamedTuple

import jax
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table
from benchmarks.markets import KINDS, Market, integral, markets

EXPIRIES = np.array([30, 91, 182, 365, 730]) / 365
COUNTS = {"plain": 500, "pieces": 100, "jumps": 100, "pieces and jumps": 100}


class Outcome(NamedTuple):
    """``error`` is the root mean square residual in volatility points."""

    error: float
    converged: bool
    seconds: float


def tolerance(kind: str) -> float:
    """In volatility points."""
    return 0.01 if "jumps" in kind or not jax.config.jax_enable_x64 else 0.001


@jax.enable_x64(True)
def exact_quotes(market: Market) -> hj.Quotes:
    """From the options out of the money. One whose price underflows gets no weight."""
    model = market.model
    strike = np.array([market.strikes(time=expiry) for expiry in EXPIRIES])
    terms = {"strike": strike, "maturity": EXPIRIES[:, None]}
    rates = {
        name: np.array([[integral(getattr(model, name), expiry) / expiry] for expiry in EXPIRIES])
        for name in ("rate", "dividend")
    }
    calls, puts = (
        hj.implied_volatility(
            hj.fourier_price(model, hj.European(**terms, kind=kind)),
            spot=model.spot,
            kind=kind,
            **terms,
            **rates,
        )
        for kind in ("call", "put")
    )
    volatility = np.where(market.scores[None] > 0, calls, puts)
    weight = 1.0 * (volatility != 0)
    return hj.Quotes(spot=model.spot, implied_vol=volatility, weight=weight, **terms, **rates)


def fit_exact_quotes(market: Market) -> Outcome:
    """By the default call, which is told only the kind of model and when its pieces change."""
    quotes, model = exact_quotes(market), market.model
    pieces = {
        name: curve.ends[:-1]
        for name in ("theta", "sigma")
        if isinstance(curve := getattr(model, name), hj.Piecewise)
    }
    start = time.process_time()
    fit = hj.calibrate(quotes, jumps=isinstance(model, hj.Bates), pieces=pieces)
    error = 100 * np.sqrt(np.mean(np.asarray(fit.residuals)[quotes.weight > 0] ** 2))
    return Outcome(float(error), bool(fit.converged), time.process_time() - start)


def sweep(kind: str, count: int, seed: int = 0) -> list[Outcome]:
    # A market's pieces are spread over its maturity.
    drawn = markets(count, seed, shortest=EXPIRIES[-1], longest=EXPIRIES[-1], **KINDS[kind])
    return [fit_exact_quotes(market) for market in drawn]


def row(kind: str, seed: int) -> list:
    errors, converged, seconds = np.transpose(sweep(kind, COUNTS[kind], seed))
    return [
        kind,
        len(errors),
        tolerance(kind),
        (errors <= tolerance(kind)).sum(),
        int(converged.sum()),
        f"{errors.max():.1g}",
        f"{1e3 * np.median(seconds):.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--single", action="store_true", help="fit in float32")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.single)
    header = ["markets", "count", "tolerance", "within it", "converged", "worst", "median CPU ms"]
    rows = (row(kind, options.seed) for kind in KINDS)
    print_table("Root mean square errors in volatility points", header, rows)


if __name__ == "__main__":
    main()
