"""The mean of a sum of squared log returns, from the linear equations of the low moments."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.fourier.rates import RateLaw
from hestonjax.fourier.transform import LogReturn, cumulant
from hestonjax.models.timeline import Step, Timeline

_SQUARINGS = 48
_NEXT_TO_0 = 1e-4


def mean_squared_returns(
    v0: Array,
    timeline: Timeline,
    positions: Array,
    gap: Array | float,
    rates: RateLaw | None = None,
) -> Array:
    """The returns run between the dates that end the steps at ``positions``. The first has come
    as far as ``gap`` by time 0."""
    if timeline.lift is not None:
        return _by_the_transform(v0, timeline, positions, gap, rates)
    growth, jumps = (timeline.rate - timeline.dividend) * timeline.steps.dt, timeline.jumps
    squares = jnp.zeros_like(growth)
    if jumps is not None:
        growth, squares = growth + jumps.number * jumps.mean - jumps.compensator, jumps.mean_squares
    if rates is not None:
        pairs = zip((growth, squares), rates.of_returns(), strict=True)
        growth, squares = (x.at[positions].add(more) for x, more in pairs)
    changes = _expm1(jax.vmap(_generator)(timeline.steps, growth, squares))
    places = np.arange(len(growth), dtype=np.int32)
    at_date = (places[:, None] == positions[None, :]).any(axis=1)
    # A date starts a new return x, and the last moment goes on to gather the squares.
    kept = np.array([True, True, True, False, False, True])

    def advance(moments: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        change, restart = inputs
        moments = moments + jnp.matmul(change, moments, precision="highest")
        return jnp.where(kept | ~restart, moments, 0), None

    start = jnp.array([1, v0, v0 * v0, gap, gap * v0, gap * gap], v0.dtype)
    return lax.scan(advance, start, (changes, at_date))[0][-1]


def _by_the_transform(
    v0: Array, timeline: Timeline, positions: Array, gap: Array | float, rates: RateLaw | None
) -> Array:
    """A memory has too many moments. So each return's first two are read from its cumulant next
    to 0, whose real and imaginary parts both keep their digits."""
    places = np.arange(len(timeline.steps.dt), dtype=np.int32)[None]
    earlier = jnp.pad(positions[:-1], (1, 0), constant_values=-1)
    weights = ((earlier[:, None] < places) & (places <= positions[:, None])).astype(v0.dtype)
    z = lax.complex(0 * v0, 0 * v0 + _NEXT_TO_0)
    logs = jax.vmap(lambda x: cumulant(LogReturn.on(timeline, v0, x, 0 * x), z)[0])(weights)
    growth = jnp.diff(timeline.log_growth[positions], prepend=-gap + 0 * v0[None])
    means, variances = growth + logs.imag / _NEXT_TO_0, -2 * logs.real / _NEXT_TO_0**2
    if rates is not None:
        means, variances = map(jnp.add, (means, variances), rates.of_returns())
    return (means**2 + variances).sum()


def _generator(step: Step, growth: Array, squares: Array) -> Array:
    """dt times the drift of the means of (1, v, v^2, x, x v, x^2), by Ito's formula.

    Over the step, x gains ``growth`` apart from the variance, and jumps add these ``squares``.
    """
    kappa, inflow, sigma, rho, dt = step
    kappa, inflow, spread, leverage = (dt * x for x in (kappa, inflow, sigma**2, rho * sigma))
    rows = [
        [0, 0, 0, 0, 0, 0],
        [inflow, -kappa, 0, 0, 0, 0],
        [0, 2 * inflow + spread, -2 * kappa, 0, 0, 0],
        [growth, -dt / 2, 0, 0, 0, 0],
        [0, growth + leverage, -dt / 2, inflow, -kappa, 0],
        [squares, dt, 0, 2 * growth, -dt, 0],
    ]
    return jnp.array(rows, dt.dtype)


def _expm1(matrices: Array) -> Array:
    """exp - 1 by scaling and squaring. The closed forms divide by kappa^3 and cancel near 0."""

    def times(left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision="highest")

    small = matrices * 2.0**-_SQUARINGS
    start = small + times(small, small) / 2
    return lax.scan(lambda x, _: (2 * x + times(x, x), None), start, length=_SQUARINGS)[0]
