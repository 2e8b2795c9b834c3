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
from hestonjax.support.annotations import Scalar, Times
from hestonjax.support.checks import Checks, nan_unless
from hestonjax.support.placement import follows_arguments


@follows_arguments
def log_likelihood(
    model: Heston,
    prices: Any,
    dt: Times = DAILY,
    drift: Scalar | None = None,
    start: str = "stationary",
) -> Array:
    """The log density of a history's log returns, with the hidden variance summed out.

    It has no noise and no time-step bias, and can be differentiated twice in everything.

    Args:
        model: A ``Heston`` or ``Bates`` with constant parameters. Its spot is not read.
        prices: Oldest first: an array, a pandas Series, or what ``read_prices`` gives.
        dt: The years between two prices: one number, or one for each return. By default it is
            1/252, or that which ``read_prices`` found.
        drift: The real-world growth rate of the price, a year. By default it is the model's rate
            less its dividend yield.
        start: With ``"stationary"`` the first variance has its long-run law, and with ``"v0"`` it
            is the model's own.

    Returns:
        A scalar.

    Raises:
        ValueError: If an argument is out of range, or the grid of variances cannot resolve the
            model and the prices. Traced ones give NaN instead.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> calm, wild = (hj.log_likelihood(model, [100, x, 99]) for x in (101, 105))
        >>> bool(calm > wild)
        True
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
