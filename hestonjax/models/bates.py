"""Heston's model with lognormal jumps (Bates 1996)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.models.heston import Heston
from hestonjax.models.parameters import Piecewise, parameter
from hestonjax.support.annotations import Scalar
from hestonjax.support.checks import FINITE, NON_NEGATIVE
from hestonjax.support.records import pytree

JUMP_PARAMETERS = ("intensity", "jump_mean", "jump_std")


@pytree
@dataclass(frozen=True, kw_only=True)
class Bates(Heston):
    """A ``Heston`` whose spot also jumps. It takes all of that model's arguments too.

    The drift compensates for the jumps, so the forward is Heston's. Each of the three may be a
    ``Piecewise``.

    Args:
        intensity: The mean number of jumps a year, at least 0.
        jump_mean: The mean of a jump in the log spot, which is Gaussian.
        jump_std: Its standard deviation, at least 0.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> jumping = hj.Bates(**vars(model), intensity=0.5, jump_mean=-0.1, jump_std=0.15)
    """

    intensity: Scalar | Piecewise = parameter(NON_NEGATIVE)
    jump_mean: Scalar | Piecewise = parameter(FINITE)
    jump_std: Scalar | Piecewise = parameter(NON_NEGATIVE)


class Jumps(NamedTuple):
    """Over a step: their expected ``number``, and the mean and deviation of the log of each."""

    number: Array
    mean: Array
    std: Array

    @property
    def compensator(self) -> Array:
        """The log of the growth that they would add to the forward."""
        return self.number * jnp.expm1(self.mean + self.std**2 / 2)

    @property
    def mean_squares(self) -> Array:
        return self.number * (self.mean**2 + self.std**2)
