"""One product of each kind but early exercise."""

import numpy as np

import hestonjax as hj

QUARTERS = np.array([0.25, 0.5, 0.75, 1.0])


def on_dates(shift=0.0):
    """Those of the first group pay the same when the spot and their levels all ``shift``."""
    strike, lower, upper = np.array([95.0, 105.0]) + shift, 85.0 + shift, 120.0 + shift
    barrier = {"strike": strike, "dates": QUARTERS, "lower": lower, "rebate": 2.0}
    shifting = {
        "european": hj.European(strike=strike, maturity=1.0),
        "digital": hj.Digital(strike=strike, maturity=np.array([[0.5], [1.0]]), kind="put"),
        "asian": hj.Asian(strike=strike, fixings=QUARTERS, past_fixings=[90.0 + shift]),
        "no-touch": hj.DoubleNoTouch(lower=lower, upper=upper, dates=QUARTERS, rebate=0.1),
        "knock-out": hj.Barrier(**barrier),
        "knock-in": hj.Barrier(knock="in", kind="put", upper=upper, **barrier),
    }
    note = {"trigger": [110.0, 105.0, 100.0, 95.0], "coupon": 0.03, "protection": 80.0}
    return shifting, {
        "forward start": hj.ForwardStart(moneyness=[0.9, 1.1], reset=0.5, maturity=1.0),
        "geometric": hj.Asian(strike=strike, fixings=QUARTERS, average="geometric", kind="put"),
        "autocallable": hj.Autocallable(strike=strike, dates=QUARTERS, **note),
        "variance swap": hj.VarianceSwap(strike=0.01, dates=QUARTERS),
        "variance option": hj.VarianceOption(strike=0.03, dates=QUARTERS, monitoring="continuous"),
        "path payoff": hj.PathPayoff(lambda path: path.spot.max(), QUARTERS),
        "cashflows": hj.Cashflows(lambda state, fixing, _: (state, fixing.spot / 4), QUARTERS),
    }


def watched(shift=0.0):
    terms = {"dates": [1.0], "lower": 85.0 + shift, "monitoring": "continuous", "rebate": 0.2}
    return {
        "no-touch": hj.DoubleNoTouch(upper=120.0 + shift, **terms),
        "knock-out": hj.Barrier(strike=100.0 + shift, **terms),
        "knock-in": hj.Barrier(strike=100.0 + shift, knock="in", kind="put", **terms),
    }
