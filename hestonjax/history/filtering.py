"""``filter_variance``: what a history of prices says of the variance at each date."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.history.lattice import CHUNK
from hestonjax.history.record import DAILY
from hestonjax.history.recursions import Filter
from hestonjax.history.series import (
    LANES,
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
from hestonjax.support.checks import Checks, Range, is_known, nan_unless, peek
from hestonjax.support.loops import with_entry
from hestonjax.support.placement import follows_arguments

_SHARE = Range("between 0 and 1", lambda x: (x > 0) & (x < 1))
_IN_THE_DATA = (
    "filter_variance has derivatives in the model, the drift and a single dt only: hold the "
    "prices and an array of dt fixed"
)


class VarianceBand(NamedTuple):
    """An estimate of the variance, with an entry for each price.

    Attributes:
        mean: Its mean.
        lower: The lower end of a central band.
        upper: The upper end.

    Examples:
        >>> mean, lower, upper = hj.filter_variance(model, [100, 101, 99]).smoothed
        >>> bool((lower < upper).all())
        True
    """

    mean: Array
    lower: Array
    upper: Array


class FilteredVariance(NamedTuple):
    """What ``filter_variance`` gives. Each field is a ``VarianceBand``.

    Attributes:
        filtered: At each date, given the prices up to then.
        smoothed: At each date, given them all.

    Examples:
        >>> today = hj.filter_variance(model, [100, 101, 99]).filtered.mean[-1]
    """

    filtered: VarianceBand
    smoothed: VarianceBand


@follows_arguments
def filter_variance(
    model: Heston,
    prices: Any,
    dt: Times = DAILY,
    drift: Scalar | None = None,
    start: str = "stationary",
    *,
    level: Scalar = 0.9,
) -> FilteredVariance:
    """Estimate the hidden variance at the date of each price. It takes the model as known.

    Args:
        model: A ``Heston`` or ``Bates`` with constant parameters. Its spot is not read.
        prices: Oldest first: an array, a pandas Series, or what ``read_prices`` gives.
        dt: The years between two prices: one number, or one for each return. By default it is
            1/252, or that which ``read_prices`` found.
        drift: The real-world growth rate of the price, a year. By default it is the model's rate
            less its dividend yield.
        start: With ``"stationary"`` the first variance has its long-run law, and with ``"v0"`` it
            is the model's own.
        level: The chance that the variance lies in its band.

    Returns:
        A ``FilteredVariance``.

    Raises:
        ValueError: Where ``log_likelihood`` does.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> hj.filter_variance(model, [100, 101, 99]).smoothed.mean.shape
        (3,)
    """
    checks = Checks()
    level = checks.number("level", level, _SHARE, ndim=0)
    series = admit(model, prices, dt, drift, start, checks)
    series = series._replace(
        returns=refuse_derivative(series.returns, _IN_THE_DATA),
        dt=refuse_derivative(series.dt, _IN_THE_DATA, series.dt.ndim > 0),
    )
    with jax.enable_x64(True):
        *rows, outcome = call_kernel(_KERNEL, (series, level), LANES)
    check_outcome(outcome)
    # Slicing in NumPy compiles nothing for a new length.
    length = int(series.n_real) + 1
    rows = [jax.device_put(peek(x)[:length]) if is_known(x) else x[:length] for x in rows]
    return FilteredVariance(VarianceBand(*rows[:3]), VarianceBand(*rows[3:]))


def _bands(argument: tuple[Series, Array]) -> list[Array]:
    series, level = argument
    run, filtered, outcome = settled(series)
    inputs = inputs_of(series)
    run, filtered = moved(run, inputs), with_tangents(filtered, run, inputs)
    shares = 0.5 + np.array([-0.5, 0.5]) * level.astype(float)

    def at_date(rows: Array, date: Array, chances: Array, factors: Array) -> Array:
        both = jax.vmap(lambda x: _summary(run, x, shares))(jnp.stack([chances, chances * factors]))
        return with_entry(rows, date, both.ravel())

    rows, ones = jnp.zeros((len(series.returns) + 1, 6)), jnp.ones_like(filtered.last)
    rows = run.backward(filtered, at_date(rows, series.n_real, filtered.last, ones), at_date)[1]
    rows = rows.at[0].set(jnp.where(series.is_stationary, rows[0], run.model.v0))
    rows = nan_unless(outcome == Outcome.RESOLVED, rows)
    return [x.astype(series.returns.dtype) for x in (*rows.T, outcome)]


def _summary(run: Filter, chances: Array, shares: Array) -> Array:
    """The mean, and the quantiles at these shares."""
    lattice, model = run.plan.lattice, run.model
    chances = chances[CHUNK:] / chances.sum()
    mean = (chances * lattice.nodes(model, CHUNK + jnp.arange(len(chances)))[0]).sum()
    # A node stands for a cell, whose chance has a second-order correction (Euler and Maclaurin).
    flows = jnp.diff(chances, append=0.0) / 24
    flows = flows.at[0].multiply(1.0 - lattice.is_lumped)
    totals = jnp.cumsum(chances) + flows
    cells = (totals[None] < shares[:, None]).sum(axis=1)
    below = jnp.where(cells > 0, totals[cells - 1], 0)
    inside = jnp.clip((shares - below) / jnp.maximum(totals[cells] - below, 1e-300), 1e-300, 1)
    # Within a cell the density is about exponential, and within the lump it is a power of v.
    logs = jnp.log(jnp.maximum(chances, 1e-300))
    rate = (logs[cells + 1] - logs[jnp.maximum(cells - 1, 0)]) / 2
    rate = jnp.where((jnp.abs(rate) < 1e-6) | (cells <= 1), 1e-6, jnp.clip(rate, -5, 5))
    place = cells - 0.5 + jnp.log1p(inside * jnp.expm1(rate)) / rate
    in_lump = lattice.volatility(jnp.full(2, 0.5)) ** 2 * inside ** (1 / model.shape)
    ends = jnp.where(lattice.is_lumped & (cells == 0), in_lump, lattice.volatility(place) ** 2)
    return jnp.concatenate([mean[None], ends])


_KERNEL = Kernel(_bands, forward_first=True, drivers=lambda argument: argument)
