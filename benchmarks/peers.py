"""The other libraries, set up to do the same work as we do."""

from collections.abc import Callable

import pyfeng
import QuantLib as ql

from benchmarks.quantlib import european_call, heston_process
from hestonjax.models.cases import Case


def pyfeng_call(case: Case, n_paths: int) -> Callable[[], float]:
    """Its fastest exact scheme, in one step. Like ``price``, it conditions on the variance."""
    model = case.model
    engine = pyfeng.HestonMcChoiKwok2023PoisGe(
        model.v0,
        vov=model.sigma,
        rho=model.rho,
        mr=model.kappa,
        theta=model.theta,
        intr=model.rate,
        n_path=n_paths,
        kk=8,
        rn_seed=1,
    )
    engine.dt = None
    return lambda: engine.price(100.0, model.spot, case.maturity)


def quantlib_call(case: Case, n_paths: int, steps: int) -> Callable[[], float]:
    """Its quadratic-exponential scheme, with the martingale correction."""
    process, option = heston_process(case.model), european_call(100.0, case.maturity)

    def value() -> float:
        option.setPricingEngine(
            ql.MCEuropeanHestonEngine(
                process, "pr", timeSteps=steps, requiredSamples=n_paths, seed=1
            )
        )
        return option.NPV()

    return value
