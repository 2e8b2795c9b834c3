"""Splits a user's function into the numbers that it reads and the operations that it does.

The numbers become arguments, so they are current and differentiable whether they came from a
closure, a global or an attribute. Two functions with the same operations share compiled code.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, subjaxprs
from jax.sharding import NamedSharding

from hestonjax.autodiff.fingerprints import describe, fingerprint, has_rule, is_number, opened
from hestonjax.autodiff.programs import is_floating
from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.autodiff.tangents import with_tangent
from hestonjax.support.meshes import plain_type

# These only say how a value lies on the caller's mesh, and a kernel sees no mesh.
_PLACEMENTS = ("pvary", "reshard")
_RULE_ON_A_MESH = (
    "on a mesh, a payoff that calls a function with its own derivative rule has first derivatives "
    "only: difference jax.grad at a fixed key"
)


class _Bare(NamedTuple):
    """A jaxpr without its constants. They may be tracers, which a cache must not keep alive."""

    constvars: Sequence
    invars: Sequence
    outvars: Sequence
    eqns: Sequence


@dataclass(frozen=True)
class Operations:
    """A traced function of its captured numbers and its arguments, with one result."""

    fingerprint: Hashable = field(repr=False)
    shape: tuple[int, ...]
    jaxpr: _Bare = field(compare=False, repr=False)
    tangent: Any = field(default=None, compare=False, repr=False)

    def __call__(self, captured: Sequence[Array], *arguments: Array) -> Array:
        count = len(self.jaxpr.constvars)
        inputs, numbers = [*captured[:count], *arguments], captured[count:]
        if self.tangent is None:
            return _evaluate(self.jaxpr, inputs, iter(numbers))[0]
        value = _evaluate(self.jaxpr, jax.lax.stop_gradient(inputs), iter(numbers))[0]
        return with_tangent(self._rule, value, inputs)

    def _rule(self, value: Array, inputs: list, extras: Any, tangents: list) -> Array:
        moves = [t for x, t in zip(inputs, tangents, strict=True) if is_floating(x)]
        return _evaluate(self.tangent.jaxpr, [*self.tangent.consts, *inputs, *moves])[0]


def split(function: Callable[..., Array], *types: Any) -> tuple[Operations, list[Any]]:
    """Trace ``function`` now. It must be a new object, or JAX would return an earlier trace."""
    traced = jax.make_jaxpr(function)(*types)
    jaxpr = traced.jaxpr
    bare = _Bare(jaxpr.constvars, jaxpr.invars, jaxpr.outvars, jaxpr.eqns)
    operations = Operations(fingerprint(bare, lifted=True), traced.out_avals[0].shape, bare)
    if rules := list(_with_rules(jaxpr)):
        operations = _with_derivative(operations, [*traced.consts, *types], rules)
    atoms = [*(atom for eqn in bare.eqns for atom in eqn.invars), *bare.outvars]
    literals = [np.asarray(atom.val, atom.aval.dtype) for atom in atoms if is_number(atom)]
    return operations, [*traced.consts, *literals]


def _with_rules(jaxpr: Any) -> Iterator[Any]:
    yield from filter(has_rule, jaxpr.eqns)
    for inner in subjaxprs(jaxpr):
        yield from _with_rules(inner)


def _with_derivative(operations: Operations, inputs: list, rules: list) -> Operations:
    """A custom rule can read numbers that its function does not, so it must be compared too.

    One that was traced on a mesh cannot run off it, so there its outcome is kept as well.
    """
    places = [place for place, x in enumerate(inputs) if is_floating(x)]

    def moved(inputs: Sequence[Array], *values: Array) -> Array:
        changed = dict(zip(places, values, strict=True))
        arguments = [changed.get(place, x) for place, x in enumerate(inputs)]
        return _evaluate(operations.jaxpr, arguments, on_mesh=True)[0]

    def push(inputs: list[Array], moves: list[Array]) -> Array:
        return jax.jvp(functools.partial(moved, inputs), [inputs[at] for at in places], moves)[1]

    def pull(inputs: list[Array]) -> Any:
        value, back = jax.vjp(functools.partial(moved, inputs), *(inputs[at] for at in places))
        return back(jnp.ones_like(value))

    if any(_is_on_a_mesh(eqn) for eqn in rules):
        tangent = jax.make_jaxpr(push)(inputs, [inputs[at] for at in places])
        return replace(
            operations, fingerprint=(operations.fingerprint, describe(tangent)), tangent=tangent
        )
    try:
        rule = describe(jax.make_jaxpr(pull)(inputs))
    except (TypeError, ValueError, NotImplementedError):  # A payoff need not be differentiable.
        rule = object()
    return replace(operations, fingerprint=(operations.fingerprint, rule))


def _evaluate(
    jaxpr: Any, inputs: Sequence, numbers: Iterator[Array] | None = None, on_mesh: bool = False
) -> list:
    """``inputs`` start with the constants, and ``numbers`` replace the floating literals."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        if numbers is not None and is_number(atom):
            return next(numbers)
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        results = _bind(eqn, operands, eqn.params) if on_mesh else _bind_off_mesh(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _bind(eqn: Any, operands: list, settings: dict) -> list:
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(settings))
    return results if eqn.primitive.multiple_results else [results]


def _bind_off_mesh(eqn: Any, operands: list) -> list:
    if eqn.primitive.name in _PLACEMENTS:
        return operands
    if has_rule(eqn) and _is_on_a_mesh(eqn):
        function = jaxpr_as_fun(_off_mesh(eqn.params["call_jaxpr"]))
        return function(*refuse_derivative(operands, _RULE_ON_A_MESH))
    return _bind(eqn, operands, {name: _off_mesh(value) for name, value in eqn.params.items()})


def _off_mesh(setting: Any) -> Any:
    if type(setting) is tuple:
        return tuple(map(_off_mesh, setting))
    if isinstance(setting, NamedSharding):
        return None
    if not isinstance(setting, ClosedJaxpr | Jaxpr) or not _is_on_a_mesh(opened(setting)[0]):
        return setting
    jaxpr, constants = opened(setting)
    types = [plain_type(atom.aval) for atom in jaxpr.invars]
    traced = jax.make_jaxpr(lambda *inputs: _evaluate(jaxpr, [*constants, *inputs]))(*types)
    return traced if isinstance(setting, ClosedJaxpr) else traced.jaxpr


def _is_on_a_mesh(part: Any) -> bool:
    return any(not atom.aval.sharding.mesh.empty for atom in (*part.invars, *part.outvars))
