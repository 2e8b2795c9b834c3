"""The component for a rough variance."""

from typing import Any

from jax import Array

from hestonjax.dynamics.component import Component, Property
from hestonjax.models.memory import flat_memory


class RoughMemory(Component):
    """Its factor is the memory. The variance's move advances that, and the spot's step is then
    Heston's."""

    field = "hurst"
    takes_away = Property.NO_MEMORY

    def factors_at(self, variance: Array) -> Array:
        return flat_memory(variance)

    def next_factors(self, move: Any, path: Any) -> Array:
        return move.driver.memory
