"""Our models in QuantLib, for the benchmarks and for the tests that compare with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import QuantLib as ql

import hestonjax as hj
from benchmarks.markets import integral

TODAY = ql.Date(1, 1, 2001)


def heston_process(
    model: hj.Heston,
    discretisation: int = ql.HestonProcess.QuadraticExponentialMartingale,
    curves: Sequence[ql.YieldTermStructureHandle] = (),
) -> ql.HestonProcess:
    """Valued at ``TODAY``. ``curves`` replace the model's rate and dividend."""
    ql.Settings.instance().evaluationDate = TODAY
    curves = curves or [_curve(model.rate), _curve(model.dividend)]
    parameters = (model.v0, model.kappa, model.theta, model.sigma, model.rho)
    return ql.HestonProcess(*curves, ql.makeQuoteHandle(model.spot), *parameters, discretisation)


def _curve(rate: float | hj.Piecewise) -> ql.YieldTermStructureHandle:
    """A ``Piecewise`` must change on whole days."""
    if not isinstance(rate, hj.Piecewise):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))
    days = [0, *(round(365 * end) for end in rate.ends[:-1]), 365 * 40]
    discounts = [float(np.exp(-integral(rate, day / 365))) for day in days]
    curve = ql.DiscountCurve([TODAY + day for day in days], discounts, ql.Actual365Fixed())
    return ql.YieldTermStructureHandle(curve)


def black_scholes(model: hj.Heston) -> ql.BlackScholesMertonProcess:
    """With the variance held at v0."""
    ql.Settings.instance().evaluationDate = TODAY
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), model.v0**0.5, ql.Actual365Fixed())
    curves = _curve(model.dividend), _curve(model.rate), ql.BlackVolTermStructureHandle(volatility)
    return ql.BlackScholesMertonProcess(ql.makeQuoteHandle(model.spot), *curves)


def bates_process(
    model: hj.Bates, curves: Sequence[ql.YieldTermStructureHandle] = ()
) -> ql.BatesProcess:
    plain = heston_process(model, curves=curves)
    names = ("v0", "kappa", "theta", "sigma", "rho", "intensity", "jump_mean", "jump_std")
    parameters = (getattr(model, name) for name in names)
    return ql.BatesProcess(plain.riskFreeRate(), plain.dividendYield(), plain.s0(), *parameters)


def european_call(strike: float, maturity: float) -> ql.VanillaOption:
    exercise = ql.EuropeanExercise(TODAY + round(365 * maturity))
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), exercise)


def put_on_a_grid(model: hj.Heston, strike: float, maturity: float, fineness: float) -> float:
    """Under a short rate or a quanto. The grid is ``fineness`` times a coarse one in each axis."""
    process = heston_process(model)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, strike),
        ql.EuropeanExercise(TODAY + round(365 * maturity)),
    )
    if (rates := model.short_rate) is not None:
        theirs = ql.HullWhiteProcess(process.riskFreeRate(), rates.reversion, rates.volatility)
        grid = [round(fineness * x) for x in (20, 40, 16, 8)]
        engine = ql.FdHestonHullWhiteVanillaEngine(
            ql.HestonModel(process), theirs, rates.correlation, *grid, 0, False
        )
    else:
        quanto, day_count = model.quanto, ql.Actual365Fixed()
        curves = [_curve(x) for x in (quanto.rate, model.rate)]
        exchange = ql.BlackConstantVol(TODAY, ql.NullCalendar(), quanto.volatility, day_count)
        helper = ql.FdmQuantoHelper(
            *(x.currentLink() for x in curves), exchange, quanto.correlation, 1.0
        )
        process = heston_process(model, curves=[curves[0], process.dividendYield()])
        grid = [round(fineness * x) for x in (40, 80, 40)]
        engine = ql.FdHestonVanillaEngine(ql.HestonModel(process), helper, *grid)
    option.setPricingEngine(engine)
    return option.NPV()


def finite_differences(
    model: hj.Heston, product: Any, grid: tuple[int, int, int]
) -> ql.OneAssetOption:
    """A European, American, Bermudan or barrier, on a ``grid`` of (times, spots, variances).

    Times must be whole days over 365.
    """
    kind = ql.Option.Call if product.kind == "call" else ql.Option.Put
    payoff, heston = (
        ql.PlainVanillaPayoff(kind, product.strike),
        ql.HestonModel(heston_process(model)),
    )
    years = [product.maturity] if hasattr(product, "maturity") else product.dates
    dates = [TODAY + round(365 * time) for time in years]
    if isinstance(product, hj.Barrier):
        side = "Up" if product.lower is None else "Down"
        terms = (product.lower or product.upper, product.rebate or 0.0, payoff)
        knock = getattr(ql.Barrier, side + product.knock.title())
        option = ql.BarrierOption(knock, *terms, ql.EuropeanExercise(dates[-1]))
        option.setPricingEngine(ql.FdHestonBarrierEngine(heston, *grid))
        return option
    if isinstance(product, hj.American):
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, dates[0]))
    elif isinstance(product, hj.Bermudan):
        option = ql.VanillaOption(payoff, ql.BermudanExercise(dates))
    else:
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(dates[0]))
    if isinstance(model, hj.Bates):
        option.setPricingEngine(ql.FdBatesVanillaEngine(ql.BatesModel(bates_process(model)), *grid))
    else:
        option.setPricingEngine(ql.FdHestonVanillaEngine(heston, _cash_dividends(model), *grid))
    return option


def _cash_dividends(model: hj.Heston) -> ql.DividendSchedule:
    schedule, dividends = ql.DividendSchedule(), model.cash_dividends
    for time, amount in np.broadcast(dividends.times, dividends.amounts) if dividends else ():
        schedule.append(ql.FixedDividend(float(amount), TODAY + round(365 * time)))
    return schedule
