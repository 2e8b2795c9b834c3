"""Fits a chain as the flags ask."""

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import hestonjax as hj
from hestonjax.cli.flags import years_in
from hestonjax.cli.parts import part_from
from hestonjax.cli.runtime import compute


def fitted(
    options: Namespace, quotes: hj.Quotes, of_leverage: dict[str, Any] | None
) -> tuple[Any, hj.FitReport, hj.FitReport]:
    """The last fit and its report, whose doubts it warns of, and the report without a leverage."""
    if "hurst" in dict(options.fix) and not options.rough:
        raise ValueError("--fix hurst needs --rough")
    pieces = {name: years_in(options, "pieces", x) for name, x in options.pieces or ()}
    terms: Any = {"jumps": options.jumps, "rough": options.rough, "pieces": pieces}
    terms |= {"fixed": dict(options.fix), "n_starts": options.starts}
    terms |= {"short_rate": part_from(options, "short_rate")}
    fit = compute(lambda: hj.calibrate(quotes, **terms))
    report = plain = compute(lambda: hj.fit_report(quotes, fit, fixed=dict(options.fix)))
    if of_leverage is not None:
        with warnings.catch_warnings(action="ignore"):  # The report's are given below.
            fit = compute(
                partial(hj.calibrate_leverage, model=fit.model, quotes=quotes, **of_leverage)
            )
        report = fit.report
    for doubt in report.warnings:
        warnings.warn(doubt, stacklevel=1)
    return fit, report, plain
