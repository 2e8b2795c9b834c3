"""Swaps and options on variance, where no return depends on the spot."""

from jax import Array

from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator, over_paths
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.products.variance import VarianceContract
from hestonjax.support.records import pytree


@pytree
class RealizedVariance(Estimator[VarianceContract]):
    @property
    def smoothness(self) -> Smoothness:
        return Smoothness.SMOOTHED_KINK if self.contract.is_call is None else Smoothness.KINK

    def start(self, market: Market, path: PathState) -> Array:
        return path.zeros

    def observe(self, market: Market, state: Array, path: PathState, index: Array) -> Array:
        # A swap is linear, so the mean given the variance path serves.
        leg, is_swap = path.leg, self.contract.is_call is None
        square = self.contract.whole_return(leg.drift if is_swap else leg.log_return, index) ** 2
        square = square + leg.noise_variance if is_swap else square
        return state + self.contract.accrual(square, leg.quadratic_variation)

    def samples(self, market: Market, state: Array, records: None) -> tuple[Array, ...]:
        return (over_paths(self.contract.payoff)(state),)

    def known(self, market: Market) -> Known:
        return Known(magnitude=market.mean_integrals[-1] / self.contract.years)
