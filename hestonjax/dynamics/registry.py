"""Which dynamics each class of model has."""

from hestonjax.dynamics.bates import BATES
from hestonjax.dynamics.heston import HESTON
from hestonjax.dynamics.leg import Dynamics, Property
from hestonjax.models.bates import Bates
from hestonjax.models.heston import Heston
from hestonjax.models.leverage import leverage_of

DYNAMICS: dict[type, Dynamics] = {Heston: HESTON, Bates: BATES}
_KEPT_UNDER_LEVERAGE = Property.GAUSSIAN_STEP | Property.KNOWN_FORWARD


def dynamics_of(model: Heston) -> Dynamics:
    """A class that is not listed has that of its nearest parent."""
    found = next(DYNAMICS[cls] for cls in type(model).__mro__ if cls in DYNAMICS)
    if leverage_of(model) is None:
        return found
    return found._replace(properties=found.properties & _KEPT_UNDER_LEVERAGE)
