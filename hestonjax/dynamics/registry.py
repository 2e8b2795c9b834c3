"""Which dynamics each class of model has."""

from hestonjax.dynamics.bates import BATES
from hestonjax.dynamics.heston import HESTON
from hestonjax.dynamics.leg import Dynamics
from hestonjax.models.bates import Bates
from hestonjax.models.heston import Heston

DYNAMICS: dict[type, Dynamics] = {Heston: HESTON, Bates: BATES}


def dynamics_of(model: Heston) -> Dynamics:
    """A class that is not listed has that of its nearest parent."""
    return next(DYNAMICS[cls] for cls in type(model).__mro__ if cls in DYNAMICS)
