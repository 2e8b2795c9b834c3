"""The functions of a path's state that a value is regressed on.

Most are *hats*: tents between knots at the paths' quantiles, which run on straight beyond the last.
They are local, so they follow a kink and stay well conditioned. One row of them is in the level,
and is multiplied by a few smooth terms. If more than the level matters, another is in the *index*:
the linear guess at the value. Low powers of the other variables make up the rest.

Arrays have the paths on their last axis.
"""

import functools
import itertools
import operator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from scipy.special import ndtr

from hestonjax.estimators.own.trial_paths import Fields, Payoff
from hestonjax.models.basket import combined
from hestonjax.models.correlation import product
from hestonjax.support.elementary import safe_ratio

_MOST_NAMED_ASSETS, _MOST_PAIRED_FEATURES = 8, 4
_REACH, _MOST_DEVIATIONS = 2.9, 4.0
# A variable that varies by less than this share of its mean is noise, and is not scaled up.
_LEAST_SPREAD = 0.02
_MOST_FOCUS = 20
# As shares of its range. They are closest where it is low, as a kink is sharpest there.
_VOLATILITY_KNOTS = np.array([0, 0.12, 0.3, 0.58, 1])
# In paths: how hard neighbouring hats are tied, and how hard any other term is pulled to 0.
_TIE_OF_LEVELS, _TIE, _PULL = 0.003, 10.0, 1.0


class Point(NamedTuple):
    """Where some paths stand. The ``spots`` are times their weights, along a first axis."""

    spots: Array
    variances: Array
    features: list[Array]

    @classmethod
    def of(cls, payoff: Payoff, fields: Fields, of_contract: list[Array]) -> "Point":
        """Its features are any short rate, any shapes of a rough variance, and the contract's."""
        weights = 1 if payoff.weights is None else payoff.weights[:, None]
        variances = fields.variance if fields.ahead is None else jnp.maximum(fields.ahead[:1], 0)
        of_rates = [] if fields.rates is None else [fields.rates[0]]
        shapes: Any = [] if fields.ahead is None else fields.ahead[1:]
        return cls(weights * fields.spot, variances, [*of_rates, *shapes, *of_contract])


class Frame(NamedTuple):
    """How one stop's paths are spread. The ``floor`` keeps a root of the variance smooth at 0."""

    floor: Array
    centres: Array
    inverses: Array
    volatilities: Array
    """The knots for the score of the volatility."""
    direction: Array
    knots: Array


class Row(NamedTuple):
    """Each path lies a ``share`` of the way from one knot to the next."""

    knot: Array
    share: Array
    factors: list[Any]


@dataclass(frozen=True)
class Basis:
    combine: str
    n_knots: int
    """An odd number, so that every second knot makes a coarser basis."""
    has_index: bool
    is_of_the_vix: bool
    """True if the value may bend sharply in the variance, which then joins the index."""

    def level(self, point: Point) -> Array:
        return point.spots[0] if len(point.spots) == 1 else combined(self.combine, point.spots)  # type: ignore[arg-type]

    def framed(self, point: Point, weights: Array, focus: Array, values: Array) -> Frame:
        """Half the knots follow the paths, and half their ``focus``. The index fits the values."""
        shares = safe_ratio(weights, weights.sum())
        floor = point.variances.mean(axis=1) / 4 + jnp.finfo(weights.dtype).tiny ** 0.25
        raw = jnp.stack(self._variables(point, floor))
        centres = product(raw, shares)
        spreads = jnp.sqrt(product((raw - centres[:, None]) ** 2, shares))
        least = _LEAST_SPREAD * abs(centres).at[0].set(1e-3) + jnp.finfo(raw.dtype).tiny ** 0.25
        axes, direction = [self.level(point)], jnp.zeros(0, raw.dtype)
        if self.has_index:
            direction = _direction(jnp.stack(self._linear(point)), shares, values)
            axes.append(self._index(point, direction))
        counted = (weights > 0).astype(raw.dtype)
        counted *= 1 + jnp.minimum(
            safe_ratio(focus * counted.sum(), (counted * focus).sum()), _MOST_FOCUS
        )
        knots = jnp.stack([self._quantiles(x, counted) for x in axes])
        inverses = 1 / jnp.maximum(spreads, least)
        low, high = ((x - centres[1]) * inverses[1] for x in (raw[1].min(), raw[1].max()))
        low = jnp.maximum(low, -_REACH)
        volatilities = low + jnp.clip(
            high - low, 2, _MOST_DEVIATIONS - low
        ) * _VOLATILITY_KNOTS.astype(raw.dtype)
        return Frame(floor, centres, inverses, volatilities, direction, knots)

    def terms(self, frame: Frame, point: Point) -> tuple[list[Row], list[Array]]:
        """The rows of hats, and the other terms."""
        numbered = enumerate(self._variables(point, frame.floor))
        scores = [(x - frame.centres[at]) * frame.inverses[at] for at, x in numbered]
        level, volatility, *rest = (
            jnp.clip(x, -_MOST_DEVIATIONS, _MOST_DEVIATIONS) for x in scores
        )
        first = len(rest) - len(point.features)
        of_assets, features = rest[:first], rest[first:]
        others = []
        if not of_assets:
            knot, share = _place(scores[1], frame.volatilities)
            factors = [1.0, *(_hat(number, knot, share) for number in (0, 1, 3, 4))]
        else:
            gap, third, runner, *named = of_assets
            factors = [1.0, volatility, gap, gap**2 - 1]
            others += [volatility**2, volatility * gap, gap**3, runner, runner * gap]
            others += [third, third * gap, third * level, third**2] * (len(point.spots) > 2)
            others += [*named, *(x * level for x in named[::2])]
        pairs = itertools.combinations_with_replacement(features[:_MOST_PAIRED_FEATURES], 2)
        others += [x * y for x in features for y in (1, level, volatility)]
        others += [x * y for x, y in pairs]
        rows = [Row(*_place(self.level(point), frame.knots[0]), factors)]
        if self.has_index:
            index = self._index(point, frame.direction)
            rows.append(Row(*_place(index, frame.knots[1]), [1.0, volatility, level]))
        return rows, others

    def design(self, frame: Frame, point: Point) -> Array:
        """Each function on each path."""
        (rows, others), numbers = self.terms(frame, point), np.arange(self.n_knots)[:, None]
        parts = []
        for knot, share, factors in rows:
            hats = _hat(numbers, knot[None], share[None])
            parts += [hats * jnp.broadcast_to(x, share.shape)[None] for x in factors]
        return jnp.concatenate([*parts, *(x[None] for x in others)])

    def value(self, terms: tuple[list[Row], list[Array]], coefficients: Array, cell: Any) -> Array:
        """``coefficients`` has a row for each cell."""
        flat, at, parts = coefficients.ravel(), cell * coefficients.shape[1], []

        def pick(places: Any) -> Array:
            return flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

        for knot, share, factors in terms[0]:
            for factor in factors:
                low, high = pick(at + knot), pick(at + knot + 1)
                parts.append(factor * (low + share * (high - low)))
                at += self.n_knots
        parts += [pick(at + number) * x for number, x in enumerate(terms[1])]
        return functools.reduce(operator.add, parts)

    def prior(self, frame: Frame, point: Point, dampings: Array) -> tuple[Array, Array]:
        """The penalty that steadies terms with few paths, and the map from the coarser basis.

        Paths near each knot of the level weigh the square of its damping, and so does its penalty.
        """
        rows, others = jax.eval_shape(self.terms, frame, point)
        unit, of_others = (np.eye(x, dtype=frame.knots.dtype) for x in (self.n_knots, len(others)))
        penalties, maps = [], []
        for row, knots, own in zip(rows, frame.knots, (dampings, 1 + 0 * dampings), strict=False):
            knot, share = _place(knots, knots[::2])
            hats = _hat(np.arange(len(knots[::2]))[None], knot[:, None], share[:, None])
            maps += [hats.at[::2].set(unit[::2, ::2])] * len(row.factors)
            steps = own[None, 1:] * jnp.diff(unit)
            ties = product(steps, steps.T)
            penalties += [_TIE * ties + _PULL * jnp.diag(own**2)] * len(row.factors)
            penalties[0] = _TIE_OF_LEVELS * ties if row is rows[0] else penalties[0]
        return block_diag(*penalties, _PULL * of_others), block_diag(*maps, of_others)

    def _variables(self, point: Point, floor: Array) -> list[Array]:
        """The log level and its volatility, any others of a basket's, and then the features."""
        spots, level = point.spots, self.level(point)
        roots = jnp.sqrt(point.variances + floor[:, None])
        log_level = jnp.log(level + jnp.finfo(level.dtype).tiny ** 0.5)
        if len(spots) == 1:
            return [log_level, roots[0], *point.features]
        if self.combine == "sum":
            shares = near = safe_ratio(spots, level[None])
            others = [
                over_assets(shares**2),
                over_assets(shares**3),
                over_assets(shares**2 * roots),
            ]
        else:
            low, high = jnp.minimum(spots, level[None]), jnp.maximum(spots, level[None])
            near = jnp.where(high > 0, safe_ratio(low, high), 1)
            shares, _ = _leader(near)
            second, gap = _leader(jnp.where(shares > 0, -1, near))
            third = jnp.where(shares + second > 0, 0, near).max(axis=0)
            others = [gap, third, over_assets(second * roots)]
        named = zip(shares, near * roots, strict=True) if len(spots) <= _MOST_NAMED_ASSETS else ()
        return [
            log_level,
            over_assets(shares * roots),
            *others,
            *itertools.chain(*named),
            *point.features,
        ]

    def _linear(self, point: Point) -> list[Array]:
        is_named = 1 < len(point.spots) <= 4 * _MOST_NAMED_ASSETS
        spots = point.spots if is_named else ()
        variances = point.variances if self.is_of_the_vix else ()
        return [self.level(point), *spots, *variances, *point.features]

    def _index(self, point: Point, direction: Array) -> Array:
        return functools.reduce(operator.add, map(operator.mul, direction, self._linear(point)))

    def _quantiles(self, values: Array, weights: Array) -> Array:
        order = jnp.argsort(values)
        totals = jnp.cumsum(weights[order])
        scores = np.linspace(-1, 1, self.n_knots)
        chances = ndtr(_REACH * scores * (2 + scores**2) / 3).astype(values.dtype)
        places = (totals[None] < (chances * totals[-1])[:, None]).sum(axis=1)
        return values[order[places]]


def _place(values: Array, knots: Array) -> tuple[Array, Array]:
    """A path between tied knots, or beyond them, stays on the lower one."""
    passed = [(values > x).astype(jnp.int32) for x in knots[1:-1]]
    knot, gaps = functools.reduce(operator.add, passed), jnp.diff(knots)
    is_wide = gaps > 64 * np.finfo(np.float32).eps * abs(knots[1:])
    inverses = jnp.where(is_wide, 1 / jnp.where(is_wide, gaps, 1), 0)
    return knot, (values - knots[knot]) * inverses[knot]


def _hat(number: Any, knot: Array, share: Array) -> Array:
    return jnp.where(number == knot, 1 - share, jnp.where(number == knot + 1, share, 0))


def _direction(variables: Array, shares: Array, values: Array) -> Array:
    """The slopes of least squares."""
    centres = product(variables, shares)
    spreads = jnp.sqrt(product((variables - centres[:, None]) ** 2, shares))
    inverses = jnp.where(spreads > 1e-4 * abs(centres), safe_ratio(1 + 0 * spreads, spreads), 0)
    scores = (variables - centres[:, None]) * inverses[:, None]
    weighted = scores * shares[None]
    matrix = product(weighted, scores.T) + 1e-3 * jnp.eye(len(scores), dtype=scores.dtype)
    return inverses * jnp.linalg.solve(matrix, product(weighted, values))


def _leader(scores: Array) -> tuple[Array, Array]:
    """1 for the first asset with the highest score, and that score."""
    numbers, best = np.arange(len(scores), dtype=scores.dtype)[:, None], scores.max(axis=0)
    first = jnp.where(scores == best[None], numbers, len(scores)).min(axis=0)
    return (numbers == first[None]).astype(scores.dtype), best


def over_assets(by_asset: Array) -> Array:
    """The sum. A short one is unrolled, or XLA would call a library for it."""
    if len(by_asset) > _MOST_NAMED_ASSETS:
        return by_asset.sum(axis=0)
    return functools.reduce(operator.add, by_asset)
