"""A European option under a short rate, as a correction to its price at a correlation of 0.

Given the variance path the forward is lognormal, so no rate is drawn. The correlation only adds to
its variance. A sample is what that adds to Black's price, and the rest is a Fourier price.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.path_state import PathState
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.dynamics.short_rate import RateInTheForward, ShortRate
from hestonjax.estimators.controls import Known
from hestonjax.estimators.european import TRANSFORM_ROUNDINGS, ConditionalEuropean, OneDate
from hestonjax.estimators.gaussian import Lognormal, black
from hestonjax.estimators.market import Market
from hestonjax.fourier.inversion import elementwise, vanilla
from hestonjax.models.further_steps import bias_share
from hestonjax.models.heston import Heston
from hestonjax.support.elementary import is_double, safe_ratio, safe_sqrt
from hestonjax.support.records import pytree


def has_a_twin(contract: Any, model: Any) -> bool:
    """True if only its short rate's correlation keeps the model from a transform."""
    if not isinstance(model, Heston) or model.short_rate is None or contract.settlement:
        return False
    rest = dynamics_of(replace(model, short_rate=None)).properties
    return Property.FOURIER | Property.NO_CASH | Property.NO_MEMORY in rest


@pytree
class EuropeanUnderRates(OneDate):
    reads_its_transform = True

    def for_run(self, n_paths: int, sampling: str, is_exact: bool, has_jumps: bool) -> Any:
        """The transform would hide the bias of a scheme that was asked for."""
        return self if is_exact else ConditionalEuropean(self.contract, has=self.has)

    def own_paths(self, path: PathState) -> PathState:
        return path.with_component(RateInTheForward())

    def observe(self, market: Market, state: Any, path: PathState, index: Array) -> tuple:
        return market.outlook(path, index).law, path.factors[ShortRate.field]

    def samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        """A call gains what a put does. The bias is a share of that gain."""
        law, cross = state
        apart = Lognormal(law.mean + cross / 2, jnp.maximum(law.variance - cross, 0))
        with_it, without = (
            black(False, self.contract.strike, market.spot, x) for x in (law, apart)
        )
        return (with_it - without,) * 2

    def known(self, market: Market) -> Known:
        assert market.bonds is not None
        terms, law, forward = self.contract, market.bonds.transform, market.forwards[-1]
        value = elementwise(
            lambda one: vanilla(law, jnp.zeros_like(forward), forward, one, terms.is_call),
            terms.strike,
        )
        variance = market.mean_integrals[-1]
        share = lax.stop_gradient(safe_sqrt(safe_ratio(law.of_rates, variance)))
        return Known(
            value,
            magnitude=TRANSFORM_ROUNDINGS[is_double(value)] * jnp.minimum(terms.strike, forward)
            + terms.strike,
            rare=share * market.rare_option(forward, terms.strike, variance),
            bias_factor=bias_share(market.timeline.steps, market.timeline.mean_integral(market.v0)),
        )
