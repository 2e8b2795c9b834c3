"""Runs a traced function again, with other numbers and away from the mesh it was traced on."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params, subjaxprs
from jax.sharding import NamedSharding

from hestonjax.support.meshes import plain_type

DEVICE_SUM = "psum_invariant"
# These only say how a value lies on the caller's mesh, and a kernel sees no mesh. The sum is the
# transpose of the first.
_PLACEMENTS = ("pvary", "reshard", DEVICE_SUM)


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
        if is_indexing(eqn):
            yield from (np.asarray(start, np.int32) for start in eqn.params["start_indices"])
    yield from literals(jaxpr.outvars)


def replay(
    jaxpr: Any, inputs: Sequence, numbers: Iterator | None = None, on_mesh: bool = False
) -> list:
    """``inputs`` start with the constants, and ``numbers`` replace those of ``numbers_in``."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        if numbers is not None and is_number(atom):
            return next(numbers)
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if numbers is not None and is_indexing(eqn):
            shape = eqn.outvars[0].aval.shape
            starts = [next(numbers) for _ in shape]
            results = [lax.dynamic_slice(operands[0], starts, shape, allow_negative_indices=False)]
        elif on_mesh:
            results = _bind(eqn, operands, eqn.params)
        else:
            results = _bind_off_mesh(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def every_operation(jaxpr: Any) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from every_operation(inner)


def opened(traced: Any) -> tuple[Any, Sequence]:
    return (traced.jaxpr, traced.consts) if isinstance(traced, ClosedJaxpr) else (traced, ())


def subjaxprs_of(eqn: Any) -> list:
    return list(jaxprs_in_params(eqn.params))


def called_by(eqn: Any) -> Any:
    """The jaxpr that an operation runs once on its own operands, or None."""
    if eqn.primitive.name == "jit" or has_rule(eqn):
        return opened(eqn.params["call_jaxpr" if has_rule(eqn) else "jaxpr"])[0]
    return None


def is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def is_number(atom: Any) -> bool:
    kinds, aval = (jnp.number, jnp.bool_), atom.aval
    return isinstance(atom, Literal) and any(jnp.issubdtype(aval.dtype, k) for k in kinds)


def is_indexing(eqn: Any) -> bool:
    """JAX writes a known index, as in ``path.spot[k]``, into the settings of a slice."""
    return eqn.primitive.name == "slice" and eqn.params["strides"] is None


def has_rule(eqn: Any) -> bool:
    """Whether it calls a function with a derivative rule of its own, such as ``jnp.logaddexp``."""
    return eqn.primitive.name.startswith("custom_") and "call_jaxpr" in eqn.params


def has_forward_rule(eqn: Any) -> bool:
    return "jvp_jaxpr_fun" in eqn.params


def is_on_a_mesh(part: Any) -> bool:
    return any(not atom.aval.sharding.mesh.empty for atom in (*part.invars, *part.outvars))


def _bind(eqn: Any, operands: list, settings: dict) -> list:
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(settings))
    return results if eqn.primitive.multiple_results else [results]


def _bind_off_mesh(eqn: Any, operands: list) -> list:
    if eqn.primitive.name in _PLACEMENTS:
        return operands
    if has_rule(eqn) and is_on_a_mesh(eqn):  # Its rule cannot leave the mesh, so it is dropped.
        return jaxpr_as_fun(_off_mesh(eqn.params["call_jaxpr"]))(*operands)
    return _bind(eqn, operands, {name: _off_mesh(value) for name, value in eqn.params.items()})


def _off_mesh(setting: Any) -> Any:
    if type(setting) is tuple:
        return tuple(map(_off_mesh, setting))
    if isinstance(setting, NamedSharding):
        return None
    if not isinstance(setting, ClosedJaxpr | Jaxpr) or not is_on_a_mesh(opened(setting)[0]):
        return setting
    jaxpr, constants = opened(setting)
    types = [plain_type(atom.aval) for atom in jaxpr.invars]
    traced = jax.make_jaxpr(lambda *inputs: replay(jaxpr, [*constants, *inputs]))(*types)
    return traced if isinstance(setting, ClosedJaxpr) else traced.jaxpr
