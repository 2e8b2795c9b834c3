"""Derivatives of a payoff that jumps, by the likelihood ratio (Broadie and Glasserman 1996).

The spot at each date is held still, so the payoff does not move. The path is weighted by its
Gaussian density given the variance path, over the same density held still. That weight is 1, and
its derivatives carry the whole effect of the model on the spot.

A fixing today has no density. The payoff is taken on the same later spots with today's a little
higher and lower, and the parabola through the three gives the rest of its derivatives in the spot.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.dynamics.leg import NEGLIGIBLE_VARIANCE, Leg
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.estimators.plain import Account, Plain
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.products.product import Contract
from hestonjax.support.checks import is_known, peek
from hestonjax.support.records import STATIC, pytree

# Of today's fixing, in deviations of the first leg.
_BUMP = 0.02
OWN_NUMBERS = (
    "a discontinuous payoff has no derivative in its own numbers, such as a strike, params or "
    "start, because they move the jump: hold them fixed, or difference prices at a fixed key"
)


class _Held(NamedTuple):
    """``accounts`` has a first axis over the bumps of today's fixing.

    ``shift`` is 0, with the derivatives of the log spot that no density has taken over yet.
    """

    accounts: Account
    shift: Array
    log_weight: Array


@pytree
@dataclass(frozen=True)
class LikelihoodRatio(Estimator[Contract]):
    may_fix_today: bool = field(metadata=STATIC)

    smoothness = Smoothness.SMOOTHED_JUMP
    sees_the_fall_coming = True

    @classmethod
    def of(cls, contract: Contract) -> "LikelihoodRatio":
        first = peek(contract.dates)[..., 0]
        guarded = refuse_derivative(contract, OWN_NUMBERS)
        return cls(guarded, not is_known(first) or bool((first == 0).any())).with_dates(
            contract.dates
        )

    def start(self, market: Market, zeros: Array) -> _Held:
        still = stop_gradient(market)
        accounts = jax.vmap(lambda _: Plain(self.contract).start(still, zeros))(self._bumps(market))
        return _Held(accounts, zeros + jnp.log(market.spot / still.spot), zeros)

    def observe(self, market: Market, state: _Held, leg: Leg, index: Array) -> _Held:
        held = leg._replace(drift=stop_gradient(leg.drift), noise=stop_gradient(leg.noise))
        shift, is_noisy = (
            state.shift + (leg.drift - held.drift),
            leg.noise_variance > NEGLIGIBLE_VARIANCE,
        )
        variance = jnp.where(is_noisy, leg.noise_variance, 1)
        ratio = variance / stop_gradient(variance)
        fall, lift, log_jacobian = self._held_fall(market, state, held, index)
        score = (held.noise + lift - shift) / jnp.sqrt(stop_gradient(variance))
        log_density = log_jacobian - (score**2 / ratio + jnp.log(ratio)) / 2
        log_weight = jnp.where(is_noisy, log_density - stop_gradient(log_density), 0)
        shift, spot = jnp.where(is_noisy, 0, shift), stop_gradient(market.spot)

        def with_bump(account: Account, bump: Array) -> Account:
            scale = jnp.where(
                self.dates[index] == 0, spot + bump, spot * (1 + shift + shift**2 / 2)
            )
            moved = market._replace(spot=scale)
            return Plain(self.contract).observe(moved, account, held, index, fall)

        accounts = jax.vmap(with_bump)(state.accounts, self._bumps(market))
        return _Held(accounts, jnp.where(is_noisy, lift, shift), state.log_weight + log_weight)

    def _held_fall(self, market: Market, state: _Held, leg: Leg, index: Array) -> tuple:
        """Any dividend at the date, held still. For the fixing to stay too, the log spot before
        it must move with the amount: by so much, and with this log Jacobian."""
        if not self.meets_dividends:
            return None, 0.0, 0.0
        fall, log_return = market.fall(index), state.accounts.position.log_return[0]
        held, before = stop_gradient((fall, market.spot * jnp.exp(log_return + leg.log_return)))
        larger = jnp.maximum(before, held)
        lift = jnp.log1p((fall - held) / jnp.where(larger > 0, larger, 1))
        return held, lift, jnp.where(before > held, -lift, 0)

    def spot(self, market: Market, state: _Held) -> Array:
        log_return = state.accounts.position.log_return[0] + state.shift
        return stop_gradient(market.spot) * jnp.exp(log_return)

    def record(self, state: _Held) -> Any:
        return Plain(self.contract).record(state.accounts)

    def log_weight(self, state: _Held) -> Array:
        return state.log_weight

    def samples(self, market: Market, state: _Held, records: Any) -> tuple[Array, ...]:
        each = jax.vmap(Plain(self.contract).samples, (None, 0, 1))
        (paid,) = each(market, state.accounts, records)
        if not self.may_fix_today:
            return (paid[0],)
        move = (market.spot - stop_gradient(market.spot)) / self._bumps(market)[1]
        slope, bend = (paid[1] - paid[2]) / 2, ((paid[1] - paid[0]) + (paid[2] - paid[0])) / 2
        # If the bumps straddle a jump in today's fixing alone, the bend is as large as the slope.
        return paid[0] + move * slope + move**2 * bend, (move + move**2) * bend

    def known(self, market: Market) -> Known:
        return Known(bias_factor=1.0 if self.may_fix_today else None)

    def _bumps(self, market: Market) -> Array:
        if not self.may_fix_today:
            return jnp.zeros(1, market.spot.dtype)
        spot, deviation = stop_gradient((market.spot, market.first_deviation()))
        # So that the bumped spots are exact.
        bump = spot * (1 + jnp.maximum(_BUMP * deviation, 64 * jnp.finfo(spot.dtype).eps)) - spot
        return jnp.stack([0 * bump, bump, -bump])
