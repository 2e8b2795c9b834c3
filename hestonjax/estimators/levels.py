"""Multilevel Monte Carlo (Giles 2008) for a contract that is watched all the time.

A coarse grid of dates explains most of a path's payoff. So many paths take a coarse grid, and ever
fewer give what each finer one adds. A *level* is one such run. Its samples are sums over the three
grids of ``STRIDES`` on one path, with the weights below.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.dynamics.component import Property
from hestonjax.estimators.corridor import Corridor
from hestonjax.estimators.time_grid import OnTimeGrid
from hestonjax.products.time_steps import GOLDEN
from hestonjax.simulation.samplings import USUAL_GAIN
from hestonjax.support.checks import namespace
from hestonjax.support.records import STATIC

# For a level's payoff, and then for its estimate of the bias. The bias is of first order in the
# step, so the finest extrapolates (Richardson 1911), and a rougher extrapolation shows the rest.
_LEFT_OVER = (2, -3, 1)
_ONLY = ((2, -1, 0), _LEFT_OVER)
_COARSEST = ((1, 0, 0), (0, 0, 0))
_MIDDLE = ((1, 0, -1), (0, 0, 0))
_FINEST = ((2, -1, -1), _LEFT_OVER)
# Each level has four times the steps of the one before, and the third has the contract's.
_USUAL_LEVELS, _MOST_LEVELS = 3, 5
_FEWEST_PATHS = 4096
# From this product of the paths and the square of the steps, the bias could show beside the noise.
_WORTH_A_FINER_LEVEL = 2**38


@dataclass(frozen=True)
class Levelled(OnTimeGrid[Corridor]):
    levels: int = field(default=0, metadata=STATIC)
    level_weights: Any = None
    real_steps: Any = None

    @property
    def steps(self) -> int:
        return self.contract.steps

    @property
    def size(self) -> int:
        return self.contract.size + self.steps - 1

    @property
    def spans(self) -> Array:
        """Its own grid serves. A further step would be on all three, and hide their bias."""
        return self.dates[..., -1:] + 0 * self.dates

    @property
    def runs_apart(self) -> bool:
        """Under a rough variance, other products would bring such steps."""
        return self.levels > 0 or Property.NO_MEMORY not in self.has

    def for_run(self, n_paths: int, sampling: str, is_exact: bool, has_jumps: bool) -> Self:
        """Levels add up only if every fourth date of a path has the law of a coarser path."""
        if not is_exact or n_paths < _FEWEST_PATHS:
            return replace(self, levels=0)
        worth = n_paths * (USUAL_GAIN if sampling == "bridge" else 1)
        levels, need = _USUAL_LEVELS, worth * self.steps**2 // _WORTH_A_FINER_LEVEL
        while need and levels < _MOST_LEVELS and sampling != "sobol":  # It has too few dimensions.
            levels, need = levels + 1, need // 64
        return replace(self, levels=levels)

    @property
    def n_levels(self) -> int:
        return self.levels

    def level(self, number: int) -> Self:
        contract = replace(self.contract, steps=self.steps * 4**number // 4 ** (_USUAL_LEVELS - 1))
        if number and (terms := contract.settlement):  # The first level has what is owed.
            owed = terms.owed._replace(amounts=0 * terms.owed.amounts)
            contract = replace(contract, settlement=terms._replace(owed=owed))
        weights = _FINEST if number == self.levels - 1 else _MIDDLE if number else _COARSEST
        return replace(self, contract=contract, levels=0, level_weights=np.array(weights, np.int32))

    @property
    def shared_capacity(self) -> None:
        """Each level has its own."""

    def padded(self, capacity: int | None = None) -> Self:
        contract = replace(self.contract, steps=capacity or max(512, self.date_capacity or 0))
        real = np.int32(self.steps)
        return replace(self, contract=contract, level_weights=self.weights, real_steps=real)

    @property
    def n_real(self) -> Array | None:
        return self.real_steps

    @property
    def weights(self) -> Any:
        return np.array(_ONLY, np.int32) if self.level_weights is None else self.level_weights

    def weights_under(self, hurst: Array | None) -> Any:
        """A rough variance has one level, whose bias is of order hurst + 1/2 in the step."""
        if hurst is None:
            return self.weights
        share = 1 / (2 ** (hurst + 0.5) - 1)
        return jnp.array([[1 + share, -share, 0], [1 + share, -1 - 2 * share, share]])

    def _shares(self) -> Any:
        """Steps of only two lengths, whose tables a run can hold."""
        count, dtype = self.steps if self.n_real is None else self.n_real, self.contract.dates.dtype
        xp = namespace(count)
        even = xp.minimum(np.arange(1, self.steps + 1, dtype=dtype) / xp.asarray(count, dtype), 1)
        return even - GOLDEN / 8 * xp.minimum(even, 1 - even)
