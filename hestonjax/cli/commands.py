"""One function for each command."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from hestonjax.calibration.quotes import QuoteArrays
from hestonjax.calibration.search_box import layout_of
from hestonjax.cli import baskets, choices, plots, products, self_check
from hestonjax.cli.desk import risk as risk
from hestonjax.cli.fitting import fitted
from hestonjax.cli.outputs import by_asset, check_outputs, print_columns, print_json, write_outputs
from hestonjax.cli.runtime import compute, devices
from hestonjax.io.files import path_files
from hestonjax.io.files.model_file import model_file
from hestonjax.models.parameters import has_leverage
from hestonjax.pricing.fourier import has_fourier_price
from hestonjax.simulation.samplings import default_sampling

_DEFAULT_STEPS = 100


def price(options: Namespace) -> None:
    model, product, estimate = _estimate(hj.price, options)
    has_transform = has_fourier_price(model, product)
    fourier = hj.fourier_price(model, product) if has_transform else None
    if options.json:
        print_json({**estimate._asdict(), "fourier": fourier, **_settings(options, product)})
        return
    print(_headline(options, model, product))
    columns = {**_terms(product), "price": estimate.value, "stderr": estimate.stderr}
    print_columns(columns if fourier is None else {**columns, "fourier": fourier})


def greeks(options: Namespace) -> None:
    model, product, result = _estimate(hj.greeks, options)
    every = result._asdict()
    if options.json:
        fields = {name: estimate and estimate._asdict() for name, estimate in every.items()}
        print_json({**fields, **_settings(options, product)})
        return
    print(_headline(options, model, product))
    count, shown = np.size(result.price.value), dict(by_asset(every))
    terms = {name: np.repeat(term, len(shown)) for name, term in _terms(product).items()}
    values, errors = np.reshape([*shown.values()], (len(shown), 2, count)).transpose(1, 2, 0)
    print_columns({**terms, "greek": [*shown] * count, "value": values, "stderr": errors})


def simulate(options: Namespace) -> None:
    if not (options.out or options.plot):
        raise ValueError("give --out FILE for the paths, --plot FILE for a picture, or both")
    check_outputs(options, {"out": path_files.SUFFIXES}, *choices.inputs(options))
    model = choices.model_from(options)
    scheme = choices.scheme_from(options, model)
    key, times = choices.key_from(options), products.times_from(options, _DEFAULT_STEPS)
    if not options.dates:
        times = np.concatenate([[0.0], times])
    paths = compute(
        lambda: hj.simulate(key, model, times, options.paths, scheme, options.first_path, devices())
    )
    write_outputs(
        options,
        lambda: plots.fan_charts(paths),
        out=lambda file: path_files.write_paths(
            paths, options.first_path, file, options.out.suffix.lower()
        ),
    )
    written = " and ".join(str(path) for path in (options.out, options.plot) if path)
    print(f"wrote {options.paths:,} paths at {len(times):,} times to {written}")


def calibrate(options: Namespace) -> None:
    check_outputs(options, {"out": (".json",)}, options.quotes)
    of_leverage = choices.leverage_terms(options, ("mixing", "paths", "steps_per_year", "seed"))
    quotes = choices.quotes_from(options)
    fit, report, plain = fitted(options, quotes, of_leverage)
    write_outputs(
        options,
        lambda: plots.smiles(cast(QuoteArrays, quotes), fit.residuals, fit.model.leverage),
        out=lambda file: file.write(model_file(fit.model)),
    )
    used = np.isfinite(fit.residuals)
    if options.json:
        residuals = np.where(used, fit.residuals, np.array(None))
        model, account = dataclasses.asdict(fit.model), dataclasses.asdict(report)
        rows = {"residuals": residuals, "rows": quotes.row}
        print_json({"mixing": None, **fit._asdict(), "model": model, **rows, "report": account})
        return
    worst = np.where(used, np.abs(fit.residuals), 0).argmax()
    total = report.used + sum(report.left_out.values())
    print(f"{report.used:,} of {total:,} quotes, {'' if fit.converged else 'not '}converged")
    print(dataclasses.replace(report, warnings=()))
    print(
        f"errors in volatility points: sum of squares {1e4 * fit.sum_of_squares:.4g}, "
        f"largest {100 * fit.residuals[worst]:.3g} (row {np.asarray(quotes.row)[worst]})"
    )
    layout, values = layout_of(fit.model)
    print_columns(dict(zip(layout.labels(), values, strict=True)))
    if (leverage := fit.model.leverage) is not None:
        lowest, highest = np.min(leverage.values), np.max(leverage.values)
        print(f"leverage from {lowest:.2f} to {highest:.2f}, at {len(leverage.values)} times")
        print(f"without it: {plain._verdict()}")


def fit_history(options: Namespace) -> None:
    if options.rough:
        raise ValueError(
            "fit-history cannot take --rough, since its filter needs a variance with no memory: "
            "fit hurst to option quotes, with calibrate --rough"
        )
    check_outputs(options, {"out": (".json",)}, options.prices)
    history = choices.prices_from(options)
    terms: Any = {"fixed": dict(options.fix), "bounds": dict(options.bounds)}
    fit = compute(lambda: hj.fit_history(history, jumps=options.jumps, **terms))
    write_outputs(
        options,
        lambda: plots.volatility(history, compute(lambda: hj.filter_variance(fit.model, history))),
        out=lambda file: file.write(model_file(fit.model)),
    )
    if options.json:
        errors = {name: x if np.isfinite(x) else None for name, x in fit.stderr.items()}
        reading = {"column": history.column, "assumptions": history.assumptions}
        print_json(
            {**vars(fit), "model": dataclasses.asdict(fit.model), "stderr": errors, **reading}
        )
        return
    span = "" if history.dates is None else f", from {history.dates[0]} to {history.dates[-1]}"
    print(f"column {history.column!r}{span}; a step is {np.median(history.dt):.4g} years")
    print(dataclasses.replace(fit, warnings=()))


def basket(options: Namespace) -> None:
    check_outputs(options, {"out": (".json",)}, *options.models, *(options.match or ()))
    built = baskets.basket_to_save(options, list(map(hj.load_model, options.models)))
    hj.save_model(built, options.out)
    print(f"wrote {len(built.assets)} assets at a level of {built.spot:.8g} to {options.out}")


def check(options: Namespace) -> None:
    device, are_right = jax.devices()[0], []
    n_paths = options.paths or 2 ** (20 if device.platform == "cpu" else 24)
    for double in (False,) if options.float32 else (False, True):
        with jax.enable_x64(double):
            are_right.append(_is_right(device, n_paths))
        print()
    if not all(are_right):
        raise ArithmeticError("this device gave a wrong number")


def _is_right(device: Any, n_paths: int) -> bool:
    """Prints the device's times and checks in the working precision."""
    print(
        f"{device.device_kind}, JAX {jax.__version__}, {jnp.result_type(float)}, {n_paths:,} paths"
    )
    jobs, firsts, costs = zip(*self_check.speed(n_paths), strict=True)
    print_columns(
        {"job": jobs, "first call, s": np.round(firsts, 1), "ns a step": np.round(costs, 2)}
    )
    checks, found, holds = zip(*self_check.accuracy(n_paths), strict=True)
    print()
    print_columns({"check": checks, "found": found, "": ["ok" if x else "WRONG" for x in holds]})
    return all(holds)


def _estimate(estimator: Callable[..., Any], options: Namespace) -> tuple[Any, Any, Any]:
    model = choices.model_from(options)
    scheme = choices.scheme_from(options, model)
    key, product = choices.key_from(options), products.product_from(options, model)
    if options.paths < 2:
        raise ValueError(f"--paths must be at least 2 for a standard error, got {options.paths}")
    if options.sampling is None:  # So that the report names it.
        options.sampling = default_sampling(scheme, options.paths)
    arguments = (key, model, product, options.paths, scheme, options.sampling, devices())
    result = compute(lambda: estimator(*arguments, tolerance=options.tolerance))
    if has_leverage(model) and hasattr(result, "d_sigma") and np.isnan(result.d_sigma.value).any():
        result = result._replace(d_sigma=None)  # Pure local volatility has none.
    return model, product, result


def _terms(product: Any) -> dict[str, Any]:
    return {
        name: getattr(product, name) for name in ("strike", "moneyness") if hasattr(product, name)
    }


def _settings(options: Namespace, product: Any) -> dict[str, Any]:
    names = ("product", "paths", "seed", "scheme", "sampling", "tolerance")
    return {**_terms(product), **{name: getattr(options, name) for name in names}}


def _headline(options: Namespace, model: Any, product: Any) -> str:
    name = f"{options.product} {getattr(product, 'kind', '')}".strip()
    paths = f"{options.paths:,} paths"
    if options.tolerance is not None:
        paths = f"tolerance {options.tolerance:g}, at most {paths}"
    method = choices.scheme_from(options, model)
    if isinstance(model, hj.Basket):
        method = f"{model.combine} of {len(model.assets)} assets"
    return f"{name}: {paths}, {method}, seed {options.seed}"
