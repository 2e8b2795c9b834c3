"""Finds where a user's payoff may jump or has a kink, from its operations.

It may jump at a comparison, a rounding, a sign or an index that depends on the path. Only values
could tell the continuous ``where(spot > k, spot - k, 0)`` from ``where(spot > k, spot, 0)``, so
both count. A false alarm costs some time, and never a wrong number.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.closures import Captured, Operations
from hestonjax.autodiff.programs import Places, is_floating
from hestonjax.autodiff.replay import bind_off_mesh, replay
from hestonjax.support.jax_internals import (
    called_by,
    has_forward_rule,
    inner_jaxprs,
    is_literal,
    opened,
    scanned_parts,
    traced_forward_rule,
)

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_ROUNDINGS = {"sign", "floor", "ceil", "round"}
_SLOPED_JUMPS = {"rem", "atan2", "bitcast_convert_type"}
_KINKS = ("max", "min", "abs", "clamp", "sort")


class Roughness(NamedTuple):
    """The inputs that move a payoff's jumps, and those that move its kinks.

    Inputs are numbered with the captured constants first, and then the arguments.
    """

    jumps_with: Places
    bends_with: Places


@functools.lru_cache(maxsize=256)
def roughness(operations: Operations, random: Places, n_fed_back: int) -> Roughness:
    """``random`` has the inputs that come from the path. The last ``n_fed_back`` results are a
    state, which returns as the last arguments."""
    jaxpr = operations.jaxpr
    sources = [1 << at for at in range(len(jaxpr.constvars) + len(jaxpr.invars))]
    search, kept = _Search(sum(1 << at for at in random)), len(sources) - n_fed_back
    while True:
        state = search.through(jaxpr, sources, is_outermost=True)[1:]
        later = sources[:kept] + list(map(operator.or_, sources[kept:], state))
        if later == sources:
            found = search.jumps, search.kinks
            return Roughness(*(tuple(at for at in range(len(later)) if x >> at & 1) for x in found))
        sources = later


class _Search:
    """Follows the *sources* of each value: the inputs that it moves with, as bits of an integer."""

    def __init__(self, random: int) -> None:
        self.random, self.jumps, self.kinks = random, 0, 0

    def through(self, jaxpr: Any, inputs: Sequence[int], is_outermost: bool = False) -> list[int]:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(variables, [0] * (len(variables) - len(inputs)) + [*inputs], strict=True))

        def read(atoms: Sequence) -> list[int]:
            return [0 if is_literal(atom) else known[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            results = self._after(eqn, read(eqn.invars), is_outermost)
            known.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _after(self, eqn: Any, operands: list[int], is_outermost: bool) -> list[int]:
        if (called := called_by(eqn)) is not None:
            kinks, results = self.kinks, self.through(opened(called)[0], operands)
            if self.kinks != kinks and has_forward_rule(eqn) and _has_a_smooth_rule(eqn):
                self.kinks = kinks
            return results
        sources, name = functools.reduce(operator.or_, operands, 0), eqn.primitive.name
        if inner := inner_jaxprs(eqn):
            # In a loop or a branch, any value may move with any operand.
            for jaxpr in inner:
                self.through(jaxpr, [sources] * len(jaxpr.invars))
        elif _only_tests_for_nan_or_infinity(eqn, is_outermost):
            sources = 0
        elif _jumps(eqn):
            if sources & self.random:
                self.jumps |= sources
            elif name not in _SLOPED_JUMPS and name != "sort" and "top_k" not in name:
                sources = 0  # Such as time > 0.5, whose outcome a derivative holds fixed.
        if sources & self.random and _bends(eqn):
            self.kinks |= sources
        return [sources] * len(eqn.outvars)


def _jumps(eqn: Any) -> bool:
    if not any(is_floating(x.aval) for x in eqn.invars):
        return False
    name = eqn.primitive.name
    is_discrete = not all(is_floating(x.aval) for x in eqn.outvars)
    is_reordered = name == "sort" and len(eqn.invars) > 1
    return is_discrete or is_reordered or name in _ROUNDINGS | _SLOPED_JUMPS


def _bends(eqn: Any) -> bool:
    is_kink = any(word in eqn.primitive.name for word in _KINKS)
    return is_kink and any(is_floating(x.aval) for x in eqn.outvars)


def _only_tests_for_nan_or_infinity(eqn: Any, is_outermost: bool) -> bool:
    """The outermost literals may have other values when the program next runs."""
    if eqn.primitive.name not in ("eq", "ne"):
        return eqn.primitive.name == "is_finite"
    is_infinite = any(is_literal(x) and np.isinf(x.val).all() for x in eqn.invars)
    return eqn.invars[0] is eqn.invars[1] or (is_infinite and not is_outermost)


def _has_a_smooth_rule(eqn: Any) -> bool:
    """As ``logaddexp`` has, though it is computed with a maximum. ``relu`` has not."""

    def is_smooth(jaxpr: Any) -> bool:
        return all(
            has_forward_rule(x)
            or _only_tests_for_nan_or_infinity(x, False)
            or (all(map(is_smooth, inner)) if (inner := inner_jaxprs(x)) else _is_plain(x))
            for x in jaxpr.eqns
        )

    try:
        return is_smooth(opened(traced_forward_rule(eqn)[0])[0])
    except Exception:  # A payoff need not be differentiable.
        return False


def _is_plain(eqn: Any) -> bool:
    return not (_jumps(eqn) or _bends(eqn))


class Margins(NamedTuple):
    """Values that are 0 where a payoff's comparisons turn, and where its maxima and minima do."""

    of_jumps: list[Array]
    of_kinks: list[Array]


def with_margins(
    operations: Operations, captured: Captured, *arguments: Array
) -> tuple[list[Array], Margins]:
    """Its results too. A margin inside a ``while_loop`` is left out."""
    found = Margins([], [])
    inputs, bind = [*captured.constants, *arguments], functools.partial(_noting, found)
    return replay(operations.jaxpr, inputs, iter(captured.numbers), bind), found


def _noting(found: Margins, eqn: Any, operands: list) -> list:
    def inside(traced: Any, inputs: Sequence, margins: Margins) -> list:
        jaxpr, constants = opened(traced)
        return replay(jaxpr, [*constants, *inputs], bind=functools.partial(_noting, margins))

    name = eqn.primitive.name
    if name == "jit":
        return inside(called_by(eqn), operands, found)
    if name == "scan":
        n_fixed, n_carried = scanned_parts(eqn)

        def turn(carry: list, entries: list) -> tuple[list, tuple]:
            own = Margins([], [])
            results = inside(eqn.params["jaxpr"], [*operands[:n_fixed], *carry, *entries], own)
            return results[:n_carried], (results[n_carried:], own)

        rest, settings = operands[n_fixed:], (eqn.params["length"], eqn.params["reverse"])
        carry, (stacked, own) = lax.scan(turn, rest[:n_carried], rest[n_carried:], *settings)
        found.of_jumps.extend(own.of_jumps)
        found.of_kinks.extend(own.of_kinks)
        return [*carry, *stacked]
    if name == "cond":
        for branch in eqn.params["branches"]:
            inside(branch, operands[1:], found)
    elif operands and jax.dtypes.issubdtype(eqn.invars[0].aval.dtype, jnp.floating):
        if name in _COMPARISONS or name == "sign":
            found.of_jumps.append(functools.reduce(lax.sub, operands))
        elif name in ("max", "min", "abs"):
            found.of_kinks.append(functools.reduce(lax.sub, operands))
    return bind_off_mesh(eqn, operands)
