"""Fits a quote file from many starts, and times one fit beside QuantLib's.

python -m benchmarks.calibration QUOTES.csv

The file needs maturities that are whole days over 365, because QuantLib counts in dates.
"""

import argparse
import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

import hestonjax as hj
from benchmarks.harness import best_times, first_call_time, print_table, use_one_core
from benchmarks.quantlib import TODAY, bates_process, heston_process
from hestonjax.calibration.search_box import FITTED

POINTS_SQUARED = 1e4
VARIANTS = {"plain": {}, "jumps": {"jumps": True}, "kappa changes": {"pieces": {"kappa": [0.25]}}}
# The start in testDAXCalibration, in QuantLib's test suite.
QUANTLIB_START = {"v0": 0.1, "kappa": 1.0, "theta": 0.1, "sigma": 0.5, "rho": -0.5}


def random_starts(count: int) -> list[dict[str, float]]:
    generator = np.random.default_rng(0)
    positive = np.exp(
        generator.uniform(np.log([0.005, 0.1, 0.005, 0.05]), np.log([1, 20, 1, 4]), (count, 4))
    )
    rows = np.column_stack([positive, generator.uniform(-0.95, 0.95, count)])
    return [dict(zip(FITTED, row, strict=True)) for row in rows]


def quantlib_model(variant: str, spot: float, curves: tuple, nodes: int) -> tuple[Any, Any]:
    """The model and its engine, at the starts of QuantLib's own tests."""
    if variant == "jumps":
        jumps = {"intensity": 1.1098, "jump_mean": -0.1285, "jump_std": 0.1702}
        start = hj.Bates(spot=spot, v0=0.0433, kappa=1.0, theta=0.0433, sigma=1.0, rho=0.0, **jumps)
        model = ql.BatesModel(bates_process(start, curves))
        return model, ql.BatesEngine(model, nodes)
    if variant == "plain":
        model = ql.HestonModel(
            heston_process(hj.Heston(spot=spot, **QUANTLIB_START), curves=curves)
        )
        return model, ql.AnalyticHestonEngine(model, nodes)
    positive, kappa = (
        ql.PositiveConstraint(),
        ql.PiecewiseConstantParameter([0.25], ql.PositiveConstraint()),
    )
    for piece in range(2):
        kappa.setParam(piece, 10.0)
    theta, sigma = (ql.ConstantParameter(value, positive) for value in (0.1, 0.5))
    rho, grid = ql.ConstantParameter(-0.5, ql.BoundaryConstraint(-1, 1)), ql.TimeGrid([0.25, 10.0])
    model = ql.PiecewiseTimeDependentHestonModel(
        *curves, ql.makeQuoteHandle(spot), 0.1, theta, kappa, sigma, rho, grid
    )
    return model, ql.AnalyticPTDHestonEngine(model, nodes)


def quantlib_fit(quotes: hj.Quotes, variant: str, nodes: int) -> Callable[[], float]:
    """With those tests' tolerances of 1e-8, and so many Gauss-Laguerre ``nodes``."""
    today, basis = TODAY, ql.Actual365Fixed()
    days = np.rint(np.asarray(quotes.maturity) * 365).astype(int)
    distinct, first = np.unique(days, return_index=True)

    def curve(zero_rates: np.ndarray) -> ql.YieldTermStructureHandle:
        rates = np.broadcast_to(zero_rates, days.shape)[first].tolist()
        dates = [today, *(today + int(day) for day in distinct)]
        return ql.YieldTermStructureHandle(ql.ZeroCurve(dates, [rates[0], *rates], basis))

    spot, curves = float(quotes.spot), (curve(quotes.rate), curve(quotes.dividend))
    model, engine = quantlib_model(variant, spot, curves, nodes)
    start = ql.Array(list(model.params()))
    helpers = []
    for day, strike, volatility in zip(days, quotes.strike, quotes.implied_vol, strict=True):
        terms = (spot, float(strike), ql.makeQuoteHandle(float(volatility)), *curves)
        period, error = ql.Period(int(day), ql.Days), ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(period, ql.NullCalendar(), *terms, error))
        helpers[-1].setPricingEngine(engine)

    def fit() -> float:
        model.setParams(start)
        method = ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8)
        model.calibrate(helpers, method, ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        return sum(helper.calibrationError() ** 2 for helper in helpers)

    return fit


def row(quotes: hj.Quotes, variant: str) -> list:
    """QuantLib gets the fewest nodes that bring it within 0.5% of the same sum."""

    def ours() -> float:
        return hj.calibrate(quotes, **VARIANTS[variant]).sum_of_squares

    first, found = first_call_time(ours), float(ours())
    for nodes in (16, 24, 32, 48, 64, 128):
        theirs = quantlib_fit(quotes, variant, nodes)
        with contextlib.suppress(RuntimeError):
            if abs(theirs() / found - 1) < 0.005:
                break
    times = best_times([ours, theirs], 7)
    sums = (f"{x * POINTS_SQUARED:.2f}" for x in (found, theirs()))
    return [
        variant,
        *sums,
        nodes,
        *(f"{1e3 * t:.0f}" for t in times),
        f"{times[1] / times[0]:.1f}",
        f"{first:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quotes", help="the quote file, such as the DAX surface of 5 July 2002")
    path = parser.parse_args().quotes
    use_one_core()
    quotes = hj.read_quotes(path)
    header = ["fit", "sum", "QuantLib's", "its nodes", "ms", "its ms", "times as fast", "first, s"]
    print_table("Sums of squares in volatility points", header, (row(quotes, x) for x in VARIANTS))
    results = [hj.calibrate(quotes, start=start) for start in random_starts(20)]
    sums = [result.sum_of_squares * POINTS_SQUARED for result in results]
    converged = sum(bool(result.converged) for result in results)
    print(f"\n20 random starts: {min(sums):.4f} to {max(sums):.4f}, {converged} converged")


if __name__ == "__main__":
    main()
