"""Chooses for a contract the best estimator that a dynamics allows."""

from dataclasses import replace

from hestonjax.dynamics.leg import Property
from hestonjax.estimators.asian import ArithmeticAsian, GeometricAsian
from hestonjax.estimators.autocallable import SurvivingAutocallable
from hestonjax.estimators.barrier import SurvivingBarrier, SurvivingNoTouch
from hestonjax.estimators.continuous_barrier import BridgedBarrier, PlainBridged
from hestonjax.estimators.early_exercise import RuledAmerican, RuledBermudan
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.european import (
    ConditionalDigital,
    ConditionalEuropean,
    ConditionalForwardStart,
)
from hestonjax.estimators.own.estimator import OwnPayoff
from hestonjax.estimators.plain import Plain
from hestonjax.estimators.variance import RealizedVariance
from hestonjax.estimators.with_dividends import (
    AsianWithDividends,
    EuropeanWithDividends,
    ForwardStartWithDividends,
    KnockInWithDividends,
)
from hestonjax.estimators.with_leverage import AsianByParity, KnockInByParts
from hestonjax.products.asian import AsianContract
from hestonjax.products.autocallable import AutocallableContract
from hestonjax.products.barrier import BarrierContract, CorridorContract
from hestonjax.products.early_exercise import ExerciseContract
from hestonjax.products.european import DigitalContract, EuropeanContract, ForwardStartContract
from hestonjax.products.product import Contract
from hestonjax.products.traced import TracedContract
from hestonjax.products.variance import VarianceContract

_STEP, _PATH = Property.GAUSSIAN_STEP, Property.GAUSSIAN_PATH
_FORWARD, _ALL = Property.KNOWN_FORWARD, Property.ALL


def estimator_for(contract: Contract, has: Property, pays_cash: bool) -> Estimator:
    if not pays_cash:
        return _best(contract, has)
    return replace(_best_with_dividends(contract, has), meets_dividends=True)


def _best_with_dividends(contract: Contract, has: Property) -> Estimator:
    match contract:
        case EuropeanContract() if _STEP | _FORWARD in has:
            return EuropeanWithDividends(contract)
        case BarrierContract(knocks_in=True, steps=0) if _PATH | _FORWARD in has:
            return KnockInWithDividends(contract)
        case AsianContract() if _ALL in has:
            return AsianWithDividends(contract)
        case ForwardStartContract() if _ALL in has:
            return ForwardStartWithDividends(contract)
        case VarianceContract():
            return Plain(contract)
    return _best(contract, has)


def _best(contract: Contract, has: Property) -> Estimator:
    """The first case that fits is the best."""
    match contract:
        case ExerciseContract() if _ALL in has:
            return RuledAmerican(contract) if contract.steps else RuledBermudan(contract)
        case ExerciseContract():
            raise ValueError(
                "a Bermudan or American needs a model whose law is Heston's or Bates's, with no "
                "leverage, because its rule of exercise is fitted on a grid for that law: write "
                "your own rule as Cashflows"
            )
        case BarrierContract() if contract.steps and _FORWARD in has:
            return BridgedBarrier(contract)
        case CorridorContract() if contract.steps:
            return PlainBridged(contract)
        case BarrierContract() if (_PATH if contract.knocks_in else _STEP) | _FORWARD in has:
            return SurvivingBarrier(contract)
        case BarrierContract() if _STEP | _FORWARD in has:
            return KnockInByParts(contract)
        case CorridorContract() if type(contract) is CorridorContract and _STEP in has:
            return SurvivingNoTouch(contract)
        case AutocallableContract() if _STEP in has:
            return SurvivingAutocallable(contract)
        case EuropeanContract() if _STEP | _FORWARD in has:
            return ConditionalEuropean(contract)
        case DigitalContract() if _STEP in has:
            return ConditionalDigital(contract)
        case ForwardStartContract() if _ALL in has:
            return ConditionalForwardStart(contract)
        case AsianContract() if _ALL in has:
            return GeometricAsian(contract) if contract.is_geometric else ArithmeticAsian(contract)
        case AsianContract(is_geometric=False) if _FORWARD in has:
            return AsianByParity(contract)
        case VarianceContract() if _PATH in has:
            return RealizedVariance(contract)
        case TracedContract():
            return OwnPayoff(contract)
    return Plain(contract)
