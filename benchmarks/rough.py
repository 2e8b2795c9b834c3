"""Rough Heston beside its peers, on one core. It needs Linux and g++.

python -m benchmarks.rough [asian] [surface] [errors] [--quick]
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import hestonjax as hj
from benchmarks import rough_peer
from benchmarks.harness import best_time, best_times, first_call_time, print_table, use_one_core
from benchmarks.quantlib import european_call, heston_process
from hestonjax.fourier.transform import step_back
from hestonjax.models.memory import Lift, Remembered, flat_memory
from hestonjax.models.timeline import Step

_step_back = jax.jit(step_back)
_NAMES = ("hurst", "v0", "kappa", "theta", "sigma", "rho")
MODELS = {
    name: hj.RoughHeston(spot=100.0, rate=0.03, **dict(zip(_NAMES, values, strict=True)))
    for name, values in {
        "QuantLib's test": (0.1, 0.04, 0.3, 0.04, 0.4, -0.7),
        "very rough": (0.02, 0.02, 0.3, 0.02, 0.3, -0.7),
        "mild": (0.25, 0.09, 2.0, 0.04, 0.3, -0.5),
        "70% volatility": (0.1, 0.5, 2.0, 0.8, 1.5, -0.3),
    }.items()
}
FIXINGS = np.arange(1, 13) / 12
SHARES_OF_THE_PRICE = (0.01, 0.003, 0.001, 0.0003)
_FEWEST_PATHS, _KEYS = 2**10, 16
EXPIRIES = np.array([[14], [30], [61], [91], [182], [365], [547], [730]]) / 365
ACCEPTED = 0.02
"""In volatility points."""
_ADAMS = "AdamsPredictorCorrector"


def asian(is_quick: bool) -> None:
    header = ["model", "price", "error", "ours, ms", "our bias", "hybrid QE, ms", "steps", "ratio"]
    rows = (row for name in MODELS for row in _asian_rows(name, is_quick))
    print_table("A monthly Asian put for a year, to a root mean square error", header, rows)


def _asian_rows(name: str, is_quick: bool) -> Iterator[list]:
    model, put = MODELS[name], hj.Asian(strike=100.0, fixings=FIXINGS, kind="put")
    price = functools.partial(hj.price, model=model, product=put)
    first = first_call_time(lambda: price(jax.random.key(0), n_paths=_FEWEST_PATHS))
    # Pieces of one value force short steps.
    theta = hj.Piecewise(ends=np.arange(1, 97) / 96, values=np.full(96, model.theta))
    n_paths = 2 ** (17 if is_quick else 20)
    truth = float(hj.price(jax.random.key(99), replace(model, theta=theta), put, n_paths).value)
    counts = 12 * 2 ** np.arange(5 if is_quick else 7)
    runs = {n: rough_peer.puts(model, 100.0, FIXINGS, n, n_paths // 2**13) for n in counts}

    @functools.cache
    def ours(n_paths: int) -> tuple[float, float, float]:
        found = [price(jax.random.key(seed), n_paths=n_paths)[:2] for seed in range(_KEYS)]
        values, stderrs = np.transpose(found)
        seconds = best_time(lambda: price(jax.random.key(0), n_paths=n_paths))
        return seconds, values.mean() - truth, np.sqrt(np.mean(stderrs**2))

    for share in SHARES_OF_THE_PRICE:
        error, sizes = share * truth, (_FEWEST_PATHS << n for n in range(8))
        met = (x for x in map(ours, sizes) if np.hypot(*x[1:]) <= error)
        seconds, bias, _ = next(met, [np.nan] * 3)
        theirs, steps = min(_peer_times(runs, truth, error, model.hurst), default=(np.inf, "none"))
        own, peer = (f"{1e3 * x:.1f}" for x in (seconds, theirs))
        label = f"{name} (first call {first:.1f} s)" * (share == SHARES_OF_THE_PRICE[0])
        ratio = f"{theirs / seconds:.1f}"
        yield [label, f"{truth:.4f}", f"{share:.2%}", own, f"{bias:+.4f}", peer, steps, ratio]


def _peer_times(
    runs: dict[int, rough_peer.Found], truth: float, error: float, hurst: float
) -> Iterator[tuple[float, str]]:
    """Of each number of steps that can meet the error, and of Richardson's extrapolations of two.

    The peer is told its bias, and shares its paths between two runs in the best way.
    """
    mixes = [{n: 1.0} for n in runs]
    for (coarse, fine), order in itertools.product(itertools.pairwise(runs), (1, hurst + 0.5)):
        mixes.append({coarse: -1 / (2**order - 1), fine: 1 + 1 / (2**order - 1)})
    for mix in mixes:
        bias = sum(weight * runs[n].value.item() for n, weight in mix.items()) - truth
        if abs(bias) < error:
            spread = sum(
                abs(x) * runs[n].stderr.item() * runs[n].seconds ** 0.5 for n, x in mix.items()
            )
            least = _FEWEST_PATHS * sum(runs[n].seconds / runs[n].n_paths for n in mix)
            yield max(spread**2 / (error**2 - bias**2), least), " and ".join(map(str, mix))


def surface(_: bool) -> None:
    header = ["model", "our error", "ours, ms"]
    for goal in ("our error", f"{ACCEPTED} points"):
        header += [f"QuantLib to {goal}, ms", "its setting", "ratio"]
    rows = ([name, *_surface_row(model)] for name, model in MODELS.items())
    print_table("8 expiries by 25 strikes. Errors are the largest, in points", header, rows)


def _surface_row(model: Any) -> Iterator[str]:
    strikes = _strikes(model, EXPIRIES, 25)
    calls = hj.European(strike=strikes, maturity=EXPIRIES)
    options = [european_call(*map(float, x)) for x in np.broadcast(strikes, EXPIRIES)]
    theirs = ql.RoughHestonModel(heston_process(model), model.hurst)

    def pricer(rule: str, order: int, approximation: str, steps: int, factors: int = 1) -> Callable:
        cls, integration = ql.AnalyticRoughHestonEngine, getattr(ql.FourierIntegration, rule)(order)
        engine = cls(theirs, integration, steps, 1e-25, -0.5, getattr(cls, approximation), factors)
        for option in options:
            option.setPricingEngine(engine)
        # New parameters empty the engine's cache of the transform, as they do in a fit.
        return lambda: theirs.setParams(theirs.params()) or [x.NPV() for x in options]

    def points(prices: Callable) -> np.ndarray:
        return _points(model, np.reshape(prices(), strikes.shape), calls)

    def ours() -> Any:
        return hj.fourier_price(model, calls)

    # Adams's error falls as the steps to the power hurst + 3/2.
    coarse, fine = (points(pricer("gaussLaguerre", 192, _ADAMS, n)) for n in (768, 1536))
    truth = fine + (fine - coarse) / (2 ** (model.hurst + 1.5) - 1)
    error = np.abs(points(ours) - truth).max()
    yield from (f"{error:.4f}", f"{1e3 * best_time(ours):.1f}")

    def first_to_meet(goal: float, ladder: list[tuple], limit: float) -> tuple[float, tuple]:
        """Its time and its setting. A ladder is left once it is too slow, or stops improving."""
        before = np.inf
        for setting in ladder:
            seconds = first_call_time(prices := functools.cache(pricer(*setting)))
            found = np.abs(points(prices) - truth).max()
            if found <= goal:
                return best_time(pricer(*setting), 1), setting
            if seconds > limit or (setting[3] > 64 and not found < 0.9 * before):
                break
            before = found
        return np.inf, ()

    for goal in (error, ACCEPTED):
        best: tuple = np.inf, ()
        for ladder in _settings():
            best = min(best, first_to_meet(goal, ladder, best[0]))
        own, peer = best_times([ours, pricer(*best[1])], 5) if best[1] else (1, np.inf)
        yield from (f"{1e3 * peer:.1f}", " ".join(map(str, best[1])) or "none", f"{peer / own:.2f}")


def _settings() -> Iterator[list[tuple]]:
    """QuantLib's, as ladders of rising cost: rule, its order, approximation, steps and factors."""
    steps = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
    methods = [(_ADAMS,), ("Pade",), ("Lifted", 20), ("Lifted", 60)]
    rules = ("gaussLaguerre", "gaussChebyshev", "gaussLegendre")
    for (method, *factors), order, rule in itertools.product(
        methods, (192, 128, 96, 64, 48, 32, 24), rules
    ):
        yield [(rule, order, method, n, *factors) for n in steps]


def errors(is_quick: bool) -> None:
    counts = [1, 2, 4, 8, 16, 64, *[256] * (not is_quick)]
    jobs = [("QuantLib's test", 1.0), ("very rough", 0.1), ("70% volatility", 0.05)]
    rows = (row for job in jobs for row in _error_rows(*job, counts, 16 if is_quick else 256))
    header = ["model", "scheme", *map(str, counts), "largest standard error"]
    print_table("The largest error in points from -2 to +1 deviations, by steps", header, rows)


def _error_rows(name: str, maturity: float, counts: list[int], n_sets: int) -> Iterator[list]:
    model, label = MODELS[name], f"{name}, {maturity:g} years"
    puts = hj.European(strike=_strikes(model, maturity, 7), maturity=maturity, kind="put")
    truth = _points(model, hj.fourier_price(model, puts), puts)

    def largest(prices: Any, less: Any = truth) -> float:
        return np.abs(_points(model, prices, puts) - less).max()

    yield [label, "ours", *(f"{largest(_on_even_steps(model, puts, n)):.2g}" for n in counts), 0]
    for scheme, is_hybrid in {"hybrid QE": True, "Euler": False}.items():
        terms = model, puts.strike, np.array([maturity])
        runs = [rough_peer.puts(*terms, n, n_sets, is_hybrid) for n in counts]
        noise = max(largest(x.value + x.stderr, _points(model, x.value, puts)) for x in runs)
        yield ["", scheme, *(f"{largest(x.value):.2g}" for x in runs), f"{noise:.1g}"]


def _on_even_steps(model: Any, puts: hj.European, count: int) -> np.ndarray:
    """The prices that our paths have on average, by Lewis's integral of their own transform."""
    spacing, dt = 0.15, np.float64(puts.maturity / count)
    u = np.arange(spacing / 2, 100 / np.sqrt(model.v0 * puts.maturity), spacing)
    step = Step(model.kappa, model.kappa * model.theta, model.sigma, model.rho, dt)
    lift, z = Lift.of(np.float64(model.hurst), dt), 0.5 + 1j * u
    level, loadings = 0, Remembered(0 * z, flat_memory(0 * z))
    for _ in range(count):
        gain, loadings, _ = _step_back(step, lift, z, loadings)
        level += gain
    transform = np.exp(level + model.v0 * (loadings.variance + loadings.memory.sum(axis=0)))
    strikes = puts.strike * np.exp(-model.rate * puts.maturity)
    waves = np.exp(1j * np.outer(np.log(model.spot / strikes), u))
    integral = spacing / np.pi * (waves @ (transform / (u * u + 0.25))).real
    return strikes - np.sqrt(model.spot * strikes) * integral


def _strikes(model: Any, maturity: Any, count: int) -> np.ndarray:
    spread = np.linspace(-2, 1, count) * np.sqrt(model.v0 * maturity)
    return model.spot * np.exp(model.rate * maturity + spread)


def _points(model: Any, prices: Any, options: hj.European) -> np.ndarray:
    terms = {name: getattr(options, name) for name in ("strike", "maturity", "kind")}
    return 100 * np.asarray(hj.implied_volatility(prices, spot=100.0, rate=model.rate, **terms))


PARTS = {x.__name__: x for x in (asian, surface, errors)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[*PARTS, "all"], default="all")
    parser.add_argument("--quick", action="store_true", help="fewer paths and steps")
    arguments = parser.parse_args()
    use_one_core()
    for part in PARTS if "all" in arguments.parts else arguments.parts:
        PARTS[part](arguments.quick)
