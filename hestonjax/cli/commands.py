"""One function for each command."""

import contextlib
import dataclasses
import json
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from hestonjax.calibration.quotes import QuoteArrays
from hestonjax.calibration.search_box import layout_of
from hestonjax.cli import baskets, choices, plots, self_check
from hestonjax.cli.runtime import compute, devices
from hestonjax.io.files import path_files
from hestonjax.io.files.model_file import model_file
from hestonjax.io.files.whole_files import check_writable, replacing
from hestonjax.models.parameters import has_leverage
from hestonjax.pricing.fourier import has_fourier_price
from hestonjax.simulation.samplings import default_sampling

_DEFAULT_STEPS = 100


def price(options: Namespace) -> None:
    model, product, estimate = _estimate(hj.price, options)
    has_transform = has_fourier_price(model, product)
    fourier = hj.fourier_price(model, product) if has_transform else None
    if options.json:
        _print_json({**estimate._asdict(), "fourier": fourier, **_settings(options, product)})
        return
    print(_headline(options, model, product))
    columns = {**_terms(product), "price": estimate.value, "stderr": estimate.stderr}
    _print_columns(columns if fourier is None else {**columns, "fourier": fourier})


def greeks(options: Namespace) -> None:
    model, product, result = _estimate(hj.greeks, options)
    every = result._asdict()
    if options.json:
        fields = {name: estimate and estimate._asdict() for name, estimate in every.items()}
        _print_json({**fields, **_settings(options, product)})
        return
    print(_headline(options, model, product))
    count, shown = np.size(result.price.value), dict(_by_asset(every))
    terms = {name: np.repeat(term, len(shown)) for name, term in _terms(product).items()}
    values, errors = np.reshape([*shown.values()], (len(shown), 2, count)).transpose(1, 2, 0)
    _print_columns({**terms, "greek": [*shown] * count, "value": values, "stderr": errors})


def simulate(options: Namespace) -> None:
    if not (options.out or options.plot):
        raise ValueError("give --out FILE for the paths, --plot FILE for a picture, or both")
    _check_outputs(options, path_files.SUFFIXES, *choices.files(options))
    model = choices.model_from(options)
    scheme = choices.scheme_from(options, model)
    key, times = choices.key_from(options), choices.dates_from(options, _DEFAULT_STEPS)
    if not options.dates:
        times = np.concatenate([[0.0], times])
    paths = compute(
        lambda: hj.simulate(key, model, times, options.paths, scheme, options.first_path, devices())
    )
    _write_outputs(
        options,
        lambda file: path_files.write_paths(
            paths, options.first_path, file, options.out.suffix.lower()
        ),
        lambda: plots.fan_charts(paths),
    )
    written = " and ".join(str(path) for path in (options.out, options.plot) if path)
    print(f"wrote {options.paths:,} paths at {len(times):,} times to {written}")


def calibrate(options: Namespace) -> None:
    _check_outputs(options, (".json",), options.quotes)
    of_leverage, quotes = choices.leverage_terms(options), choices.quotes_from(options)
    terms: Any = {"jumps": options.jumps, "pieces": dict(options.pieces or ())}
    terms |= {"fixed": dict(options.fix), "n_starts": options.starts}
    fit = compute(lambda: hj.calibrate(quotes, **terms))
    report = compute(lambda: hj.fit_report(quotes, fit, fixed=dict(options.fix)))
    plain = report
    if of_leverage is not None:
        with warnings.catch_warnings(action="ignore"):  # The report's are given below.
            fit = compute(
                partial(hj.calibrate_leverage, model=fit.model, quotes=quotes, **of_leverage)
            )
        report = fit.report
    for doubt in report.warnings:
        warnings.warn(doubt, stacklevel=1)
    _write_outputs(
        options,
        lambda file: file.write(model_file(fit.model)),
        lambda: plots.smiles(cast(QuoteArrays, quotes), fit.residuals, fit.model.leverage),
    )
    used = np.isfinite(fit.residuals)
    if options.json:
        residuals = np.where(used, fit.residuals, np.array(None))
        model, account = dataclasses.asdict(fit.model), dataclasses.asdict(report)
        rows = {"residuals": residuals, "rows": quotes.row}
        _print_json({"mixing": None, **fit._asdict(), "model": model, **rows, "report": account})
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
    _print_columns(dict(zip(layout.labels(), values, strict=True)))
    if (leverage := fit.model.leverage) is not None:
        lowest, highest = np.min(leverage.values), np.max(leverage.values)
        print(f"leverage from {lowest:.2f} to {highest:.2f}, at {len(leverage.values)} times")
        print(f"without it: {plain._verdict()}")


def fit_history(options: Namespace) -> None:
    _check_outputs(options, (".json",), options.prices)
    history = choices.prices_from(options)
    terms: Any = {"fixed": dict(options.fix), "bounds": dict(options.bounds)}
    fit = compute(lambda: hj.fit_history(history, jumps=options.jumps, **terms))
    _write_outputs(
        options,
        lambda file: file.write(model_file(fit.model)),
        lambda: plots.volatility(history, compute(lambda: hj.filter_variance(fit.model, history))),
    )
    if options.json:
        errors = {name: x if np.isfinite(x) else None for name, x in fit.stderr.items()}
        reading = {"column": history.column, "assumptions": history.assumptions}
        _print_json(
            {**vars(fit), "model": dataclasses.asdict(fit.model), "stderr": errors, **reading}
        )
        return
    span = "" if history.dates is None else f", from {history.dates[0]} to {history.dates[-1]}"
    print(f"column {history.column!r}{span}; a step is {np.median(history.dt):.4g} years")
    print(dataclasses.replace(fit, warnings=()))


def basket(options: Namespace) -> None:
    _check_outputs(options, (".json",), *options.models)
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
    _print_columns(
        {"job": jobs, "first call, s": np.round(firsts, 1), "ns a step": np.round(costs, 2)}
    )
    checks, found, holds = zip(*self_check.accuracy(n_paths), strict=True)
    print()
    _print_columns({"check": checks, "found": found, "": ["ok" if x else "WRONG" for x in holds]})
    return all(holds)


def _estimate(estimator: Callable[..., Any], options: Namespace) -> tuple[Any, Any, Any]:
    model = choices.model_from(options)
    scheme = choices.scheme_from(options, model)
    key, product = choices.key_from(options), choices.product_from(options, model)
    if options.paths < 2:
        raise ValueError(f"--paths must be at least 2 for a standard error, got {options.paths}")
    if options.sampling is None:  # So that the report names it.
        options.sampling = default_sampling(scheme, options.paths)
    arguments = (key, model, product, options.paths, scheme, options.sampling, devices())
    result = compute(lambda: estimator(*arguments, tolerance=options.tolerance))
    if has_leverage(model) and hasattr(result, "d_sigma") and np.isnan(result.d_sigma.value).any():
        result = result._replace(d_sigma=None)  # Pure local volatility has none.
    return model, product, result


def _by_asset(greeks: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """A basket's have a row for each asset, or for each pair."""
    for name, estimate in greeks.items():
        rank = 0 if estimate is None else np.ndim(estimate.value) - np.ndim(greeks["price"].value)
        for at in np.ndindex(np.shape(estimate.value)[:rank]) if estimate else ():
            if rank < 2 or at[0] < at[1]:
                label = f"[{','.join(map(str, at))}]" if rank else ""
                yield name + label, [np.asarray(x)[at] for x in estimate]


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


def _print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, default=lambda array: np.asarray(array).tolist()))


def _print_columns(columns: dict[str, Any]) -> None:
    def text(name: str, value: Any) -> str:
        return (
            value if isinstance(value, str) else format(value, ".3g" if name == "stderr" else ".8g")
        )

    cells = [[name, *(text(name, v) for v in np.ravel(values))] for name, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def _check_outputs(options: Namespace, suffixes: Sequence[str], *sources: Path) -> None:
    plot = getattr(options, "plot", None)
    for flag, path, allowed in (
        ("--out", options.out, suffixes),
        ("--plot", plot, plots.SUFFIXES),
    ):
        if path is None:
            continue
        if path.suffix.lower() not in allowed:
            raise ValueError(f"{flag} must end in {' or '.join(allowed)}, got {path}")
        if any(path.resolve() == source.resolve() for source in sources):
            raise ValueError(f"{flag} would overwrite the input file {path}")
        check_writable(path)
    if plot:
        plots.require_matplotlib()


def _write_outputs(
    options: Namespace, write: Callable[[BinaryIO], object], draw: Callable[[], Any]
) -> None:
    """Neither file is replaced until both are complete."""
    with contextlib.ExitStack() as stack:
        if options.out:
            write(stack.enter_context(replacing(options.out)))
        if options.plot:
            file = stack.enter_context(replacing(options.plot))
            draw().savefig(file, format=options.plot.suffix[1:].lower())
