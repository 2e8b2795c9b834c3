"""What the estimator asks of a product."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, get_args

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.products.tails import Tails
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.walk import Leg
from hestonjax.support.annotations import Checked, Kind
from hestonjax.support.checks import Checks
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import safe_ratio, safe_sqrt

KINDS = get_args(Kind)


class Market(NamedTuple):
    """What is known without simulating. Arrays run over the times that the product sees."""

    spot: Array
    v0: Array
    timeline: Timeline
    positions: Array
    forwards: Array
    mean_integrals: Array
    discount: Array
    carries: Array
    """What 1 paid at each date is worth at the last, where samples are paid."""
    tails: Tails
    numbers: Array | None
    """If it sees breakpoints too: which of its dates each time is, from 1, or 0 for none."""

    @classmethod
    def of(cls, model: Checked, product: "Product", n_paths: Array) -> "Market":
        timeline = build_timeline(model, [product._dates])
        (at,), spot, v0 = timeline.positions, jnp.asarray(model.spot), jnp.asarray(model.v0)
        numbers = None
        if product._sees_breakpoints and len(timeline.changes):
            every = jnp.arange(len(timeline.steps.dt), dtype=jnp.int32)
            at, numbers = every, jnp.zeros_like(every).at[at].set(every[: len(at)] + 1)
        forwards = spot * jnp.exp(timeline.log_growth[at])
        integrals = timeline.mean_integral(v0)[at]
        tails = Tails.of(timeline, v0, n_paths).at(at)
        discount = timeline.discount[-1]
        carries = timeline.discount[at] / discount
        return cls(spot, v0, timeline, at, forwards, integrals, discount, carries, tails, numbers)

    def is_on_grid(self, index: Array, stride: int) -> Array:
        """Whether this time is a breakpoint, or among every ``stride``-th date."""
        return (index + 1 if self.numbers is None else self.numbers[index]) % stride == 0

    def rare_payoff(self, strike: Array) -> Array:
        """About what a rare path that ends in the money pays, with Greeks of the right size."""
        depth = lax.stop_gradient(jnp.minimum(2 * safe_sqrt(self.mean_integrals[-1]), 1))
        # Of the two signs, this one cannot cancel the discount's derivative in the rate.
        return strike * (depth - self._rare_move())

    def rare_digital(self, distance: Array, variance: Array) -> Array:
        """About how far a closed form's chance of passing a level moves on a run's rarest path.

        The level is so far from the mean of a log return with this variance.
        """
        chance, width = self._reaches(distance, variance)
        return chance * jnp.exp(-self._rare_move() / width)

    def rare_option(self, forward: Array, strike: Array, variance: Array) -> Array:
        """Likewise for a call or put. A path in the tail overshoots by a third of a deviation."""
        chance, _ = self._reaches(jnp.log(strike / forward), variance)
        depth = lax.stop_gradient(jnp.clip(safe_sqrt(variance) / 3, 1e-6, 1))
        return chance * jnp.minimum(strike, forward) * depth * jnp.exp(-self._rare_move() / depth)

    def _reaches(self, distance: Array, variance: Array) -> tuple[Array, Array]:
        """From 0 to 1, and then the deviation over which a closed form smooths the payoff.

        Only the part that the variance path and any jumps explain is sampled. Its tail is taken
        as 1.5 Gaussian ones.
        """
        tails, total = self.tails, self.mean_integrals[-1]
        own = 1 - safe_ratio(tails.rho_squared[-1], tails.time[-1])
        smoothed = jnp.clip(own * safe_ratio(self.deviations()[-1] ** 2, total), 1e-4, 1)
        sampled, deviation = safe_sqrt(1 - smoothed) * (variance > 0), jnp.sqrt(variance + 1e-12)
        reach = 1.5 * jnp.sqrt(2 * jnp.log(tails.n_paths)) * sampled
        chance = sampled * normal_cdf((reach - jnp.abs(distance) / deviation) / jnp.sqrt(smoothed))
        return lax.stop_gradient((chance, deviation * jnp.sqrt(smoothed)))

    def _rare_move(self) -> Array:
        """0, with about the derivatives of a last log spot that is three deviations out."""
        deviation = safe_sqrt(self.mean_integrals[-1])
        place = jnp.log(self.forwards[-1]) + 3 * deviation + self.tails.leverage[-1]
        return place - lax.stop_gradient(place)

    def deviations(self) -> Array:
        """Of the log return to each time if no jump comes, which is the narrowest it can be."""
        diffusion = self.timeline._replace(jumps=None)
        return safe_sqrt(diffusion.mean_integral(self.v0)[self.positions])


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
    gauge: Any = None
    """If a sample follows the controls, the estimate's bias is about this multiple of its mean."""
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


class Product(ABC):
    """A contract that folds the legs between its dates into a running state."""

    _smoothness: ClassVar[Smoothness] = Smoothness.SMOOTHED_KINK
    _sees_breakpoints: ClassVar[bool] = False
    """Whether its legs end at the model's breakpoints, as well as at its dates."""

    @abstractmethod
    def _checked(self, checks: Checks) -> Any:
        """A product of the same worth, whose terms are arrays of the working precision."""

    @property
    def _dates(self) -> Array:
        """A product with no field ``dates`` overrides this and ``_with_dates``."""
        return vars(self)["dates"]

    def _with_dates(self, dates: Array) -> Self:
        return replace(self, dates=dates)  # type: ignore[type-var]

    def _aged(self, time: Array, first_change: Array) -> Self:
        """After so much ``time`` has passed, to first order."""
        return self._with_dates(jnp.where(self._dates > 0, self._dates - time, self._dates))

    @property
    def _size(self) -> int:
        """Dates count as well as strikes, because reverse mode holds values for each."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

    def _members(self) -> tuple[Self, Callable[[Array], Array]] | None:
        """If it has many schedules: a stack of products with one each, and the way back."""
        return None

    def _prepared(self, market: Market) -> Self:
        """With whatever is worked out once for a run, and has no derivative."""
        return self

    def _spot_scale(self, market: Market) -> Array:
        """About how far the log spot must move to change its gamma. Bumps are a share of this."""
        return market.deviations()[-1]

    def _kink_distance(self, market: Market) -> Array:
        """From today's log spot to one where its delta or gamma jumps. It may have the price's
        shape."""
        return jnp.full_like(market.spot, jnp.inf)

    def _start(self, market: Market, zeros: Array) -> Any:
        """The product that ``_checked`` returns needs this, ``_observe`` and its samples."""
        raise NotImplementedError

    def _observe(self, market: Market, state: Any, leg: Leg, index: Array) -> Any:
        """The state at date ``index``, given the leg since the date before."""
        raise NotImplementedError

    def _payoff(self, market: Market, state: Any, records: Any) -> Array:
        """Undiscounted samples less the known offset, with paths on the last axis."""
        raise NotImplementedError

    def _samples(self, market: Market, state: Any, records: Any) -> tuple[Array, ...]:
        """The payoff, then each control. A product with controls writes this in its place."""
        return (self._payoff(market, state, records),)

    def _known(self, market: Market) -> Known:
        return Known()

    def _record(self, state: Any) -> Any:
        """What ``_samples`` needs from every date. Most products need nothing."""
        return None


def listed(product: Any) -> Sequence[Product]:
    products = product if isinstance(product, list | tuple) else [product]
    if not products or not all(isinstance(item, Product) for item in products):
        raise ValueError(f"product must be a product such as European, or a list, got {product!r}")
    return products
