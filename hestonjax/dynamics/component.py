"""A component is one feature of a model, such as its jumps. It has its own part in each step."""

from dataclasses import dataclass
from enum import Flag, auto
from typing import TYPE_CHECKING, Any, ClassVar

from jax import Array

from hestonjax.dynamics.move import Increment, Move
from hestonjax.support.checks import namespace

if TYPE_CHECKING:
    from hestonjax.dynamics.path_state import PathState


class Property(Flag):
    """What an estimator may assume of a model. They hold between any cash dividends."""

    NONE = 0
    GAUSSIAN_STEP = auto()
    """A step's noise is Gaussian, given the spot at its start and the variance path."""
    IGNORES_SPOT = auto()
    """No step depends on the spot. So Gaussian steps add up, and products can share them."""
    KNOWN_FORWARD = auto()
    """Each spot, times exp(the path's ``log_offset``), is a martingale once its growth at the rate
    less the yield is taken out."""
    FIXED_CARRY = auto()
    """There is no such offset."""
    FIXED_RATES = auto()
    """A payment's discount is the same on every path."""
    FOURIER = auto()
    """The law is that of Heston or Bates, rough or not, which ``hestonjax.fourier`` transforms."""
    ONE_ASSET = auto()
    """The level that products read is the spot itself."""
    NO_CASH = auto()
    """No dividend is paid in cash."""
    NO_MEMORY = auto()
    """The variance's future depends on its present value alone, so any step is exact."""

    GAUSSIAN_PATH = GAUSSIAN_STEP | IGNORES_SPOT
    FIXED = KNOWN_FORWARD | FIXED_CARRY | FIXED_RATES
    ALL = GAUSSIAN_PATH | FIXED | FOURIER | ONE_ASSET | NO_CASH | NO_MEMORY


@dataclass(frozen=True)
class Component:
    """By default a component does nothing. In a basket, it acts on all assets if any has it."""

    field: ClassVar[str]
    """A model has the component if it has a field of this name that is not None."""
    takes_away: ClassVar[Property] = Property.NONE

    def factors(self, zeros: Array) -> Any:
        """The component's own state at time 0, which ``path.factors[field]`` then holds."""
        return None

    def factors_at(self, variance: Array) -> Any:
        """The same, for a component whose state at time 0 depends on the variance."""
        return self.factors(namespace(variance).zeros_like(variance))

    def reads_spot(self, move: Move) -> Array | None:
        """True if this step depends on the spots at its start. None if no step ever does."""
        return (move.dt > 0).any() if Property.IGNORES_SPOT in self.takes_away else None

    def next_factors(self, move: Move, path: "PathState") -> Any:
        """The component's state over this step."""
        return path.factors[self.field]

    def applied(self, increment: Increment, move: Move, path: "PathState") -> Increment:
        """The step's increment with this component's part."""
        return increment

    def advanced(
        self, increment: Increment, move: Move, path: "PathState"
    ) -> tuple[Increment, Any]:
        """Both of the last two. A component whose state follows its own draws writes this alone."""
        own = self.next_factors(move, path)
        return self.applied(increment, move, path.with_factors(self.field, own)), own

    def log_offset(self, path: "PathState") -> Array | None:
        """One that takes ``FIXED_CARRY`` away gives its part of the path's."""
        return None
