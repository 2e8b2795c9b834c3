"""Says why paths or prices of a valid model came out as NaN or infinite."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.models.parameters import assets_of
from hestonjax.models.timeline import integral_to
from hestonjax.schemes.quadratic_exponential import QuadraticExponential
from hestonjax.support.checks import is_double_precision, is_known

_LONG_STEP = 10
UNKNOWN_CAUSE = (
    "a number overflowed or an integral did not converge: check that times are in years, and that "
    "rates and variances are fractions"
)


def check_finite(
    what: str, values: Array, model: Any, dates: Any, scheme: Any = None, part: Any = ...
) -> None:
    """Raises if ``values`` are known, and any in that ``part`` of them is not finite."""
    if not is_known(values) or not values.is_fully_addressable:
        return
    xp: Any = np if all(x.platform == "cpu" for x in values.devices()) else jnp
    if not xp.isfinite(xp.asarray(values)[part]).all():
        cause = cause_in_the_model(model, float(np.max(dates)), scheme)
        raise ValueError(f"{what} is not finite, since {cause or UNKNOWN_CAUSE}")


def check_in_range(model: Any, dt: Array) -> None:
    """Before a step, whose result cannot tell: a lane may have come in as NaN."""
    is_long = is_known(dt) and dt > _LONG_STEP and all(map(is_known, jax.tree.leaves(model)))
    if is_long and (cause := cause_in_the_model(model, float(dt), None)):
        raise ValueError(f"this step would not be finite, since {cause}")


def cause_in_the_model(model: Any, horizon: float, scheme: Any) -> str | None:
    """The likely cause, if the model or the scheme shows one. A standard error takes squares."""
    dtype = np.float64 if is_double_precision() else np.float32
    end: Any = dtype(horizon)
    largest = np.log(np.finfo(dtype).max) / 2
    for asset in assets_of(model):
        rate, dividend = (float(integral_to(x, end)) for x in (asset.rate, asset.dividend))
        variance = max(float(integral_to(asset.theta, end)), float(asset.v0))
        growth = abs(np.log(asset.spot)) + abs(rate - dividend) + variance / 2
        if max(abs(rate), growth) > largest:
            advice = "" if is_double_precision() else ", or set jax_enable_x64"
            return (
                f"the spot or the discount leaves the range of {dtype.__name__} by a time of "
                f"{horizon:g} years: give times in years and rates as fractions{advice}"
            )
    if isinstance(scheme, QuadraticExponential):
        return "QuadraticExponential has no martingale correction: raise its steps_per_year"
    return None
