"""Fits a quote file from many starts, and times one fit beside QuantLib's.

python -m benchmarks.calibration QUOTES.csv

The file needs maturities that are whole days over 365, because QuantLib counts in dates.
"""

import argparse
from collections.abc import Callable

import numpy as np
import QuantLib as ql

import hestonjax as hj
from benchmarks.harness import best_times, first_call_time, print_table, use_one_core
from benchmarks.quantlib import TODAY, heston_process
from hestonjax.calibration.search_box import FITTED

POINTS_SQUARED = 1e4
NODES = 24
# The start in testDAXCalibration, in QuantLib's test suite.
QUANTLIB_START = {"v0": 0.1, "kappa": 1.0, "theta": 0.1, "sigma": 0.5, "rho": -0.5}


def random_starts(count: int) -> list[dict[str, float]]:
    generator = np.random.default_rng(0)
    positive = np.exp(
        generator.uniform(np.log([0.005, 0.1, 0.005, 0.05]), np.log([1, 20, 1, 4]), (count, 4))
    )
    rows = np.column_stack([positive, generator.uniform(-0.95, 0.95, count)])
    return [dict(zip(FITTED, row, strict=True)) for row in rows]


def quantlib_fit(quotes: hj.Quotes) -> Callable[[], float]:
    """With that test's tolerances of 1e-8. Fewer ``NODES`` give another answer on the DAX."""
    today, basis = TODAY, ql.Actual365Fixed()
    days = np.rint(np.asarray(quotes.maturity) * 365).astype(int)
    distinct, first = np.unique(days, return_index=True)

    def curve(zero_rates: np.ndarray) -> ql.YieldTermStructureHandle:
        rates = np.broadcast_to(zero_rates, days.shape)[first].tolist()
        dates = [today, *(today + int(day) for day in distinct)]
        return ql.YieldTermStructureHandle(ql.ZeroCurve(dates, [rates[0], *rates], basis))

    spot, curves = float(quotes.spot), (curve(quotes.rate), curve(quotes.dividend))
    process = heston_process(hj.Heston(spot=spot, **QUANTLIB_START), curves=curves)
    model = ql.HestonModel(process)
    start, engine = ql.Array(list(model.params())), ql.AnalyticHestonEngine(model, NODES)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quotes", help="the quote file, such as the DAX surface of 5 July 2002")
    path = parser.parse_args().quotes
    use_one_core()
    quotes = hj.read_quotes(path)
    print(f"First fit, with compilation: {first_call_time(lambda: hj.calibrate(quotes)):.1f} s")
    model = hj.calibrate(quotes).model
    print(", ".join(f"{name} {getattr(model, name):.6g}" for name in FITTED))
    fits = {
        "hestonjax, default start": lambda: hj.calibrate(quotes).sum_of_squares,
        "hestonjax, QuantLib's start": lambda: (
            hj.calibrate(quotes, start=QUANTLIB_START).sum_of_squares
        ),
        f"QuantLib {ql.__version__}": quantlib_fit(quotes),
    }
    times = best_times(list(fits.values()), 15)
    print_table(
        "One fit after compilation",
        ["fit", "sum of squares, in volatility points", "seconds"],
        (
            [name, f"{fit() * POINTS_SQUARED:.4f}", f"{seconds:.3f}"]
            for (name, fit), seconds in zip(fits.items(), times, strict=True)
        ),
    )
    results = [hj.calibrate(quotes, start=start) for start in random_starts(20)]
    sums = [result.sum_of_squares * POINTS_SQUARED for result in results]
    converged = sum(bool(result.converged) for result in results)
    print(f"\n20 random starts: {min(sums):.4f} to {max(sums):.4f}, {converged} converged")


if __name__ == "__main__":
    main()
