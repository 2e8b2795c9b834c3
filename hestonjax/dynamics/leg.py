"""A leg: what happens to each path between two times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Below this variance the return counts as known, which keeps second derivatives in range.
NEGLIGIBLE_VARIANCE = 1e-16
# These describe a leg's end or its last step. All its other fields add up.
_OF_THE_END = ("variance", "uniform", "loading")


class Payout(NamedTuple):
    """What the cash dividends within a leg did.

    ``log_drop`` is their part of its drift. They ``paid`` so much, and ``deflated`` divides each by
    the forward's growth until then. ``variation`` is the leg's quadratic variation up to the last
    dividend that met a spot above 0.
    """

    log_drop: Array
    paid: Array
    deflated: Array
    variation: Array


class JumpNoise(NamedTuple):
    """The jumps' part of a leg's noise, and its variance. They are 0 without cash dividends.

    Its derivatives hold the jumps' own normal fixed, and not the spot's. ``to_squares`` is 0, with
    the derivatives that make ``jump_squares`` do the same.
    """

    noise: Array
    variance: Array
    to_squares: Array


class Leg(NamedTuple):
    """Each asset's log return is its ``drift`` plus the ``noise``, which all the assets share.

    The noise is Gaussian, with variance ``noise_variance``, and nothing has read it yet. So an
    estimator may integrate over it, or draw it again.
    """

    drift: Array
    noise_variance: Array
    noise: Array
    integral: Array
    """The integral of the variance v."""
    diffusion: Array
    """The integral of the spot's own variance, which is v under Heston."""
    variance: Array
    """The variance v at the end."""
    uniform: Any = None
    """For one asset: the uniform behind the last step's noise."""
    loading: Any = None
    """For a basket: the ``loading`` of the last step's ``Increment``."""
    jump_squares: Array | None = None
    """For one asset: the sum of the squared logs of its jumps."""
    log_weight: Array | None = None
    """The log of a likelihood ratio. It is 0, but its derivatives are not."""
    payout: Payout | None = None
    jump_noise: JumpNoise | None = None

    @property
    def log_return(self) -> Array:
        return self.drift + jnp.broadcast_to(self.noise, self.drift.shape)

    @property
    def quadratic_variation(self) -> Array:
        return self.diffusion if self.jump_squares is None else self.diffusion + self.jump_squares

    @property
    def deflated_dividends(self) -> Any:
        return 0.0 if self.payout is None else self.payout.deflated

    def then(self, later: "Leg", moved: Any) -> "Leg":
        """The two legs as one. ``moved`` says whether the later one has any length."""
        sums: Any = (
            first if second is None else jax.tree.map(jnp.add, first, second)
            for first, second in zip(self, later, strict=True)
        )
        uniform = jax.tree.map(lambda *both: jnp.where(moved, *both), later.uniform, self.uniform)
        return Leg(*sums)._replace(variance=later.variance, uniform=uniform, loading=later.loading)

    def settled(self, where: Any) -> "Leg":
        """Once something has read the spot, the noise counts as drift."""
        return self._replace(
            drift=jnp.where(where, self.log_return, self.drift),
            noise=jnp.where(where, 0, self.noise),
            noise_variance=jnp.where(where, 0, self.noise_variance),
            jump_noise=jax.tree.map(lambda x: jnp.where(where, 0, x), self.jump_noise),
        )

    def weighted(self, log_weight: Array) -> "Leg":
        assert self.log_weight is not None
        return self._replace(log_weight=self.log_weight + log_weight)

    def given_its_jumps(self) -> "Leg":
        """The leg with the jumps' noise as drift, so that the rest is independent of
        ``jump_squares``."""
        if self.jump_noise is None:
            return self
        noise, variance, to_squares = self.jump_noise
        rest = self.noise_variance - variance
        rounding = 16 * jnp.finfo(rest.dtype).eps * variance
        return self._replace(
            drift=self.drift + noise,
            noise=self.noise - noise,
            noise_variance=jnp.where(rest > rounding, rest, 0),
            jump_squares=self.jump_squares + to_squares,  # type: ignore[operator]
            jump_noise=jax.tree.map(jnp.zeros_like, self.jump_noise),
        )

    def emptied(self) -> "Leg":
        """A leg of length 0, with the same fields."""
        empty = jax.tree.map(jnp.zeros_like, self)
        return empty._replace(uniform=jax.tree.map(lambda x: x + 0.5, empty.uniform))

    def between(self) -> "Leg":
        """Turns legs from time 0, along a first axis, into each one since the one before."""
        changes = jax.tree.map(lambda total: jnp.diff(total, axis=0, prepend=0.0), self)
        return changes._replace(**{name: getattr(self, name) for name in _OF_THE_END})
