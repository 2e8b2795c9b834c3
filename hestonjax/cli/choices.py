"""Turns flags into a model, a scheme and quotes. A flag that would be ignored is an error."""

import contextlib
import dataclasses
import functools
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hestonjax as hj
from hestonjax.calibration.leverage.fit import checked_settings
from hestonjax.calibration.screening import checked_screen
from hestonjax.cli import baskets, parts
from hestonjax.cli.flags import flag, given_in, reject_unused, years_in
from hestonjax.cli.names import SCHEMES
from hestonjax.models.cases import CASES
from hestonjax.models.parameters import parameter_names, values_of, with_each_asset
from hestonjax.models.rough import class_with
from hestonjax.support.checks import whole_number

TEXT_FORMS = ("date_order", "decimal_mark", "encoding")
READING = (
    *("spot", "rate", "dividend", "valuation_date", "maturity", "use", "date_order"),
    *("exercise", "delta", "spot_deltas_until", "butterfly", "cash_dividends"),
    *("volatility_unit", "rate_unit", "maturity_unit", "price_unit", "decimal_mark", "encoding"),
)


def key_from(options: Namespace) -> Any:
    """The words of ``jax.random.key(seed)``, which would itself compile."""
    # A larger seed would give a key that depends on the precision.
    return np.array([0, whole_number("--seed", options.seed or 0, 0, 2**32 - 1)], np.uint32)


def leverage_terms(options: Namespace, names: Sequence[str]) -> dict[str, Any] | None:
    """The arguments of ``calibrate_leverage``, checked before the first fit takes any time."""
    given = given_in(options, names)
    if not options.leverage:
        reject_unused(given, (), "a fit without --leverage")
        return None
    given.pop("seed", None)
    terms = {"n_paths" if name == "paths" else name: x for name, x in given.items()}
    checked_settings(**terms)
    return {"key": key_from(options), **terms}


def files(options: Namespace) -> list[Path]:
    """Those that the model comes from."""
    return [options.model] if options.model else options.assets or []


def inputs(options: Namespace) -> list[Path]:
    """All that a command reads."""
    named = given_in(options, ("book", "chain", "curve", "previous_model"))
    return [*files(options), *named.values(), *(getattr(options, "prices", None) or ())]


def model_from(options: Namespace) -> Any:
    """A curve discounts the payments, so beside the flags of a quanto it is that one's rate."""
    if options.curve is None:
        return parts.with_parts(options, _model_from(options, None))
    if parts.has_part(options, "quanto"):
        reject_unused(given_in(options, ["quanto_rate"]), (), "a model with --curve")
        return parts.with_parts(options, _model_from(options, None), curve_from(options))
    reject_unused(given_in(options, ("rate", "shared_rate")), (), "a model with --curve")
    curve = curve_from(options)
    if files(options) and options.dividend is None:
        return parts.with_parts(options, _model_from(options, curve))
    return parts.with_parts(
        options, _model_from(Namespace(**vars(options) | {"rate": curve}), None)
    )


def curve_from(options: Namespace) -> hj.Piecewise:
    with naming_flags():
        return hj.read_curve(options.curve, options.valuation_date, **given_in(options, TEXT_FORMS))


def _model_from(options: Namespace, curve: hj.Piecewise | None) -> Any:
    """A ``curve`` keeps the forwards."""
    given = given_in(options, parameter_names(hj.RoughBates))
    if options.cash_dividends is not None:
        given["cash_dividends"] = _dividends(options)
    bases = [CASES[options.case].model] if options.case else [*map(hj.load_model, files(options))]
    bases = bases if curve is None else [hj.with_rate(x, curve) for x in bases]
    if options.assets or any(isinstance(base, hj.Basket) for base in bases):
        reject_unused(given, ["rate"] * (options.shared_rate is None), "this basket")
        basket = baskets.basket_from(options, bases)
        return with_each_asset(basket, lambda asset: dataclasses.replace(asset, **given))
    reject_unused(given_in(options, baskets.FLAGS), (), "one asset: give several files to --assets")
    cash = given.pop("cash_dividends") if _would_count_twice(options, bases) else None
    given = (vars(bases[0]) if bases else {}) | given
    cls = class_with(given)
    needed = (f.name for f in dataclasses.fields(cls) if f.default is dataclasses.MISSING)
    if missing := [flag(name) for name in needed if name not in given]:
        others = "" if options.case or options.model else "--case, --model, or "
        raise ValueError(f"give {others}the missing parameters: {' '.join(missing)}")
    model = cls(**given)
    if cash is None:
        return model
    # A constant yield does not show the expiries that it was fitted to.
    given = given_in(options, ("maturity", "dates"))
    times = [np.max(years_in(options, name, x)) for name, x in given.items()]
    expiries = [x for x in times[-1:] if x > 0 and not isinstance(model.dividend, hj.Piecewise)]
    return hj.with_cash_dividends(model, cash, expiries)


def _dividends(options: Namespace) -> hj.Dividends | None:
    """One whose date has come is in the spot already."""
    payments = [
        (float(time), amount)
        for when, amount in options.cash_dividends or ()
        for time in np.ravel(years_in(options, "cash_dividends", when))
        if time > 0 or not isinstance(when, str)
    ]
    times, amounts = np.reshape(sorted(payments), (-1, 2)).T
    return hj.Dividends(times=times, amounts=amounts) if len(times) else None


def _would_count_twice(options: Namespace, bases: list) -> bool:
    """Whether cash dividends are added to a file whose yield may already stand for them."""
    is_added = options.model and options.cash_dividends and options.dividend is None
    return bool(is_added and np.any(values_of(bases[0].dividend)))


def scheme_from(options: Namespace, model: Any) -> Any:
    cls = getattr(hj, SCHEMES[options.scheme])
    settings = given_in(
        options, ("levels", "terms", *["steps_per_year"] * isinstance(model, hj.Heston))
    )
    reject_unused(settings, _fields(cls), f"--scheme {options.scheme}")
    return cls(**settings)


def quotes_from(options: Namespace) -> hj.Quotes:
    usual = checked_screen(options.screen)
    screen = dataclasses.replace(usual, **given_in(options, _fields(hj.Screen)))
    columns, keywords = dict(options.column or ()), given_in(options, READING)
    keywords["cash_dividends"] = _dividends(options)
    read = functools.partial(hj.read_quotes, options.quotes, columns=columns, screen=screen)
    return _read(read, keywords, says_counts=options.json)  # Otherwise the report has them.


def prices_from(options: Namespace) -> hj.PriceHistory:
    keywords = given_in(options, ("column", *TEXT_FORMS))
    history = _read(functools.partial(hj.read_prices, options.prices), keywords, says_counts=True)
    return history if options.dt is None else dataclasses.replace(history, dt=options.dt)


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(name_flags(str(error))) from None


def _read(read: Callable[..., Any], keywords: dict[str, Any], says_counts: bool) -> Any:
    with warnings.catch_warnings(record=True) as doubts, naming_flags():
        warnings.simplefilter("always", UserWarning)
        found = read(**keywords)
    for message in (str(doubt.message) for doubt in doubts):
        if says_counts or ": left out " not in message:
            warnings.warn(name_flags(message), stacklevel=1)
    return dataclasses.replace(found, assumptions=tuple(map(name_flags, found.assumptions)))


def name_flags(message: str) -> str:
    """The reader's advice names its keywords. Here the user has flags."""
    keywords = r"(?<=pass )(?:spot|rate|dividend|encoding|maturity|exercise|delta|column|dt)\b|"
    keywords += r"\b(?:encoding|use|butterfly)(?==)|"
    keywords += "|".join(rf"\b{name}\b(?!')" for name in READING if "_" in name)
    flags = re.sub(keywords, lambda found: "--" + found[0].replace("_", "-"), message)
    flags = re.sub(r"columns=\{'(\w+)': '([^']*)'\}", r"--column '\1=\2'", flags)
    return re.sub(r"(--[a-z-]+)='([^']*)'", r"\1 \2", flags.replace("screen=False", "--no-screen"))


def _fields(cls: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(cls)}
