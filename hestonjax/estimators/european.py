"""Payoffs at one date, in closed form given the variance path (Willard 1997)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.controls import Control, Known, forward_control, parity
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.gaussian import FAR, Lognormal, across_paths, black, standardize
from hestonjax.estimators.hedge import Hedge, excess_returns
from hestonjax.estimators.market import Market
from hestonjax.estimators.outlook import Outlook, option_between
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.survival import smoothness_of_survivors
from hestonjax.estimators.tails import heaviness
from hestonjax.fourier.forward_start import forward_start
from hestonjax.products.european import ForwardStartContract, OneDateContract
from hestonjax.products.product import sign_of
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import is_double
from hestonjax.support.records import pytree

# A safe bound on a Fourier price's error, in roundings of its size: (float32, float64).
TRANSFORM_ROUNDINGS = (20.0, 2e7)


class OneDate(Estimator[OneDateContract]):
    looks_before_dividends = True
    date_capacity = None

    def start(self, market: Market, path: PathState) -> Any:
        return self.observe(market, None, path, jnp.int32(0))


@pytree
class ConditionalEuropean(OneDate):
    """The put, which is bounded, with the forward as a control. A call follows by parity.

    Under cash dividends parity holds for the *total*: the spot plus the dividends that it has paid,
    grown at the carry. Any offset of the path is a part of that too.
    """

    def observe(self, market: Market, state: Any, path: PathState, index: Array) -> tuple:
        return market.outlook(path, index).law, path.deflated, path.log_offset

    def samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        (law, deflated, log_offset), strike = state, self.contract.strike
        total = market.spot * jnp.exp(law.against(strike).log_growth)
        gap: Any = 0.0
        if log_offset is not None:
            gap = total * across_paths(strike, jnp.expm1(log_offset))[1]
        if deflated is None:
            put = black(False, strike, market.spot, law)
            return put if log_offset is None else put - self.contract.is_call * gap, total + gap
        last, earlier = market.drop(market.last), market.forwards[-1] / market.spot * deflated
        unpaid, earlier = (
            across_paths(strike, x)[1] for x in (black(False, last, market.spot, law), earlier)
        )
        put, earlier = black(False, strike + last, market.spot, law), earlier + gap
        return put - jnp.where(self.contract.is_call, earlier + last, unpaid), total + earlier

    def known(self, market: Market) -> Known:
        """Under cash dividends it is much like an option without them, at a higher strike."""
        terms, tails = self.contract, market.tails
        forward, variance = market.forwards[-1], market.mean_integrals[-1]
        strike = terms.strike + market.dividends_due()[-1]
        control = forward_control(terms.is_call, forward, strike, variance, tails.spread(), tails)
        caution = 0.3 * heaviness(jnp.maximum(tails.spread(whole=True, power=4) / 10 - 1, 0))
        offset = parity(terms.is_call, forward, terms.strike)
        rare = market.rare_option(forward, strike, variance)
        return Known(offset, (control._replace(caution=caution),), rare=rare)


@pytree
class HedgedEuropean(OneDate):
    """For a level with no known forward. Its assets are the controls."""

    smoothness = Smoothness.DIFFERENCED

    def observe(self, market: Market, state: Any, path: PathState, index: Array) -> tuple:
        return market.outlook(path, index), excess_returns(market, path, index, expected=True)

    def samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        terms, hedge = self.contract, Hedge(self.contract, market)
        payoff = option_between(state[0], terms.is_call, terms.strike, -2 * FAR, 2 * FAR)
        return hedge.samples(payoff, hedge.gains(0.0, state[1], market.last))

    def known(self, market: Market) -> Known:
        return Hedge(self.contract, market).known()


@pytree
class ConditionalDigital(OneDate):
    smooths_a_jump = True

    @property
    def smoothness(self) -> Smoothness:
        return smoothness_of_survivors(self.has | Property.NO_CASH)

    def observe(self, market: Market, state: Any, path: PathState, index: Array) -> Outlook:
        return market.outlook(path, index)

    def samples(self, market: Market, state: Outlook, records: None) -> tuple[Array, ...]:
        terms, law = self.contract, state.law.against(self.contract.strike)
        z = standardize(state.threshold(terms.strike) - law.mean, law.variance)
        return (normal_cdf(-sign_of(terms.is_call) * z),)

    def known(self, market: Market) -> Known:
        return Known(rare=market.rare_digital(self.contract.strike))


@pytree
class ConditionalForwardStart(Estimator[ForwardStartContract]):
    date_capacity = None
    inverts_a_transform = True

    def start(self, market: Market, path: PathState) -> tuple[Lognormal, Lognormal]:
        return (Lognormal(path.zeros, path.zeros),) * 2

    def observe(self, market: Market, state: tuple, path: PathState, index: Array) -> tuple:
        return state[1], Lognormal(path.leg.drift, path.leg.noise_variance)

    def samples(self, market: Market, state: tuple, records: None) -> tuple[Array, ...]:
        """The two legs are independent given the variance path."""
        terms = self.contract
        before, after = (law.against(terms.moneyness) for law in state)
        at_reset = market.spot * jnp.exp(before.log_growth)
        spread = jnp.exp(after.log_growth) - terms.moneyness[..., None]
        put = black(False, terms.moneyness, 1.0, state[1])
        return tuple(jnp.where(_sees_the_reset(market), at_reset * x, 0) for x in (put, spread, 1))

    def known(self, market: Market) -> Known:
        terms = self.contract
        (at_reset, forward), tails = market.forwards, market.tails
        strike, variance = terms.moneyness * at_reset, jnp.diff(market.mean_integrals)[0]
        late = tails.spread() - tails.spread(0)
        spread = forward_control(terms.is_call, forward, strike, variance, late, tails)
        most = jnp.maximum(terms.moneyness, forward / at_reset)
        controls = (
            spread._replace(mean=forward - strike, cap=None),
            Control(at_reset, 0.0, -most, most, 0.0),
        )
        offset = parity(terms.is_call, forward, strike)
        sampled = Known(offset, controls, spread.guess * strike, 0.75 * heaviness(late) * strike)

        def from_the_transform() -> Known:
            nothing = jax.tree.map(jnp.zeros_like, sampled)
            value = forward_start(
                market.spot, market.v0, market.timeline, terms.moneyness, terms.is_call
            )
            return nothing._replace(
                offset=value, magnitude=TRANSFORM_ROUNDINGS[is_double(value)] * most * at_reset
            )

        return lax.cond(_sees_the_reset(market), lambda: sampled, from_the_transform)


def _sees_the_reset(market: Market) -> Array:
    """True if the paths see the tail of the spot at the reset, which even the put grows like."""
    return market.tails.trust(market.tails.spread(0)) == 1
