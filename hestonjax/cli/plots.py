"""The command line's pictures. Matplotlib is an optional extra, so it is imported on use."""

from importlib import util
from typing import Any

import numpy as np

from hestonjax.calibration.quotes import QuoteArrays
from hestonjax.history.filtering import FilteredVariance
from hestonjax.history.record import PriceHistory
from hestonjax.products.fixings import BasketPaths, BasketRatePaths, Paths

SUFFIXES = (".png", ".svg", ".pdf")
_BANDS = (98, 90, 50)
_SHOWN_PATHS = 3
_MOST_PANELS = 12


def require_matplotlib() -> None:
    if util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def fan_charts(paths: Paths | BasketPaths) -> Any:
    figure, times = _figure(10, 4), np.asarray(paths.times)
    panels = {"spot": paths.spot, "variance": paths.variance}
    if isinstance(paths, BasketPaths | BasketRatePaths):
        panels = {
            "level": paths.level,
            "mean of the assets' variances": paths.variance.mean(axis=-1),
        }
    for axes, (name, field) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        values = np.asarray(field)
        for depth, band in enumerate(_BANDS):
            edges = np.percentile(values, [50 - band / 2, 50 + band / 2], axis=0)
            shade = 0.15 + 0.12 * depth
            axes.fill_between(
                times, *edges, color="C0", alpha=shade, lw=0, label=f"central {band}%"
            )
        marker = "o" if len(times) == 1 else None
        axes.plot(times, np.median(values, axis=0), color="navy", marker=marker, label="median")
        axes.plot(times, values[:_SHOWN_PATHS].T, color="0.25", lw=0.6)
        axes.set(xlabel="years", ylabel=name)
        axes.margins(x=0)
    figure.axes[0].legend(loc="upper left", frameon=False)
    figure.suptitle(f"{len(paths.spot):,} Heston paths")
    return figure


def volatility(history: PriceHistory, variance: FilteredVariance) -> Any:
    """The filtered volatility, above the returns and the range that it gave them."""
    returns = 100 * np.diff(np.log(np.asarray(history)))
    dt = np.broadcast_to(history.dt, returns.shape)
    times = np.append(0, np.cumsum(dt)) if history.dates is None else history.dates
    mean, lower, upper = 100 * np.sqrt(variance.filtered)
    figure = _figure(10, 6)
    top, bottom = figure.subplots(2, 1, sharex=True)
    top.fill_between(times, lower, upper, color="C0", alpha=0.3, lw=0, label="central 90%")
    top.plot(times, mean, color="navy", lw=0.7, label="filtered")
    top.set(ylabel="volatility (%)", ylim=0)
    reach = 2 * mean[:-1] * np.sqrt(dt)
    bottom.fill_between(times[1:], -reach, reach, color="C0", alpha=0.3, lw=0, label="2 deviations")
    bottom.plot(times[1:], returns, ".", ms=1.5, color="0.2", label="log return")
    bottom.set(ylabel="return (%)", xlabel="years" if history.dates is None else "")
    for axes in (top, bottom):
        axes.margins(x=0)
        axes.legend(loc="upper left", frameon=False, ncols=2)
    return figure


def smiles(quotes: QuoteArrays, residuals: np.ndarray, leverage: Any = None) -> Any:
    """A panel for each maturity, or for an even spread of them. Any leverage goes below."""
    every = np.unique(quotes.maturity)
    shown = every[np.unique(np.linspace(0, len(every) - 1, _MOST_PANELS).round().astype(int))]
    columns = min(4, len(shown))
    rows = -(-len(shown) // columns)
    heights = [2.4 * rows + 0.8, *[3.0] * (leverage is not None)]
    whole = _figure(max(3 * columns, 5), sum(heights))
    figure, *below = whole.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for place, maturity in enumerate(shown):
        chosen = np.flatnonzero(quotes.maturity == maturity)
        chosen = chosen[np.argsort(quotes.strike[chosen])]
        strikes, quoted = quotes.strike[chosen], 100 * quotes.implied_vol[chosen]
        axes = figure.add_subplot(rows, columns, place + 1, title=f"{maturity:.3g} years")
        crowded = len(chosen) > 30
        axes.plot(strikes, quoted, "o", ms=1.5 if crowded else 4, color="0.25", label="quoted")
        if quotes.bid_vol is not None and quotes.ask_vol is not None:
            bid, ask = 100 * quotes.bid_vol[chosen], 100 * quotes.ask_vol[chosen]
            axes.vlines(strikes, bid, ask, color="0.6", lw=0.8, zorder=1, label="bid to ask")
        style = "-" if crowded else ".-"
        axes.plot(strikes, quoted + 100 * residuals[chosen], style, ms=3, color="C3", label="model")
        axes.locator_params(nbins=4)
    figure.axes[0].legend(frameon=False)
    if leverage is not None:
        _draw_leverage(below[0].add_subplot(), leverage, shown, quotes.strike)
    if len(shown) < len(every):
        figure.suptitle(f"{len(shown)} of {len(every)} maturities")
    figure.supxlabel("strike")
    figure.supylabel("implied volatility (%)")
    return whole


def _draw_leverage(axes: Any, leverage: Any, maturities: np.ndarray, strikes: Any) -> None:
    from matplotlib import colormaps

    rows = np.searchsorted(leverage.times, maturities * (1 - 1e-6)) - 1
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(rows)))
    for row, maturity, colour in zip(rows, maturities, colours, strict=True):
        axes.plot(leverage.spots[row], leverage.values[row], color=colour, label=f"{maturity:.3g}")
    axes.set(
        xlabel="spot", ylabel="leverage before each maturity", xlim=(min(strikes), max(strikes))
    )
    axes.legend(
        frameon=False,
        ncols=2,
        fontsize="small",
        title="years",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
