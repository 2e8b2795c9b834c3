"""What the estimators of barriers share, whether those are watched at dates or all the time."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.dividends import ABSORBED
from hestonjax.estimators.controls import Control, Known, parity
from hestonjax.estimators.gaussian import FAR, log_level
from hestonjax.estimators.market import Market
from hestonjax.products.barrier import BarrierContract, CorridorContract

Corridor = TypeVar("Corridor", bound=CorridorContract, covariant=True)


def log_levels(terms: CorridorContract, market: Market) -> tuple[Array, ...]:
    """The two barriers as log returns."""
    return tuple(
        jnp.full_like(market.spot, far)
        if level is None
        else jnp.maximum(log_level(level, market.spot), ABSORBED / 2)
        for level, far in ((terms.lower, -FAR), (terms.upper, FAR))
    )


def with_rebate(terms: CorridorContract, paid: Array, knocks: Array, alive: Array) -> Array:
    return paid + jnp.expand_dims(terms.rebates(knocks, alive), range(paid.ndim - 1))


def is_unbounded(terms: BarrierContract) -> Array:
    """True if the knock-out's payoff has no bound."""
    return terms.is_call & (terms.upper is None)


def barrier_controls(terms: BarrierContract, market: Market) -> Known:
    """Each payoff is sampled in a bounded form, with a control that turns it into its own."""
    forward, tails = market.forwards[-1], market.tails
    trust = tails.trust(tails.spread(whole=True))
    out = forward * is_unbounded(terms)
    if not terms.knocks_in:
        most = trust * terms.is_call
        martingale = Control(out, most, 0.0, most, 1.0 * terms.is_call)
        # At a huge variance few paths decide it, one way or the other.
        of_put, of_call = (
            terms.strike if far is None else jnp.abs(far - terms.strike)
            for far in (terms.lower, terms.upper)
        )
        largest = jnp.where(terms.is_call, of_call, of_put)
        controls = (martingale,) if terms.upper is None else ()
        return Known(
            out,
            controls,
            jnp.minimum(forward, terms.strike),
            jnp.clip(market.mean_integrals[-1] / 8 - 0.5, 0, 0.5) * largest,
        )
    offset = parity(terms.is_call, forward, terms.strike) - out
    most = jnp.where(terms.is_call, trust, 1.0)
    forward_trust = tails.trust(tails.spread(whole=terms.steps > 0))
    both = (
        Control(offset, most, 0.0, most, 1.0),
        Control(forward, 0.0, -forward_trust, forward_trust, 0.0),
    )
    return Known(offset, both, jnp.minimum(forward, terms.strike))
