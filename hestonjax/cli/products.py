"""Turns flags into a product. A flag that would be ignored is an error."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

import hestonjax as hj
from hestonjax.cli.choices import TEXT_FORMS, name_flags
from hestonjax.cli.flags import (
    calendar_in,
    flag,
    given_in,
    joined,
    reject_unused,
    today_in,
    years_in,
)
from hestonjax.io.books.book_file import closes_in
from hestonjax.io.books.term_sheets import PRODUCTS, TermSheet
from hestonjax.io.dates.years import DAY
from hestonjax.models.cases import CASES
from hestonjax.models.parameters import assets_of
from hestonjax.support.checks import POSITIVE, Checks, whole_number

_TIMES = ("maturity", "dates", "fixings")
_TERMS = {f.name for x in PRODUCTS.values() for f in dataclasses.fields(x) if f.init} - {*_TIMES}
_MOST_STEPS = 1_000_000
_A_WEEK = 7 * DAY


def product_from(options: Namespace, model: hj.Heston | hj.Basket) -> Any:
    cls, label = PRODUCTS[options.product], f"--product {options.product}"
    fields, given = {f.name: f for f in dataclasses.fields(cls)}, given_in(options, _TERMS)
    reject_unused(given, fields, label)
    terms = {name: x if name == "past_fixings" else joined(x) for name, x in given.items()}
    if "maturity" in fields:
        reject_unused(given_in(options, ("dates", "steps")), (), label)
        terms["maturity"] = _maturity(options)
    else:
        steps = 1 if options.monitoring == "continuous" else None
        terms["fixings" if "fixings" in fields else "dates"] = _dates(options, steps)
    strikes = {hj.VarianceSwap: 0.0, hj.VarianceOption: None, hj.VixOption: None}
    defaults = {"strike": strikes.get(cls, float(model.spot)), "moneyness": 1.0}
    terms = {name: defaults[name] for name in defaults.keys() & fields} | terms
    for name, field in fields.items():
        if field.default is dataclasses.MISSING and terms.get(name) is None:
            raise ValueError(f"{label} needs {flag(name)}")
    right = given_in(options, ("cancel_dates", "cancel_payment", "cancel_by"))
    if "cancel_dates" in right:
        terms["cancellable"] = {n.removeprefix("cancel_"): joined(x) for n, x in right.items()}
    else:
        reject_unused(right, (), "a product without --cancel-dates")
    sheet, today = TermSheet.typed(options.product, terms, calendar_in(options)), today_in(options)
    with reading_prices(options) as settings:
        prices = closes_in(options.prices, *settings.values())
    check_prices(prices, model, today)
    product = sheet.on(today, prices)
    if (
        "strike" in fields
        and "strike" not in given
        and cls not in strikes
        and sheet.has_begun(today)
    ):
        raise ValueError("a trade that has begun needs its --strike, which is not today's spot")
    return product


def times_from(options: Namespace, default_steps: int) -> np.ndarray:
    return years_in(options, "dates", _dates(options, default_steps))


@contextmanager
def reading_prices(options: Namespace) -> Iterator[dict[str, Any]]:
    """Gives the reader's keywords. Its advice inside names flags."""
    if not options.prices:
        reject_unused(given_in(options, ["price_column"]), (), "a run without --prices")
    try:
        yield {"column": options.price_column} | {x: getattr(options, x) for x in TEXT_FORMS}
    except ValueError as error:
        raise ValueError(name_flags(str(error)).replace("--column", "--price-column")) from None


def check_prices(prices: Sequence[Any], model: Any, today: np.datetime64 | None) -> None:
    """The file of another asset, or files in another order, would give wrong fixings."""
    spots = [x.spot for x in assets_of(model)] if len(prices) > 1 else [model.spot]
    if prices and len(prices) != len(spots):
        raise ValueError(f"--prices has {len(prices)} files, for a model of {len(spots)} assets")
    if today is None:
        return
    for own, spot in zip(prices, spots, strict=False):
        recent = own.closes[(own.days <= today) & (own.days >= today - _A_WEEK)]
        if len(recent) and not 0.5 < recent[-1] / spot < 2:
            raise ValueError(
                f"{own.source} ends at {recent[-1]:g}, and the model's spot is {float(spot):g}: if "
                "they are one asset, add today's price to the file"
            )


def _dates(options: Namespace, default_steps: int | None) -> Any:
    if options.dates:
        last = years_in(options, "dates", options.dates)[-1]
        if options.maturity is not None and years_in(options, "maturity", options.maturity) != last:
            raise ValueError(
                f"--maturity {options.maturity} must be the last of --dates, or left out"
            )
        return joined(options.dates)
    steps = default_steps if options.steps is None else options.steps
    if steps is None:
        raise ValueError(f"--product {options.product} needs --dates, or --steps")
    (maturity,) = years_in(options, "maturity", _maturity(options))
    Checks().number("--maturity", maturity, POSITIVE)
    return np.linspace(0, maturity, whole_number("--steps", steps, 1, _MOST_STEPS) + 1)[1:]


def _maturity(options: Namespace) -> float | str:
    if options.maturity is None and options.case is None:
        raise ValueError("give --maturity, in years or as a date")
    return CASES[options.case].maturity if options.maturity is None else options.maturity
