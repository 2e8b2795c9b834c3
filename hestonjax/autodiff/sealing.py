"""Runs a kernel as one primitive, which the caller's transformations cannot look into.

A kernel is then always traced on plain arrays, whatever mesh, ``shard_map`` or promotion rules
surround it, and we choose how it is differentiated and batched. Each rule binds the primitive
again, with one of the descriptions in ``programs``.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from hestonjax.autodiff import programs
from hestonjax.autodiff.programs import Call, Jacobian, Mapped, Program, Pullback, Tangent
from hestonjax.autodiff.tangents import usual_promotion, zero_tangent
from hestonjax.support import meshes

# Reverse mode runs each block twice and stores every step's terms. For a model's eight parameters,
# carrying eight tangents along one pass is about twice as fast, and compiles sooner.
_MOST_FORWARD_DIRECTIONS = 16

_sealed = Primitive("hestonjax_kernel")
_sealed.multiple_results = True


def call_kernel(function: Callable[[Any], Any], argument: Any) -> Any:
    """``function(argument)``, compiled. Only a mesh calls for the seal, which costs a pass."""
    operands, structure = jax.tree.flatten(argument)
    call = Call(function, structure, _is_double())
    if not meshes.mesh_of(*operands).empty:
        return _jitted_bind(call, *operands)
    with usual_promotion():
        return programs.run(call, *operands)


def call_estimator(
    function: Callable[[Any], Any],
    argument: Any,
    detour: Callable[[Any], Any] | None = None,
    detoured: Sequence[bool] = (),
) -> Any:
    """The same for a long run with few results. ``detoured`` marks leaves, as ``Call`` says."""
    operands, structure = jax.tree.flatten(argument)
    places = tuple(place for place, marked in enumerate(detoured) if marked)
    call = Call(function, structure, _is_double(), True, detour, places)
    return _jitted_bind(call, *operands)


def _is_double() -> bool:
    return jnp.result_type(float) == jnp.float64


def _bind(program: Program, *operands: Any) -> Any:
    types = [meshes.plain_type(jax.typeof(x)) for x in operands]
    with _plain_setting(program):
        run = functools.partial(programs.run, program)
        jaxpr, shapes = jax.make_jaxpr(run, return_shape=True)(*types)
    results = _sealed.bind(*meshes.varying_together(operands), program=program, jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


_jitted_bind = jax.jit(_bind, static_argnums=0)


def _results(program: Program, *operands: Any) -> list[Array]:
    return jax.tree.leaves(_bind(program, *operands))


@contextlib.contextmanager
def _plain_setting(program: Program) -> Iterator[None]:
    with meshes.without_mesh(), usual_promotion(), jax.enable_x64(program.call.double):
        yield


def _evaluate(*operands: Any, program: Program, jaxpr: Any) -> list:
    with _plain_setting(program):
        return jaxpr_as_fun(jaxpr)(*operands)


def _lower(context: Any, *operands: Any, program: Program, jaxpr: Any) -> Any:
    plain = context.replace(avals_in=jaxpr.in_avals, avals_out=jaxpr.out_avals)
    with _plain_setting(program):
        return mlir.lower_fun(jaxpr_as_fun(jaxpr))(plain, *operands)


def _types(*operands: Any, program: Program, jaxpr: Any) -> tuple[list, Any]:
    """Results vary as the operands do, and are sharded along the batch axes alone."""
    placed = [x for x in operands if not x.sharding.mesh.empty]
    if not placed:
        return jaxpr.out_avals, jaxpr.effects
    specs, batch = [tuple(x.sharding.spec) for x in operands], []
    while isinstance(program, Mapped):
        pairs = list(zip(specs, program.axes, strict=True))
        batch.append(next((s[0] for s, axis in pairs if axis == 0 and s[0]), None))
        specs, program = [s[1:] if axis == 0 else s for s, axis in pairs], program.inner
    sharding = NamedSharding(placed[0].sharding.mesh, PartitionSpec(*batch))
    varying = placed[0].manual_axis_type
    types = [x.update(sharding=sharding, manual_axis_type=varying) for x in jaxpr.out_avals]
    return types, jaxpr.effects


def _batch(operands: Any, axes: Any, *, program: Program, jaxpr: Any) -> tuple[list, list]:
    pairs = zip(operands, axes, strict=True)
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    results = _results(Mapped(program, tuple(axis and 0 for axis in axes)), *operands)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, program: Program, jaxpr: Any) -> tuple[list, list]:
    moves = {place: t for place, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    results, changes = _differentiate(program, list(primals), moves)
    remaining = iter(changes)
    return results, [
        next(remaining) if moves and programs.is_floating(x) else zero_tangent(x) for x in results
    ]


def _differentiate(program: Program, primals: list, moves: dict[int, Array]) -> tuple[list, list]:
    """The results, and the tangents of the floating ones."""
    if not moves:
        return _results(program, *primals), []
    if isinstance(program, Mapped):
        axes = list(program.axes), {place: program.axes[place] for place in moves}
        return jax.vmap(functools.partial(_differentiate, program.inner), axes)(primals, moves)
    if moves.keys() & program.call.detoured:
        return _results(program, *primals), _differentiate(program.detouring(), primals, moves)[1]
    moving = tuple(moves)
    directions = sum(move.size for move in moves.values())
    if not program.call.forward_first or directions > _MOST_FORWARD_DIRECTIONS:
        changes = _results(Tangent(program, moving), *primals, *moves.values())
        return _results(program, *primals), changes
    # An estimator's results are all floating.
    both = _results(Jacobian(program, moving), *primals)
    direction, count = ravel_pytree(list(moves.values()))[0], len(both) // 2
    changes = [(rows * jnp.broadcast_to(direction, rows.shape)).sum(-1) for rows in both[count:]]
    return both[:count], changes


def _transpose(cotangents: Any, *operands: Any, program: Program, jaxpr: Any) -> list:
    pulls = {place: c for place, c in enumerate(cotangents) if not isinstance(c, ad.Zero)}
    member = program
    while isinstance(member, Mapped):
        member = member.inner
    assert isinstance(member, Tangent), "no other program is linear"
    count = len(operands) - len(member.moving)
    if not pulls:
        return [None] * len(operands)
    pulled = zip(operands[count:], _pull(program, list(operands[:count]), pulls), strict=True)
    return [None] * count + [c if ad.is_undefined_primal(x) else None for x, c in pulled]


def _pull(program: Any, primals: list, pulls: dict[int, Array]) -> list[Array]:
    if isinstance(program, Tangent):
        pullback = Pullback(program.inner, program.moving, tuple(pulls))
        return _results(pullback, *primals, *pulls.values())
    primal_axes, tangent_axes = program.axes[: len(primals)], program.axes[len(primals) :]
    pull = functools.partial(_pull, program.inner)
    each = jax.vmap(pull, (list(primal_axes), 0))(primals, pulls)
    return [
        c.sum(axis=0) if axis is None else c for c, axis in zip(each, tangent_axes, strict=True)
    ]


_sealed.def_impl(_evaluate)
_sealed.def_effectful_abstract_eval(_types)
mlir.register_lowering(_sealed, _lower)
batching.primitive_batchers[_sealed] = _batch
ad.primitive_jvps[_sealed] = _jvp
ad.primitive_transposes[_sealed] = _transpose
