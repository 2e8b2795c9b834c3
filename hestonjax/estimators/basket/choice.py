"""Chooses a contract's estimator for a basket."""

from hestonjax.estimators.basket.estimator import BasketEstimator
from hestonjax.estimators.basket.likelihood_ratio import LikelihoodRatioOnBasket
from hestonjax.estimators.basket.own_payoff import OwnPayoffOnBasket
from hestonjax.estimators.basket.plain import PlainOnBasket
from hestonjax.estimators.basket.survival import (
    AutocallableOnBasket,
    CorridorOnBasket,
    DigitalOnBasket,
)
from hestonjax.products.asian import AsianContract
from hestonjax.products.autocallable import AutocallableContract
from hestonjax.products.barrier import CorridorContract
from hestonjax.products.early_exercise import ExerciseContract
from hestonjax.products.european import DigitalContract
from hestonjax.products.product import Contract
from hestonjax.products.traced import TracedContract
from hestonjax.products.variance import VarianceContract

_CONTINUOUS = (
    "monitoring='continuous' needs the variance of the level between dates, which a Basket does "
    "not give: use monitoring='discrete', with dates as close as the contract watches them"
)


def estimator_for_basket(contract: Contract, pays_cash: bool) -> BasketEstimator:
    match contract:
        case ExerciseContract():
            raise ValueError(
                "a Bermudan or American cannot be priced on a Basket, because its rule of exercise "
                "is fitted on a grid for one asset: write your own rule as Cashflows"
            )
        case CorridorContract() if contract.steps:
            raise ValueError(_CONTINUOUS)
        case VarianceContract(is_discrete=False):
            raise ValueError(_CONTINUOUS)
        case DigitalContract():
            return DigitalOnBasket(contract)
        case CorridorContract():
            return CorridorOnBasket(contract)
        case AutocallableContract():
            return AutocallableOnBasket(contract)
        case TracedContract():
            return OwnPayoffOnBasket(contract, meets_dividends=pays_cash)
        case VarianceContract() | AsianContract(is_geometric=True) if pays_cash:
            # These jump, or all but jump, where a dividend takes the level to 0.
            return LikelihoodRatioOnBasket(contract)
    return PlainOnBasket(contract)
