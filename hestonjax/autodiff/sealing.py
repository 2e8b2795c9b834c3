"""Runs a kernel as one primitive, which the caller's transformations cannot look into.

A kernel is then always traced on plain arrays, whatever mesh, ``shard_map`` or promotion rules
surround it, and we choose how it is differentiated and batched. Each rule binds the primitive
again, with one of the descriptions in ``programs``.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import NamedSharding, PartitionSpec

from hestonjax.autodiff import programs
from hestonjax.autodiff.programs import (
    MOST_FORWARD_DIRECTIONS,
    Call,
    Jacobian,
    Kernel,
    Mapped,
    Program,
    Pullback,
    Tangent,
)
from hestonjax.autodiff.tangents import usual_promotion
from hestonjax.execution.compiling import is_immediate, lowered, programs_for
from hestonjax.support import jax_internals as internals
from hestonjax.support import meshes
from hestonjax.support.checks import is_double_precision, peek_tree
from hestonjax.support.placement import default_device, lacks_complex128
from hestonjax.support.real_pairs import in_real_pairs


def call_kernel(kernel: Kernel, argument: Any, lanes: int = 1, inner: bool = False) -> Any:
    """``kernel.function(argument)``, compiled. It works on so many ``lanes`` at a time.

    An ``inner`` call is one from another kernel. Any other kernel that is ``forward_first`` must
    return a flat list.
    """
    operands, structure = jax.tree.flatten(argument)
    call = Call(kernel, structure, is_double_precision(), lanes, default_device().platform == "cpu")
    if not inner and is_immediate(operands):
        return _run_now(call, operands)
    if not inner and kernel.forward_first and is_immediate(peek_tree(operands)):
        return _results(call, *operands)  # So that ``grad`` alone finds a kept program too.
    return _jitted_bind(call, *operands)


def _run_now(program: Program, operands: Sequence) -> Any:
    (compiled,), leaves = programs_for(_build, program, list(operands))
    return compiled(leaves)


def _build(program: Program, types: list) -> Iterator[jax.stages.Lowered]:
    yield lowered(program.run, types)


def _trace(program: Program, types: Sequence[Any]) -> tuple[Any, Any]:
    with _plain_setting(program):
        run = functools.partial(programs.run, program)
        return jax.make_jaxpr(run, return_shape=True)(*map(meshes.plain_type, types))


def _bind(program: Program, *operands: Any) -> Any:
    jaxpr, shapes = _trace(program, [jax.typeof(x) for x in operands])
    results = _sealed(*meshes.varying_together(operands), program=program, jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


_jitted_bind = jax.jit(_bind, static_argnums=0)


def _results(program: Program, *operands: Any) -> list[Array]:
    if is_immediate(peek_tree(operands)):
        return _sealed(*operands, program=program, jaxpr=None)  # Nothing will ask for its types.
    return jax.tree.leaves(_bind(program, *operands))


@contextlib.contextmanager
def _plain_setting(program: Program) -> Iterator[None]:
    with meshes.without_mesh(), usual_promotion(), jax.enable_x64(program.call.double):
        yield


def _evaluate(*operands: Any, program: Program, jaxpr: Any) -> list:
    with _plain_setting(program):
        if jaxpr is None:
            return jax.tree.leaves(_run_now(program, operands))
        return internals.as_function(jaxpr)(*operands)


def _lower(context: Any, *operands: Any, program: Program, jaxpr: Any) -> Any:
    on_cpu = internals.lowers_for_cpu(context)
    if (isinstance(program, Mapped) or program.call.kernel.plan) and on_cpu != program.call.on_cpu:
        jaxpr, _ = _trace(program.changed(on_cpu=on_cpu), jaxpr.in_avals)
    rewrite = in_real_pairs if program.call.double and internals.lowers_for_tpu(context) else None
    with _plain_setting(program):
        return internals.lowered_jaxpr(context, jaxpr, operands, rewrite)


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
    mesh = meshes.mesh_of(*operands)
    sharded = len(mesh.manual_axes) < len(mesh.axis_names)
    results = _results(Mapped(program, tuple(axis and 0 for axis in axes), sharded), *operands)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, program: Program, jaxpr: Any) -> tuple[list, list]:
    moves = {place: t for place, t in enumerate(tangents) if t is not None}
    results, changes = _differentiate(program, list(primals), moves)
    remaining = iter(changes)
    return results, [
        next(remaining) if moves and programs.is_floating(x) else None for x in results
    ]


def _differentiate(program: Program, primals: list, moves: dict[int, Array]) -> tuple[list, list]:
    """The results, and the tangents of the floating ones, which may be None where they are 0."""
    if not moves:
        return _results(program, *primals), []
    if isinstance(program, Mapped):
        axes = list(program.axes), {place: program.axes[place] for place in moves}
        return jax.vmap(functools.partial(_differentiate, program.inner), axes)(primals, moves)
    if program.call.kernel.for_derivatives is not None:
        program = program.changed(kernel=program.call.kernel.for_derivatives)
    kernel, moving = program.call.kernel, tuple(moves)
    shifted = tuple(sorted(moves.keys() & program.call.places(kernel.elementwise)))
    directions = sum(1 if place in shifted else jnp.size(move) for place, move in moves.items())
    too_many = directions > MOST_FORWARD_DIRECTIONS
    if moves.keys() & program.call.places(kernel.fallback_for) or (kernel.elementwise and too_many):
        fallback = program.changed(kernel=kernel.fallback)
        return _results(program, *primals), _differentiate(fallback, primals, moves)[1]
    if not kernel.forward_first:
        return _push_forward(program, primals, moves)
    if too_many:
        changes = _results(Tangent(program, moving), *primals, *moves.values())
        return _results(program, *primals), changes
    whole = tuple(place for place in moving if place not in shifted)
    both = _results(Jacobian(program, whole, shifted), *primals)
    count, wholes, shifts = len(both) // 2, *([moves[at] for at in x] for x in (whole, shifted))
    return both[:count], _along(both[count:], wholes, shifts)


@jax.jit
def _along(jacobians: list[Array], wholes: list[Array], shifts: list[Array]) -> list[Array]:
    """The results' tangents, from the derivatives of a ``Jacobian``."""
    direction = ravel_pytree(wholes)[0]

    def change(rows: Array) -> Array:
        along = rows[..., : len(direction)]
        total = (along * jnp.broadcast_to(direction.astype(rows.dtype), along.shape)).sum(-1)
        for column, shift in enumerate(shifts, len(direction)):
            total += rows[..., column] * jnp.expand_dims(shift, range(1, total.ndim))
        return total

    return list(map(change, jacobians))


def _push_forward(program: Program, primals: list, moves: dict[int, Array]) -> tuple[list, list]:
    moving, tangents = tuple(moves), list(moves.values())
    if meshes.mesh_of(*primals, *tangents).empty and not lacks_complex128():
        # JAX can then do it in the open, which saves a pass.
        with _plain_setting(program):
            results, changes = programs.push_forward(program, primals, moving, tangents)
    else:
        changes = _results(Tangent(program, moving), *primals, *tangents)
        results = _results(program, *primals)
    # A scan feeds results back in, where even a tangent of zeros would set off refusals.
    with _plain_setting(program):
        types = [meshes.plain_type(jax.typeof(x)) for x in primals]
        reached = programs.reached(program, types, moving)
    return results, [x if at in reached else None for at, x in enumerate(changes)]


def _transpose(cotangents: list, operands: list, *, program: Program, jaxpr: Any) -> list:
    pulls = {place: c for place, c in enumerate(cotangents) if c is not None}
    member = program
    while isinstance(member, Mapped):
        member = member.inner
    assert isinstance(member, Tangent), "no other program is linear"
    count = len(operands) - len(member.moving)
    if not pulls:
        return [None] * len(operands)
    pulled = zip(operands[count:], _pull(program, list(operands[:count]), pulls), strict=True)
    return [None] * count + [c if x is None else None for x, c in pulled]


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


_sealed = internals.primitive(
    "kernel",
    evaluate=_evaluate,
    types=_types,
    lower=_lower,
    jvp=_jvp,
    batch=_batch,
    transpose=_transpose,
)
