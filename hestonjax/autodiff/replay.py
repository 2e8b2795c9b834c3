"""Runs a traced function again, with other numbers and away from the mesh it was traced on."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from hestonjax.support.jax_internals import (
    as_function,
    bind_again,
    called_by,
    has_rule,
    is_closed,
    is_jaxpr,
    is_literal,
    is_placement,
    known_indices,
    opened,
)
from hestonjax.support.meshes import plain_type


class Bare(NamedTuple):
    """A jaxpr without its constants. They may be tracers, which a cache must not keep alive."""

    constvars: Sequence
    invars: Sequence
    outvars: Sequence
    eqns: Sequence


def numbers_in(jaxpr: Bare) -> Iterator[np.ndarray]:
    """The literals and the indices of the outermost operations, in the order of their use."""

    def literals(atoms: Sequence) -> Iterator[np.ndarray]:
        return (np.asarray(atom.val, atom.aval.dtype) for atom in atoms if is_number(atom))

    for eqn in jaxpr.eqns:
        yield from literals(eqn.invars)
        yield from (np.asarray(start, np.int32) for start in known_indices(eqn) or ())
    yield from literals(jaxpr.outvars)


def replay(
    jaxpr: Any,
    inputs: Sequence,
    numbers: Iterator | None = None,
    bind: Callable[[Any, list], list] | None = None,
) -> list:
    """``inputs`` start with the constants, and ``numbers`` replace those of ``numbers_in``.

    ``bind`` may stand in for ``bind_off_mesh``.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        if numbers is not None and is_number(atom):
            return next(numbers)
        return atom.val if is_literal(atom) else values[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if numbers is not None and known_indices(eqn) is not None:
            shape = eqn.outvars[0].aval.shape
            starts = [next(numbers) for _ in shape]
            results = [lax.dynamic_slice(operands[0], starts, shape, allow_negative_indices=False)]
        else:
            results = (bind or bind_off_mesh)(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def is_number(atom: Any) -> bool:
    kinds, aval = (jnp.number, jnp.bool_), atom.aval
    return is_literal(atom) and any(jnp.issubdtype(aval.dtype, k) for k in kinds)


def is_on_a_mesh(part: Any) -> bool:
    return any(not atom.aval.sharding.mesh.empty for atom in (*part.invars, *part.outvars))


def bind_on_mesh(eqn: Any, operands: list) -> list:
    return bind_again(eqn, operands, eqn.params)


def bind_off_mesh(eqn: Any, operands: list) -> list:
    if is_placement(eqn):
        return operands
    if has_rule(eqn) and is_on_a_mesh(eqn):  # Its rule cannot leave the mesh, so it is dropped.
        return as_function(_off_mesh(called_by(eqn)))(*operands)
    return bind_again(eqn, operands, {name: _off_mesh(value) for name, value in eqn.params.items()})


def _off_mesh(setting: Any) -> Any:
    if type(setting) is tuple:
        return tuple(map(_off_mesh, setting))
    if isinstance(setting, NamedSharding):
        return None
    if not is_jaxpr(setting) or not is_on_a_mesh(opened(setting)[0]):
        return setting
    jaxpr, constants = opened(setting)
    types = [plain_type(atom.aval) for atom in jaxpr.invars]
    traced = jax.make_jaxpr(lambda *inputs: replay(jaxpr, [*constants, *inputs]))(*types)
    return traced if is_closed(setting) else traced.jaxpr
