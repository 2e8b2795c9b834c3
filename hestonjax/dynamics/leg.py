"""What a dynamics is given, what it returns, and what it may declare."""

from collections.abc import Callable
from enum import Flag, auto
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.bates import Jumps
from hestonjax.models.dividends import Falls
from hestonjax.models.leverage import Readings
from hestonjax.models.timeline import Step
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Transition
from hestonjax.support.elementary import safe_sqrt
from hestonjax.support.fusion import materialize

# Below this variance the return counts as known, which keeps second derivatives in range.
NEGLIGIBLE_VARIANCE = 1e-16


class Move(NamedTuple):
    """All of one step that does not depend on the spot, and then any ``leverage`` held over it.

    ``growth`` is (rate - dividend) dt. ``normal`` is the spot's own, drawn from ``uniform``.
    """

    step: Step
    growth: Array
    jumps: Jumps | None
    transition: Transition
    stream: Stream
    uniform: Array
    normal: Array
    fall: Falls | None
    reading: Readings | None = None
    leverage: Array | None = None

    @property
    def may_read_spot(self) -> Array:
        return self.step.dt > 0 if self.reading is None else self.reading.is_due

    def holding(self, held: Array | None, spot: Callable[[], Array]) -> "Move":
        """With the leverage that was ``held`` until now, unless it is time to read it again."""
        if (reading := self.reading) is None:
            return self
        return self._replace(
            leverage=lax.cond(reading.is_due, lambda: reading.at(spot()), lambda: held)
        )


class Payout(NamedTuple):
    """What the cash dividends within a leg did.

    ``log_drop`` is their part of its drift. They ``paid`` so much, and ``deflated`` divides each by
    the forward's growth until then. ``variation`` is the leg's quadratic variation up to the last
    that met a spot above 0.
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
    """A stretch of each path. Its log return is ``drift + noise``.

    The noise has variance ``noise_variance``, and ``uniform`` is the one behind the last step's.
    ``integral`` is that of the variance v, and ``diffusion`` that of the spot's own variance, which
    is v under Heston. ``variance`` is v at the end. With jumps, ``jump_squares`` sums their squared
    logs, and ``log_weight`` is 0 but has the derivatives of the log of the chance of their number.
    """

    drift: Array
    noise_variance: Array
    noise: Array
    integral: Array
    diffusion: Array
    variance: Array
    uniform: Array
    jump_squares: Array | None = None
    log_weight: Array | None = None
    payout: Payout | None = None
    jump_noise: JumpNoise | None = None

    @classmethod
    def of(cls, move: Move, drift: Array, noise_variance: Array, diffusion: Array) -> "Leg":
        """One step, with Gaussian noise."""
        variance, integral, _ = move.transition
        noise = materialize(safe_sqrt(noise_variance) * move.normal)
        end = jnp.where(variance < 0, 0, variance)
        return cls(
            materialize(drift), noise_variance, noise, integral, diffusion, end, move.uniform
        )

    @classmethod
    def empty(cls, zeros: Array, has_jumps: bool) -> "Leg":
        jumps = zeros if has_jumps else None
        noise = JumpNoise(zeros, zeros, zeros) if has_jumps else None
        return cls(zeros, zeros, zeros, zeros, zeros, zeros, zeros + 0.5, jumps, jumps, None, noise)

    @property
    def log_return(self) -> Array:
        return self.drift + self.noise

    @property
    def quadratic_variation(self) -> Array:
        return self.diffusion if self.jump_squares is None else self.diffusion + self.jump_squares

    @property
    def deflated_dividends(self) -> Any:
        return 0.0 if self.payout is None else self.payout.deflated

    def then(self, later: "Leg", moved: Array) -> "Leg":
        """``moved`` says whether the later step has any length."""
        uniform = jnp.where(moved, later.uniform, self.uniform)
        return jax.tree.map(jnp.add, self, later)._replace(variance=later.variance, uniform=uniform)

    def settled(self, where: Array) -> "Leg":
        """Once a later step has read the spot, this noise counts as drift."""
        return self._replace(
            drift=jnp.where(where, self.log_return, self.drift),
            noise=jnp.where(where, 0, self.noise),
            noise_variance=jnp.where(where, 0, self.noise_variance),
            jump_noise=jax.tree.map(lambda x: jnp.where(where, 0, x), self.jump_noise),
        )

    def given_its_jumps(self) -> "Leg":
        """With their noise as drift, so that the rest is independent of ``jump_squares``."""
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

    def between(self) -> "Leg":
        """From legs that all start at time 0, along a first axis, to each since the one before."""
        changes = jax.tree.map(lambda total: jnp.diff(total, axis=0, prepend=0.0), self)
        return changes._replace(variance=self.variance, uniform=self.uniform)


class Property(Flag):
    """What an estimator may assume of a dynamics, between any cash dividends."""

    NONE = 0
    GAUSSIAN_STEP = auto()
    """A step's noise is Gaussian, given the spot at its start and the variance path."""
    IGNORES_SPOT = auto()
    """No leg depends on the spot. So Gaussian steps add up, and products can share their legs."""
    KNOWN_FORWARD = auto()
    """The spot is a martingale once its growth at the rate less the dividend is taken out."""
    FOURIER = auto()
    """Its law is that of Heston or Bates, which ``hestonjax.fourier`` transforms."""

    GAUSSIAN_PATH = GAUSSIAN_STEP | IGNORES_SPOT
    ALL = GAUSSIAN_PATH | KNOWN_FORWARD | FOURIER


class Dynamics(NamedTuple):
    """``leg(model, move, spot)`` gives the next leg. If it ``IGNORES_SPOT``, the spot is NaN."""

    leg: Callable[[Any, Move, Array], Leg]
    properties: Property

    @property
    def reads_spot(self) -> bool:
        return Property.IGNORES_SPOT not in self.properties

    def next_leg(self, model: Any, move: Move, spot: Callable[[], Array]) -> Leg:
        """The spot costs an exponential, so it is asked for only if it is read."""
        return self.leg(model, move, spot() if self.reads_spot else jnp.nan * move.normal)
