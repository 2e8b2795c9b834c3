"""``log_likelihood``: the density of a history of prices, with the variance integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.autodiff.tangents import with_tangent
from hestonjax.history.gradient import gradient
from hestonjax.history.record import DAILY
from hestonjax.history.recursions import Filter, Filtered
from hestonjax.history.series import (
    LANES,
    Inputs,
    Outcome,
    Series,
    admit,
    check_outcome,
    inputs_of,
    moved,
    settled,
    with_tangents,
)
from hestonjax.models.heston import Heston
from hestonjax.support.annotations import Numbers, Scalar
from hestonjax.support.checks import Checks, nan_unless
from hestonjax.support.placement import follows_arguments


@follows_arguments
def log_likelihood(
    model: Heston,
    prices: Any,
    dt: Numbers = DAILY,
    drift: Scalar | None = None,
    start: str = "stationary",
) -> Array:
    """The log density of the log returns of ``prices``, which are oldest first.

    ``prices`` may be an array, a pandas Series or what ``read_prices`` gives. ``dt`` is the time
    between two in years: one number, or one for each return. By default it is 1/252, or that which
    ``read_prices`` found. ``drift`` is the real-world growth rate of the price, and by default the
    model's rate less its dividend.
    The first variance has its ``"stationary"`` law, or with ``start="v0"`` is the model's own.

    It has no noise and no time-step bias, and can be differentiated twice in everything. If its
    grid cannot resolve the model and the prices it raises ``ValueError``, or gives NaN when traced.
    """
    series = admit(model, prices, dt, drift, start, Checks())
    with jax.enable_x64(True):
        value, outcome = call_kernel(_KERNEL, series, LANES)
    check_outcome(outcome)
    return value


def _value_and_outcome(series: Series) -> list[Array]:
    run, filtered, outcome = settled(series)
    extras = run, filtered
    value = with_tangent(_tangent, filtered.log_likelihood, inputs_of(series), extras, sparse=True)
    value = nan_unless(outcome == Outcome.RESOLVED, value)
    return [x.astype(series.returns.dtype) for x in (value, outcome)]


def _tangent(_: Array, inputs: Inputs, extras: tuple[Filter, Filtered], moves: Inputs) -> Array:
    run, filtered = moved(extras[0], inputs, moves), with_tangents(extras[1], extras[0], inputs)
    found = gradient(run, filtered, moves.returns is not None)
    pairs = zip((*found.model, *found[1:]), (*moves.model, *moves[1:]), strict=True)
    return sum(((slope * move).sum() for slope, move in pairs if move is not None), jnp.zeros(()))


_KERNEL = Kernel(_value_and_outcome, forward_first=True, drivers=lambda series: series)
