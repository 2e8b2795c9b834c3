"""The steps that a rough variance needs before a date at which the VIX is read.

The VIX weighs the variance's last days most, and even steps would converge slowly. These are even
in sqrt(the years that are left + 0.01 / (1 + r)^2), where r = kappa (1/2 - hurst). By the scheme's
own transform, over random markets, the bias of a future or an option is then at most about

    ((0.24 + 0.12 r) * a step's change in that root + 0.12 * its length / the date) ^ 1.5

times the deviation that its control leaves.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from hestonjax.models.further_steps import ALLOWED_BIAS, Need
from hestonjax.models.parameters import values_of
from hestonjax.simulation.rough_steps import ORDER
from hestonjax.support.checks import namespace, peek_tree

_OF_THE_ROOT, _OF_REVERSION, _OF_THE_LENGTH = 0.24, 0.12, 0.12
_NEAR, _SHORTEST = 0.01, 1e-6


def with_vix_need(need: Need, model: Any, schedules: Sequence[Array], worth: Any) -> Need:
    """The VIX is read at these dates, on paths that are worth so many independent ones."""
    given = peek_tree((schedules, values_of(model.kappa), model.hurst))
    xp = namespace(*jax.tree.leaves(given))
    schedules, kappa, hurst = given if xp is np else lax.stop_gradient(given)
    dates = xp.sort(xp.concatenate([x.ravel() for x in schedules]))
    reversion = kappa.max() * (0.5 - hurst)
    of_the_root, near = _OF_THE_ROOT + _OF_REVERSION * reversion, _NEAR / (1 + reversion) ** 2

    def roots(ends: Array) -> tuple[Array, Array, Array]:
        """For each gap: the next such date, and that root at its start and at its end."""
        xp = namespace(ends, dates, near)
        after = xp.asarray(dates)[xp.minimum(xp.searchsorted(dates, ends), len(dates) - 1)]
        starts = xp.append(0 * ends[:1], ends[:-1])
        return after, xp.sqrt(abs(after - starts) + near), xp.sqrt(abs(after - ends) + near)

    def bends(ends: Array) -> Array:
        after, first, last = roots(ends)
        return (ends <= after) * (first - last) / (first + last)

    def steps_a_year(ends: Array) -> Array:
        after, first, last = roots(ends)
        own = of_the_root / (first + last) + _OF_THE_LENGTH / (after + _SHORTEST)
        own = (ends <= after) * own * (worth**0.5 / ALLOWED_BIAS) ** (1 / ORDER)
        others = need.steps_a_year(ends) * (1 + bends(ends))
        return namespace(own, others).maximum(own, others)

    return Need(steps_a_year, need.order, bends)
