"""Tells from its operations that a user's payoff jumps with the spot, where that is plain.

It is plain if the payoff reads the spot only through comparisons and rounding, or is such a payoff
plus a continuous one. Only their values could tell the continuous ``where(spot > k, spot - k, 0)``
from ``where(spot > k, spot, 0)``, which jumps. So both count as unclear.
"""

import functools
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from hestonjax.autodiff.closures import Operations
from hestonjax.autodiff.programs import is_floating
from hestonjax.support.jax_internals import called_by, inner_jaxprs, is_literal, opened


class _Shape(Enum):
    """Of a value, as a function of the spot."""

    CONSTANT = auto()
    IS_NAN = auto()
    """A constant that is false, as in the guard of ``jnp.heaviside``."""
    CONTINUOUS = auto()
    STEPS = auto()
    STEPS_ON_A_SLOPE = auto()
    UNCLEAR = auto()


_STILL = {_Shape.CONSTANT, _Shape.IS_NAN}
_ROUNDINGS = {"sign", "floor", "ceil", "round"}
_SCALINGS = {"neg", "mul", "div", "reduce_sum", "convert_element_type", "broadcast_in_dim"}


@functools.lru_cache(maxsize=256)
def plainly_jumps(operations: Operations, spot_places: tuple[int, ...]) -> bool:
    """Whether the first result does. Any others are a state, fed back as the last arguments."""
    jaxpr = operations.jaxpr
    inputs = [_Shape.CONSTANT] * (len(jaxpr.constvars) + len(jaxpr.invars))
    for place in spot_places:
        inputs[len(jaxpr.constvars) + place] = _Shape.CONTINUOUS
    while True:
        first, *state = _shapes(jaxpr, inputs)
        kept = len(inputs) - len(state)
        later = inputs[:kept] + list(map(_either, inputs[kept:], state))
        if later == inputs:
            return first in (_Shape.STEPS, _Shape.STEPS_ON_A_SLOPE)
        inputs = later


def _either(first: _Shape, second: _Shape) -> _Shape:
    moving = {first, second} - _STILL
    return _Shape.UNCLEAR if len(moving) > 1 else next(iter(moving), _Shape.CONSTANT)


def _shapes(jaxpr: Any, inputs: Sequence[_Shape]) -> list[_Shape]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence) -> list[_Shape]:
        return [_Shape.CONSTANT if is_literal(atom) else known[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        if (called := called_by(eqn)) is not None:
            inner = opened(called)[0]
            results = _shapes(inner, [_Shape.CONSTANT] * len(inner.constvars) + read(eqn.invars))
        else:
            results = [_after(eqn, read(eqn.invars), atom.aval) for atom in eqn.outvars]
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _after(eqn: Any, operands: list[_Shape], result: Any) -> _Shape:
    name, moving = eqn.primitive.name, [x for x in operands if x not in _STILL]
    if name == "ne" and eqn.invars[0] is eqn.invars[1]:
        return _Shape.IS_NAN
    if name == "select_n" and operands[0] is _Shape.IS_NAN:
        return operands[1]
    if not moving:
        return _Shape.CONSTANT
    # A loop's results need not each depend on all of its operands.
    if name == "rem" or inner_jaxprs(eqn):
        return _Shape.UNCLEAR
    if name in _ROUNDINGS or not is_floating(result) or set(moving) == {_Shape.STEPS}:
        return _Shape.STEPS
    if set(moving) == {_Shape.CONTINUOUS}:
        return _Shape.CONTINUOUS
    if name in ("add", "sub") and _Shape.UNCLEAR not in moving:
        jumping = [x for x in moving if x is not _Shape.CONTINUOUS]
        return _Shape.STEPS_ON_A_SLOPE if len(jumping) == 1 else _Shape.UNCLEAR
    return moving[0] if name in _SCALINGS and len(moving) == 1 else _Shape.UNCLEAR
