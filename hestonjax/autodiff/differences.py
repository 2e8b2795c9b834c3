"""Derivatives across a function's jumps, by differences along each path's own tangent.

For a path x with the tangent t, the slope is (f(x + e t) - f(x - e t)) / 2e. Its mean is the
derivative of the mean of f up to a term in e^2, which a difference of twice the width measures.
The step e depends on t, so the slope is not linear in t and has no reverse mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.programs import Places, with_values
from hestonjax.autodiff.tangents import with_tangent

Pair = tuple[Array, Array]
"""A value, and the estimate of its bias."""


class Crossing(NamedTuple):
    """Inputs at ``places`` are differenced, and the others differentiated as usual.

    A kink is a jump in the slope, so a higher derivative has more: the ``later_places``.
    ``step(inputs, tangents by place, guide)`` gives e, and is continuous across the jumps.
    """

    places: Places
    later_places: Places
    step: Callable[[list, dict[int, Array], Any], Array]


class Shift(NamedTuple):
    """A move of the inputs ``by`` a multiple of their tangents, which are keyed by place."""

    along: dict[int, Array]
    by: Array

    def applied(self, inputs: list) -> list:
        moved = [inputs[at] + (self.by * x).astype(x.dtype) for at, x in self.along.items()]
        return with_values(inputs, tuple(self.along), moved)


Function = Callable[[list, Shift | None], Any]
"""It applies the shift itself, since it may do so more cheaply, a part at a time."""


def across_jumps(function: Function, crossing: Crossing, inputs: list, guide: Any) -> Pair:
    """``function(inputs, None)``, and a 0 whose derivatives estimate the bias of its own."""

    @jax.jit
    def with_no_bias(inputs: list, shift: Shift | None) -> Pair:
        value = function(inputs, shift)
        return value, jnp.zeros_like(value)

    return _differenced(with_no_bias, crossing, inputs, guide)


def _differenced(function: Function, crossing: Crossing, inputs: list, guide: Any) -> Pair:
    rule, value = functools.partial(_tangent, function, crossing), lax.stop_gradient(inputs)
    return with_tangent(rule, function(value, None), inputs, guide, sparse=True)


def _tangent(
    function: Function, crossing: Crossing, _: Pair, inputs: list, guide: Any, tangents: list
) -> Pair:
    count, moves = len(inputs), {at: x for at, x in enumerate(tangents) if x is not None}
    rough = {at: x for at, x in moves.items() if at in crossing.places}
    calm = tuple(at for at in moves if at not in rough)

    def slope(longer: list, shift: Shift | None) -> Pair:
        longer = longer if shift is None else shift.applied(longer)
        point, step = longer[:count], longer[-1]
        along = dict(zip(moves, longer[count:-1], strict=True))

        def pathwise(values: list) -> Pair:
            return function(with_values(point, calm, values), None)

        def difference(width: Array) -> Pair:
            ends = (Shift({at: along[at] for at in rough}, by) for by in (width, -width))
            up, down = (function(point, end) for end in ends)
            return (up[0] - down[0]) / (2 * width), (up[1] - down[1]) / (2 * width)

        terms = []
        if calm:
            start, direction = ([x[at] for at in calm] for x in (point, along))
            terms.append(jax.jvp(pathwise, (start,), (direction,))[1])
        if rough:
            (near, inherited), (far, _) = difference(step), difference(2 * step)
            terms.append((near, inherited + (far - near) / 3))  # Richardson (1911).
        return jax.tree.map(lambda first, *others: sum(others, first), *terms)

    step = crossing.step(*lax.stop_gradient((inputs, rough)), guide)
    # The slope jumps too: with the inputs, and with the tangents that move them.
    later = (*crossing.later_places, *(count + list(moves).index(at) for at in rough))
    longer = [*inputs, *moves.values(), step]
    return _differenced(slope, crossing._replace(places=later, later_places=later), longer, guide)
