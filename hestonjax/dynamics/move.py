"""A step before any spot is read, and the increment of the log spot that components build on it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from hestonjax.dynamics.leg import JumpNoise, Leg
from hestonjax.models.bates import Jumps
from hestonjax.models.dividends import Drops
from hestonjax.models.leverage import Readings
from hestonjax.models.memory import Lift
from hestonjax.models.timeline import Pieces, Step


class StepTerms(NamedTuple):
    """One step's entries of a ``Timeline``. ``growth`` is (rate - dividend) dt, and ``time`` is
    the step's end."""

    step: Step
    growth: Array
    jumps: Jumps | None
    drop: Drops | None
    reading: Readings | None
    others: dict[str, Array] | None
    substeps: Array | None
    pieces: Pieces | None
    time: Array
    lift: Lift | None


class Increment(NamedTuple):
    """A step's log return is ``mean`` plus Gaussian noise of variance ``noise_variance``.

    ``shock`` is the diffusion that is drawn already, and ``diffusion`` is the quadratic variation
    of all of it. In a basket, ``loading`` is each asset's on the normals that the assets share, and
    ``noise_variance`` is None until a component adds some. The next three are as in ``Leg``.
    """

    drift: Array
    shock: Array
    noise_variance: Any
    diffusion: Array
    loading: Array | None = None
    jump_squares: Array | None = None
    log_weight: Array | None = None
    jump_noise: JumpNoise | None = None
    revealed: Any = None
    """For a basket: what another motion has shown of those normals."""

    @property
    def mean(self) -> Array:
        return self.drift + self.shock - self.diffusion / 2

    def scaled(self, factor: Array) -> "Increment":
        """The increment with its volatility multiplied by ``factor``."""
        shock, loading = jax.tree.map(lambda x: factor * x, (self.shock, self.loading))
        noise, whole = jax.tree.map(lambda x: factor**2 * x, (self.noise_variance, self.diffusion))
        return self._replace(shock=shock, noise_variance=noise, diffusion=whole, loading=loading)

    def with_variance(self, extra: Array) -> "Increment":
        """The increment plus an independent diffusion of this variance. The forward stays."""
        noise = extra + (0 * self.diffusion if self.noise_variance is None else self.noise_variance)
        return self._replace(noise_variance=noise, diffusion=self.diffusion + extra)


class Move(Protocol):
    """The variance's move over a step, for one asset or for a basket.

    A path's arrays have the paths on their last axis. Those of a basket have the assets before it.
    """

    @property
    def terms(self) -> StepTerms: ...

    @property
    def dt(self) -> Array:
        """The step's length, at the rank of a path's arrays. A basket's assets may differ in it."""

    @property
    def variance(self) -> Array:
        """The variance at the step's end."""

    @property
    def driver(self) -> Any:
        """That from which the next step goes on: the variance, with any memory."""

    @property
    def integral(self) -> Array:
        """That of the variance over the step."""

    def with_motion(
        self, increment: Increment, covariance: Array, normal: Array, mean: Array
    ) -> tuple[Increment, Array]:
        """Adds a Brownian motion that is independent of every variance, from a new ``normal``.

        Its change over the step is returned with a variance of 1 and this ``mean``. It has this
        ``covariance`` with each log return, and the noise that is left is independent of it.
        """

    def by_asset(self, values: Any) -> Any:
        """Entries of ``terms``, at a rank that broadcasts with a path's arrays."""

    def for_each_asset(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(an asset's stream, its part of each argument)``, along any axis of assets."""

    def increment(self) -> Increment:
        """The increment under Heston's model, before any component acts."""

    def leg(self, increment: Increment) -> Leg:
        """The step's leg, with the noise of the finished ``increment`` drawn."""
