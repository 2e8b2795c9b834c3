"""What ``calibrate_leverage`` returns, and its account of what was missed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.calibration.chain import Chain
from hestonjax.calibration.leverage.row import LARGEST_FACTOR, Fitted
from hestonjax.calibration.leverage.smiles import Smile
from hestonjax.calibration.quotes import QuoteArrays, Quotes
from hestonjax.calibration.report import FitReport, report_of
from hestonjax.models.heston import Heston

# A quote is missed from so many times its slack and the noise together.
_MISSED = 4
_MOST_LISTED = 6


class LeverageCalibration(NamedTuple):
    """What ``calibrate_leverage`` gives. All its errors are measured on new paths.

    A residual is infinite where too few paths reach the strike to give a volatility.

    Attributes:
        model: The model with its leverage.
        residuals: The model's implied volatility less the quoted one, for each quote.
        sum_of_squares: Of the residuals, by their weights.
        converged: True if the search settled at every expiry.
        stderr: The noise in each residual that comes from the new paths.
        report: A ``FitReport``. Its warnings say which quotes were missed.
        mixing: The one that the model has. It is below the one asked for if that would not fit.

    Examples:
        >>> fit = hj.calibrate_leverage(key, model, quotes, n_paths=32768)
        >>> fit.report.used
        3
    """

    model: Heston
    residuals: Array
    sum_of_squares: Array
    converged: Array
    stderr: Array
    report: FitReport
    mixing: float


class Repriced(NamedTuple):
    """A smile's options on new paths."""

    prices: np.ndarray
    stderr: np.ndarray


def result_of(
    model: Heston,
    mixing: float,
    quotes: Quotes,
    checked: QuoteArrays,
    smiles: list[Smile],
    rows: list[Fitted],
    found: list[Repriced],
) -> LeverageCalibration:
    def joined(name: str, parts: list = smiles) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])

    places, strikes = joined("places"), joined("strikes")
    maturities, weights = (
        np.asarray(x, float).ravel()[places] for x in (checked.maturity, checked.weight)
    )
    chain = Chain(places, maturities, strikes, weights, is_call=strikes >= 1)
    prices, noise = joined("prices", found), joined("stderr", found)
    errors = chain.volatilities(np.where(prices > noise, prices, np.nan), 1.0)
    errors -= checked.implied_vol.ravel()[places]
    errors = np.where(np.isnan(errors), np.inf, errors)
    noise = noise / np.maximum(joined("vegas"), 1e-30)

    def as_quoted(values: np.ndarray) -> np.ndarray:
        every = np.full(checked.strike.size, np.nan)
        every[places] = values
        return every.reshape(checked.strike.shape)

    is_priced = np.isfinite(errors)
    is_missed = is_priced & (abs(errors) > _MISSED * np.hypot(joined("slack"), noise))
    doubts = _warnings(smiles, rows, maturities[is_missed], errors[is_missed], (~is_priced).sum())
    report = report_of(quotes, checked, as_quoted(errors), "too few paths")
    return LeverageCalibration(
        model,
        jnp.asarray(as_quoted(errors)),
        jnp.asarray(weights[is_priced] @ errors[is_priced] ** 2),
        jnp.asarray(all(x.converged for x in rows)),
        jnp.asarray(as_quoted(noise)),
        replace(report, warnings=tuple(doubts)),
        mixing,
    )


def _warnings(
    smiles: list[Smile], rows: list[Fitted], missed: np.ndarray, errors: np.ndarray, unpriced: int
) -> Iterator[str]:
    pairs = list(zip(smiles, rows, strict=True))
    if len(missed):
        yield (
            f"{len(missed):,} quotes are missed by far more than any spread and the noise, by up "
            f"to {100 * abs(errors).max():.3g} volatility points, at {_listed(np.unique(missed))}: "
            "they may be stale or allow arbitrage, or the smile may be too sharp for this model"
        )
    if bounded := [smile.maturity for smile, row in pairs if row.is_on_a_bound]:
        yield (
            f"the leverage is held within a factor of {LARGEST_FACTOR} of its usual size, and "
            f"reached that at {_listed(bounded)}"
        )
    if unsettled := [smile.maturity for smile, row in pairs if not row.converged]:
        yield f"the fit had not settled at {_listed(unsettled)}"
    if unpriced:
        yield f"too few paths reach {unpriced:,} of the strikes to price them: raise n_paths"


def _listed(maturities: list[float] | np.ndarray) -> str:
    shown = ", ".join(f"{x:.3g}" for x in maturities[:_MOST_LISTED])
    return f"{shown}{', ...' * (len(maturities) > _MOST_LISTED)} years"
