"""All that we use of the interfaces that JAX calls unstable. No other file imports them.

Primitives are needed because no public rule serves on JAX 0.10:

- ``with_tangent``: JAX drops its public custom rules when it differentiates a scan in reverse.
- a sealed kernel: the public rules cannot choose both batching and the mode of differentiation,
  and trace their function on the caller's mesh.
- ``materialize``: ``lax.platform_dependent`` would trace a branch at each of its many uses.
- a refused tangent: no public rule lets forward mode pass while reverse mode raises.

A user's payoff is read as a jaxpr because ``jax.closure_convert`` lifts out only traced floats,
and gives nothing by which two payoffs could share a program.
"""

import contextlib
import copyreg
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

as_function = core.jaxpr_as_fun
_FALSE = np.zeros((), bool)


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def concrete_value(tracer: Any) -> Any:
    """Its value under ``grad`` alone, or else None."""
    return tracer.to_concrete_value()


def primitive(
    name: str,
    *,
    evaluate: Callable[..., Sequence],
    types: Callable[..., tuple[Sequence, Any]],
    lower: Callable[..., Sequence],
    jvp: Callable[..., tuple[Sequence, Sequence]],
    batch: Callable[..., tuple[Sequence, Sequence]],
    transpose: Callable[..., Sequence] | None = None,
) -> Callable[..., list]:
    """An operation from operands to a list of results. Each rule gets its settings as keywords.

    ``types`` returns the results' types and any effects, or None for those. A tangent or cotangent
    that is 0 is None, and so is an operand in which ``transpose`` is to be linear.
    """
    operation = core.Primitive(f"hestonjax_{name}")
    operation.multiple_results = True

    def types_rule(*operands: Any, **settings: Any) -> tuple[Sequence, Any]:
        results, effects = types(*operands, **settings)
        return results, effects or core.no_effects

    def jvp_rule(primals: Any, tangents: Any, **settings: Any) -> tuple[Sequence, list]:
        values, changes = jvp(list(primals), _without_zeros(tangents), **settings)
        return values, [
            ad.Zero(jax.typeof(value).to_tangent_aval()) if change is None else change
            for value, change in zip(values, changes, strict=True)
        ]

    def batch_rule(_: Any, operands: Any, axes: Any, **settings: Any) -> tuple[Sequence, Sequence]:
        if any(axis is not None for axis in axes):
            return batch(operands, axes, **settings)
        results = operation.bind(*operands, **settings)
        return results, [None] * len(results)

    def transpose_rule(cotangents: Any, *operands: Any, **settings: Any) -> Sequence:
        assert transpose is not None, f"{name} is not linear"
        fixed = [None if ad.is_undefined_primal(x) else x for x in operands]
        return transpose(_without_zeros(cotangents), fixed, **settings)

    # JAX calls an operation "high" if it must first expand it, as 0.12 does ``searchsorted``, and
    # so too any that holds one in a jaxpr. Our rules expand their own when they are lowered.
    operation.is_high = lambda *_, **__: False  # type: ignore[method-assign]
    operation.def_impl(evaluate)
    operation.def_effectful_abstract_eval(types_rule)
    mlir.register_lowering(operation, lower)
    ad.primitive_jvps[operation] = jvp_rule
    ad.primitive_transposes[operation] = transpose_rule
    batching.fancy_primitive_batchers[operation] = batch_rule
    return operation.bind


def elementwise_primitive(name: str, **rules: Any) -> Callable[..., list]:
    """Its results have the types and the batch axes of its operands."""

    def batch(operands: Any, axes: Any, **settings: Any) -> tuple[list, Any]:
        return bind(*operands, **settings), axes

    bind = primitive(name, types=lambda *x, **_: (x, None), batch=batch, **rules)
    return bind


def is_staging() -> bool:
    """Whether even an operation on known values is traced here, as under ``jit``, and not run."""
    return jax.config.jax_disable_jit or is_traced(_probe()[0])  # type: ignore[attr-defined]


def has_started() -> bool:
    """Whether JAX has made its devices and threads. It then refuses a new number of devices."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _unreached(*_: Any) -> Any:
    raise AssertionError("it has no operand, and no reader")


_probe = primitive(
    "probe",
    evaluate=lambda: [_FALSE],
    types=lambda: ([jax.typeof(_FALSE)], None),
    lower=lambda _: [mlir.ir_constant(_FALSE)],
    jvp=lambda *_: ([_FALSE], [None]),
    batch=_unreached,
)


@contextlib.contextmanager
def pickling_types() -> Iterator[None]:
    """JAX 0.12 compares a type's usual layout by identity, which pickling would lose. The results
    of a loaded program would then have types that equal no others."""
    kind = type(_usual_layout())
    is_ours = "AutoLayout" in kind.__name__ and kind not in copyreg.dispatch_table
    if is_ours:
        copyreg.pickle(kind, lambda _: (_usual_layout, ()))
    try:
        yield
    finally:
        if is_ours:
            del copyreg.dispatch_table[kind]


def _usual_layout() -> Any:
    return getattr(jax.typeof(_FALSE), "layout", None)


def is_primitive(x: Any) -> bool:
    return isinstance(x, core.Primitive)


def is_public_primitive(operation: Any) -> bool:
    """Whether it is one of JAX's own."""
    homes = (core.primitives, jax.lax)
    return any(operation is x for home in homes for x in vars(home).values())


def instantiated(tangent: Any, value: Any) -> Any:
    """Zeros in place of None."""
    return ad.zeros_like_aval(jax.typeof(value).to_tangent_aval()) if tangent is None else tangent


def _without_zeros(tangents: Sequence) -> list:
    return [None if isinstance(x, ad.Zero) else x for x in tangents]


def lowers_for_cpu(context: Any) -> bool:
    return set(context.platforms or context.module_context.platforms) == {"cpu"}


def lowers_for_tpu(context: Any) -> bool:
    """True if a TPU is among the platforms."""
    return "tpu" in (context.platforms or context.module_context.platforms)


def lowered(context: Any, function: Callable[..., Sequence], operands: Sequence) -> Sequence:
    return mlir.lower_fun(function)(context, *operands)


def lowered_jaxpr(context: Any, jaxpr: Any, operands: Sequence, rewrite: Any = None) -> Sequence:
    """With the jaxpr's own types, which may lack the mesh that the context's have.

    Any ``rewrite`` is applied to its function first.
    """
    plain = context.replace(avals_in=jaxpr.in_avals, avals_out=jaxpr.out_avals)
    return lowered(plain, rewrite(as_function(jaxpr)) if rewrite else as_function(jaxpr), operands)


def is_jaxpr(x: Any) -> bool:
    return isinstance(x, core.ClosedJaxpr | core.Jaxpr)


def is_closed(jaxpr: Any) -> bool:
    """Whether it holds its constants."""
    return isinstance(jaxpr, core.ClosedJaxpr)


def opened(traced: Any) -> tuple[Any, Sequence]:
    return (traced.jaxpr, traced.consts) if is_closed(traced) else (traced, ())


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def inner_jaxprs(eqn: Any) -> list:
    return list(core.jaxprs_in_params(eqn.params))


def every_operation(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from every_operation(inner)


def bind_again(eqn: Any, operands: Sequence, settings: dict) -> list:
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(settings))
    return results if eqn.primitive.multiple_results else [results]


def known_indices(eqn: Any) -> Sequence[int] | None:
    """JAX writes a known index, as in ``path.spot[k]``, into the settings of a slice."""
    is_indexing = eqn.primitive.name == "slice" and eqn.params["strides"] is None
    return eqn.params["start_indices"] if is_indexing else None


def has_rule(eqn: Any) -> bool:
    """Whether it calls a function with a derivative rule of its own, such as ``jnp.logaddexp``."""
    return eqn.primitive.name.startswith("custom_") and "call_jaxpr" in eqn.params


def has_forward_rule(eqn: Any) -> bool:
    return "jvp_jaxpr_fun" in eqn.params


def traced_forward_rule(eqn: Any) -> Any:
    """JAX keeps this trace for later."""
    are_zero = [False] * (len(eqn.invars) - eqn.params["num_consts"])
    return eqn.params["jvp_jaxpr_fun"].call_wrapped(*are_zero)


def called_by(eqn: Any) -> Any:
    """The jaxpr that an operation runs once on its own operands, or None."""
    if has_rule(eqn):
        return eqn.params["call_jaxpr"]
    return eqn.params["jaxpr"] if eqn.primitive.name == "jit" else None


def scanned_parts(eqn: Any) -> tuple[int, int]:
    """How many operands of a scan are fixed, and how many are carried. Their ranks tell, in any
    version of JAX: only what it scans over or stacks has one more axis outside than inside."""
    body = opened(eqn.params["jaxpr"])[0]
    n_kept, n_carried = (
        sum(x.aval.ndim == y.aval.ndim for x, y in zip(*both, strict=True))
        for both in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    return n_kept - n_carried, n_carried


def is_operand_layout(setting: Any) -> bool:
    """In JAX 0.12 a scan has settings that group its operands. Their ``repr`` says all of it."""
    return any(kind.__name__ == "FlatTree" for kind in type(setting).__mro__)


def is_device_sum(eqn: Any) -> bool:
    return eqn.primitive.name == "psum_invariant"


def is_placement(eqn: Any) -> bool:
    """Whether it only says how a value lies on a mesh, or is the transpose of that."""
    return eqn.primitive.name in ("pvary", "reshard") or is_device_sum(eqn)
