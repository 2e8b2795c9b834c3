"""Control variates, and whatever else of a price is known without paths."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.estimators.gaussian import log_level, standardize
from hestonjax.estimators.tails import Tails, heaviness
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import safe_ratio, safe_sqrt


class Control(NamedTuple):
    """A sample with a known mean. The estimator adds a multiple of its deviation from that mean.

    The multiple starts at ``guess``, and is fitted between ``lowest`` and ``highest``.
    """

    mean: Any
    guess: Any
    lowest: Any
    highest: Any
    plain: Any
    """The multiple that gives the payoff in its own form. Any other can hide a rare event."""
    cap: Any = None
    """How far above its mean the payoff follows this control's tail, as a multiple of it."""
    caution: Any = None
    """Takes a multiple w down by this share of w (1 - w). A heavy tail makes the fit too large,
    and the control's derivatives have heavier tails still."""


class Known(NamedTuple):
    """The part of an undiscounted price that needs no paths."""

    offset: Any = 0.0
    controls: tuple[Control, ...] = ()
    magnitude: Any = 0.0
    """The size of any other terms that cancel within a sample, which sets its rounding."""
    rare: Any = 0.0
    """What one path far out in a heavy tail would change its sample by."""
    bias_factor: Any = None
    """If given, a bias estimate follows the controls. The bias is this multiple of its mean."""
    floor: Any = None
    """The least that the price can be, in today's money."""
    jumps: Any = None
    """How many the whole run expects."""

    @property
    def amounts(self) -> list:
        """Everything that is money, and so is discounted and differentiated."""
        return [self.offset, self.magnitude, self.rare, *(c.mean for c in self.controls)]

    def with_amounts(self, amounts: Sequence) -> "Known":
        offset, magnitude, rare, *means = amounts
        controls = (c._replace(mean=m) for c, m in zip(self.controls, means, strict=True))
        return self._replace(offset=offset, controls=(*controls,), magnitude=magnitude, rare=rare)


def forward_control(
    is_call: Array, forward: Array, strike: Array, variance: Array, spread: Array, tails: Tails
) -> Control:
    """The forward, as a control for the put. The best multiple is about minus the put's delta.

    A call's own variance can be infinite. So it is the bounded put plus the known forward less
    the strike, and only a multiple of 1 turns it back into its own payoff.

    Near rho = 0 the forward hardly varies, and a large multiple can then fit the price by chance
    of the variance's skew. It would swamp the derivative in rho, so it stays near the delta.
    """
    guess, trust = (
        normal_cdf(standardize(log_level(strike, forward), variance)),
        tails.trust(spread),
    )
    cap = heaviness(spread) * jnp.maximum(strike / forward - 1, 0)
    most = jnp.minimum(
        trust, guess + 6 * safe_sqrt(safe_ratio(jnp.minimum(spread, variance), variance))
    )
    return Control(forward, jnp.minimum(guess, trust), 0.0, most, 1.0 * is_call, cap=cap)


def parity(is_call: Array, forward: Array, strike: Array) -> Array:
    """The option less the put."""
    return (forward - strike) * is_call
