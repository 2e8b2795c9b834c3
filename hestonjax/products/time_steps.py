"""How many steps stand in for all times, in a product that is watched all the time.

A product settles this when it is built, so that it has the same paths when jit traces its dates.
"""

import contextlib
import math
from typing import Any

import numpy as np

from hestonjax.support.checks import as_floats, is_known, peek

GOLDEN = (5**0.5 - 1) / 2
# An American's first steps are about this share of even ones.
_EVEN_SHARE = 0.05


def known_dates(dates: Any) -> np.ndarray:
    """As one row. It is empty if they are traced, or bad, which the checks will say."""
    with contextlib.suppress(TypeError, ValueError):
        if is_known(seen := peek(as_floats("dates", dates))):
            return seen.ravel()
    return np.zeros(0)


def steps_for(dates: Any, a_year: int, fewest: int, most: int) -> int:
    """A power of 2, from about so many steps ``a_year``. Traced dates get the ``fewest``."""
    years = min(np.nan_to_num(known_dates(dates)).max(initial=0), most)
    return _power_of_2(max(fewest, min(math.ceil(a_year * years / 1.1), most)))


def watched_steps(dates: Any) -> int:
    """At least one for each of the user's dates to come."""
    count = 1
    with contextlib.suppress(TypeError, ValueError, IndexError):  # The checks name bad dates later.
        count = as_floats("dates", dates).shape[-1] - int((known_dates(dates) < 0).sum())
    return max(steps_for(dates, a_year=128, fewest=128, most=4096), _power_of_2(max(count, 1)))


def graded_shares(steps: int) -> np.ndarray:
    """An American's dates, as shares of its life. Short first steps serve a spot that is near the
    boundary today."""
    even = np.arange(1, steps + 1) / steps
    graded = even * (_EVEN_SHARE + (1 - _EVEN_SHARE) * even * (2 - even))
    return graded * (1 + GOLDEN * graded) / (1 + GOLDEN)


def _power_of_2(least: int) -> int:
    return 2 ** (least - 1).bit_length()
