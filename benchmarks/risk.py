"""The cost and the noise of ``quote_vega``, and how the cost of ``risk`` grows with a book.

python -m benchmarks.risk [--only vega book] [--scale X] [--keys N] [CHAIN]

Times are those of the CPU, on one core and after compiling.
"""

import argparse
import functools
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table, use_one_core
from hestonjax.execution import compiling

KEY = jax.random.key(0)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.05, sigma=0.5, rho=-0.7, rate=0.03)
# As an index lists them: weeks, months, quarters and years.
EXPIRY_DAYS = (*range(7, 57, 7), *range(91, 365, 30), 455, 546, 730, 1095, 1460)
LEVERAGE_PATHS = {"put": 2**15, "Asian": 2**18, "barrier": 2**17, "autocallable": 2**17}
HESTON_PATHS, BOOK_PATHS = 2**19, 2**13


class Measured(NamedTuple):
    result: Any
    seconds: float
    n_programs: int
    """Those that the call needs, whether or not an earlier one compiled them."""


def measured(job: Callable[[], Any]) -> Measured:
    """A call that compiles is made again."""
    sizes, find = {}, compiling._recent

    def found(*key: Any) -> list:
        sizes[key] = len(programs := find(*key))
        return programs

    with (
        mock.patch.object(compiling, "_recent", found),
        mock.patch.object(compiling, "_compile", wraps=compiling._compile) as compile_,
    ):
        for _ in range(2):
            start, result = time.process_time(), jax.block_until_ready(job())
            seconds = time.process_time() - start
            if not compile_.called:
                break
    return Measured(result, seconds, sum(sizes.values()))


def surface() -> hj.Quotes:
    """That of a model with jumps, so that a leverage has something to fit."""
    years, scores = np.array(EXPIRY_DAYS)[:, None] / 365, np.linspace(-3, 2, 41)
    market = {"spot": MODEL.spot, "rate": MODEL.rate}
    jumps = {"intensity": 0.3, "jump_mean": -0.08, "jump_std": 0.08}
    target = hj.Bates(v0=0.035, kappa=2.0, theta=0.045, sigma=0.5, rho=-0.7, **jumps, **market)
    terms = {"strike": MODEL.spot * np.exp(0.2 * scores * np.sqrt(years)), "maturity": years}
    calls = hj.fourier_price(target, hj.European(**terms))
    volatility = np.asarray(hj.implied_volatility(calls, **terms, **market))
    return hj.Quotes(implied_vol=volatility, **terms, **market)


def products(quotes: hj.Quotes) -> dict[str, Any]:
    """All last about a year. The put has a quoted expiry."""
    spot, expiries = float(quotes.spot), np.unique(quotes.maturity)
    expiry = expiries[np.abs(expiries - 1).argmin()]
    note = {"trigger": spot, "coupon": 0.02, "protection": 0.7 * spot}
    return {
        "put": hj.European(strike=0.95 * spot, maturity=expiry, kind="put"),
        "Asian": hj.Asian(strike=spot, fixings=np.arange(1, 13) / 12),
        "barrier": hj.Barrier(strike=spot, dates=np.arange(1, 53) / 52, upper=1.2 * spot),
        "autocallable": hj.Autocallable(strike=spot, dates=np.arange(1, 5) / 4, **note),
    }


def vega(quotes: hj.Quotes, scale: float, n_keys: int) -> None:
    plain = hj.calibrate(quotes)
    levered, of_a_fit, _ = measured(lambda: hj.calibrate_leverage(KEY, plain.model, quotes))

    def row(name: str, fit: Any, label: str, product: Any) -> tuple:
        paths = round(scale * (LEVERAGE_PATHS[label] if fit is levered else HESTON_PATHS))
        hj.quote_vega(KEY, fit, quotes, product, 1024)  # It compiles for any number of paths.
        keys = jax.random.split(KEY, n_keys)
        runs = [
            measured(functools.partial(hj.quote_vega, x, fit, quotes, product, paths)) for x in keys
        ]
        buckets = [hj.vega_buckets(quotes, x.result) for x in runs]
        values = np.array([x.value for x in buckets])
        largest, seconds = np.abs(values.mean(axis=0)).max(), np.median([x.seconds for x in runs])
        moves = [np.abs(x - y).max() / largest for x, y in itertools.combinations(values, 2)]
        errors = max(x.stderr.max() for x in buckets) / largest
        shares = (f"{x:.1%}" for x in (np.mean(moves), max(moves), errors))
        return name, label, f"{paths:,}", f"{seconds:.1f}", f"{seconds / of_a_fit:.2f}", *shares

    fits = ("leverage", levered), ("Heston", plain)
    header = ("fit", "product", "paths", "seconds", "in fits of a leverage")
    header += ("largest move: mean over pairs of keys", "worst pair", "largest stderr")
    print_table(
        f"quote_vega for {np.size(quotes.implied_vol):,} quotes, on {n_keys} keys. "
        f"A fit of the leverage takes {of_a_fit:.1f} s",
        header,
        (row(*fit, *product) for fit in fits for product in products(quotes).items()),
    )


def _cliquet(last: Any, fixing: Any, cap: Any) -> tuple:
    return fixing.spot, jnp.clip(fixing.spot / last - 1, 0, cap)


def _lookback(path: Any) -> Any:
    return path.spot.max() - path.spot[-1]


def _forms(draw: np.random.Generator) -> Iterator[Any]:
    """One trade of each form. Half of those that can be are live."""

    def near(level: float) -> float:
        return level * draw.uniform(0.95, 1.05)

    def years() -> float:
        return draw.uniform(0.25, 2)

    def schedule(a_year: int, name: str = "dates") -> dict[str, np.ndarray]:
        count = max(round(years() * a_year), 3)
        n_past = draw.integers(2) * draw.integers(1, count - 1)
        dates = (np.arange(count) - n_past + draw.uniform(0.1, 0.9)) / a_year
        return {name: dates, "past_fixings": draw.uniform(94, 99, n_past)}

    def option() -> dict[str, Any]:
        return {"strike": near(100), "kind": str(draw.choice(["call", "put"]))}

    note = {"strike": 100.0, "trigger": near(105), "coupon": near(0.02), "protection": near(70)}
    yield from (hj.European(maturity=years(), **option()) for _ in range(3))
    yield hj.Digital(maturity=years(), **option())
    yield hj.ForwardStart(moneyness=near(1), reset=draw.uniform(0.05, 0.2), maturity=years())
    yield from (hj.Asian(**schedule(x, "fixings"), **option()) for x in (12, 26))
    yield from (hj.Barrier(upper=near(130), **schedule(x), **option()) for x in (12, 26))
    yield hj.DoubleNoTouch(lower=near(75), upper=near(125), **schedule(12))
    yield hj.Autocallable(**note, **schedule(4))
    yield hj.Accumulator(strike=near(92), knock_out=near(110), gearing=2.0, **schedule(12))
    yield hj.TargetRedemptionForward(strike=near(100), target=near(40), **schedule(12))
    yield hj.VarianceSwap(strike=near(0.04), **schedule(26))
    yield hj.VarianceOption(strike=near(0.04), **schedule(26))
    yield hj.Bermudan(strike=near(100), kind="put", **schedule(4))
    yield hj.American(strike=near(100), maturity=years(), kind="put")
    yield hj.Cashflows(_cliquet, start=100.0, params=near(0.05), **schedule(12))
    # A function of the whole path has a program for each number of dates, so that stays.
    yield hj.PathPayoff(_lookback, years() * np.arange(1, 13) / 12)
    yield hj.Autocallable(**note, **schedule(12))


def book() -> None:
    """The small books are the tenths of the large one, so that luck in their lengths cancels."""
    draw = np.random.default_rng(0)
    parts = [
        [hj.Trade(f"{at}.{n}", x, draw.normal()) for n, x in enumerate(_forms(draw))]
        for at in range(10)
    ]
    books = [*parts, [*itertools.chain(*parts)]]
    *tenths, whole = (
        measured(functools.partial(hj.risk, KEY, MODEL, x, BOOK_PATHS)) for x in books
    )
    mean, counts = np.mean([x.seconds for x in tenths]), [x.n_programs for x in tenths]
    rows = [
        (len(books[0]), f"{mean:.2f}", 1, f"{min(counts)} to {max(counts)}"),
        (len(books[-1]), f"{whole.seconds:.1f}", f"{whole.seconds / mean:.2f}", whole.n_programs),
    ]
    print_table(f"risk on {BOOK_PATHS:,} paths", ("trades", "seconds", "ratio", "programs"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chain", nargs="?", help="by default, a synthetic surface")
    parser.add_argument("--only", nargs="*", default=["vega", "book"], choices=["vega", "book"])
    parser.add_argument("--scale", type=float, default=1.0, help="of the paths of quote_vega")
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore", UserWarning)
    if "vega" in options.only:
        quotes = hj.read_quotes(options.chain) if options.chain else surface()
        vega(quotes, options.scale, options.keys)
    if "book" in options.only:
        book()
