"""Runs a program with each complex128 held as two float64s, since a TPU has no such type.

It is for lowering: the result has the program's values, but none of its derivative rules.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hestonjax.support import jax_internals as internals


class Pair(NamedTuple):
    real: Any
    imag: Any


def in_real_pairs(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, whose arguments and results must not be complex128."""

    def rewritten(*arguments: Any) -> Any:
        traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(
            jax.tree.structure(like), _run(traced, *jax.tree.leaves(arguments))
        )

    return rewritten


def _run(traced: Any, *operands: Any) -> list:
    jaxpr, constants = internals.opened(traced)
    names = *jaxpr.constvars, *jaxpr.invars
    values = dict(zip(names, (*map(_split, constants), *operands), strict=True))

    def read(atom: Any) -> Any:
        return _split(atom.val) if internals.is_literal(atom) else values[atom]

    for eqn in jaxpr.eqns:
        given = list(map(read, eqn.invars))
        every = (
            eqn,
            *(x for y in internals.inner_jaxprs(eqn) for x in internals.every_operation(y)),
        )
        if any(_is_wide(x.aval) for own in every for x in (*own.invars, *own.outvars)):
            results = _in_pairs(eqn, given)
        else:
            results = internals.bind_again(eqn, given, eqn.params)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_wide(x: Any) -> bool:
    return getattr(x, "dtype", type(x)) in (np.complex128, complex)


def _split(value: Any) -> Any:
    return (
        Pair(np.real(np.asarray(value)), np.imag(np.asarray(value))) if _is_wide(value) else value
    )


def _in_pairs(eqn: Any, given: list) -> Sequence:
    name, settings = eqn.primitive.name, eqn.params
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*given)]
    if name in _CONTROL:
        return _CONTROL[name](eqn, given)
    if (inner := settings.get("jaxpr", settings.get("call_jaxpr"))) is not None:
        return _run(inner, *given)
    if name == "hestonjax_with_tangent":
        return given[: len(eqn.outvars)]
    if name == "convert_element_type":
        (x,), kind = given, settings["new_dtype"]
        parts = x if isinstance(x, Pair) else (jnp.real(x), jnp.imag(x))
        if kind == np.complex128:
            return [Pair(*(jnp.asarray(part, np.float64) for part in parts))]
        return [
            lax.complex(*map(jnp.float32, parts)) if kind == np.complex64 else parts[0].astype(kind)
        ]
    if name == "dot_general":
        real = settings | {"preferred_element_type": None}
        return [_product(given[0], given[1], lambda *x: internals.bind_again(eqn, x, real)[0])]
    if name.startswith("empty"):
        return [Pair(*[jnp.zeros(eqn.outvars[0].aval.shape)] * 2)]
    if name == "integer_pow":
        power = functools.reduce(_product, given * abs(settings["y"]), _one(given[0]))
        return [power if settings["y"] >= 0 else _quotient(_one(power), power)]
    if name not in _LINEAR:
        raise NotImplementedError(f"{name} has no form without complex128: use float32")
    real, imag = (
        internals.bind_again(eqn, [x[at] if isinstance(x, Pair) else x for x in given], settings)
        for at in (0, 1)
    )
    return [
        Pair(*x) if _is_wide(out.aval) else x[0]
        for out, *x in zip(eqn.outvars, real, imag, strict=True)
    ]


def _one(like: Pair) -> Pair:
    return Pair(jnp.ones_like(like.real), jnp.zeros_like(like.imag))


def _product(a: Pair, b: Pair, times: Callable = lax.mul) -> Pair:
    real = times(a.real, b.real) - times(a.imag, b.imag)
    return Pair(real, times(a.real, b.imag) + times(a.imag, b.real))


def _quotient(a: Pair, b: Pair) -> Pair:
    size = jnp.hypot(*b)
    return Pair(*(x / size for x in _product(a, Pair(b.real / size, -b.imag / size))))


def _exp(z: Pair) -> Pair:
    return Pair(jnp.exp(z.real) * jnp.cos(z.imag), jnp.exp(z.real) * jnp.sin(z.imag))


def _expm1(z: Pair) -> Pair:
    return Pair(jnp.expm1(z.real) * jnp.cos(z.imag) - 2 * jnp.sin(z.imag / 2) ** 2, _exp(z).imag)


def _log(z: Pair) -> Pair:
    return Pair(jnp.log(jnp.hypot(*z)), jnp.arctan2(z.imag, z.real))


def _scan(eqn: Any, given: list) -> list:
    n_fixed, n_carried = internals.scanned_parts(eqn)

    def body(carry: list, inputs: list) -> tuple[list, list]:
        results = _run(eqn.params["jaxpr"], *given[:n_fixed], *carry, *inputs)
        return results[:n_carried], results[n_carried:]

    rest, options = given[n_fixed:], {x: eqn.params[x] for x in ("length", "reverse")}
    carry, stacked = lax.scan(body, rest[:n_carried], rest[n_carried:], **options)
    return carry + stacked


def _while(eqn: Any, given: list) -> list:
    first, last = eqn.params["cond_nconsts"], len(given) - len(eqn.outvars)
    return lax.while_loop(
        lambda carry: _run(eqn.params["cond_jaxpr"], *given[:first], *carry)[0].any(),
        lambda carry: _turn(eqn, given[:first], given[first:last], carry),
        given[last:],
    )


def _turn(eqn: Any, of_test: list, of_body: list, carry: list) -> list:
    """In a batch, the members that have ended stay as they are."""
    (goes,) = _run(eqn.params["cond_jaxpr"], *of_test, *carry)

    def chosen(new: Any, old: Any) -> Any:
        return jnp.where(jnp.expand_dims(goes, range(goes.ndim, jnp.ndim(new))), new, old)

    return jax.tree.map(chosen, _run(eqn.params["body_jaxpr"], *of_body, *carry), carry)


def _cond(eqn: Any, given: list) -> list:
    return lax.switch(
        given[0], [functools.partial(_run, x) for x in eqn.params["branches"]], *given[1:]
    )


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "complex": lambda *parts: Pair(*jnp.broadcast_arrays(*parts)),
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": lambda z: Pair(z.real, -z.imag),
    "abs": lambda z: jnp.hypot(*z),
    "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    "mul": _product,
    "square": lambda z: _product(z, z),
    "div": _quotient,
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "sqrt": lambda z: _exp(Pair(*(x / 2 for x in _log(z)))),
}
# Each acts on the two parts alike. Any real operands are indices or choices.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "stop_gradient"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "copy"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"),
    *("concatenate", "split", "stack", "unstack", "optimization_barrier", "hestonjax_materialize"),
}
