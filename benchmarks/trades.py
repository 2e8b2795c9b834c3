"""The Greeks of a user's own trades: their noise beside that of bumps, and their cost."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.harness import best_times, first_call_time, print_table, use_all_cores, use_one_core
from benchmarks.random_trades import KINDS, comparisons

MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)


def noise(*kinds: str) -> None:
    use_all_cores()

    def row(kind: str) -> tuple:
        found = list(comparisons(6, kind))
        misses, ratios = (np.ravel([getattr(x, name) for x in found]) for name in ("miss", "ratio"))
        usual = np.ravel([x.ratio for x in found if x.feller >= 1])
        return (
            kind,
            len(ratios),
            f"{np.sqrt(np.mean(misses**2)):.2f}",
            f"{misses.max():.1f}",
            f"{np.median(ratios):.2f}",
            f"{np.mean(ratios <= 1.5):.0%}",
            f"{usual.max():.1f}" if usual.size else "no such market",
            f"{ratios.max():.1f}",
        )

    header = ("markets", "derivatives", "miss: root mean square", "largest", "noise: median")
    header += ("at most 1.5", "largest under Feller", "largest")
    print_table("Against bumps on common paths", header, map(row, kinds or KINDS))


def _trades(n_dates: int) -> dict[str, list]:
    """In each form: a lookback, which is continuous, and a knock-out."""
    dates = np.arange(1, n_dates + 1) / n_dates

    def lookback(high, fixing, _):
        high = jnp.maximum(high, fixing.spot)
        return high, (fixing.index == n_dates - 1) * (high - fixing.spot)

    def knock_out(is_alive, fixing, _):
        is_alive &= fixing.spot < 125
        return is_alive, is_alive * (fixing.index == n_dates - 1) * jnp.maximum(
            fixing.spot - 100, 0
        )

    return {
        "Cashflows": [hj.Cashflows(lookback, dates, 0.0), hj.Cashflows(knock_out, dates, True)],
        "PathPayoff": [
            hj.PathPayoff(lambda x: x.spot.max() - x.spot[-1], dates),
            hj.PathPayoff(lambda x: (x.spot.max() < 125) * jnp.maximum(x.spot[-1] - 100, 0), dates),
        ],
    }


def cost() -> None:
    use_one_core()

    def rows(n_dates: int, n_paths: int):
        for form, trades in _trades(n_dates).items():
            jobs = [
                lambda x=x: hj.greeks(jax.random.key(0), MODEL, x, n_paths, sampling="pseudo")
                for x in trades
            ]
            firsts, times = list(map(first_call_time, jobs)), best_times(jobs, 3)
            compiling = (f"{first - x:.0f}" for first, x in zip(firsts, times, strict=True))
            running = (f"{x:.2f}" for x in times)
            yield form, n_dates, n_paths, *running, f"{times[1] / times[0]:.2f}", *compiling

    header = ("form", "dates", "paths", "continuous, s", "jumping, s", "ratio")
    header += ("compiling: continuous, s", "jumping, s")
    print_table(
        "All Greeks", header, (x for size in ((12, 2**17), (252, 2**13)) for x in rows(*size))
    )


if __name__ == "__main__":
    {"noise": noise, "cost": cost}[sys.argv[1]](*sys.argv[2:])
