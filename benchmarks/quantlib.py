"""Our models in QuantLib, for the benchmarks and for the tests that compare with it."""

from collections.abc import Sequence

import QuantLib as ql

import hestonjax as hj

TODAY = ql.Date(1, 1, 2001)


def heston_process(
    model: hj.Heston,
    discretisation: int = ql.HestonProcess.QuadraticExponentialMartingale,
    curves: Sequence[ql.YieldTermStructureHandle] = (),
) -> ql.HestonProcess:
    """Valued at ``TODAY``. ``curves`` replace the model's flat rate and dividend."""
    ql.Settings.instance().evaluationDate = TODAY
    curves = curves or [
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, ql.Actual365Fixed()))
        for level in (model.rate, model.dividend)
    ]
    parameters = (model.v0, model.kappa, model.theta, model.sigma, model.rho)
    return ql.HestonProcess(*curves, ql.makeQuoteHandle(model.spot), *parameters, discretisation)


def european_call(strike: float, maturity: float) -> ql.VanillaOption:
    exercise = ql.EuropeanExercise(TODAY + round(365 * maturity))
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), exercise)
