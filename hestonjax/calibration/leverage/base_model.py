"""The model that a leverage is fitted to: the user's, on the forwards of the quotes."""

from dataclasses import replace
from typing import Any

from hestonjax.calibration.leverage.smiles import Smile
from hestonjax.calibration.quotes import QuoteArrays, Quotes
from hestonjax.calibration.surface import forward_curve
from hestonjax.models.heston import Model, checked_model
from hestonjax.models.parameters import Piecewise, values_of
from hestonjax.models.same_forwards import with_cash_dividends
from hestonjax.support.checks import Checks


def on_the_quotes(model: Any, quotes: Quotes, checked: QuoteArrays, smiles: list[Smile]) -> Model:
    curves = {
        x: forward_curve(x, getattr(quotes, x), checked, Checks()) for x in ("rate", "dividend")
    }
    cash = model.cash_dividends
    model = replace(
        model, spot=checked.spot, leverage=None, cash_dividends=None, quanto=None, **curves
    )
    if cash is None:
        return model
    expiries = [smile.maturity for smile in smiles]
    return checked_model(with_cash_dividends(model, cash, expiries), Checks())


def mixed(model: Model, mixing: float) -> Model:
    sigma: Any = mixing * values_of(model.sigma)
    if isinstance(model.sigma, Piecewise):
        sigma = replace(model.sigma, values=sigma)
    return replace(model, sigma=sigma)
