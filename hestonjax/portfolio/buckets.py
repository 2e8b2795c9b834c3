"""``vega_buckets``: risk against the quotes, summed by expiry and strike."""

from typing import Any, NamedTuple

import numpy as np

from hestonjax.calibration.quotes import Quotes
from hestonjax.calibration.surface import checked_quotes
from hestonjax.pricing.estimate import Estimate
from hestonjax.support.annotations import Numbers, Times
from hestonjax.support.checks import POSITIVE, Checks

_USUAL_STRIKES = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0)


class VegaBuckets(NamedTuple):
    """What ``vega_buckets`` gives.

    Attributes:
        expiries: In years, one for each row.
        strikes: In the spot's units, one for each column.
        value: The derivative in the volatility of all a bucket's quotes together.
        stderr: The sum of those quotes' standard errors, which bounds that of the bucket.

    Examples:
        >>> vega = hj.Estimate(np.array([1.0, 2.0, 4.0]), np.zeros(3))
        >>> hj.vega_buckets(quotes, vega).plot().savefig("vega.png")
    """

    expiries: np.ndarray
    strikes: np.ndarray
    value: np.ndarray
    stderr: np.ndarray

    def plot(self) -> Any:
        """A matplotlib figure of the change in value for one point of volatility."""
        from matplotlib.figure import Figure

        size = 3 + 0.9 * len(self.strikes), 1.8 + 0.3 * len(self.expiries)
        figure, points = Figure(figsize=size, dpi=130, layout="constrained"), self.value / 100
        axes, most = figure.add_subplot(), np.abs(points).max() or 1
        axes.imshow(points, cmap="RdBu", vmin=-most, vmax=most, aspect="auto")
        for (row, column), x in np.ndenumerate(points):
            colour = "white" if abs(x) > 0.6 * most else "black"
            text = f"{float(f'{x:.3g}'):,g}" if abs(x) > most / 500 else ""
            axes.text(column, row, text, ha="center", va="center", color=colour, size="small")
        axes.set_xticks(range(len(self.strikes)), [f"{x:,.4g}" for x in self.strikes])
        axes.set_yticks(range(len(self.expiries)), [f"{x:.3g}" for x in self.expiries])
        title = f"Vega for one point: {float(f'{points.sum():.4g}'):,g} in all"
        axes.set(xlabel="strike", ylabel="years to expiry", title=title)
        return figure


def vega_buckets(
    quotes: Quotes, vega: Estimate, expiries: Times | None = None, strikes: Numbers | None = None
) -> VegaBuckets:
    """Sum the result of ``quote_vega`` on a grid. Each quote goes to its nearest expiry and strike.

    Args:
        quotes: Those given to ``quote_vega``.
        vega: Its result for one price.
        expiries: In years, increasing. By default they are the quoted ones that bear any risk.
        strikes: In the spot's units, increasing. By default there are seven around the spot, which
            span two deviations of a year's return each way.

    Returns:
        ``VegaBuckets``, whose ``plot()`` draws them.

    Raises:
        ValueError: If the shapes of the quotes and the vega differ.

    Examples:
        >>> vega = hj.Estimate(np.array([1.0, 2.0, 4.0]), np.zeros(3))
        >>> hj.vega_buckets(quotes, vega, strikes=[92, 108]).value.sum().item()
        7.0
    """
    checks = Checks()
    checked, (value, stderr) = checked_quotes(quotes, None, checks), map(np.asarray, vega)
    if value.shape != checked.strike.shape:
        raise ValueError(
            f"vega must have the quotes' shape {checked.strike.shape}, got {value.shape}"
        )
    if expiries is None:
        expiries = np.unique(checked.maturity[(value != 0) | ~value.any()])
    if strikes is None:
        strikes = checked.spot * np.exp(
            np.nanmedian(checked.implied_vol) * np.array(_USUAL_STRIKES)
        )
    grid = {"expiries": expiries, "strikes": strikes}
    centres = [np.asarray(checks.increasing(name, x, POSITIVE)) for name, x in grid.items()]
    edges = [np.concatenate([[0], (x[1:] + x[:-1]) / 2, [np.inf]]) for x in centres]
    places = checked.maturity.ravel(), checked.strike.ravel()
    sums = (np.histogram2d(*places, edges, weights=x.ravel())[0] for x in (value, stderr))
    return VegaBuckets(*centres, *sums)
