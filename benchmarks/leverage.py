"""The fit of a leverage beside QuantLib's, the cost of a step with one, and fits to real chains.

python -m benchmarks.leverage [--only peer step] [CHAIN[,KEYWORD=VALUE] ...]
"""

import argparse
import functools
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import QuantLib as ql

import hestonjax as hj
from benchmarks.harness import (
    best_times,
    first_call_time,
    peak_mebibytes,
    print_table,
    use_one_core,
)
from benchmarks.quantlib import TODAY, heston_process
from hestonjax.models.cases import CASES

KEY = jax.random.key(0)
MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.02}
MODEL = hj.Heston(v0=0.09, kappa=1.0, theta=0.06, sigma=0.4, rho=-0.75, **MARKET)
TARGETS = {
    "flat": replace(MODEL, theta=0.09, sigma=0.0),
    "skewed": replace(MODEL, v0=0.06, kappa=2.0, theta=0.08, sigma=0.7, rho=-0.6),
}
MATURITIES = np.array([[1], [3], [6], [9], [12]]) / 12
# Steps a year, bins and paths.
THEIRS = ((26, 51, 2**13), (52, 101, 2**15), (104, 201, 2**17))
OURS = (2**13, 2**15, 2**17)


def quotes_of(
    target: hj.Heston, maturities: np.ndarray = MATURITIES, reach: float = 2
) -> hj.Quotes:
    """Its volatilities, out to so many deviations."""
    terms = {name: getattr(target, name) for name in MARKET}
    scores = np.linspace(-reach, 0.75 * reach, 21)[None]
    terms |= {
        "strike": target.spot * np.exp(scores * np.sqrt(target.v0 * maturities)),
        "maturity": maturities,
    }
    calls = hj.fourier_price(target, hj.European(strike=terms["strike"], maturity=maturities))
    return hj.Quotes(implied_vol=np.asarray(hj.implied_volatility(calls, **terms)), **terms)


def repricing_error(model: hj.Heston, quotes: hj.Quotes, n_paths: int = 2**19) -> float:
    """The root mean square in volatility, by ``price`` on Sobol points."""
    terms = {name: getattr(quotes, name) for name in (*MARKET, "strike", "maturity")}
    calls = hj.European(strike=quotes.strike, maturity=quotes.maturity)
    values = hj.price(jax.random.key(1), model, calls, n_paths, sampling="sobol").value
    return float(
        np.sqrt(np.mean((hj.implied_volatility(values, **terms) - quotes.implied_vol) ** 2))
    )


def local_volatility(target: hj.Heston) -> ql.LocalVolTermStructure:
    """By Dupire's formula on exact prices. QuantLib gets it free of charge."""
    times, strikes = np.linspace(0.03, 1.01, 100)[:, None] ** 2, np.geomspace(15, 400, 601)[None]

    def calls(time: np.ndarray, strike: np.ndarray) -> np.ndarray:
        return np.asarray(hj.fourier_price(target, hj.European(strike=strike, maturity=time)))

    step = strikes * np.sqrt(times) / 100
    low, middle, high = (calls(times, strikes + x * step) for x in (-1, 0, 1))
    slope = (
        calls(times * 1.001, strikes + 0 * step) - calls(times * 0.999, strikes + 0 * step)
    ) / (0.002 * times)
    slope += (target.rate - target.dividend) * strikes * (high - low) / (
        2 * step
    ) + target.dividend * middle
    bend = (strikes / step) ** 2 * (high - 2 * middle + low) / 2
    rows = [
        np.interp(strikes[0], strikes[0, b > 1e-3], np.sqrt(a[b > 1e-3] / b[b > 1e-3]))
        for a, b in zip(slope, bend, strict=True)
    ]
    matrix = ql.Matrix(np.transpose(rows).tolist())
    surface = ql.FixedLocalVolSurface(
        TODAY, times[:, 0].tolist(), strikes[0].tolist(), matrix, ql.Actual365Fixed()
    )
    surface.enableExtrapolation()
    return surface


def their_fit(
    local: ql.LocalVolTermStructure, steps: int, bins: int, paths: int
) -> ql.LocalVolTermStructure:
    heston, sobol = (
        ql.HestonModel(heston_process(MODEL)),
        ql.SobolBrownianGeneratorFactory(
            ql.SobolBrownianGenerator.Diagonal, 1, ql.SobolRsg.JoeKuoD7
        ),
    )
    return ql.HestonSLVMCModel(
        local, heston, sobol, TODAY + 365, steps, bins, paths
    ).leverageFunction()


def as_ours(leverage: ql.LocalVolTermStructure, steps: int) -> hj.Heston:
    """Its paths also hold L over each step, so this is the model that it fitted."""
    times = np.arange(steps) / steps
    spots = 100 * np.exp(np.sqrt(times[:, None] + 1e-3) * np.linspace(-1.6, 1.2, 201))
    values = [
        [leverage.localVol(t, x, True) for x in row] for t, row in zip(times, spots, strict=True)
    ]
    return replace(MODEL, leverage=hj.Leverage(times=times, spots=spots, values=values))


def peer() -> None:
    def rows(name: str):
        quotes, local = quotes_of(TARGETS[name]), local_volatility(TARGETS[name])
        theirs = [functools.partial(their_fit, local, *x) for x in THEIRS]
        ours = [
            functools.partial(hj.calibrate_leverage, KEY, MODEL, quotes, n_paths=x) for x in OURS
        ]
        times = best_times([*theirs, *ours], 1)
        models = [as_ours(fit(), x[0]) for fit, x in zip(theirs, THEIRS, strict=True)]
        models += [fit().model for fit in ours]
        labels = [*(f"QuantLib, {x}" for x in THEIRS), *(f"ours, {x}" for x in OURS)]
        for label, time, model in zip(labels, times, models, strict=True):
            yield name, label, f"{time:.2f}", f"{100 * repricing_error(model, quotes):.3f}"

    header = ("target", "fit", "seconds", "error, volatility points")
    print_table("Fits to a year", header, (row for name in TARGETS for row in rows(name)))


def step(n_paths: int = 2**15) -> None:
    weeks = np.arange(1, 53) / 52
    leverage = hj.Leverage(
        times=np.arange(52) / 52, spots=np.geomspace(50, 200, 16), values=np.geomspace(1.4, 0.7, 16)
    )
    barrier = hj.Barrier(strike=100.0, dates=weeks, lower=80.0)
    jobs = {
        "simulate": lambda model: hj.simulate(KEY, model, weeks, n_paths),
        "a weekly barrier": lambda model: hj.price(KEY, model, barrier, n_paths),
    }

    def ratio(job, model: hj.Heston) -> str:
        plain, levered = best_times(
            [lambda x=x: job(replace(model, leverage=x)) for x in (None, leverage)]
        )
        return f"{levered / plain:.2f}"

    models = MODEL, TARGETS["skewed"], CASES[1].model, CASES[4].model
    rows = ((name, *(ratio(job, x) for x in models)) for name, job in jobs.items())
    print_table("With leverage over without", ("job", "mild", "skewed", "case 1", "case 4"), rows)


def chain(source: str) -> list[str]:
    path, *keywords = source.split(",")
    options = {
        name: float(x) if name == "rate" else x for name, x in (k.split("=") for k in keywords)
    }
    quotes, found = hj.read_quotes(path, **options), []
    plain = hj.calibrate(quotes)
    time = first_call_time(lambda: found.append(hj.calibrate_leverage(KEY, plain.model, quotes)))
    cells = [Path(path).name, f"{len(quotes.strike):,}"]
    for fit in (plain, found[0]):
        report = hj.fit_report(quotes, fit)
        cells.append("" if report.inside_spread is None else f"{report.inside_spread:.0%}")
        cells += [f"{100 * x:.2f}" for x in (np.nanmedian(np.abs(fit.residuals)), report.error)]
    return [*cells, f"{time:.0f}", f"{peak_mebibytes():.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chains", nargs="*")
    parser.add_argument("--only", nargs="*", default=["peer", "step"])
    options = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore", UserWarning)
    errors = ("inside", "median", "root mean square")
    header = ("file", "quotes", *errors, *errors, "seconds", "peak MiB")
    print_table("Heston, and then with leverage", header, map(chain, options.chains))
    for section in options.only:
        {"peer": peer, "step": step}[section]()
