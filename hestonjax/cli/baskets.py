"""Turns flags and several model files into a basket."""

import dataclasses
import math
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

import hestonjax as hj
from hestonjax.cli.flags import flag

FLAGS = ("correlation", "variance_correlation", "weights", "combine", "shared_rate")


def basket_from(options: Namespace, models: Sequence[Any]) -> hj.Basket:
    """From the assets, or from one basket whose settings the flags override."""
    if len(models) == 1 and isinstance(models[0], hj.Basket):
        basket = models[0]
    elif any(isinstance(model, hj.Basket) for model in models):
        raise ValueError("a basket cannot be an asset of another: give the files of single assets")
    elif options.correlation is None and len(models) > 1:
        raise ValueError("several model files make a basket, which needs --correlation")
    else:
        basket = hj.Basket(assets=models, correlation=1.0)
    settings = {name: getattr(options, name) for name in ("combine", "steps_per_year")}
    for name in ("correlation", "variance_correlation"):
        settings[name] = _matrix(options, name, len(basket.assets))
    if options.weights == ["performance"]:
        settings["weights"] = [1 / asset.spot for asset in basket.assets]
    elif options.weights is not None:
        settings["weights"] = options.weights[0] if len(options.weights) == 1 else options.weights
    basket = dataclasses.replace(basket, **{n: x for n, x in settings.items() if x is not None})
    if options.shared_rate is None:
        return basket
    return hj.with_rate(basket, options.shared_rate)


def basket_to_save(options: Namespace, models: Sequence[Any]) -> hj.Basket:
    """``basket_from``, but its correlations may be matched to those of returns."""
    if options.return_correlation is None and options.match is None:
        return basket_from(options, models)
    if options.correlation is not None:
        raise ValueError("--return-correlation and --match choose the --correlation: leave it out")
    basket = basket_from(Namespace(**vars(options) | {"correlation": [0.0]}), models)
    count = len(basket.assets)
    target = _matrix(options, "return_correlation", count)
    return hj.matched_basket(
        np.zeros(2, np.uint32),  # type: ignore[arg-type]
        basket.assets,
        list(map(hj.read_prices, options.match)) if target is None else target,
        variance_correlation=_matrix(options, "variance_correlation", count),
        **{name: getattr(basket, name) for name in ("weights", "combine", "steps_per_year")},
    )


def _matrix(options: Namespace, name: str, count: int) -> Any:
    """From the flag of that name, or None if it is not given."""
    if (numbers := getattr(options, name)) is None:
        return None
    if len(numbers) == 1:
        return numbers[0]
    if len(numbers) == count**2:
        return np.reshape(numbers, (count, count))
    if len(numbers) != math.comb(count, 2):
        raise ValueError(
            f"{flag(name)} for {count} assets takes one number, the {math.comb(count, 2)} above "
            f"the diagonal, or all {count**2}, row by row; got {len(numbers)}"
        )
    above = np.zeros((count, count))
    above[np.triu_indices(count, 1)] = numbers
    return np.eye(count) + above + above.T
