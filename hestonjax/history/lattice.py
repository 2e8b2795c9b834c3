"""The grid of variances, and the tiles of its transition matrix that can matter.

Nodes are evenly spaced in x, where sqrt(v) = scale asinh(exp(x)). So they are even in the
volatility, whose noise is the same everywhere, and become geometric near 0, where a return depends
on the variance in proportion. The trapezoid rule in x then converges exponentially. All the nodes
below some point are lumped into one, which takes the singularity at 0.

Nodes come in *chunks*. The first chunk is all v0. A *tile* has the moves from
one chunk to ``COLUMNS`` neighbouring nodes, with one number of jumps and one ``Part``.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from hestonjax.history.integral_law import LEAST_SHAPE, Part
from hestonjax.history.parameters import Parameters
from hestonjax.history.steps import Steps
from hestonjax.support.elementary import mean_decay

CHUNK, COLUMNS = 16, 48
MOST_JUMPS = 24
# The spacing, as a share of the width of the narrowest peak: in sqrt(v), and in its log near 0.
_SPACING, _LOG_SPACING, _LARGEST_LOG_SPACING = 1.3, 0.36, 0.4
_FEWEST_NODES, _EASY_NODES = COLUMNS, 614.4
_LUMP_ERROR = 3e-6
_WINDOW = 21
# Below this shape, and this many times sigma^2 dt, the law of the integral is taken in two parts.
_SPLIT_SHAPE, _SPLIT_VARIANCE = 1.0, 1.0


class Capacity(NamedTuple):
    """How many nodes and tiles the arrays hold, and for how many steps the chances are kept."""

    nodes: int
    tiles: int
    block: int


LONG = 2**16
"""A history with room for so many returns is one of bars, whose short steps need more nodes."""


def capacity_for(n_returns: int) -> Capacity:
    return Capacity(1024, 320, 8192) if n_returns < LONG else Capacity(4096, 4096, 2048)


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

    def stationary(self, model: Parameters, length: int) -> tuple[Array, Array]:
        """The chance of each node over the largest, and the log of that one."""
        indices, rate = jnp.arange(length), 2 * model.kappa / model.sigma**2
        variance, log_weight = self.nodes(model, indices)
        logs = log_weight - rate * variance + model.shape * jnp.log(rate) - gammaln(model.shape)
        logs = jnp.where((indices >= CHUNK) & (indices < CHUNK + self.n_nodes), logs, -jnp.inf)
        largest = lax.stop_gradient(logs.max())
        return jnp.exp(logs - largest), largest


class Tiles(NamedTuple):
    """Each slot of ``Steps`` has tiles for each chunk, slot after slot. Those of the k-th such pair
    are numbers ``starts[k]`` to ``starts[k + 1]``. The other fields are by number.

    ``doubts`` is 1 for a column at the edge of what is kept, and above 0 for the most jumps.
    """

    starts: Array
    slots: Array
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


def plan(model: Parameters, steps: Steps, attempt: Array) -> tuple[Plan, Steps]:
    """Each further ``attempt`` leaves more room. The steps come back with the slots that fit."""
    returns, dts, count, is_real, room = *steps[:3], steps.is_real, 2.0**attempt
    shortest, longest = dts.min(where=is_real, initial=jnp.inf), dts.max(where=is_real, initial=0)
    lowest, highest = _realized_range(jnp.where(is_real, returns**2 / dts, 0), count, shortest)
    capacity = capacity_for(len(returns))
    lattice = _lattice(model, shortest, (lowest / room**2, highest * room), room, capacity.nodes)

    lengths = [jnp.append(dts[steps.examples], x) for x in (shortest, longest)]
    most_jumps = _most_jumps(model.intensity * lengths[1], count, attempt)
    tiles, n_shared = _tiles(model, lattice, steps, lengths, most_jumps, 1 + attempt)
    fits = (lattice.n_nodes <= capacity.nodes - CHUNK) & (tiles.starts[-1] <= capacity.tiles)
    fits &= (model.shape >= LEAST_SHAPE) & (most_jumps[-1] <= MOST_JUMPS)
    return Plan(lattice, tiles, 10.0 ** (-20 - 35.0 * attempt), fits), steps.sharing(n_shared)


def _most_jumps(expected: Array, count: Array, attempt: Array) -> Array:
    """For each slot, the most jumps that any of ``count`` such steps is likely to have."""
    numbers, means = np.arange(MOST_JUMPS + 1)[:, None], expected[None]
    log_chances = numbers * jnp.log(means) - means - gammaln(numbers + 1.0)
    is_needed = (log_chances + jnp.log(count) > np.log(0.005)) | (numbers <= means)
    return jnp.where(expected > 0, jnp.maximum(is_needed.sum(axis=0), 1) + 3 * attempt, 0)


def _realized_range(squares: Array, count: Array, dt: Array) -> tuple[Array, Array]:
    """The lowest and highest volatility that the returns allow. A few returns allow any.

    Short steps allow a wider window, of a quarter of a day, and so a narrower range.
    """
    window = jnp.maximum(jnp.minimum(1 / (1000 * dt), count // 2), _WINDOW).astype(jnp.int32)
    totals = jnp.cumsum(squares)
    means = (jnp.roll(totals, -window) - totals) / window
    is_real = jnp.arange(len(means)) + window < count
    highest = jnp.maximum(means.max(where=is_real, initial=0), squares.max() / (window + 4))
    lowest = jnp.maximum(means.min(where=is_real, initial=jnp.inf), 0)
    noise, is_long = jnp.sqrt(_WINDOW / window), count > _WINDOW
    lowest, highest = 0.3**noise * lowest**0.5, 2.5**noise * highest**0.5
    return jnp.where(is_long, lowest, 0), jnp.where(is_long, highest, jnp.inf)


def _step_deviation(model: Parameters, dt: Array) -> Array:
    """Of the volatility."""
    return model.sigma / 2 * jnp.sqrt(dt * mean_decay(model.kappa * dt))


def _lattice(model: Parameters, dt: Array, realized: tuple, room: Array, length: int) -> Lattice:
    own, (lowest, highest) = jnp.sqrt(model.own_share), realized
    gap = _rounded(_SPACING * own * _step_deviation(model, dt) / jnp.sqrt(1 + model.kappa * dt / 2))
    spacing = _rounded(jnp.minimum(_LOG_SPACING * own / jnp.abs(model.rho), _LARGEST_LOG_SPACING))
    # Well below this variance, nothing depends on it.
    floor = model.kappa * model.theta * dt * mean_decay(model.kappa * dt) * own
    floor = jnp.sqrt(jnp.minimum(floor, (2 * gap) ** 2) * _LUMP_ERROR ** (1 / (2 + model.shape)))

    levels = jnp.sqrt(jnp.stack([model.v0, model.theta]))
    reach = 4.5 * room * model.sigma / jnp.sqrt(2 * model.kappa)
    low, high = levels.min() - reach, levels.max() + reach
    # The returns narrow the range only where the model's own is too wide to hold.
    most = _EASY_NODES * gap
    high = jnp.clip(highest, jnp.maximum(low, 0) + most / 4, high)
    high = jnp.maximum(high, levels[0] + 8 * gap)
    low = jnp.maximum(low, jnp.minimum(jnp.minimum(lowest, levels[0] - 8 * gap), high - most))

    scale = gap / spacing
    first = _coordinate(jnp.maximum(low, floor) / scale)
    last = _coordinate(high / scale)
    spacing = jnp.minimum(spacing, _rounded((last - first) / (_FEWEST_NODES - 1)))
    first = spacing * jnp.floor(first / spacing)
    count = jnp.clip(jnp.nan_to_num((last - first) / spacing, nan=length) + 1, 0, length)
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
    model: Parameters, lattice: Lattice, steps: Steps, lengths: list, most_jumps: Array, room: Array
) -> tuple[Tiles, Array]:
    """Also how many slots have tiles of their own.

    ``lengths`` has the shortest and the longest step of each slot. The last slot serves them all.
    """
    capacity, end = capacity_for(len(steps.returns)), CHUNK + lattice.n_nodes
    n_slots, n_chunks = len(steps.examples) + 1, capacity.nodes // CHUNK
    firsts = jnp.tile(CHUNK * jnp.arange(n_chunks), n_slots)
    *dts, most_jumps = (x.repeat(n_chunks) for x in (*lengths, most_jumps))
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
    n_shared, is_used = _slots_that_fit(steps, counts.reshape(n_slots, -1).sum(axis=1), capacity)
    starts = jnp.pad(jnp.cumsum(counts * is_used.repeat(n_chunks)), (1, 0)).astype(jnp.int32)

    numbers = jnp.arange(capacity.tiles)
    chunks = jnp.minimum((starts[None, 1:] <= numbers[:, None]).sum(axis=1), len(firsts) - 1)
    most_jumps = most_jumps[chunks]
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
    beyond = jnp.maximum(model.intensity * dts[1][chunks] / (most_jumps + 1), 0.002)[:, None]
    doubts = jnp.where(((jumps == most_jumps) & (jumps > 0))[:, None], beyond, 0)
    slots, sources = jnp.divmod(CHUNK * chunks.astype(jnp.int32), capacity.nodes)
    targets, doubts = targets.astype(jnp.int32), jnp.where(is_cut, 1, doubts)
    return Tiles(starts, slots, sources, targets, jumps.astype(float), parts, doubts), n_shared


def _slots_that_fit(steps: Steps, sizes: Array, capacity: Capacity) -> tuple[Array, Array]:
    """How many slots can share their tables, and whether each slot is then used."""
    slots, wanted = jnp.arange(len(sizes)), steps.slots.max(where=steps.is_real, initial=0) + 1
    totals = jnp.cumsum(sizes) - sizes + sizes[-1] * (slots < wanted)
    n_shared = slots.max(where=(totals <= capacity.tiles) & (slots <= wanted), initial=0)
    is_used = (slots < n_shared).at[-1].set(n_shared < wanted)
    return n_shared.astype(jnp.int32), is_used
