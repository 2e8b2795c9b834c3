"""Payoffs at one date, in closed form given the variance path (Willard 1997)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.leg import Leg
from hestonjax.estimators.controls import Control, Known, forward_control, parity
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.gaussian import Lognormal, black, log_level, standardize
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.tails import heaviness
from hestonjax.fourier.forward_start import forward_start
from hestonjax.products.european import ForwardStartContract, OneDateContract
from hestonjax.products.product import sign_of
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import is_double
from hestonjax.support.records import pytree

# A safe bound on a Fourier price's error, in roundings of its size: (float32, float64).
TRANSFORM_ROUNDINGS = (20.0, 2e7)


class _OneDate(Estimator[OneDateContract]):
    sees_the_fall_coming = True
    date_capacity = None

    def start(self, market: Market, zeros: Array) -> Lognormal:
        return Lognormal(zeros, zeros)

    def observe(self, market: Market, state: Lognormal, leg: Leg, index: Array) -> Lognormal:
        return state.plus(leg)

    def spot(self, market: Market, state: Lognormal) -> Array:
        return market.spot * jnp.exp(state.mean)


@pytree
class ConditionalEuropean(_OneDate):
    def samples(self, market: Market, state: Lognormal, records: None) -> tuple[Array, ...]:
        forward = market.spot * jnp.exp(state.against(self.contract.strike).log_growth)
        return black(False, self.contract.strike, market.spot, state), forward

    def known(self, market: Market) -> Known:
        terms = self.contract
        forward, variance = market.forwards[-1], market.mean_integrals[-1]
        tails = market.tails
        control = forward_control(
            terms.is_call, forward, terms.strike, variance, tails.spread(), tails
        )
        caution = 0.3 * heaviness(jnp.maximum(tails.spread(whole=True, power=4) / 10 - 1, 0))
        offset = parity(terms.is_call, forward, terms.strike)
        rare = market.rare_option(forward, terms.strike, variance)
        return Known(offset, (control._replace(caution=caution),), rare=rare)


@pytree
class ConditionalDigital(_OneDate):
    smoothness = Smoothness.SMOOTHED_JUMP

    def samples(self, market: Market, state: Lognormal, records: None) -> tuple[Array, ...]:
        terms = self.contract
        law = state.against(terms.strike)
        level = market.log_level_before_fall(terms.strike, market.last)
        z = standardize(level[..., None] - law.mean, law.variance)
        return (normal_cdf(-sign_of(terms.is_call) * z),)

    def known(self, market: Market) -> Known:
        strike = self.contract.strike + market.dividends_due()[-1]
        distance = log_level(strike, market.forwards[-1])
        return Known(rare=market.rare_digital(distance, market.mean_integrals[-1]))


@pytree
class ConditionalForwardStart(Estimator[ForwardStartContract]):
    date_capacity = None
    inverts_a_transform = True

    def start(self, market: Market, zeros: Array) -> tuple[Lognormal, Lognormal]:
        return Lognormal(zeros, zeros), Lognormal(zeros, zeros)

    def observe(self, market: Market, state: tuple, leg: Leg, index: Array) -> tuple:
        return state[1], Lognormal(leg.drift, leg.noise_variance)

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
    """Even the put grows like the spot at the reset. Paths that miss its tail cannot price it."""
    return market.tails.trust(market.tails.spread(0)) == 1
