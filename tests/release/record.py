"""What a release promises, read from the public names and the command line alone.

To pin a release, run ``python -m tests.release.record tests/release/VERSION`` in its checkout.
A pinned folder never changes, except by an upgrade step that the changelog gives.
"""

import argparse
import contextlib
import dataclasses
import functools
import importlib
import inspect
import io
import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import hestonjax as hj
from hestonjax.cli import main
from hestonjax.cli.parser import build_parser

SCHEMES = [
    hj.TiltedInversion(),
    hj.SeriesInversion(),
    hj.GammaExpansion(),
    hj.QuadraticExponential(),
    hj.FullTruncationEuler(),
    hj.SmoothInversion(),
]
# The steps run from a day to years, and the last pieces break the Feller condition.
MODEL = hj.Heston(
    spot=100.0,
    v0=0.05,
    kappa=hj.Piecewise(ends=[0.3, 1.0], values=[6.0, 1.5]),
    theta=0.04,
    sigma=hj.Piecewise(ends=[0.3, 2.0], values=[0.3, 0.9]),
    rho=-0.7,
    rate=0.03,
    dividend=0.01,
)
# The last step expects more than one jump, which takes the count from a table.
JUMPING = hj.Bates(
    **vars(MODEL),
    intensity=hj.Piecewise(ends=[0.5, 1.0], values=[4.0, 0.8]),
    jump_mean=-0.1,
    jump_std=0.2,
)
PAYING = dataclasses.replace(
    JUMPING, cash_dividends=hj.Dividends(times=[0.1, 0.6, 2.5], amounts=[1.0, 1.5, 30.0])
)
LEVERED = dataclasses.replace(
    MODEL,
    leverage=hj.Leverage(
        times=[0.0, 0.25], spots=[80.0, 100.0, 130.0], values=[[1.3, 1.0, 0.8], [1.2, 1.1, 0.9]]
    ),
)
BASKET = hj.Basket(
    assets=[MODEL, dataclasses.replace(JUMPING, spot=50.0, rho=0.2)],
    correlation=[[1.0, 0.6], [0.6, 1.0]],
    weights=[0.01, 0.02],
    combine="worst",
    steps_per_year=4,
)
TIED = dataclasses.replace(BASKET, variance_correlation=0.4)
FOREIGN = dataclasses.replace(
    MODEL,
    short_rate=hj.HullWhite(reversion=0.05, volatility=0.01, correlation=0.3),
    quanto=hj.Quanto(rate=0.045, volatility=0.1, correlation=-0.3),
)
ROUGH = hj.RoughHeston(**vars(MODEL), hurst=0.1)
MODEL_FILES = {
    "model.json": MODEL,
    "jumps.json": JUMPING,
    "dividends.json": PAYING,
    "basket.json": BASKET,
    "leverage.json": LEVERED,
    "tied.json": TIED,
    "foreign.json": FOREIGN,
    "rough.json": ROUGH,
}
PROCESS = hj.SquareRoot(start=0.03, inflow=0.05, kappa=-0.2, sigma=0.4)
TIMES = [0.0, 0.004, 0.1, 1.0, 4.0]
QUOTE_FILE = "maturity,strike,implied_vol,spot\n" + "".join(
    f"{maturity},{strike},{volatility},100\n"
    for maturity, smile in [(0.25, (0.29, 0.2, 0.16)), (1, (0.26, 0.2, 0.17))]
    for strike, volatility in zip((80, 100, 120), smile, strict=True)
)
BOOK_FILE = """{"calendar": "XNYS", "trades": [
  {"name": "hedge", "quantity": -200, "product": "european", "kind": "put", "strike": 95,
   "maturity": "2027-06-17", "payment_lag": "2 business days"}
]}
"""
SIMULATE = "simulate --case 4 --steps 2 --paths 3 --first-path 7 --seed 2 --out"
COMMANDS = {
    "price": "price --case 4",
    "greeks": "greeks --case 4 --strike 90 110 --kind put --paths 2e4",
    "calibrate": "calibrate quotes.csv",
    "greeks with jumps": "greeks --model jumps.json --maturity 1 --product digital --paths 64",
    "calibrate with jumps": "calibrate quotes.csv --jumps --fix kappa=2 jump_std=0.1",
    "price of a basket": "price --model basket.json --strike 1 --maturity 1 --paths 64",
    "risk": "risk book.json --model model.json --valuation-date 2027-01-04 --paths 1024",
}


def signatures():
    """For each public name, its parameters as [name, kind, default]."""

    def default(parameter):
        return None if parameter.default is parameter.empty else repr(parameter.default)

    return {
        name: [
            [parameter.name, parameter.kind.name, default(parameter)]
            for parameter in inspect.signature(getattr(hj, name)).parameters.values()
        ]
        for name in hj.__all__
    }


def tuple_fields():
    classes = {name: getattr(hj, name) for name in hj.__all__}
    return {name: list(cls._fields) for name, cls in classes.items() if hasattr(cls, "_fields")}


def flags():
    def describe(action):
        return {
            "nargs": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": None if action.choices is None else list(action.choices),
        }

    parser = build_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}".strip(): describe(action)
        for command, one in {"": parser, **commands.choices}.items()
        for action in one._actions
        for flag in action.option_strings or [action.dest]
    }


def run(line, *words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*line.split(), *map(str, words)]) == 0
    return printed.getvalue()


def json_keys(folder, command):
    def keys(value, prefix=""):
        for key, inner in value.items() if isinstance(value, dict) else ():
            yield prefix + key
            yield from keys(inner, f"{prefix}{key}.")

    line = COMMANDS[command].split()
    words = (folder / word if word.endswith((".csv", ".json")) else word for word in line)
    printed = json.loads(run(*words, "--json"))
    return list(keys(printed[0] if isinstance(printed, list) else printed))


def paths(scheme, seed=2026):
    """Spot, variance and integrated variance, in the present precision."""
    # Each time that Euler's variance nears 0, its square root magnifies the rounding so far.
    is_euler = isinstance(scheme, hj.FullTruncationEuler)
    model = dataclasses.replace(MODEL, sigma=0.15) if is_euler else MODEL
    return np.array(hj.simulate(jax.random.key(seed), model, TIMES, 16, scheme, 1000)[1:])


def bridge_draws():
    return np.array(hj.sample_integrated_variance(jax.random.key(7), *_BRIDGE))


def paths_of(model):
    return np.array(hj.simulate(jax.random.key(3), model, TIMES, 16)[-3:])


def default_basket_paths():
    """With the steps that a basket takes if it is given none."""
    return paths_of(hj.Basket(assets=BASKET.assets, correlation=BASKET.correlation))


def foreign_paths():
    found = hj.simulate(jax.random.key(3), FOREIGN, TIMES, 16)
    return np.array([found.spot, found.variance, found.short_rate, found.discount])


def square_root_paths():
    return np.array(hj.simulate_square_root(jax.random.key(4), PROCESS, TIMES, 16)[1:])


def stepped():
    start = hj.State(time=0.2, spot=np.linspace(50, 150, 8), variance=np.linspace(0, 0.2, 8))
    end = hj.step(jax.random.key(6), JUMPING, start, 0.5)
    return np.array([end.spot, end.variance, end.integrated_variance])


def mean_spots(sampling, model=MODEL):
    """A user's payoff sees the paths themselves, so this pins each sampling mode's stream."""
    product = hj.PathPayoff(_spots, TIMES)
    return np.array(hj.price(jax.random.key(5), model, product, 64, sampling=sampling).value)


def _spots(path):
    return path.spot


_BRIDGE = (dataclasses.replace(MODEL, kappa=2.0, sigma=0.5), 0.04, np.linspace(0, 0.2, 8), 0.5)
STREAMS = {
    "antithetic": functools.partial(mean_spots, "antithetic"),
    "sobol": functools.partial(mean_spots, "sobol"),
    "sobol with jumps": functools.partial(mean_spots, "sobol", JUMPING),
    "bridge": bridge_draws,
    "jumps": functools.partial(paths_of, JUMPING),
    "dividends with jumps": functools.partial(paths_of, PAYING),
    "leverage": functools.partial(paths_of, LEVERED),
    "basket with jumps": default_basket_paths,
    "square root": square_root_paths,
    "step": stepped,
    "sobol bridge": functools.partial(mean_spots, "bridge"),
    "variance correlation": functools.partial(paths_of, TIED),
    "short rate and quanto": foreign_paths,
    "rough": functools.partial(paths_of, ROUGH),
}


def pay_the_spot(state, fixing, params):
    return state, params["share"] * fixing.spot


def inputs():
    """The records that users build. A payoff pickles by name, so none of them may be renamed."""
    dates = {"dates": [0.5, 1.0]}
    return [
        MODEL,
        hj.European(strike=np.array([90.0, 110.0]), maturity=1.0, kind="put"),
        hj.Digital(strike=100.0, maturity=1.0),
        hj.Asian(strike=100.0, fixings=[0.5, 1.0], average="geometric"),
        hj.Barrier(strike=100.0, lower=80.0, knock="in", **dates),
        hj.DoubleNoTouch(lower=80.0, upper=120.0, **dates),
        hj.ForwardStart(moneyness=1.0, reset=0.5, maturity=1.0),
        hj.VarianceSwap(strike=0.04, monitoring="continuous", **dates),
        hj.VarianceOption(strike=0.04, kind="put", **dates),
        hj.PathPayoff(len, [0.5, 1.0]),
        hj.TiltedInversion(),
        hj.SeriesInversion(levels=3),
        hj.GammaExpansion(terms=4),
        hj.QuadraticExponential(steps_per_year=12),
        hj.FullTruncationEuler(steps_per_year=52),
        JUMPING,
        hj.American(strike=100.0, maturity=3.0, kind="put"),
        hj.Bermudan(strike=100.0, **dates),
        hj.Autocallable(strike=100.0, trigger=[105.0, 100.0], coupon=0.08, protection=70, **dates),
        hj.Asian(strike=100.0, fixings=[0.5, 1.0], past_fixings=[98.0, 103.0]),
        hj.Barrier(strike=100.0, upper=130.0, monitoring="continuous", rebate=1.0, **dates),
        hj.DoubleNoTouch(lower=80.0, upper=120.0, monitoring="continuous", rebate=0.5, **dates),
        hj.PathPayoff(getattr, [0.5, 1.0], params="spot"),
        hj.SmoothInversion(),
        PROCESS,
        hj.State(time=0.5, spot=np.array([90.0, 110.0]), variance=0.04),
        hj.Screen(min_days=3.0, two_sided=False),
        PAYING,
        LEVERED,
        BASKET,
        hj.Cashflows(pay_the_spot, [0.5, 1.0], start=0.0, params={"share": 0.5}),
        hj.Cashflows(pay_the_spot, [0.5, 1.0], params={"share": 2.0}, discontinuous=True),
        TIED,
        FOREIGN,
        ROUGH,
        hj.Accumulator(strike=95.0, knock_out=110.0, gearing=2.0, **dates),
        hj.TargetRedemptionForward(strike=95.0, target=10.0, payment_lag=0.01, **dates),
        hj.Cancellable(hj.European(strike=100.0, maturity=1.0), dates=[0.5], payment=5.0),
        hj.VixFuture(maturity=0.5),
        hj.VixOption(strike=20.0, maturity=0.5, kind="put"),
    ]


def contents(value):
    """A record as plain data, with the name of each class."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        fields = getattr(value, "__dict__", {}) | value._asdict()
    elif isinstance(value, tuple) and all(map(dataclasses.is_dataclass, value)) and value:
        return {str(place): contents(x) for place, x in enumerate(value)}
    elif isinstance(value, dict):
        return {name: contents(x) for name, x in value.items()}
    else:
        return value.__name__ if callable(value) else np.asarray(value).tolist()
    return {"class": type(value).__name__, **{name: contents(x) for name, x in fields.items()}}


def _record(folder):
    folder.mkdir()
    jax.config.update("jax_enable_x64", True)
    (folder / "quotes.csv").write_text(QUOTE_FILE)
    (folder / "book.json").write_text(BOOK_FILE)
    for name, model in MODEL_FILES.items():
        hj.save_model(model, folder / name)
    for name in ("paths.npz", "paths.csv"):
        run(SIMULATE, folder / name)

    key, quotes = jax.random.key(0), hj.read_quotes(folder / "quotes.csv")
    results = [
        hj.simulate(key, MODEL, [0.5, 1.0], 2),
        *(estimate(key, MODEL, inputs()[1], 64) for estimate in (hj.price, hj.greeks)),
        quotes,
        fit := hj.calibrate(quotes),
        hj.fit_report(quotes, fit),
        hj.greeks(key, JUMPING, inputs()[2], 64),
        hj.hessian(key, MODEL, inputs()[2], 64, parameters="v0"),
        hj.simulate_square_root(key, PROCESS, [0.5, 1.0], 2),
    ]
    records = [*inputs(), *results]
    (folder / "records.pickle").write_bytes(pickle.dumps(records))

    streams = {name: draw() for name, draw in STREAMS.items()}
    for precision in ("float64", "float32"):
        with jax.enable_x64(precision == "float64"):
            streams |= {f"{type(s).__name__} {precision}": paths(s) for s in SCHEMES}
    np.savez_compressed(folder / "streams.npz", **streams)

    promised = {
        "signatures": signatures(),
        "tuples": tuple_fields(),
        "flags": flags(),
        "json": {command: json_keys(folder, command) for command in COMMANDS},
        "records": {str(place): contents(record) for place, record in enumerate(records)},
    }
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        + "\n}"
        for part, entries in promised.items()
    )
    (folder / "interface.json").write_text("{" + ",\n".join(parts) + "}\n")


if __name__ == "__main__":
    # Imported, so that a pickle names this module and not __main__.
    importlib.import_module("tests.release.record")._record(Path(sys.argv[1]))
