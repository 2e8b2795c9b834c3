"""Finds a schedule that is too short for the dates, whose last entry JAX would silently repeat."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hestonjax.autodiff.closures import Captured, Operations
from hestonjax.autodiff.replay import bind_off_mesh
from hestonjax.support.checks import is_known
from hestonjax.support.jax_internals import called_by, is_literal, opened
from hestonjax.support.meshes import without_mesh


def check_schedules(operations: Operations, captured: Captured, n_dates: int) -> None:
    """The first argument of the ``operations`` is the index of the date."""
    jaxpr = operations.jaxpr
    picks: list[tuple[int, int, Any]] = []

    def known_constant(x: Any) -> "_Lazy | None":
        return _Lazy(lambda _: x, False) if is_known(x) else None

    inputs = [*map(known_constant, captured.constants), _Lazy(lambda index: index, True)]
    _follow(jaxpr, inputs + [None] * (len(jaxpr.invars) - 1), picks)
    for length, width, place in picks:
        if length < n_dates:
            with without_mesh(), jax.ensure_compile_time_eval():
                places = np.asarray(jax.vmap(place)(np.arange(n_dates, dtype=np.int32)))
            beyond = places.reshape(n_dates, -1).max(axis=1) + width > length
            if beyond.any():
                raise ValueError(
                    f"the rule picks from an array of {length} entries by fixing.index, but there "
                    f"are {n_dates} dates, and the one at index {beyond.argmax()} finds no entry: "
                    "give each schedule an entry for each date"
                )


class _Lazy:
    """A value that the path does not touch. ``at(index)`` computes it, if it is ever needed."""

    def __init__(self, at: Any, varies: bool) -> None:
        self.at, self.varies = at, varies


def _follow(jaxpr: Any, inputs: list, picks: list) -> list:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> _Lazy | None:
        return _Lazy(lambda _: atom.val, False) if is_literal(atom) else known[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        picks.extend(_picks(eqn, operands))
        results: list = [None] * len(eqn.outvars)
        if (called := called_by(eqn)) is not None:
            inner, constants = opened(called)
            fixed = [_Lazy(lambda _, x=x: x, False) for x in constants]
            results = _follow(inner, fixed + operands, picks)
        elif None not in operands and not eqn.effects:
            results = _after(eqn, operands)
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _after(eqn: Any, operands: list) -> list[_Lazy]:
    def result(number: int, index: Any) -> Any:
        return bind_off_mesh(eqn, [x.at(index) for x in operands])[number]

    varies = any(x.varies for x in operands)
    return [_Lazy(functools.partial(result, at), varies) for at in range(len(eqn.outvars))]


def _picks(eqn: Any, operands: list) -> list[tuple[int, int, Any]]:
    """For each axis that the date's index picks from: its length, how many entries are taken, and
    a function from that index to the first of them."""
    name = eqn.primitive.name
    if name in ("dynamic_slice", "dynamic_update_slice"):
        shape = eqn.invars[0].aval.shape
        widths = eqn.params.get("slice_sizes") or eqn.invars[1].aval.shape
        starts = zip(shape, widths, operands[-len(shape) :], strict=False)
        return [(length, width, x.at) for length, width, x in starts if x and x.varies]
    is_scatter = name.startswith("scatter")
    if not (name == "gather" or is_scatter) or not (operands[1] and operands[1].varies):
        return []
    shape, numbers = eqn.invars[0].aval.shape, eqn.params["dimension_numbers"]
    axes = numbers.scatter_dims_to_operand_dims if is_scatter else numbers.start_index_map
    return [
        (shape[axis], 1, lambda index, at=at: jnp.asarray(operands[1].at(index))[..., at])
        for at, axis in enumerate(axes)
    ]
