"""A desk's morning: fit today's chain, value a book of live trades, and explain its change."""

from pathlib import Path

import jax
import numpy as np

import hestonjax as hj

jax.config.update("jax_enable_x64", True)
np.set_printoptions(precision=1, suppress=True)
folder, key, n_paths = Path(__file__).parent / "desk", jax.random.key(0), 16_384
yesterday, today = "2027-01-04", "2027-01-05"


def market(day):
    """The day's quotes, and a fit to them that discounts on the desk's curve."""
    quotes = hj.read_quotes(folder / f"chain_{day}.csv")
    fit, curve = hj.calibrate(quotes), hj.read_curve(folder / "curve.csv", day)
    return quotes, fit._replace(model=hj.with_rate(fit.model, curve))


(_, old_fit), (quotes, fit) = market(yesterday), market(today)
book = hj.read_book(folder / "book.json", prices=folder / "prices.csv")
trades = book.on(today)

found = hj.risk(key, fit.model, trades, n_paths)
for name, price, delta in zip(
    found.names, found.trades.price.value, found.trades.d_spot.value, strict=True
):
    print(f"{name:>10} {price:12.1f}, with a delta of {delta:.1f}")
print(f"{'total':>10} {found.total.price.value:12.1f} +- {found.total.price.stderr:.1f}")

buckets = hj.vega_buckets(quotes, hj.quote_vega(key, fit, quotes, trades, n_paths))
print("vega for one point, by expiry:", buckets.value.sum(axis=1) / 100)

models, elapsed = [old_fit.model, fit.model], hj.years(today, yesterday)
change = hj.explain(key, models, [book.on(yesterday), trades], elapsed, n_paths).total
for cause, (value, stderr) in change._asdict().items():
    print(f"{cause:>10} {value:12.1f} +- {stderr:.1f}")
