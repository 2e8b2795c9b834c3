"""Americans over random markets, against QuantLib's finite differences.

python -m benchmarks.americans [--markets 100] [--paths 131072] [--years 0 3]
"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table
from benchmarks.markets import DAY, Market, markets
from benchmarks.quantlib import finite_differences

GRIDS = ((75, 150, 40), (150, 300, 80))
# As shares: of the spot, and of the European's price.
LEAST_WORTH, ORACLE_TOLERANCE = 0.005, 0.0005


class Trial(NamedTuple):
    """Errors are shares of the price. ``oracle_error`` is NaN where the oracle fails."""

    market: Market
    option: hj.American
    miss: float
    stderr: float
    oracle_error: float

    @property
    def excess(self) -> float:
        """What the noise and the oracle do not account for."""
        return abs(self.miss) - 4 * self.stderr - self.oracle_error


def oracle(model: hj.Heston, option: hj.American) -> tuple[float, float]:
    """The price on the finer grid and its distance from the coarser one's, or NaN."""
    european = hj.European(strike=option.strike, maturity=option.maturity, kind=option.kind)
    try:
        found = finite_differences(model, european, GRIDS[1]).NPV()
        if not abs(found / hj.fourier_price(model, european) - 1) <= ORACLE_TOLERANCE:
            return np.nan, np.nan
        coarse, fine = (finite_differences(model, option, grid).NPV() for grid in GRIDS)
    except RuntimeError:  # Its grid can leave out v0.
        return np.nan, np.nan
    return fine, abs(fine - coarse)


def option_in(market: Market, number: int) -> hj.American:
    """Of the kind that the carry favours exercising. Its strike is one of those worth enough."""
    model, strikes = market.model, market.strikes()
    kind = "put" if model.rate > model.dividend else "call"
    worth = hj.fourier_price(
        model, hj.European(strike=strikes, maturity=market.maturity, kind=kind)
    )
    intrinsic = (strikes - model.spot) * (1 if kind == "put" else -1)
    strikes = strikes[np.maximum(worth, intrinsic) >= LEAST_WORTH * model.spot]
    strike = float(strikes[number % len(strikes)])
    return hj.American(strike=strike, maturity=market.maturity, kind=kind)


def sweep(count: int, n_paths: int, shortest: float = DAY, longest: float = 3.0) -> Iterator[Trial]:
    for number, market in enumerate(markets(count, shortest=shortest, longest=longest)):
        option = option_in(market, number)
        truth, error = oracle(market.model, option)
        value, stderr = hj.price(
            jax.random.key(number), market.model, option, n_paths, sampling="pseudo"
        )
        yield Trial(market, option, value / truth - 1, stderr / value, error / truth)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=100)
    parser.add_argument("--paths", type=int, default=2**17)
    parser.add_argument("--years", type=float, nargs=2, default=(0, 3))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    trials = list(
        sweep(options.markets, options.paths, max(options.years[0], DAY), options.years[1])
    )
    kept = [trial for trial in trials if np.isfinite(trial.oracle_error)]
    print(f"The oracle fails on {len(trials) - len(kept)} of {len(trials)} markets.")
    print("Worst:", max(kept, key=lambda trial: trial.excess))
    figures = {
        "distance from the oracle": [abs(trial.miss) for trial in kept],
        "standard error": [trial.stderr for trial in kept],
        "the oracle's own error": [trial.oracle_error for trial in kept],
        "distance beyond four standard errors and the oracle's": [max(t.excess, 0) for t in kept],
    }
    rows = (
        [name, *(f"{x:.3%}" for x in np.quantile(own, [0.5, 0.9, 1]))]
        for name, own in figures.items()
    )
    print_table("As shares of the price", ["", "median", "90%", "largest"], rows)
