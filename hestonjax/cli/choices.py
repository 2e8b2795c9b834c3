"""Turns flags into a model, a product and a scheme. A flag that would be ignored is an error."""

import dataclasses
import functools
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import hestonjax as hj
from hestonjax.calibration.leverage.fit import checked_settings
from hestonjax.calibration.screening import checked_screen
from hestonjax.cli import baskets
from hestonjax.cli.names import PRODUCTS, SCHEMES
from hestonjax.models.cases import CASES
from hestonjax.models.parameters import parameter_names, values_of, with_each_asset
from hestonjax.support.checks import POSITIVE, Checks, whole_number

_TERMS = (
    *("strike", "kind", "average", "lower", "upper", "knock", "reset", "moneyness", "monitoring"),
    *("rebate", "past_fixings", "trigger", "coupon", "protection"),
)
_READING = (
    *("spot", "rate", "dividend", "valuation_date", "maturity", "use", "date_order"),
    *("exercise", "delta", "spot_deltas_until", "butterfly", "cash_dividends"),
    *("volatility_unit", "rate_unit", "maturity_unit", "price_unit", "decimal_mark", "encoding"),
)
_MOST_STEPS = 1_000_000


def key_from(options: Namespace) -> Any:
    """The words of ``jax.random.key(seed)``, which would itself compile."""
    # A larger seed would give a key that depends on the precision.
    return np.array([0, whole_number("--seed", options.seed or 0, 0, 2**32 - 1)], np.uint32)


def leverage_terms(options: Namespace) -> dict[str, Any] | None:
    """The arguments of ``calibrate_leverage``, checked before the first fit takes any time."""
    given = _given(options, ("mixing", "paths", "steps_per_year", "seed"))
    if not options.leverage:
        _reject_unused(given, (), "a fit without --leverage")
        return None
    given.pop("seed", None)
    terms = {"n_paths" if name == "paths" else name: x for name, x in given.items()}
    checked_settings(**terms)
    return {"key": key_from(options), **terms}


def files(options: Namespace) -> list[Path]:
    """Those that the model comes from."""
    return [options.model] if options.model else options.assets or []


def model_from(options: Namespace) -> Any:
    given = _given(options, parameter_names(hj.Bates))
    if options.cash_dividends is not None:
        given["cash_dividends"] = _dividends(options.cash_dividends)
    bases = [CASES[options.case].model] if options.case else [*map(hj.load_model, files(options))]
    if options.assets or any(isinstance(base, hj.Basket) for base in bases):
        _reject_unused(given, ["rate"] * (options.shared_rate is None), "this basket")
        basket = baskets.basket_from(options, bases)
        return with_each_asset(basket, lambda asset: dataclasses.replace(asset, **given))
    _reject_unused(_given(options, baskets.FLAGS), (), "one asset: give several files to --assets")
    cash = given.pop("cash_dividends") if _would_count_twice(options, bases) else None
    given = (vars(bases[0]) if bases else {}) | given
    cls = hj.Heston if given.keys() <= _fields(hj.Heston) else hj.Bates
    needed = (f.name for f in dataclasses.fields(cls) if f.default is dataclasses.MISSING)
    if missing := [f"--{name.replace('_', '-')}" for name in needed if name not in given]:
        others = "" if options.case or options.model else "--case, --model, or "
        raise ValueError(f"give {others}the missing parameters: {' '.join(missing)}")
    model = cls(**given)
    if cash is None:
        return model
    # A constant yield does not show the expiries that it was fitted to.
    last = options.dates[-1] if options.dates else options.maturity
    expiries = [last] if last and not isinstance(model.dividend, hj.Piecewise) else []
    return hj.with_cash_dividends(model, cash, expiries)


def _dividends(payments: list | None) -> hj.Dividends | None:
    times, amounts = np.reshape(sorted(payments or ()), (-1, 2)).T
    return hj.Dividends(times=times, amounts=amounts) if len(times) else None


def _would_count_twice(options: Namespace, bases: list) -> bool:
    """Whether cash dividends are added to a file whose yield may already stand for them."""
    is_added = options.model and options.cash_dividends and options.dividend is None
    return bool(is_added and np.any(values_of(bases[0].dividend)))


def scheme_from(options: Namespace, model: Any) -> Any:
    cls = getattr(hj, SCHEMES[options.scheme])
    settings = _given(
        options, ("levels", "terms", *["steps_per_year"] * isinstance(model, hj.Heston))
    )
    _reject_unused(settings, _fields(cls), f"--scheme {options.scheme}")
    return cls(**settings)


def product_from(options: Namespace, model: hj.Heston | hj.Basket) -> Any:
    cls, label = getattr(hj, PRODUCTS[options.product]), f"--product {options.product}"
    fields, terms = _fields(cls), _given(options, _TERMS)
    _reject_unused(terms, fields, label)
    lone = {n: v[0] for n, v in terms.items() if isinstance(v, list) and len(v) == 1}
    terms |= {name: value for name, value in lone.items() if name != "past_fixings"}
    if "maturity" in fields:
        _reject_unused(_given(options, ("dates", "steps")), (), label)
        terms["maturity"] = _maturity(options)
    else:
        steps = 1 if options.monitoring == "continuous" else None
        terms["fixings" if "fixings" in fields else "dates"] = dates_from(options, steps)
    strikes = {hj.VarianceSwap: 0.0, hj.VarianceOption: None}
    defaults = {"strike": strikes.get(cls, model.spot), "moneyness": 1.0}
    defaults |= dict.fromkeys(("reset", "trigger", "coupon", "protection"))
    terms = {**{name: defaults[name] for name in defaults.keys() & fields}, **terms}
    if missing := [name for name, value in terms.items() if value is None]:
        raise ValueError(f"{label} needs --{missing[0]}")
    return cls(**terms)


def dates_from(options: Namespace, default_steps: int | None) -> np.ndarray:
    if options.dates:
        if options.maturity not in (None, options.dates[-1]):
            raise ValueError(
                f"--maturity {options.maturity:g} must be the last of --dates, or left out"
            )
        return np.array(options.dates)
    steps = default_steps if options.steps is None else options.steps
    if steps is None:
        raise ValueError(f"--product {options.product} needs --dates, or --steps")
    maturity = Checks().number("--maturity", _maturity(options), POSITIVE)
    return np.linspace(0, float(maturity), whole_number("--steps", steps, 1, _MOST_STEPS) + 1)[1:]


def quotes_from(options: Namespace) -> hj.Quotes:
    usual = checked_screen(options.screen)
    screen = dataclasses.replace(usual, **_given(options, _fields(hj.Screen)))
    columns, keywords = dict(options.column or ()), _given(options, _READING)
    keywords["cash_dividends"] = _dividends(options.cash_dividends)
    read = functools.partial(hj.read_quotes, options.quotes, columns=columns, screen=screen)
    return _read(read, keywords, says_counts=options.json)  # Otherwise the report has them.


def prices_from(options: Namespace) -> hj.PriceHistory:
    keywords = _given(options, ("column", "date_order", "decimal_mark", "encoding"))
    history = _read(functools.partial(hj.read_prices, options.prices), keywords, says_counts=True)
    return history if options.dt is None else dataclasses.replace(history, dt=options.dt)


def _read(read: Callable[..., Any], keywords: dict[str, Any], says_counts: bool) -> Any:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        try:
            found = read(**keywords)
        except ValueError as error:
            raise ValueError(_name_flags(str(error))) from None
    for message in (str(doubt.message) for doubt in doubts):
        if says_counts or ": left out " not in message:
            warnings.warn(_name_flags(message), stacklevel=1)
    return dataclasses.replace(found, assumptions=tuple(map(_name_flags, found.assumptions)))


def _name_flags(message: str) -> str:
    """The reader's advice names its keywords. Here the user has flags."""
    keywords = r"(?<=pass )(?:spot|rate|dividend|encoding|maturity|exercise|delta|column|dt)\b|"
    keywords += r"\b(?:encoding|use|butterfly)(?==)|"
    keywords += "|".join(rf"\b{name}\b(?!')" for name in _READING if "_" in name)
    flags = re.sub(keywords, lambda found: "--" + found[0].replace("_", "-"), message)
    flags = re.sub(r"columns=\{'(\w+)': '([^']*)'\}", r"--column '\1=\2'", flags)
    return re.sub(r"(--[a-z-]+)='([^']*)'", r"\1 \2", flags.replace("screen=False", "--no-screen"))


def _maturity(options: Namespace) -> float:
    if options.maturity is None and options.case is None:
        raise ValueError("give --maturity, in years")
    return CASES[options.case].maturity if options.maturity is None else options.maturity


def _fields(cls: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(cls)}


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _reject_unused(given: Iterable[str], used: Iterable[str], label: str) -> None:
    if unused := sorted(set(given) - set(used)):
        raise ValueError(f"--{unused[0].replace('_', '-')} does not apply to {label}")
