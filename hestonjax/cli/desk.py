"""``hestonjax risk``: from a book and a model or a chain to each table that the flags ask for."""

import dataclasses
import itertools
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO

import numpy as np

import hestonjax as hj
from hestonjax.cli import baskets, choices, plots
from hestonjax.cli.fitting import fitted
from hestonjax.cli.flags import flag, given_in, reject_unused, today_in, years_in
from hestonjax.cli.outputs import by_asset, check_outputs, print_columns, write_outputs
from hestonjax.cli.parts import with_parts
from hestonjax.cli.products import check_prices, reading_prices
from hestonjax.cli.runtime import compute
from hestonjax.io.books.book_file import TOTAL
from hestonjax.io.books.result_files import SUFFIXES, table_file
from hestonjax.io.dates.years import day_of
from hestonjax.io.files.model_file import model_file
from hestonjax.models.parameters import parameter_names
from hestonjax.portfolio.batch import Batch, horizon_of
from hestonjax.portfolio.exposure import check_exposure
from hestonjax.portfolio.ladder import USUAL_SPOTS, USUAL_VOLATILITIES
from hestonjax.portfolio.profile import SHARE
from hestonjax.support.checks import NON_NEGATIVE, Checks

_USUAL_PATHS, _MOST_PATHS = 2**16, 2**24
_EXPOSURE_TIMES = 25
_TABLES = ("out", "vega", "ladder", "explain")
_MARKET = ("spot", "rate", "dividend", "cash_dividends", "valuation_date", *choices.TEXT_FORMS)
_OF_A_FIT = ("fix", "jumps", "rough", "starts", "pieces", "leverage", "mixing", "column", "screen")
_NEEDS = {
    "vega": "chain",
    "plot": "chain",
    "spots": "ladder",
    "volatilities": "ladder",
    "refit": "ladder leverage",
    "explain": "previous_model previous_date valuation_date",
    "previous_model": "explain",
    "previous_date": "explain",
    "exposure_dates": "exposure",
    "hazard": "exposure",
    "recovery": "hazard",
}
_PRINTED = ("name", "price", "price_stderr", "d_spot", "d2_spot", "d_v0", "time_decay")
Rows = list[dict[str, Any]]


def risk(options: Namespace) -> None:
    _check_flags(options)
    with reading_prices(options) as settings:
        book = hj.read_book(options.book, options.prices, **settings)
    key, today, paths = choices.key_from(options), today_in(options), _USUAL_PATHS
    paths = paths if options.paths is None else options.paths
    trades, previous = book.on(today), _previous_day(options, book)

    def check(model: Any) -> None:
        check_prices(book.prices, model, today)
        Batch.of(key, model, trades, paths, differentiates=True)
        if options.exposure:
            check_exposure(key, model, trades, _exposure_times(options, model, trades))

    model, fit, quotes = _model(options, check)
    most = _MOST_PATHS if options.paths is None and options.tolerance is not None else paths
    found = compute(lambda: hj.risk(key, model, trades, most, tolerance=options.tolerance))
    tables, buckets = {"out": _by_trade(found)}, None
    if options.vega or options.plot:
        held: Any = {} if options.leverage else {"fixed": dict(options.fix)}
        vega = compute(lambda: hj.quote_vega(key, fit, quotes, trades, paths, **held))
        buckets = hj.vega_buckets(quotes, vega)
        tables["vega"] = _by_bucket(buckets)
    if options.ladder:
        moves: Any = {"spots": USUAL_SPOTS, "volatilities": USUAL_VOLATILITIES}
        moves |= given_in(options, moves)
        refit = quotes if options.refit else None
        rungs = compute(lambda: hj.ladder(key, model, trades, paths, refit=refit, **moves))
        tables["ladder"] = _by_rung(rungs, *moves.values())
    if previous:
        old, before, elapsed = previous
        parts = compute(lambda: hj.explain(key, [old, model], [before, trades], elapsed, paths))
        tables["explain"] = _by_trade(parts)
    writers: dict[str, Any] = {x: partial(_write, options, x, tables[x]) for x in tables}
    if options.exposure:
        times = _exposure_times(options, model, trades)
        profile = compute(lambda: hj.exposure(key, model, trades, times, paths))
        writers["exposure"] = partial(_write_exposure, options, profile)
    credit = given_in(options, ("hazard", "recovery"))
    cva = profile.cva(**credit) if credit else None
    writers["save_model"] = lambda file: file.write(model_file(model))
    write_outputs(options, lambda: buckets and buckets.plot(), **writers)
    _print(tables["out"], options.json)
    if cva is not None:
        print(f"CVA {cva.value:.8g} +- {cva.stderr:.3g}", file=sys.stderr if options.json else None)


def _check_flags(options: Namespace) -> None:
    given = {name for name, x in vars(options).items() if x is not None and x is not False}
    for name in given & _NEEDS.keys():
        for other in sorted(set(_NEEDS[name].split()) - given, key=_NEEDS[name].index):
            raise ValueError(f"{flag(name)} needs {flag(other)}")
    for name, value in given_in(options, ("hazard", "recovery")).items():
        Checks().number(flag(name), value, SHARE if name == "recovery" else NON_NEGATIVE)
    if options.chain:
        names = (*parameter_names(hj.RoughBates), *baskets.FLAGS)
        reject_unused(given_in(options, names), _MARKET, "--chain: hold a parameter with --fix")
    else:
        names = (*_OF_A_FIT, *choices.READING, *(f.name for f in dataclasses.fields(hj.Screen)))
        unset = {"fix": [], "jumps": False, "rough": False, "leverage": False, "starts": 1}
        of_a_fit = [name for name, x in given_in(options, names).items() if x != unset.get(name)]
        reject_unused(of_a_fit, _MARKET, "a run without --chain")
    suffixes: dict[str, Any] = dict.fromkeys(_TABLES, SUFFIXES) | {"save_model": (".json",)}
    suffixes["exposure"] = (*SUFFIXES, *plots.SUFFIXES)
    if options.exposure and options.exposure.suffix.lower() in plots.SUFFIXES:
        plots.require_matplotlib()
    check_outputs(options, suffixes, *choices.inputs(options))


def _previous_day(options: Namespace, book: hj.TradeBook) -> tuple[Any, list, float] | None:
    """Its model and trades, and the years since."""
    if not options.explain:
        return None
    day = day_of("--previous-date", options.previous_date)
    if (elapsed := hj.years(today_in(options), day)) < 0:
        raise ValueError("--previous-date must not be after --valuation-date")
    return hj.load_model(options.previous_model), book.on(day), elapsed


def _model(options: Namespace, check: Callable[[Any], None]) -> tuple[Any, Any, Any]:
    """With any fit and its quotes. The trades are checked before anything takes time."""
    if not options.chain:
        model = choices.model_from(options)
        if not isinstance(model, hj.Basket):
            reject_unused(given_in(options, ["steps_per_year"]), (), "one asset without --chain")
        check(model)
        return model, None, None
    of_leverage = choices.leverage_terms(options, ("mixing", "steps_per_year"))
    curve = options.curve and choices.curve_from(options)
    quotes = choices.quotes_from(Namespace(**vars(options), quotes=options.chain))
    if curve:
        reject_unused(given_in(options, ["quanto_rate"]), (), "a model with --curve")
    usual = hj.Heston(spot=quotes.spot, v0=0.04, kappa=1.0, theta=0.04, sigma=0.1, rho=0.0)
    usual = hj.RoughHeston(**vars(usual), hurst=0.5) if options.rough else usual
    check(with_parts(options, usual, curve))
    fit, report, _ = fitted(options, quotes, of_leverage)
    if not options.json:
        print(f"{report.used:,} quotes: {report._verdict()}")
    model = with_parts(options, fit.model, curve)
    fit = fit._replace(model=hj.with_rate(model, curve) if curve else model)
    return fit.model, fit, quotes


def _by_trade(found: hj.ByTrade) -> Rows:
    each, total = ({x: y for x, y in own._asdict().items() if y is not None} for own in found[1:])
    rows: Rows = [{"name": name} for name in (*found.names, TOTAL)]
    for (label, own), (_, summed) in zip(by_asset(each), by_asset(total), strict=True):
        for row, value, stderr in zip(rows, *map(np.append, own, summed), strict=True):
            row |= {label: float(value) + 0, f"{label}_stderr": float(stderr)}
    return rows


def _by_bucket(buckets: hj.VegaBuckets) -> Rows:
    places = itertools.product(buckets.expiries.tolist(), buckets.strikes.tolist())
    cells = zip(
        places, buckets.value.ravel().tolist(), buckets.stderr.ravel().tolist(), strict=True
    )
    return [{"expiry": t, "strike": k, "vega": x, "vega_stderr": e} for (t, k), x, e in cells]


def _by_rung(found: hj.ByTrade, spots: Any, volatilities: Any) -> Rows:
    values, errors = (np.dstack(x) for x in zip(found.trades, found.total, strict=True))
    return [
        {"name": name, "spot_move": spot, "volatility_move": volatility}
        | {"change": float(values[i, j, at]) + 0, "change_stderr": float(errors[i, j, at])}
        for at, name in enumerate((*found.names, TOTAL))
        for (i, spot), (j, volatility) in itertools.product(
            enumerate(spots), enumerate(volatilities)
        )
    ]


def _exposure_times(options: Namespace, model: Any, trades: list[hj.Trade]) -> np.ndarray:
    if options.exposure_dates:
        return years_in(options, "exposure_dates", options.exposure_dates)
    return np.linspace(0, horizon_of(model, trades), _EXPOSURE_TIMES)


def _write_exposure(options: Namespace, profile: hj.Exposure, file: BinaryIO) -> None:
    if (suffix := options.exposure.suffix.lower()) in plots.SUFFIXES:
        profile.plot().savefig(file, format=suffix[1:])
        return
    columns = {"time": profile.times, "expected": profile.expected}
    columns |= {"expected_stderr": profile.stderr, "expected_negative": profile.expected_negative}
    columns |= {"potential": profile.quantile(0.975)}
    rows = zip(*(np.asarray(x).tolist() for x in columns.values()), strict=True)
    _write(options, "exposure", [dict(zip(columns, x, strict=True)) for x in rows], file)


def _write(options: Namespace, name: str, rows: Rows, file: BinaryIO) -> None:
    file.write(table_file(rows, getattr(options, name).suffix.lower()))


def _print(rows: Rows, as_json: bool) -> None:
    if as_json:
        print(table_file(rows, ".json").decode(), end="")
        return
    names = [x for x in rows[0] if x in _PRINTED or re.fullmatch(r"d_spot\[\d+\]", x)]
    print_columns({name: [row[name] for row in rows] for name in names})
