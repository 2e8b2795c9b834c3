"""What a short rate adds to a transform, if it is independent of the spot: a Gaussian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.models.rate_curves import curves_of, short_rate_of


class RateLaw(NamedTuple):
    """The law of what the short rate adds to the log spot by some dates, beyond today's curve."""

    means: Array
    covariance: Array

    @classmethod
    def of(cls, model: Any, dates: Array, lag: Any) -> "RateLaw | None":
        """With the bond that matures a ``lag`` after the last date as numeraire."""
        if short_rate_of(model) is None:
            return None
        curves, times = curves_of(model), jnp.append(dates, dates[-1] + lag)
        own, with_the_rate = curves.integral_variance(times), curves.covariance(times)
        above = own[:, None] + with_the_rate[:, None] * curves.duration(
            jnp.triu(times[None] - times[:, None])
        )
        whole = jnp.triu(above) + jnp.triu(above, 1).T
        return cls(own[:-1] / 2 - whole[:-1, -1], whole[:-1, :-1])

    def of_a_sum(self, weights: Array, tilts: Array) -> tuple[Array, Array]:
        """For X, the sum with these weights: log E[exp(X)], and the variance of X.

        The measure has a density in proportion to exp(the sum with ``tilts`` as weights).
        """
        pulls = (self.covariance * weights[None]).sum(axis=1)
        variance = (pulls * weights).sum()
        return (weights * self.means + pulls * tilts).sum() + variance / 2, variance

    def of_returns(self) -> tuple[Array, Array]:
        """The mean and the variance of its change from each date to the next."""
        changes = jnp.diff(jnp.diff(self.covariance, axis=0, prepend=0.0), axis=1, prepend=0.0)
        return jnp.diff(self.means, prepend=0.0), jnp.diag(changes)
