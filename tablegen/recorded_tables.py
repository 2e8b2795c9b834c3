"""The two tables that are recorded, and not fitted."""

import jax
import numpy as np

from hestonjax.cli.self_check import some_paths
from hestonjax.sampling.sobol import POINT_BITS, direction_numbers
from hestonjax.sampling.strata import SOBOL_DIMENSIONS

_PATHS = 4096


def sobol() -> dict[str, np.ndarray]:
    """SciPy's direction numbers (Joe and Kuo 2008). To import them takes most of a second."""
    return {"directions": direction_numbers(SOBOL_DIMENSIONS, POINT_BITS)}


def spots() -> dict[str, np.ndarray]:
    """For ``hestonjax check``, which may have no CPU back end to draw them on."""
    with jax.enable_x64(True):
        return {"spots": np.asarray(some_paths(_PATHS).spot[:, -1])}


RECORDED = {"sobol": sobol, "spots": spots}
