"""How many steps stand in for all times, in a product that is watched all the time.

A product settles this when it is built, so that it has the same paths when jit traces its dates.
"""

import contextlib
import math
from typing import Any

import numpy as np

from hestonjax.support.checks import as_floats, is_known, peek


def steps_for(dates: Any, a_year: int, fewest: int, most: int) -> int:
    """A power of 2, from about so many steps ``a_year``. Traced dates get the ``fewest``."""
    years = 0.0
    with contextlib.suppress(TypeError, ValueError):  # The checks name bad dates later.
        seen = peek(as_floats("dates", dates))
        years = np.clip(np.nan_to_num(np.max(seen)), 0, most) if is_known(seen) else years
    return _power_of_2(max(fewest, min(math.ceil(a_year * years / 1.1), most)))


def watched_steps(dates: Any) -> int:
    """At least one for each of the user's dates."""
    count = 1
    with contextlib.suppress(TypeError, ValueError, IndexError):  # The checks name bad dates later.
        count = as_floats("dates", dates).shape[-1]
    return max(steps_for(dates, a_year=128, fewest=128, most=4096), _power_of_2(count))


def _power_of_2(least: int) -> int:
    return 2 ** (least - 1).bit_length()
