"""Tells XLA's CPU compiler where one fused loop should end."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def materialize(values: Any) -> Any:
    """Return ``values`` unchanged, and have them computed once however many loops read them.

    XLA's CPU compiler copies cheap producers into each consumer, which can make a step ten times
    slower, and it drops optimization barriers before it does so. It never copies a division. So
    divide by ones that a barrier hides until then; the division is folded away afterwards.
    """
    return jax.tree.map(_materialize.bind, values)


def _divide_by_one(x: Array) -> Array:
    return lax.div(x, lax.optimization_barrier(jnp.ones(x.shape, x.dtype)))


_materialize = Primitive("hestonjax_materialize")
_materialize.def_impl(lambda x: x)
_materialize.def_abstract_eval(lambda x: x)
mlir.register_lowering(_materialize, lambda _, x: [x])
mlir.register_lowering(_materialize, mlir.lower_fun(_divide_by_one, False), platform="cpu")
ad.defjvp(_materialize, lambda tangent, _: tangent)
batching.defvectorized(_materialize)
