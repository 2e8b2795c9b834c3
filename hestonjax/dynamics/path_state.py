"""The state of a block of paths."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.component import Component, Property
from hestonjax.dynamics.dividends import after_any_drop, with_drop
from hestonjax.dynamics.jumps import PoissonJumps
from hestonjax.dynamics.leg import JumpNoise, Leg, Payout
from hestonjax.dynamics.memory import RoughMemory
from hestonjax.dynamics.move import Move
from hestonjax.dynamics.registry import Dynamics, dynamics_of
from hestonjax.dynamics.short_rate import ShortRate
from hestonjax.models.dividends import Drops
from hestonjax.models.memory import Remembered
from hestonjax.support.checks import namespace
from hestonjax.support.records import STATIC, WHOLE, pytree


@pytree
@dataclass(frozen=True)
class PathState:
    """Arrays have the paths on their last axis. Those of a basket have the assets before it."""

    dynamics: Dynamics = field(metadata=STATIC)
    start: Array
    """The spots at which the log return is 0."""
    before: Array
    """The log return at the last date that was observed."""
    variance: Array
    integral: Array
    """The integral of the variance from time 0."""
    deflated: Any
    """Any cash dividends so far, each divided by the forward's growth until it was paid."""
    factors: dict[str, Any]
    """Each component's own state, by the name of its field."""
    leg: Any = field(default=None, metadata=WHOLE)
    """The ``Leg`` since the last date. It may be None where every step ends at a date."""
    horizon: Array | None = None
    """Under random rates, the maturity of the bond that is the numeraire. None stands for cash."""

    @classmethod
    def at_start(cls, model: Any, spots: Array, variance: Array) -> "PathState":
        """``variance`` has the shape of the state's arrays."""
        dynamics, zeros = dynamics_of(model), namespace(variance).zeros_like(variance)
        deflated = None if Property.NO_CASH in dynamics.properties else zeros
        factors = {x.field: x.factors_at(variance) for x in dynamics.components}
        return cls(dynamics, spots, zeros, variance, zeros, deflated, factors)

    @property
    def zeros(self) -> Array:
        """A 0 for each path."""
        return jnp.zeros(self.before.shape[-1], self.before.dtype)

    @property
    def memory(self) -> Array | None:
        """That of a rough variance, by speed and path."""
        return self.factors.get(RoughMemory.field)

    @property
    def driver(self) -> Any:
        """What the variance's next move starts from: itself, with any memory."""
        return self.variance if self.memory is None else Remembered(self.variance, self.memory)

    @property
    def log_return(self) -> Array:
        return self.before if self.leg is None else self.before + self.leg.log_return

    @property
    def spots(self) -> Array:
        return self.start * jnp.exp(self.log_return)

    @property
    def log_offset(self) -> Array | None:
        """What to add to each log spot, to give the spot a known mean. None stands for 0."""
        parts = (x.log_offset(self) for x in self.dynamics.components)
        found = [jnp.broadcast_to(x, self.before.shape) for x in parts if x is not None]
        return sum(found[1:], found[0]) if found else None

    @property
    def rates(self) -> Array | None:
        """Under random rates, two rows: their departure, and the log ratio of the discount."""
        own = self.factors.get(ShortRate.field)
        return None if own is None else jnp.stack([own.departure, own.log_ratio])

    def offset(self, amounts: Array) -> Array:
        """Amounts of each spot, times the factor that gives them a known mean."""
        return amounts if (logs := self.log_offset) is None else amounts * jnp.exp(logs)

    def with_factors(self, name: str, own: Any) -> Self:
        return replace(self, factors=self.factors | {name: own})

    def with_component(self, other: Component) -> Self:
        """Today's state, with this in place of the component that has its field."""
        every = tuple(other if x.field == other.field else x for x in self.dynamics.components)
        path = replace(self, dynamics=self.dynamics._replace(components=every))
        return path.with_factors(other.field, other.factors(jnp.zeros_like(self.before)))

    def with_empty_leg(self) -> Self:
        """A state whose steps gather in one leg, until ``past_a_date`` ends it."""
        each, zeros = jnp.zeros_like(self.before), self.zeros
        leg = Leg(each, zeros, zeros, each, each, each)
        has_jumps = PoissonJumps() in self.dynamics.components
        if Property.ONE_ASSET not in self.dynamics.properties:
            leg = leg._replace(loading=each)
        elif has_jumps:
            leg = leg._replace(
                uniform=zeros, jump_squares=zeros, jump_noise=JumpNoise(*[zeros] * 3)
            )
        else:
            leg = leg._replace(uniform=zeros)
        if self.deflated is not None:
            leg = leg._replace(payout=Payout(*[each] * 4))
        is_weighted = has_jumps or self.deflated is not None
        return replace(self, leg=leg._replace(log_weight=zeros if is_weighted else None).emptied())

    def after(self, move: Move) -> Self:
        """The state after a step, but before any cash dividend at its end."""
        path, increment = self, move.increment()
        for component in self.dynamics.components:
            increment, own = component.advanced(increment, move, path)
            path = path.with_factors(component.field, own)
            if path.leg is not None and (is_read := component.reads_spot(move)) is not None:
                path = replace(path, leg=path.leg.settled(is_read))
        return path.then(move.leg(increment), (move.dt > 0).any())

    def then(self, leg: Leg, moved: Any) -> Self:
        """The state after a ``leg`` that is drawn already. ``moved`` says if it has any length."""
        whole = leg if self.leg is None else self.leg.then(leg, moved)
        return replace(
            self, variance=leg.variance, integral=self.integral + leg.integral, leg=whole
        )

    def after_dividend(self, drop: Drops, level: Any) -> Self:
        """The state once each spot has dropped by its dividend. See ``with_drop`` for ``level``."""
        leg, deflated = with_drop(self.leg, self.spots, self._offset_in(drop), level)
        return replace(self, leg=leg, deflated=self.deflated + deflated)

    def with_noise(self, noise: Array) -> Self:
        """The state with this noise in place of the one that its leg drew."""
        return replace(self, leg=self.leg._replace(noise=noise))

    def past_a_date(self, gathers: bool) -> Self:
        """The state with its leg ended. If it ``gathers`` steps, it gets an empty one."""
        return replace(self, before=self.log_return, leg=self.leg.emptied() if gathers else None)

    def stepped(self, move: Move) -> Self:
        """For stored paths: the state after a step and any dividend at its end, with no leg."""
        path, drop = self.after(move).past_a_date(False), move.by_asset(move.terms.drop)
        before, deflated = after_any_drop(
            path.start, path.before, path.deflated, path._offset_in(drop)
        )
        return replace(path, before=before, deflated=deflated)

    def _offset_in(self, drop: Any) -> Any:
        """A dividend that has left the spot keeps the offset that it had."""
        if drop is None or (logs := self.log_offset) is None:
            return drop
        return drop._replace(growth=drop.growth * jnp.exp(-logs))
