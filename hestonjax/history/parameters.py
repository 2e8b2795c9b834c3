"""The numbers that the likelihood depends on."""

from typing import NamedTuple

from jax import Array


class Parameters(NamedTuple):
    """Scalars in float64. Without jumps, the last three are 0."""

    v0: Array
    kappa: Array
    theta: Array
    sigma: Array
    rho: Array
    drift: Array
    intensity: Array
    jump_mean: Array
    jump_std: Array

    @property
    def shape(self) -> Array:
        """Of the stationary gamma law. The Feller condition is that it is 1 or more."""
        return 2 * self.kappa * self.theta / self.sigma**2

    @property
    def own_share(self) -> Array:
        """Of the spot's variance, which the variance's own moves do not explain."""
        return (1 - self.rho) * (1 + self.rho)

    @property
    def slope(self) -> Array:
        """Of the return's mean in I, over that of its variance."""
        return (self.rho * self.kappa / self.sigma - 0.5) / self.own_share
