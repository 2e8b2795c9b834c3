"""``fit_report``: how well a fit matches its quotes, and what to distrust in it."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from hestonjax.calibration.fit import Calibration, fitted
from hestonjax.calibration.quotes import QuoteArrays, Quotes
from hestonjax.calibration.search_box import Box, checked_box, layout_of
from hestonjax.calibration.stops import CAUSES, Stop
from hestonjax.calibration.surface import checked_quotes
from hestonjax.support.annotations import Numbers
from hestonjax.support.checks import Checks, is_known

# A fit is poor from this share of the typical volatility.
_POOR = 0.075
# Quotes are taken to be no better than this, in volatility, when judging what they determine.
_LEAST_NOISE = 0.001
# A parameter is undetermined if its standard error is above both its size and this.
_SCALES = {
    "kappa": 0.5,
    "sigma": 0.1,
    "rho": 0.5,
    "intensity": 0.1,
    "jump_mean": 0.1,
    "jump_std": 0.1,
    "hurst": 0.15,
}


@dataclass(frozen=True, kw_only=True)
class FitReport:
    """What ``fit_report`` gives. Print it.

    An error is the root mean square of the residuals in volatility, as a fraction and with no
    weights.

    Attributes:
        used: How many quotes were fitted.
        left_out: How many others there were, by reason.
        error: Over all the quotes.
        inside_spread: The share of model prices between the bid and the ask, or None if the quotes
            have no spreads.
        maturities: Each expiry, in years. The next four have an entry for each.
        counts: Its number of quotes.
        forwards: Its forward.
        rates: Its zero rate.
        errors: Its error.
        warnings: What to distrust, such as a parameter on its bound, or one that the quotes do not
            determine.
        exercise: This and the next three are those of the ``Quotes``.
        columns: The heading that gave each field.
        ignored_columns: Headings that look relevant and were not used.
        assumptions: All that the reader assumed.

    Examples:
        >>> fit = hj.calibrate(quotes, fixed={"kappa": 2.0, "theta": 0.04})
        >>> hj.fit_report(quotes, fit).maturities.tolist()
        [1.0]
    """

    used: int
    left_out: dict[str, int]
    error: float
    inside_spread: float | None
    maturities: np.ndarray
    counts: np.ndarray
    forwards: np.ndarray
    rates: np.ndarray
    errors: np.ndarray
    warnings: tuple[str, ...]
    exercise: str | None = None
    columns: Mapping[str, str] | None = None
    ignored_columns: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "\n".join([*self._summary(), *(f"warning: {text}" for text in self.warnings)])

    def _summary(self) -> Iterator[str]:
        if self.columns:
            yield "columns used: " + ", ".join(f"{x!r} ({n})" for n, x in self.columns.items())
        if self.ignored_columns:
            yield "columns not used: " + ", ".join(map(repr, self.ignored_columns))
        yield from (f"assumed: {text}" for text in self.assumptions)
        if self.left_out:
            yield "left out: " + ", ".join(f"{n:,} {why}" for why, n in self.left_out.items())
        yield f"{'years':>7} {'quotes':>7} {'forward':>11} {'rate':>7} {'error':>6}"
        columns = (self.maturities, self.counts, self.forwards, self.rates, self.errors)
        for years, count, forward, rate, error in zip(*columns, strict=True):
            yield f"{years:7.3f} {count:7} {forward:11.6g} {rate:7.2%} {100 * error:6.2f}"
        yield self._verdict()

    def _verdict(self) -> str:
        inside = self.inside_spread
        return f"root mean square error {100 * self.error:.3g} volatility points" + (
            "" if inside is None else f"; {inside:.0%} of model prices are inside the spread"
        )


def fit_report(
    quotes: Quotes,
    fit: Calibration,
    *,
    fixed: Mapping[str, Numbers] | None = None,
    bounds: Mapping[str, Numbers] | None = None,
    weights: Numbers | None = None,
) -> FitReport:
    """An account of how well a fit matches its quotes, and of what to distrust in it.

    Args:
        quotes: Those that were fitted.
        fit: What ``calibrate`` or ``calibrate_leverage`` gave.
        fixed: As it was passed to ``calibrate``, if it was.
        bounds: Likewise.
        weights: Likewise.

    Returns:
        A ``FitReport``, to print.

    Raises:
        ValueError: If the fit failed or is of other quotes, or under ``jit`` or ``vmap``.

    Examples:
        >>> held = {"kappa": 2.0, "theta": 0.04}
        >>> hj.fit_report(quotes, hj.calibrate(quotes, fixed=held), fixed=held).used
        3
    """
    if not set(Calibration._fields) <= set(getattr(fit, "_fields", ())):
        raise ValueError(f"fit must be what calibrate returned, got {fit!r}")
    if own := getattr(fit, "report", None):  # That of a leverage comes with the fit.
        return own
    if not all(map(is_known, jax.tree.leaves((quotes, fit)))):
        raise ValueError("fit_report is for people to read, so call it outside jit and vmap")
    with warnings.catch_warnings(action="ignore"):  # The fit has said them.
        checked = checked_quotes(quotes, weights, Checks())
    if np.shape(fit.residuals) != checked.strike.shape:
        raise ValueError("fit must be a fit to these quotes, but its residuals have another shape")
    residuals = np.asarray(fit.residuals, float)
    report = report_of(quotes, checked, residuals, "no model price")
    box = checked_box(layout_of(fit.model)[0], None, fixed, bounds, Checks())
    used = np.isfinite(residuals) & (checked.weight > 0)
    return replace(report, warnings=tuple(_warnings(checked, fit, box, used)))


def report_of(quotes: Quotes, checked: QuoteArrays, residuals: np.ndarray, cause: str) -> FitReport:
    """With no warnings. A quote whose residual is infinite for this ``cause`` is left out of the
    errors, and is outside its spread."""
    is_quoted = ~np.isnan(checked.implied_vol)
    is_wanted = is_quoted & (checked.weight > 0)
    used = np.isfinite(residuals) & is_wanted
    if not used.any():
        raise ValueError(f"the fit failed: {CAUSES[Stop.NOT_FINITE]}")
    left_out = {why: np.asarray(rows).size for why, rows in (quotes.left_out or {}).items()}
    for why, lost in (
        ("no volatility", ~is_quoted),
        ("weight 0", is_quoted & ~is_wanted),
        (cause, is_wanted & ~used),
    ):
        left_out |= {why: int(lost.sum())} if lost.any() else {}

    maturities, first, expiry = np.unique(checked.maturity[used], True, True)
    counts, squares = np.bincount(expiry), residuals[used] ** 2
    rates, dividends = checked.rate[used][first], checked.dividend[used][first]
    inside = None
    if quotes.bid_vol is not None and quotes.ask_vol is not None:
        model: Any = checked.implied_vol + residuals
        inside = float(((model >= quotes.bid_vol) & (model <= quotes.ask_vol))[is_wanted].mean())
    return FitReport(
        used=int(used.sum()),
        left_out=left_out,
        error=float(np.sqrt(squares.mean())),
        inside_spread=inside,
        maturities=maturities,
        counts=counts,
        forwards=np.exp((rates - dividends) * maturities) * np.asarray(checked.spot),
        rates=np.asarray(rates),
        errors=np.sqrt(np.bincount(expiry, squares) / counts),
        warnings=(),
        exercise=quotes.exercise,
        columns=quotes.columns,
        ignored_columns=quotes.ignored_columns,
        assumptions=quotes.assumptions,
    )


def _warnings(quotes: QuoteArrays, fit: Calibration, box: Box, used: np.ndarray) -> Iterator[str]:
    if not fit.converged:
        yield "the fit did not converge: try more starts, or hold a parameter fixed"
    error = np.sqrt(np.mean(np.asarray(fit.residuals)[used] ** 2))
    if error > _POOR * np.median(quotes.implied_vol[used]):
        yield (
            f"the fit is poor, with an error of {100 * error:.3g} volatility points: check the "
            "spot, rates and units, and screen out short expiries and far strikes"
        )
    values: Any = layout_of(fit.model)[1].astype(box.lower.dtype)
    labels, names = box.layout.labels(), box.layout.names
    free = box.lower < box.upper
    margin = 1e-6 * (box.upper - box.lower)
    on_bound = free & ((values <= box.lower + margin) | (values >= box.upper - margin))
    for at in np.flatnonzero(on_bound):
        yield f"{labels[at]} is on its bound at {values[at]:.3g}, so the quotes did not settle it"

    curvature = np.array(
        fitted(quotes, Box(values, values, values, box.layout), 1, True).curvature, np.float64
    )
    inner = np.flatnonzero(free & ~on_bound)
    # The residuals of one smile move together, so each maturity counts as three quotes at most.
    independent = np.minimum(np.unique(quotes.maturity[used], return_counts=True)[1], 3).sum()
    information = curvature[np.ix_(inner, inner)] * independent / quotes.weight[used].sum()
    scales = np.array([max(abs(values[at]), _SCALES.get(names[at], 0.01)) for at in inner])
    scaled = information * np.outer(scales, scales) / max(error, _LEAST_NOISE) ** 2
    if not np.isfinite(scaled).all():
        return
    doubts = np.diag(np.linalg.inv(scaled + 1e-6 * np.eye(len(inner))))
    if loose := [labels[at] for at in inner[doubts > 1]]:
        yield (
            f"the quotes do not determine {', '.join(loose)}: other values fit about as well. "
            "Add maturities or strikes, or hold a parameter fixed"
        )
