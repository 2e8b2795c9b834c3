"""The dates that stand in for all times, in a product that is watched all the time."""

import contextlib
import math
from typing import Any

import numpy as np
from jax import Array

from hestonjax.support.checks import as_floats, is_known, peek

_GRADING = (5**0.5 - 1) / 2


def steps_for(dates: Any, a_year: int, fewest: int, most: int) -> int:
    """A power of 2, from about so many steps ``a_year``. Traced dates get the ``fewest``."""
    years = 0.0
    with contextlib.suppress(TypeError, ValueError):  # The checks name bad dates later.
        seen = peek(as_floats("dates", dates))
        years = np.clip(np.nan_to_num(np.max(seen)), 0, most) if is_known(seen) else years
    return power_of_2(max(fewest, min(math.ceil(a_year * years / 1.1), most)))


def power_of_2(least: int) -> int:
    return 2 ** (least - 1).bit_length()


def graded_dates(maturity: Any, count: int) -> Array:
    """Every second one makes the coarser grid.

    The steps lengthen by an irrational ratio, so that no date ties with a round one.
    """
    share = np.arange(1, count + 1) / count
    shares = (share * (1 + _GRADING * share) / (1 + _GRADING)).astype(maturity.dtype)
    return maturity[..., None] * shares.reshape([1] * maturity.ndim + [count])
