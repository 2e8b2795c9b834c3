"""How many substeps keep the bias in a basket's dependence below a run's standard error.

As a share of a payoff's standard deviation, substeps of length h leave a bias of at most about

    a (sigma^2 h / v) (1/2 + 1 / (1 + sigma^2 t / v))    and    4 a (kappa h)^3,

where v is the mean variance up to the time t, and a = 0.0045 c / (1 - c)^0.6 for the asset's
largest correlation c. Its largest variance correlation d turns that into
a (1 + 3 d (1 - d)) + 0.02 d^2. The constants are fitted to ``python -m benchmarks.baskets law``.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from hestonjax.models.basket import CheckedBasket
from hestonjax.models.parameters import values_of
from hestonjax.support.checks import namespace

_SIZE, _POWER, _CLOSEST, _OF_REVERSION = 0.0045, 0.6, 0.005, 4
_OF_BOTH, _OF_VARIANCES = 3, 0.02
_HALVES_THE_GAIN = 5
# A variance that lives at 0 would ask for any number, and adds next to nothing to a price.
_MOST_A_YEAR, _MOST_IN_A_SHORT_TIME = 4096, 256


def steps_per_year_for(basket: CheckedBasket, times: Array, n_paths: Any, gain: float = 1) -> Array:
    """For the steps that end at the ``times``: the basket's own number, doubled as often as needed.

    Doubling keeps the paths the same over wide ranges of the model. Each path is worth ``gain``
    independent ones if the variance keeps still, and fewer as it grows restless.
    """
    xp = namespace(*jax.tree.leaves((basket, times, n_paths)))

    def extreme(name: str, which: Any) -> Array:
        return xp.stack([which(values_of(getattr(x, name))) for x in basket.assets])[:, None]

    def largest(matrix: Array) -> Array:
        return xp.where(np.eye(len(matrix), dtype=bool), 0, xp.abs(matrix)).max(axis=1)[:, None]

    closest, times = largest(basket.correlation), xp.maximum(times, 1e-9)[None]
    size = _SIZE * closest / xp.maximum(1 - closest, _CLOSEST) ** _POWER
    if basket.variance_correlation is not None:
        d = largest(basket.variance_correlation)
        size = size * (1 + _OF_BOTH * d * (1 - d)) + _OF_VARIANCES * d**2
    errors = size * xp.sqrt(n_paths)
    kappa, theta = extreme("kappa", xp.max), extreme("theta", xp.min)
    variance = theta + (extreme("v0", xp.min) - theta) / (1 + kappa * times / 2)
    restlessness = extreme("sigma", xp.max) ** 2 / xp.maximum(variance, 1e-12)
    errors = errors * xp.sqrt(1 + (gain - 1) / (1 + restlessness * times / _HALVES_THE_GAIN))
    wanted = xp.maximum(
        errors * restlessness * (0.5 + 1 / (1 + restlessness * times)),
        kappa * xp.cbrt(_OF_REVERSION * errors),
    ).max(axis=0)
    wanted = xp.minimum(wanted, xp.maximum(_MOST_A_YEAR, _MOST_IN_A_SHORT_TIME / times[0]))
    doublings = xp.ceil(xp.log2(xp.maximum(wanted / basket.steps_per_year, 1)))
    return basket.steps_per_year * xp.round(2**doublings)
