"""Finds the components of a model."""

from typing import Any, NamedTuple

from hestonjax.dynamics.component import Component, Property
from hestonjax.dynamics.dividends import CashDividends
from hestonjax.dynamics.jumps import PoissonJumps
from hestonjax.dynamics.leverage import LocalLeverage
from hestonjax.dynamics.memory import RoughMemory
from hestonjax.dynamics.quanto import QuantoDrift
from hestonjax.dynamics.short_rate import ShortRate
from hestonjax.models.basket import Basket
from hestonjax.models.parameters import assets_of

_COMPONENTS: list[Component] = [
    RoughMemory(),
    CashDividends(),
    LocalLeverage(),
    QuantoDrift(),
    ShortRate(),
    PoissonJumps(),
]


class Dynamics(NamedTuple):
    """A model's components in the order in which they act, and the properties that they leave."""

    components: tuple[Component, ...]
    properties: Property


def register(component: Component) -> None:
    """A new component acts before the jumps, whose sizes share the rest of the step's Gaussian
    noise."""
    _COMPONENTS.insert(-1, component)


def dynamics_of(model: Any) -> Dynamics:
    components = tuple(
        component
        for component in _COMPONENTS
        if any(getattr(asset, component.field, None) is not None for asset in assets_of(model))
    )
    properties = Property.ALL
    if isinstance(model, Basket):
        properties &= ~(Property.ONE_ASSET | Property.FOURIER)
    for component in components:
        properties &= ~component.takes_away
    return Dynamics(components, properties)
