"""The dates that stand in for all times, in a product that is watched all the time."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.product import Product
from hestonjax.support.checks import Checks, as_floats, is_known, peek
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.records import STATIC

STRIDES = (1, 2, 4)
"""Every date, every second one and every fourth one each make a grid."""
_GRADING = (5**0.5 - 1) / 2


@dataclass(frozen=True, kw_only=True)
class OnTimeGrid(Product):
    """The model's breakpoints are on all its grids, since a dividend may last only a day."""

    maturity: Array
    steps: int = field(metadata=STATIC)
    aged_dates: Array | None = None

    _sees_breakpoints = True

    def _checked(self, checks: Checks) -> Self:
        return self

    def _shares(self, even: np.ndarray) -> np.ndarray:
        """Steps lengthen by an irrational ratio, so that no date ties with a round one."""
        return even * (1 + _GRADING * even) / (1 + _GRADING)

    @property
    def _dates(self) -> Array:
        if self.aged_dates is not None:
            return self.aged_dates
        shares = self._shares(np.arange(1, self.steps + 1) / self.steps).astype(self.maturity.dtype)
        return self.maturity[..., None] * shares.reshape([1] * self.maturity.ndim + [self.steps])

    def _with_dates(self, dates: Array) -> Self:
        return replace(self, maturity=dates[..., -1])

    def _aged(self, time: Array, first_change: Array) -> Self:
        """The steps before the first breakpoint share the loss. One short step would be noisy."""
        shares = safe_ratio(self._dates, jnp.minimum(first_change, self.maturity))
        return replace(self, aged_dates=self._dates - time * jnp.minimum(shares, 1))


def steps_for(dates: Any, a_year: int, fewest: int, most: int) -> int:
    """A power of 2, from about so many steps ``a_year``. Traced dates get the ``fewest``."""
    years = 0.0
    with contextlib.suppress(TypeError, ValueError):  # The checks name bad dates later.
        seen = peek(as_floats("dates", dates))
        years = np.clip(np.nan_to_num(np.max(seen)), 0, most) if is_known(seen) else years
    return power_of_2(max(fewest, min(math.ceil(a_year * years / 1.1), most)))


def power_of_2(least: int) -> int:
    return 2 ** (least - 1).bit_length()
