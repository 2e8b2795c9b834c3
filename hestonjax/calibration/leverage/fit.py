"""``calibrate_leverage``: the leverage function under which a model reprices its quotes."""

import functools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.calibration.leverage.base_model import mixed, on_the_quotes
from hestonjax.calibration.leverage.ensemble import Ensemble
from hestonjax.calibration.leverage.mixing import highest_that_fits
from hestonjax.calibration.leverage.result import LeverageCalibration, Repriced, result_of
from hestonjax.calibration.leverage.row import Fitted, fit_row
from hestonjax.calibration.leverage.smiles import half_spreads, smiles_of
from hestonjax.calibration.leverage.stages import Stage, stages_of
from hestonjax.calibration.quotes import Quotes
from hestonjax.calibration.surface import checked_quotes
from hestonjax.execution.compiling import is_immediate
from hestonjax.models.heston import Heston, Model, checked_model
from hestonjax.models.leverage import Leverage
from hestonjax.models.parameters import with_fields
from hestonjax.support import progress
from hestonjax.support.annotations import Scalar
from hestonjax.support.checks import Checks, Range, key_words, whole_number
from hestonjax.support.placement import follows_arguments

_SHARE = Range("from 0 to 1", lambda x: (x >= 0) & (x <= 1))
_MOST_STEPS_PER_YEAR = 1000
_FEWEST_PATHS, _MOST_PATHS = 4096, 2**22
# Of the streams, far from those that any scheme or basket forks.
_FITTED_PATHS, _NEW_PATHS = 2**16, 2**16 + 1
_SHARE_OF_TIME_FITTING = 0.75


@follows_arguments
def calibrate_leverage(
    key: Array,
    model: Heston,
    quotes: Quotes,
    mixing: Scalar = 1.0,
    *,
    n_paths: float = 2**17,
    steps_per_year: int = 52,
) -> LeverageCalibration:
    """Fit a ``Leverage``, which multiplies the volatility by L(t, spot), to reprice the quotes.

    It fits each expiry in turn, by simulation. Tight quotes count for more, and L stays smooth and
    bounded where quotes are few or contradict each other. It cannot be traced or differentiated.

    Args:
        key: A JAX key. The same key and arguments give the same fit.
        model: A ``Heston`` or ``Bates``, usually from ``calibrate``. Its spot, rate and dividend
            yield give way to those of the quotes, and any leverage to the new one. Its cash
            dividends stay, and the yield makes up the rest of each forward. Any short rate is in
            place during the fit. Any quanto stays too, but the quotes are in the asset's currency.
        quotes: As ``read_quotes`` gives them.
        mixing: From 0 to 1. It multiplies the model's sigma before the fit. At 0 the result is pure
            local volatility. If no leverage fits the quotes, it is lowered until one does, and a
            warning says so.
        n_paths: The paths of the fit, and as many new ones for the report. It is rounded up to
            a multiple of 4,096. The noise falls like 1 / sqrt(n_paths).
        steps_per_year: How often L is updated from the spot. On the way to an expiry of T years
            the steps are at most 1 / steps_per_year long, or T times that if T is above 1. They are
            never longer than T / 16.

    Returns:
        A ``LeverageCalibration``, with the fitted ``model`` and a ``report`` to print.

    Raises:
        ValueError: If an argument is out of range or traced, or the model has no variance to scale.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> quotes = hj.Quotes(spot=100.0, strike=[90, 100, 110], maturity=0.5, implied_vol=0.25)
        >>> fit = hj.calibrate_leverage(jax.random.key(0), model, quotes, n_paths=32768)
        >>> bool(fit.report.error < 0.005)
        True
    """
    if not is_immediate(jax.tree.leaves((key, model, quotes, mixing))):
        raise ValueError(
            "calibrate_leverage cannot run under jit, vmap, grad or a mesh: call it outside them"
        )
    checks, words = Checks(), np.asarray(key_words(key))
    checked = checked_quotes(quotes, None, checks)
    smiles = smiles_of(checked, half_spreads(quotes, checked.strike.shape))
    share, n_paths, steps_per_year = checked_settings(mixing, n_paths, steps_per_year)
    given = checked_model(model, checks)
    base = on_the_quotes(given, quotes, checked, smiles)

    @functools.cache
    def staged(mixing: float) -> tuple[Model, list[Stage]]:
        model = mixed(base, mixing)
        return model, list(stages_of(model, smiles, steps_per_year))

    with progress.in_parts() as report:

        def fit(mixing: float) -> list[Fitted]:
            paths, stages = Ensemble(words, _FITTED_PATHS, base, n_paths), staged(mixing)[1]
            rows = _fitted_rows(paths, stages)
            return list(_reported(rows, stages, report, 0, _SHARE_OF_TIME_FITTING))

        used, rows = highest_that_fits(fit, float(share))
        base, stages = staged(used)
        paths = Ensemble(words, _NEW_PATHS, base, n_paths)
        found = list(
            _reported(_repriced(paths, stages, rows), stages, report, _SHARE_OF_TIME_FITTING, 1)
        )
    parts = {"leverage": _leverage(stages, rows, base.spot), "quanto": given.quanto}
    fitted = jax.tree.map(jnp.asarray, with_fields(base, parts))
    result = result_of(fitted, used, quotes, checked, smiles, rows, found)
    if used < share:
        note = (
            f"the mixing was lowered from {float(share):.3g} to {used:.3g}, since the model's "
            "smile is too far from the quotes for a leverage to fit them"
        )
        warnings.warn(note, stacklevel=3)
        result = result._replace(
            report=replace(result.report, warnings=(note, *result.report.warnings))
        )
    if not result.converged:
        warnings.warn("the fit of the leverage did not settle: see its report", stacklevel=3)
    return result


def checked_settings(
    mixing: Any = 1, n_paths: Any = _FEWEST_PATHS, steps_per_year: Any = 1
) -> tuple[Array, int, int]:
    return (
        Checks().number("mixing", mixing, _SHARE, ndim=0),
        whole_number("n_paths", n_paths, _FEWEST_PATHS, _MOST_PATHS),
        whole_number("steps_per_year", steps_per_year, 1, _MOST_STEPS_PER_YEAR),
    )


def _fitted_rows(paths: Ensemble, stages: list[Stage]) -> Iterator[Fitted]:
    last = np.zeros(1), np.full(1, stages[0].level)
    for stage in stages:
        before = np.interp(stage.knots, *last)
        paths.draw(stage.stretch, np.stack([stage.knots, before]))
        row = fit_row(paths, stage.pricer, stage.knots, before, stage.level)
        last = stage.knots, row.logs
        yield row


def _repriced(paths: Ensemble, stages: list[Stage], rows: list[Fitted]) -> Iterator[Repriced]:
    for stage, fitted in zip(stages, rows, strict=True):
        paths.draw(stage.stretch, row := np.stack([stage.knots, fitted.logs]))
        ends, states = paths.walk(row)
        paths.keep(states)
        controls = stage.pricer.controls(ends)
        yield Repriced(stage.pricer.prices(ends, controls), controls.stderr)


def _reported(
    results: Iterator, stages: list[Stage], report: Any, start: float, end: float
) -> Iterator:
    work = np.cumsum([len(stage.times) + 4 for stage in stages])
    for result, done in zip(results, work / work[-1], strict=True):
        report(end - (1 - done) * (end - start))
        yield result


def _leverage(stages: list[Stage], rows: list[Fitted], spot: Array) -> Leverage:
    """An expiry's row serves each time before it, with knots that follow the forward."""
    spots = [spot * np.exp(x.log_forwards[:, None] + x.knots[None]) for x in stages]
    values = [
        np.broadcast_to(np.exp(row.logs), x.shape) for row, x in zip(rows, spots, strict=True)
    ]
    times = np.concatenate([stage.times for stage in stages])
    return Leverage(times=times, spots=np.vstack(spots), values=np.vstack(values))
