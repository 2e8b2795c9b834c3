"""Chooses for a contract the best estimator that a model's properties allow."""

from typing import Any

from hestonjax.dynamics.component import Property
from hestonjax.estimators.asian import ArithmeticAsian, GeometricAsian
from hestonjax.estimators.autocallable import SurvivingAutocallable
from hestonjax.estimators.barrier import HedgedBarrier, SurvivingBarrier, SurvivingNoTouch
from hestonjax.estimators.continuous_barrier import BridgedBarrier, PlainBridged
from hestonjax.estimators.early_exercise import RuledAmerican, RuledBermudan
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.european import (
    ConditionalDigital,
    ConditionalEuropean,
    ConditionalForwardStart,
    HedgedEuropean,
)
from hestonjax.estimators.european_under_rates import EuropeanUnderRates, has_a_twin
from hestonjax.estimators.likelihood_ratio import LikelihoodRatio
from hestonjax.estimators.own.estimator import OwnPayoff
from hestonjax.estimators.plain import Plain
from hestonjax.estimators.regression.estimator import Regressed
from hestonjax.estimators.twins import AsianWithTwin, ForwardStartWithTwin
from hestonjax.estimators.variance import RealizedVariance
from hestonjax.estimators.vix import ControlledVix
from hestonjax.models.forward_variance import check_has_a_vix
from hestonjax.products.asian import AsianContract
from hestonjax.products.autocallable import AutocallableContract
from hestonjax.products.barrier import BarrierContract, CorridorContract
from hestonjax.products.decisions import DecisionContract, as_decisions
from hestonjax.products.early_exercise import ExerciseContract
from hestonjax.products.european import DigitalContract, EuropeanContract, ForwardStartContract
from hestonjax.products.product import Contract
from hestonjax.products.traced import TracedContract
from hestonjax.products.variance import VarianceContract
from hestonjax.products.vix import VixContract

_STEP, _PATH, _FORWARD = Property.GAUSSIAN_STEP, Property.GAUSSIAN_PATH, Property.KNOWN_FORWARD
_ONE, _NO_CASH, _FOURIER = Property.ONE_ASSET, Property.NO_CASH, Property.FOURIER
_CONTINUOUS = (
    "monitoring='continuous' needs the variance of the level between dates, which a Basket does "
    "not give: use monitoring='discrete', with dates as close as the contract watches them"
)


def estimator_for(contract: Contract, has: Property, model: Any = None) -> Estimator:
    """A right of exercise needs the ``model``, for its assets and its dividends' dates."""
    if contract.reads_vix and model is not None:
        check_has_a_vix(model)
    if isinstance(contract, ExerciseContract) and _FOURIER | Property.NO_MEMORY not in has:
        contract = as_decisions(contract, model)
    return _best(contract, has, model)(contract, has=has)


def _best(contract: Contract, has: Property, model: Any) -> type[Estimator]:
    """The first case that fits is the best."""
    match contract:
        case DecisionContract():
            return Regressed
        case ExerciseContract():
            return RuledAmerican if contract.steps else RuledBermudan
        case CorridorContract() if contract.steps and _ONE not in has:
            raise ValueError(_CONTINUOUS)
        case VarianceContract(is_discrete=False) if _ONE not in has:
            raise ValueError(_CONTINUOUS)
        case BarrierContract() if contract.steps and _FORWARD in has:
            return BridgedBarrier
        case CorridorContract() if contract.steps:
            return PlainBridged
        case BarrierContract() if _STEP | _FORWARD in has:
            return SurvivingBarrier if _ONE in has else HedgedBarrier
        case CorridorContract() if type(contract) is CorridorContract and _STEP in has:
            return SurvivingNoTouch
        case AutocallableContract() if _STEP in has:
            return SurvivingAutocallable
        case EuropeanContract() if has_a_twin(contract, model):
            return EuropeanUnderRates
        case EuropeanContract() if _STEP | _FORWARD in has:
            return ConditionalEuropean if _ONE in has else HedgedEuropean
        case DigitalContract() if _STEP in has:
            return ConditionalDigital
        case ForwardStartContract() if _FOURIER in has:
            return ConditionalForwardStart if _NO_CASH in has else ForwardStartWithTwin
        case AsianContract() if _FOURIER | _NO_CASH in has:
            return GeometricAsian if contract.is_geometric else ArithmeticAsian
        case AsianContract() if _FOURIER in has:
            return AsianWithTwin
        case VarianceContract() if _PATH | _ONE | _NO_CASH in has:
            return RealizedVariance
        case VarianceContract() | AsianContract(is_geometric=True) if not (_ONE | _NO_CASH) & has:
            return LikelihoodRatio
        case VixContract():
            return ControlledVix
        case TracedContract():
            return OwnPayoff
    return Plain
