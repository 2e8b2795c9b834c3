"""The grid of variances, and the tiles of its transition matrix that can matter.

Nodes are evenly spaced in x, where sqrt(v) = scale asinh(exp(x)). So they are even in the
volatility, whose noise is the same everywhere, and become geometric near 0, where a return depends
on the variance in proportion. The trapezoid rule in x then converges exponentially. All the nodes
below some point are lumped into one, which takes the singularity at 0.

Arrays have room for ``NODES``, in *chunks*. The first chunk is all v0. A *tile* has the moves from
one chunk to ``COLUMNS`` neighbouring nodes, with one number of jumps and one ``Part``.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from hestonjax.history.integral_law import LEAST_SHAPE, Part
from hestonjax.history.parameters import Parameters
from hestonjax.support.elementary import mean_decay

NODES, CHUNK, COLUMNS, TILES = 1024, 16, 48, 320
MOST_JUMPS = 24
# The spacing, as a share of the width of the narrowest peak: in sqrt(v), and in its log near 0.
_SPACING, _LOG_SPACING, _LARGEST_LOG_SPACING = 1.3, 0.36, 0.4
_FEWEST_NODES = COLUMNS
_LUMP_ERROR = 3e-6
_WINDOW = 21
# Below this shape, and this many times sigma^2 dt, the law of the integral is taken in two parts.
_SPLIT_SHAPE, _SPLIT_VARIANCE = 1.0, 1.0


class Lattice(NamedTuple):
    """So many nodes follow the first chunk, from ``first`` by ``spacing`` in x."""

    scale: Array
    first: Array
    spacing: Array
    n_nodes: Array
    is_lumped: Array

    def volatility(self, place: Array) -> Array:
        """``place`` counts from the first node, and need not be whole."""
        x = self.first + self.spacing * place
        return self.scale * (jnp.arcsinh(jnp.exp(jnp.minimum(x, 20))) + jnp.maximum(x - 20, 0))

    def place(self, volatility: Array) -> Array:
        return (_coordinate(volatility / self.scale) - self.first) / self.spacing

    def nodes(self, model: Parameters, indices: Array) -> tuple[Array, Array]:
        """Their variances, and their log weights for the measure v^(shape - 1) dv."""
        place, shape = (indices - CHUNK).astype(float), model.shape
        volatility = self.volatility(place)
        slope = self.scale * jnp.tanh(volatility / self.scale)
        log_weight = (2 * shape - 1) * jnp.log(volatility) + jnp.log(2 * slope * self.spacing)
        # The lump is a geometric series, and stands at its mean.
        mass, moment = (-jnp.expm1(-2 * self.spacing * power) for power in (shape, shape + 1))
        is_lump = self.is_lumped & (indices == CHUNK)
        variance = volatility**2 * jnp.where(is_lump, mass / moment, 1)
        log_weight -= jnp.where(is_lump, jnp.log(mass), 0)
        return jnp.where(indices < CHUNK, model.v0, variance), log_weight

    def stationary(self, model: Parameters) -> tuple[Array, Array]:
        """The chance of each node over the largest, and the log of that one."""
        indices, rate = jnp.arange(NODES), 2 * model.kappa / model.sigma**2
        variance, log_weight = self.nodes(model, indices)
        logs = log_weight - rate * variance + model.shape * jnp.log(rate) - gammaln(model.shape)
        logs = jnp.where((indices >= CHUNK) & (indices < CHUNK + self.n_nodes), logs, -jnp.inf)
        largest = lax.stop_gradient(logs.max())
        return jnp.exp(logs - largest), largest


class Tiles(NamedTuple):
    """Those of chunk k are numbers ``starts[k]`` to ``starts[k + 1]``. The others are by number.

    ``doubts`` is 1 for a column at the edge of what is kept, and above 0 for the most jumps.
    """

    starts: Array
    sources: Array
    targets: Array
    jumps: Array
    parts: Array
    doubts: Array


class Plan(NamedTuple):
    """A chunk is skipped while its chances are all below ``faintest``."""

    lattice: Lattice
    tiles: Tiles
    faintest: Array
    fits: Array


def plan(model: Parameters, returns: Array, dts: Array, count: Array, attempt: Array) -> Plan:
    """Only the first ``count`` returns are real. Each further ``attempt`` leaves more room."""
    is_real, room = jnp.arange(len(returns)) < count, 2.0**attempt
    shortest, longest = dts.min(where=is_real, initial=jnp.inf), dts.max(where=is_real, initial=0)
    lowest, highest = _realized_range(jnp.where(is_real, returns**2 / dts, 0), count)
    lattice = _lattice(model, shortest, lowest / room**2, highest * room, room)

    means = np.arange(MOST_JUMPS + 1)
    expected = model.intensity * longest
    log_chances = means * jnp.log(expected) - expected - gammaln(means + 1.0)
    is_needed = (log_chances + jnp.log(count) > np.log(0.005)) | (means <= expected)
    most_jumps = jnp.where(expected > 0, jnp.maximum(is_needed.sum(), 1) + 3 * attempt, 0)
    tiles = _tiles(model, lattice, (shortest, longest), most_jumps, 1 + attempt)
    fits = (lattice.n_nodes <= NODES - CHUNK) & (tiles.starts[-1] <= TILES)
    fits &= model.shape >= LEAST_SHAPE
    return Plan(lattice, tiles, 10.0 ** (-20 - 35.0 * attempt), fits & (most_jumps <= MOST_JUMPS))


def _realized_range(squares: Array, count: Array) -> tuple[Array, Array]:
    """Of the volatilities that the returns allow. A few returns allow any."""
    totals = jnp.cumsum(squares)
    means = (totals[_WINDOW:] - totals[:-_WINDOW]) / _WINDOW
    is_real = jnp.arange(len(means)) + _WINDOW < count
    highest = jnp.maximum(means.max(where=is_real, initial=0), squares.max() / 25)
    lowest = jnp.maximum(means.min(where=is_real, initial=jnp.inf), 0)
    is_long = count > _WINDOW
    return jnp.where(is_long, 0.3 * lowest**0.5, 0), jnp.where(is_long, 2.5 * highest**0.5, jnp.inf)


def _step_deviation(model: Parameters, dt: Array) -> Array:
    """Of the volatility."""
    return model.sigma / 2 * jnp.sqrt(dt * mean_decay(model.kappa * dt))


def _lattice(model: Parameters, dt: Array, lowest: Array, highest: Array, room: Array) -> Lattice:
    own = jnp.sqrt(model.own_share)
    gap = _rounded(_SPACING * own * _step_deviation(model, dt) / jnp.sqrt(1 + model.kappa * dt / 2))
    spacing = _rounded(jnp.minimum(_LOG_SPACING * own / jnp.abs(model.rho), _LARGEST_LOG_SPACING))
    # Well below this variance, nothing depends on it.
    floor = model.kappa * model.theta * dt * mean_decay(model.kappa * dt) * own
    floor = jnp.sqrt(jnp.minimum(floor, (2 * gap) ** 2) * _LUMP_ERROR ** (1 / (2 + model.shape)))

    levels = jnp.sqrt(jnp.stack([model.v0, model.theta]))
    reach = 4.5 * room * model.sigma / jnp.sqrt(2 * model.kappa)
    low, high = levels.min() - reach, levels.max() + reach
    # The returns narrow the range only where the model's own is too wide to hold.
    most = 0.6 * NODES * gap
    high = jnp.clip(highest, jnp.maximum(low, 0) + most / 4, high)
    high = jnp.maximum(high, levels[0] + 8 * gap)
    low = jnp.maximum(low, jnp.minimum(jnp.minimum(lowest, levels[0] - 8 * gap), high - most))

    scale = gap / spacing
    first = _coordinate(jnp.maximum(low, floor) / scale)
    last = _coordinate(high / scale)
    spacing = jnp.minimum(spacing, _rounded((last - first) / (_FEWEST_NODES - 1)))
    first = spacing * jnp.floor(first / spacing)
    count = jnp.clip(jnp.nan_to_num((last - first) / spacing, nan=NODES) + 1, 0, NODES)
    count = CHUNK * jnp.ceil(count / CHUNK - 1e-9).astype(jnp.int32)
    return Lattice(scale, first, spacing, count, low <= floor)


def _rounded(x: Array) -> Array:
    """Down, to one of a few values in each octave.

    The nodes then stay put as the model moves a little, and derivatives are those of the values.
    """
    return jnp.exp2(jnp.floor(4 * jnp.log2(x) + 0.37) / 4 - 0.37 / 4)


def _coordinate(ratio: Array) -> Array:
    """log(sinh(ratio))."""
    return ratio + jnp.log(-jnp.expm1(-2 * jnp.maximum(ratio, 1e-150)) / 2)


def _tiles(
    model: Parameters, lattice: Lattice, dts: tuple, most_jumps: Array, room: Array
) -> Tiles:
    firsts, end = jnp.arange(0, NODES, CHUNK), CHUNK + lattice.n_nodes
    least, most = (lattice.nodes(model, firsts + at)[0] for at in (0, CHUNK - 1))

    def reached(variance: Array, sign: int) -> Array:
        means = [model.theta + (variance - model.theta) * jnp.exp(-model.kappa * x) for x in dts]
        centre = jnp.sqrt(sign * jnp.maximum(sign * means[0], sign * means[1]))
        place = lattice.place(centre + sign * 8 * room * _step_deviation(model, dts[1]))
        return jnp.clip(jnp.round(CHUNK + jnp.nan_to_num(place)), CHUNK, end - 1).astype(jnp.int32)

    low, high = reached(least, -1), reached(most, 1) + 1
    across = -(-(high - low) // COLUMNS)
    low = jnp.clip(low - (across * COLUMNS - (high - low)) // 2, CHUNK, None)
    low = jnp.maximum(jnp.minimum(low, end - across * COLUMNS), CHUNK)
    is_split = (model.shape < _SPLIT_SHAPE) & (least < _SPLIT_VARIANCE * model.sigma**2 * dts[1])
    # A jump's own variance usually swamps the difference between the parts.
    is_swamped = model.jump_std**2 > 2 * model.own_share * (model.sigma * dts[1]) ** 2
    split = is_split * jnp.where(is_swamped, 1, most_jumps + 1)
    counts = jnp.where(firsts < end, across * (most_jumps + 1 + split), 0)
    starts = jnp.pad(jnp.cumsum(counts), (1, 0)).astype(jnp.int32)

    numbers = jnp.arange(TILES)
    chunks = jnp.minimum((starts[None, 1:] <= numbers[:, None]).sum(axis=1), len(firsts) - 1)
    kinds, along = jnp.divmod(numbers - starts[chunks], across[chunks])
    jumps = jnp.where(kinds > most_jumps, kinds - most_jumps - 1, kinds)
    parts = jnp.where(kinds < split[chunks], Part.REST, Part.WHOLE)
    parts = jnp.where(kinds > most_jumps, Part.FIRST, parts)
    targets = low[chunks] + COLUMNS * along
    columns = targets[:, None] + jnp.arange(COLUMNS)[None]
    bottom, top = low[chunks], jnp.minimum(low + across * COLUMNS, end)[chunks]
    is_cut = (columns == bottom[:, None]) & ~(lattice.is_lumped & (bottom == CHUNK))[:, None]
    is_cut |= columns == top[:, None] - 1
    # The next number of jumps would be this much as likely, or more if the top one is common.
    beyond = jnp.maximum(model.intensity * dts[1] / (most_jumps + 1), 0.002)
    doubts = jnp.where(((jumps == most_jumps) & (jumps > 0))[:, None], beyond, 0)
    sources, targets = (x.astype(jnp.int32) for x in (CHUNK * chunks, targets))
    return Tiles(starts, sources, targets, jumps.astype(float), parts, jnp.where(is_cut, 1, doubts))
