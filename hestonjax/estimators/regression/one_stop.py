"""The least squares of one stop.

It takes two fits. The slopes of the first are a hedge, whose gains have mean 0 and take most of the
noise out of what the paths went on to pay. The second fits what is left.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from hestonjax.estimators.regression.basis import Basis
from hestonjax.estimators.regression.following import Drifts, Standing, gains_of
from hestonjax.estimators.regression.rule import BEST, COARSER, Floor, Rule, Stop
from hestonjax.models.correlation import product
from hestonjax.products.decisions import Marks
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.loops import entry, with_entry

_RIDGE = 1e-5
# A hedge in the spot that is nearly right is held whole, or a heavy tail would stay in.
_NEARLY_WHOLE = 0.7


class Sample(NamedTuple):
    """A block's paths at one stop, and what they were paid since the stop before."""

    standing: Standing
    offer: Array
    is_running: Array
    cash: Array


class Sizes(NamedTuple):
    """There is room for so many blocks of so many lanes, of which the first ``blocks`` are used."""

    lanes: int
    capacity: int
    blocks: Array

    def over_blocks(self, function: Callable[[Array], tuple[Any, Any]]) -> tuple[Any, Any]:
        """``function(block)`` gives terms to add up, and arrays to keep by block. The sums have a
        first axis: over every fourth block, and over the others."""
        function = jax.jit(function)

        def turn(block: Array, carry: tuple) -> tuple:
            (terms, kept), part = function(block), jnp.minimum(block % 4, 1)
            sums = with_entry(carry[0], part, jax.tree.map(jnp.add, entry(carry[0], part), terms))
            return sums, with_entry(carry[1], block, kept)

        def zeros(count: int, like: Any) -> Any:
            return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)

        start = tuple(map(zeros, (2, self.capacity), function.eval_shape(self.blocks)))
        return lax.fori_loop(0 * self.blocks, self.blocks, turn, start)


def fit_stop(
    rule: Rule,
    here: Callable[[Array], Sample],
    ahead: Callable[[Array], Sample],
    later: Array,
    marks: Marks,
    floor: Floor | None,
    drifts: Drifts,
    heaviness: Array,
    sizes: Sizes,
) -> tuple[Array, Stop]:
    """``here`` and ``ahead`` give a block's sample at this stop and the next. ``later`` has by
    block what its paths go on to pay: as it is, less the hedge's gains, and that for any coarser
    grid. The result has the same for the stop before.

    Where the spot's tail is heavy, the first fit would be too noisy to give a hedge. So it starts
    with this share, the ``heaviness``, of the holding that the highest paths call for.
    """
    basis, first = rule.basis, here(jnp.int32(0))
    point, levels = first.standing.point, basis.level(first.standing.point)
    high = jnp.maximum(levels.sort()[len(levels) * 9 // 10], levels.mean())
    weights_of = functools.partial(_weights, basis, high, point.variances.mean())
    is_an_option = (marks.role > 0) & (later[0, 0] >= 0).all()
    focus = jnp.where(is_an_option, jnp.maximum(first.offer, 0), 0)
    frame = basis.framed(point, weights_of(first), focus, later[0, 1])
    penalty, coarse = basis.prior(frame, point, _damping(high, frame.knots[0]))

    def level_moves(block: Array) -> tuple[Array, Array]:
        own = here(block).standing
        surprises = own.surprises(ahead(block).standing, drifts)[0]
        return jax.jvp(
            lambda x: basis.level(own.point._replace(spots=x)), [own.point.spots], [surprises]
        )

    held = heaviness * _highest_slope(
        first.is_running * sum(level_moves(jnp.int32(0))), later[0, 1]
    )

    def by_cell(sample: Sample, design: Array, columns: Array) -> Array:
        """The weighted products of the functions with the ``columns``."""
        weights, cells = weights_of(sample), rule.cell(sample.standing.point)

        def of_one(weights: Array) -> Array:
            return product(design, (columns * weights[None]).T)

        if rule.n_cells == 1:
            return of_one(weights)[None]
        none = jnp.zeros((len(design), len(columns)), design.dtype)
        masked = weights[None] * (cells[None] == np.arange(rule.n_cells)[:, None])
        return lax.map(lambda x: lax.cond((x > 0).any(), of_one, lambda _: none, x), masked)

    def fitted(sample: Sample, design: Array, coefficients: Array) -> Array:
        by_cell = product(coefficients, design)
        return (
            lax.select_n(rule.cell(sample.standing.point), *by_cell)
            if len(by_cell) > 1
            else by_cell[0]
        )

    def first_pass(block: Array) -> tuple:
        own, (paid, hedged, *_) = here(block), later[block]
        design, hedged = (
            basis.design(frame, own.standing.point),
            hedged - held * level_moves(block)[1],
        )
        signs = (own.is_running[None] & jnp.stack([paid < 0, paid > 0])).sum(axis=1)
        return (by_cell(own, design, jnp.vstack([design, hedged])), signs), design

    (products, signs), designs = sizes.over_blocks(first_pass)
    grams, whole = products[..., :-1], products.sum(axis=0)
    solve = _solver(whole[..., :-1] + penalty[None])
    hedge = solve(whole[..., -1:])[..., 0]
    lowest, highest = jnp.where(signs.sum(axis=0) > 0, jnp.array([-np.inf, np.inf], later.dtype), 0)
    stop = Stop(frame, hedge[None], hedge, jnp.ones(2, later.dtype), lowest, highest, floor)

    def second_pass(block: Array) -> tuple:
        own = here(block)
        surprises = own.standing.surprises(ahead(block).standing, drifts)
        gains = own.is_running[None] * gains_of(rule.holdings(stop, own.standing.point), surprises)
        columns = jnp.vstack([gains, later[block, 1:] - fitted(own, designs[block], hedge)[None]])
        moments = product(gains * weights_of(own)[None], columns[:3].T)
        return (by_cell(own, designs[block], columns), moments), gains

    (sums, moments), gains = sizes.over_blocks(second_pass)
    multiples = _multiples(moments.sum(axis=0))
    sums = sums[..., 2:] - product(sums[..., :2], multiples)[..., None]
    fine = hedge[..., None] + solve(sums.sum(axis=0))
    of_a_quarter = product(coarse.T, sums[0, ..., :1] + product(grams[0], hedge[..., None]))
    solve = _solver(product(product(coarse.T, grams[0] + penalty[None] / 4), coarse))
    values = jnp.concatenate(
        [fine[..., :1], product(coarse, solve(of_a_quarter)), fine[..., 1:]], -1
    )
    stop = stop._replace(values=jnp.moveaxis(values, -1, 0), multiples=multiples)

    def decide(block: Array, later: Array) -> Array:
        own, kinds = here(block), (BEST, COARSER)[: later.shape[1] - 1]
        values = [fitted(own, designs[block], stop.values[kind]) for kind in kinds]
        values = values if floor is None else floor.under(values, basis, own.standing.point)
        ends = [own.is_running & stop.ends(marks.role, own.offer, x) for x in values]
        has_ended = jnp.stack([ends[0], ends[0], *(x & ~marks.is_fine for x in ends[1:])])
        hedged = later[block].at[1:].add(-product(multiples, gains[block])[None])
        paid = own.cash[None] + jnp.where(has_ended, own.offer[None], hedged)
        return with_entry(later, block, paid)

    return lax.fori_loop(0 * sizes.blocks, sizes.blocks, decide, later), stop


def _weights(basis: Basis, high: Array, typical: Array, sample: Sample) -> Array:
    """A payoff's noise grows with the variance, and may with the level."""
    point = sample.standing.point
    variance = point.variances.mean(axis=0)
    of_variance = jnp.where(typical > 0, safe_ratio(2 * typical, typical + variance), 1)
    return sample.is_running * of_variance * _damping(high, basis.level(point)) ** 2


def _damping(high: Array, levels: Array) -> Array:
    return jnp.where(levels > high, safe_ratio(high, levels), 1)


def _highest_slope(levels: Array, paid: Array) -> Array:
    highest, places = lax.top_k(levels, len(levels) // 128)
    gaps = safe_ratio(highest - highest.mean(), highest[0])
    return safe_ratio((gaps * paid[places]).sum(), (gaps**2).sum() * highest[0])


def _solver(grams: Array) -> Callable[[Array], Array]:
    """For each cell. Scaling and a small ridge make it safe where functions are alike, or 0."""
    scales = lax.rsqrt(jnp.diagonal(grams, axis1=1, axis2=2))[..., None]
    ridge = _RIDGE * np.eye(grams.shape[1], dtype=grams.dtype)[None]
    factor = cho_factor(grams * scales * scales.mT + ridge)
    return lambda sums: scales * cho_solve(factor, scales * sums)


def _multiples(moments: Array) -> Array:
    """Of the two gains, from their products with each other and with what is to be hedged. A slope
    that the paths could not tell from another gets less than 1."""
    (of_spot, shared, spot_pull), (_, of_variance, variance_pull) = moments
    overlap = safe_ratio(shared, of_spot)
    apart = 1.001 * of_variance - overlap * shared
    second = jnp.clip(safe_ratio(variance_pull - overlap * spot_pull, apart), 0, 1)
    first = jnp.maximum(safe_ratio(spot_pull, of_spot) - overlap * second, 0)
    return jnp.stack([jnp.where(first > _NEARLY_WHOLE, 1, first), second])
