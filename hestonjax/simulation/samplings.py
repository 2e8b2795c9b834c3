"""Chooses how a run draws its uniforms, and checks a user's choice."""

from typing import Any, get_args

from hestonjax.models.bates import Bates
from hestonjax.models.further_steps import has_own_steps
from hestonjax.sampling import sobol
from hestonjax.sampling.uniforms import JUMP_SLOTS
from hestonjax.schemes.tilted_inversion import TiltedInversion
from hestonjax.support.annotations import Sampling
from hestonjax.support.checks import one_of

SAMPLINGS = get_args(Sampling)
WITH_REPLICATES = ("sobol", "bridge")
"""Under these only whole replicates are independent, and not the paths within them."""
USUAL_GAIN = 8
"""About how many independent paths one of theirs is worth. A bias must be that much smaller."""
# With fewer paths, replicates are too small and uneven to gain.
_FEWEST_PATHS_FOR_A_BRIDGE = 4 * sobol.REPLICATES


def slots_of(scheme: Any, model: Any) -> int:
    """The number of uniforms in a step."""
    return scheme._slots + JUMP_SLOTS * isinstance(model, Bates)


def default_sampling(scheme: Any, n_paths: int) -> str:
    serves = isinstance(scheme, TiltedInversion) and n_paths >= _FEWEST_PATHS_FOR_A_BRIDGE
    return "bridge" if serves else "pseudo"


def chosen_sampling(asked: str | None, scheme: Any, model: Any, n_paths: int, n_steps: int) -> str:
    if asked is None:
        return default_sampling(scheme, n_paths)
    one_of("sampling", asked, SAMPLINGS)
    if asked == "antithetic" and n_paths % 2:
        raise ValueError(f"n_paths must be even for antithetic sampling, got {n_paths}")
    if asked not in WITH_REPLICATES:
        return asked
    if not isinstance(scheme, TiltedInversion):
        raise ValueError(
            f"sampling={asked!r} needs a fixed number of uniforms a step, so scheme must be "
            f"TiltedInversion() or SmoothInversion(), got {scheme!r}"
        )
    if n_paths < sobol.REPLICATES:
        raise ValueError(
            f"n_paths must be at least {sobol.REPLICATES} for Sobol replicates, got {n_paths}"
        )
    lacks_dimensions = n_steps * slots_of(scheme, model) > sobol.DIMENSIONS
    return "bridge" if lacks_dimensions or has_own_steps(model) else asked
