"""The other libraries, set up to do the same work as we do."""

from collections.abc import Callable

import numpy as np
import pyfeng
import QuantLib as ql
import stochastic_rs
from financepy.models import heston

import hestonjax as hj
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


def financepy_paths(model: hj.Heston, n_paths: int, steps: int) -> Callable[[], np.ndarray]:
    """A year of spots by its compiled quadratic-exponential scheme."""
    terms = (model.spot, model.rate, model.dividend, model.v0, model.kappa, model.theta)
    scheme = heston.HestonNumericalSchemeTypes.QUADEXP.value
    return lambda: heston.get_paths(
        *terms, model.sigma, model.rho, 1.0, 1 / steps, n_paths, 1, scheme
    )


def euler_paths(model: hj.Heston, n_paths: int, steps: int) -> Callable[[], np.ndarray]:
    """A year of spots by the plain Euler scheme of stochastic-rs."""
    terms = (model.kappa, model.theta, model.sigma, model.rho, model.rate - model.dividend)
    process = stochastic_rs.PyHeston(*terms, steps + 1, s0=model.spot, v0=model.v0, t=1.0)
    return lambda: process.sample_par(n_paths)[0]
