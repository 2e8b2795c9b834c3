"""How far each input of a payoff may move in a difference.

An input's *scale* is about how far it must move to change the density of the paths at a jump or a
kink. It starts as the input's deviation, and is less where trial paths find such a place close by,
as for a daily barrier next to the spot. A difference moves each input by a small share of that.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.programs import Places, is_floating, with_values
from hestonjax.estimators.ahead import response
from hestonjax.estimators.market import Market
from hestonjax.estimators.own.trial_paths import Fields, Payoff, mean_path
from hestonjax.models.forward_variance import POINTS, Loadings
from hestonjax.products.asking import VIX_FIELD
from hestonjax.products.rates import Curves
from hestonjax.support.elementary import safe_ratio, safe_sqrt
from hestonjax.support.loops import scan_first

SPOT, VARIANCE, INTEGRAL, RATES = range(4)
_TRIALS = 64
# The share at so many paths. Its power keeps the bias about a tenth of the noise at any number.
_SHARE, _AT_PATHS, _LARGEST_SHARE = 0.1, 2**15, 0.2
# The geometric mean of |Z| for a standard normal, and for the difference of two.
_MEAN_DISTANCE, _MEAN_GAP = 0.53, 0.75
_SLOWEST = 1e-20
_MOST_NARROWING, _FEWEST_ROUNDINGS = 64, 2**12


class Scales(NamedTuple):
    """``spot`` is for the log spot by date and asset, ``returns`` for its change from date to date,
    and ``after_a_jump`` for both on a path that has jumped. ``variance`` is for twice its root,
    ``integral`` for its log, ``vix`` for any VIX's log, ``rates`` for any of those, and ``numbers``
    for the other inputs, by their place. ``bump`` is for each asset's log spot today, and allows
    for kinks too."""

    share: Array
    spot: Array
    returns: Array
    after_a_jump: Array
    variance: Array
    integral: Array
    rates: Array | None
    vix: Array | None
    numbers: dict[int, Array]
    bump: Array
    n_real: Array | None
    """If the dates are padded, how many are real."""


def places_of(payoff: Payoff, inputs: Places) -> Places:
    """Turns inputs of the contract's operations into places among the leaves of (Fields,
    Payoff)."""
    leaves, structure = jax.tree.flatten(payoff)
    numbered = jax.tree.unflatten(structure, range(payoff.n_fields, payoff.n_fields + len(leaves)))
    named = {
        "spot": [SPOT],
        "level": [SPOT, numbered.weights],
        "variance": [VARIANCE],
        "integrated_variance": [INTEGRAL],
        "time": [numbered.contract.dates],
        "times": [numbered.contract.dates],
        "index": [],
        "curves": [numbered.bonds.curves] if numbered.bonds else [],
        "departures": [payoff.places.rates],
        VIX_FIELD: [payoff.places.vix],
    }
    every = numbered.contract.inputs()
    found = (named[x] if isinstance(x := every[at], str) else [x] for at in inputs)
    return tuple(sorted({place for places in found for place in places} - {None}))


def scales_of(payoff: Payoff, assets: Market, places: Places) -> Scales:
    """Only the inputs at these ``places`` are tried."""
    dates, place, mean = payoff.contract.dates, payoff.places, mean_path(payoff, assets)
    spreads = jax.vmap(_spreads, (0, 1, None), 1)(assets, mean, dates)
    least = _FEWEST_ROUNDINGS * jnp.finfo(dates.dtype).eps
    if payoff.bonds is not None and place.rates is not None:
        curves = Curves(*payoff.bonds.curves)
        of_rates = safe_sqrt(
            jnp.stack([curves.variance(dates), curves.integral_variance(dates)], 1)
        )
        mean, spreads = mean._replace(rates=0 * of_rates), spreads._replace(rates=of_rates)
    if payoff.vix is not None and mean.vix is not None:
        spreads = spreads._replace(vix=_vix_spread(payoff.vix, dates, mean, spreads.variance))
    widest = jax.tree.map(lambda x: jnp.clip(x.max(axis=0), least, 1), spreads)
    units = dict(enumerate(jax.tree.leaves(widest)))
    units[VARIANCE] = widest.variance * jnp.sqrt(mean.variance.max(axis=0) + least**2)
    leaves = jax.tree.leaves((mean, payoff))
    own = [at for at in places if at >= payoff.n_fields and is_floating(leaves[at])]
    for at in own:
        size = jnp.abs(jnp.where(jnp.isfinite(leaves[at]), leaves[at], 0)).max(initial=0)
        units[at] = jnp.where(size > 0, size, 1) * widest.spot.min()
    tried = [SPOT, *(at for at in range(VARIANCE, payoff.n_fields) if at in places), *own]
    at_jumps, at_kinks = _rooms(payoff, mean, spreads, {at: units[at] for at in tried})

    def narrowed(room: Array) -> Array:
        return jnp.clip(room, 1 / _MOST_NARROWING, 1)

    rooms = dict(zip(tried, at_jumps, strict=False))
    spot, variance, integral, rates, vix, _ = jax.tree.map(
        lambda at: units[at] * narrowed(rooms.get(at, 1.0)), place._replace(ahead=None)
    )
    jumps, n_paths = assets.tails.jumps, assets.tails.n_paths[0]
    return Scales(
        jnp.minimum(_SHARE * (_AT_PATHS / n_paths) ** 0.2, _LARGEST_SHARE),
        jnp.clip(spreads.spot, jnp.maximum(spot, least)[None], units[SPOT][None]),
        jnp.maximum(units[SPOT] * narrowed(at_jumps[-1]), least),
        0 * spot if jumps is None else jnp.minimum(jumps.std[:, -1], 1),
        variance,
        integral,
        rates,
        vix,
        {at: units[at] * jnp.where(rooms[at] < jnp.inf, rooms[at], 1) for at in own},
        jnp.maximum(units[SPOT] * narrowed(jnp.minimum(at_jumps[0], at_kinks[0])), least),
        payoff.contract.n_real,
    )


def step_along(inputs: list, moves: dict[int, Array], guide: tuple[Scales, Array | None]) -> Array:
    """The longest that moves no input of one path by more than its share of a scale.

    The ``guide`` may also say by date whether the path has jumped.
    """
    scales, has_jumped = guide
    of_vix = RATES + (scales.rates is not None)
    n_fields = of_vix + (scales.vix is not None)
    fields = {at: (inputs[at], x) for at, x in moves.items() if at < n_fields}

    # A loop over the dates keeps the paths on the last axis under vmap.
    def fastest(both: tuple[Array, Array], date: tuple) -> tuple[tuple[Array, Array], None]:
        (rate, before), (fields, spot_scale, has_jumped), change = both, date, both[1]
        if SPOT in fields:
            spot, move = fields[SPOT]
            wider = 0 if has_jumped is None else has_jumped * scales.after_a_jump
            change = move * safe_ratio(jnp.ones_like(spot), spot)
            of_return = jnp.where(jnp.isnan(before), 0, jnp.abs(change - before))
            rate = jnp.maximum(rate, jnp.abs(change) * (1 / jnp.maximum(spot_scale, wider)))
            rate = jnp.maximum(rate, of_return * (1 / jnp.maximum(scales.returns, wider)))
        if VARIANCE in fields:
            variance, move = fields[VARIANCE]
            root = jnp.sqrt(jnp.abs(variance) + (scales.share * scales.variance) ** 2)
            rate = jnp.maximum(rate, jnp.abs(move) / (scales.variance * root))
        if INTEGRAL in fields:
            integral, move = fields[INTEGRAL]
            rate = jnp.maximum(rate, safe_ratio(jnp.abs(move), integral * scales.integral))
        if RATES in fields and scales.rates is not None:
            rate = jnp.maximum(rate, (jnp.abs(fields[RATES][1]) / scales.rates).max())
        if of_vix in fields and scales.vix is not None:
            vix, move = fields[of_vix]
            rate = jnp.maximum(rate, safe_ratio(jnp.abs(move), vix * scales.vix))
        return (rate, change), None

    start = jnp.full_like(scales.returns, _SLOWEST), jnp.full_like(scales.returns, jnp.nan)
    rates = [scan_first(scales.n_real, fastest, start, (fields, scales.spot, has_jumped))[0][0]]
    rates += [jnp.abs(moves[at]) / x for at, x in scales.numbers.items() if at in moves]
    return scales.share / functools.reduce(jnp.maximum, (x.max(initial=0) for x in rates))


def _spreads(market: Market, mean: Fields, dates: Array) -> Fields:
    """About the deviation of each field's log, by date. That of the spot is for a usual path.

    Where the integral varies much, most paths have far less than its mean, and rho then leaves the
    spot's density a sharp edge.
    """
    tails = market.tails
    unreverted, reversion = safe_ratio(tails.sigma_squared * dates, mean.integral), tails.kappa
    of_integral = unreverted / (3 + 2.25 * reversion + reversion**2)
    explained = safe_ratio(tails.rho_squared, tails.time) * of_integral / (1 + of_integral)
    usual = jnp.sqrt(jnp.maximum(1 - explained, 0.1)) / (1 + of_integral) ** 0.25
    squares = unreverted / (1 + 2 * reversion), of_integral
    return Fields(market.deviations() * usual, *(safe_sqrt(jnp.log1p(x)) for x in squares))


def _vix_spread(square: Loadings, dates: Array, mean: Any, of_variance: Array) -> Array:
    """About the deviation of the VIX's log, from that of the variance's. Where that is wide, the
    paths crowd at the VIX's floor, and their density changes far sooner."""
    shares = safe_ratio(response(square, dates)[:, None] * mean.variance, (mean.vix / POINTS) ** 2)
    squares = jnp.minimum(shares, 1) ** 2 * jnp.expm1(of_variance**2)
    return safe_sqrt(jnp.log1p(squares)) / (2 + squares)


def _rooms(payoff: Payoff, mean: Fields, spreads: Fields, units: dict[int, Array]) -> Array:
    """For the jumps and for the kinks: the scale of each input in its unit, and last that of the
    spot's returns. It is infinite where no margin moves."""
    leaves, structure = jax.tree.flatten((mean, payoff))
    places, dtype = tuple(units), mean.spot.dtype
    dates = payoff.contract.dates[:, None]
    zigzag = np.resize([0.5, -0.5], dates.shape).astype(dtype)

    def of_one(weights: Array, key: Array) -> tuple[Any, Any]:
        normals = jax.random.normal(key, (3, *mean.spot.shape), dtype)
        motion = jnp.cumsum(normals * safe_sqrt(jnp.diff(dates, axis=0, prepend=0.0))[None], axis=1)
        scores = safe_ratio(motion, safe_sqrt(dates)[None])
        fields = [x * jnp.exp(s * z) for x, s, z in zip(mean[:3], spreads[:3], scores, strict=True)]
        if spreads.rates is not None:
            fields.append(spreads.rates * scores[VARIANCE, :, :1])
        if mean.vix is not None and spreads.vix is not None:
            fields.append(mean.vix * jnp.exp(spreads.vix * scores[VARIANCE]))
        point = [*fields, *leaves[len(fields) :]]

        def signs(at: int, shape: tuple[int, ...]) -> Array:
            return jax.random.rademacher(jax.random.fold_in(key, at), shape, dtype)

        def move(at: int, weight: Array) -> Array:
            if at >= len(fields):
                return (weight * units[at] * signs(at, point[at].shape)).astype(point[at].dtype)
            size = jnp.ones_like(point[at]) if at == payoff.places.rates else point[at]
            size = jnp.sqrt(size) if at == VARIANCE else size
            weight = weight + weights[-1] * zigzag if at == SPOT else weight
            return weight * size * (units[at] * signs(at, units[at].shape))[None]

        def margins(values: list) -> Any:
            fields, moved = jax.tree.unflatten(structure, with_values(point, places, values))
            found = moved.contract.margins(moved.path(fields))
            return [jnp.concatenate([jnp.zeros(1, dtype), *map(jnp.ravel, x)]) for x in found]

        direction = list(map(move, places, weights))
        return jax.jvp(margins, ([point[at] for at in places],), (direction,))

    def along(weights: Array) -> Array:
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _TRIALS)
        return jnp.stack(list(map(_room, *jax.vmap(of_one, (None, 0))(weights, keys))))

    with jax.threefry_partitionable(True):
        return lax.map(along, jnp.eye(len(places) + 1, dtype=dtype)).T


def _room(margins: Array, slopes: Array) -> Array:
    """How far the nearest margin usually is from 0, or if less, how far the widest varies."""
    rounding = 64 * jnp.finfo(margins.dtype).eps

    def usual(distances: Array) -> Array:
        ratios = jnp.abs(distances / slopes)
        counts = (ratios > rounding) & (ratios < 1 / rounding)
        logs = jnp.log(jnp.where(counts, ratios, 1)).sum(axis=0)
        count = counts.sum(axis=0).astype(logs.dtype)
        return jnp.where(count >= _TRIALS // 8, jnp.exp(logs / count), jnp.nan)

    nearest = jnp.nanmin(usual(margins), initial=jnp.inf) / _MEAN_DISTANCE
    widest = jnp.nanmax(usual(margins - jnp.roll(margins, 1, axis=0))) / _MEAN_GAP
    return jnp.nan_to_num(jnp.fmin(nearest, widest), nan=jnp.inf, posinf=jnp.inf)
