"""The model that a leverage is fitted to: the user's, on the forwards of the quotes."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from scipy.optimize import brentq

from hestonjax.calibration.leverage.smiles import Smile
from hestonjax.calibration.quotes import QuoteArrays, Quotes
from hestonjax.calibration.surface import forward_curve
from hestonjax.models.dividends import are_paid_by
from hestonjax.models.heston import Model, checked_model
from hestonjax.models.parameters import Piecewise, values_of
from hestonjax.support.checks import Checks


def on_the_quotes(model: Any, quotes: Quotes, checked: QuoteArrays, smiles: list[Smile]) -> Model:
    curves = {
        x: forward_curve(x, getattr(quotes, x), checked, Checks()) for x in ("rate", "dividend")
    }
    model = replace(model, spot=checked.spot, leverage=None, **curves)
    if (cash := model.cash_dividends) is None:
        return model
    # Those yields stand for the cash too. Each stretch takes the carry that gives its forward back.
    ends = np.array([smile.maturity for smile in smiles], model.spot.dtype)
    zero_rates = checked.rate.ravel()[[smile.places[0] for smile in smiles]]
    rates = np.diff(zero_rates * ends, prepend=0) / np.diff(ends, prepend=0)
    forwards, carries = [float(model.spot), *(smile.forward for smile in smiles)], []
    for (start, end), (first, last) in zip(
        *map(itertools.pairwise, ([0 * ends[0], *ends], forwards)), strict=True
    ):
        is_due = are_paid_by(cash.times, end) & ~are_paid_by(cash.times, start)
        shares = np.append(1, (end - cash.times[is_due]) / (end - start)).astype(float)
        amounts = np.append(first, -cash.amounts[is_due])
        if amounts.sum() <= 0:
            raise ValueError(f"the cash_dividends up to {end:g} years are more than the forward")
        growth = brentq(lambda x, a=amounts, s=shares, f=last: a @ np.exp(x * s) - f, -50, 50)
        carries.append(growth / (end - start))
    return checked_model(
        replace(model, dividend=Piecewise(ends=ends, values=rates - carries)), Checks()
    )


def mixed(model: Model, mixing: Array) -> Model:
    sigma: Any = mixing * values_of(model.sigma)
    if isinstance(model.sigma, Piecewise):
        sigma = replace(model.sigma, values=sigma)
    return replace(model, sigma=sigma)
