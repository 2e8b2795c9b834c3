"""The paths of an exposure under a rough variance, whose values depend on its memory too."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from hestonjax.models.further_steps import STORED_PATHS
from hestonjax.models.heston import checked_model
from hestonjax.models.parameters import Piecewise, variance_parameters, with_fields
from hestonjax.products.fixings import Paths, RatePaths
from hestonjax.simulation.request import Request, admit
from hestonjax.simulation.whole_paths import Schedule, on_the_device
from hestonjax.support.checks import Checks


def with_steps_of(guide: Any, request: Request) -> Request:
    """With the further steps that the model ``guide`` needs. A difference between two models that
    are near it then has the same random numbers on both sides."""
    own, guide = request.model, checked_model(guide, Checks())
    terms = {name: getattr(guide, name) for name in (*variance_parameters(guide), "rho")}
    cut = replace(request, model=with_fields(own, terms)).with_further_steps(STORED_PATHS)
    if not isinstance(cut.model.hurst, Piecewise):
        return request
    ends: Any = cut.model.hurst.ends
    hurst = Piecewise(ends=ends, values=np.broadcast_to(own.hurst, ends.shape))
    return replace(request, model=with_fields(own, {"hurst": hurst}))


def remembered_paths(
    key: Array, models: tuple, schedule: Schedule, n_paths: int, scheme: Any, first_path: int
) -> tuple[Any, np.ndarray]:
    """The paths of the first of the ``models``, on the steps of the second. Then their memory, by
    date, speed and path."""
    terms = n_paths, scheme, None, "pseudo", first_path
    request, _ = admit(key, models[0], lambda *_: [schedule], *terms, stored=True)
    *fields, memory = jax.device_get(on_the_device(with_steps_of(models[1], request)))
    record: Any = Paths if request.model.short_rate is None else RatePaths
    return record(schedule.dates, *fields), np.moveaxis(memory, 0, -1)
