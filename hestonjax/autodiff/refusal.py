"""Identity functions that refuse derivatives which would be wrong."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.tangents import with_tangent
from hestonjax.support import jax_internals as internals
from hestonjax.support.checks import is_known


def refuse_derivative(x: Any, message: str, where: Any = True, order: int = 1) -> Any:
    """Return ``x``. Differentiating through it ``order`` times is refused where ``where`` holds.

    A known condition raises ``ValueError(message)``. A traced one makes the derivative NaN.
    Differentiating in something that ``x`` does not depend on is always allowed.
    """

    def fail(tangent: Array, where: Any) -> Array:
        raise ValueError(message)

    if not is_known(where):
        return void_derivative(x, where, order)
    return _guard(x, fail, (), order) if np.any(where) else x


def refuse_use_of_derivative(x: Any, message: str, where: Any) -> Any:
    """For one result among many, whose refusal must not stop the derivatives of the others.

    Its derivative is NaN, and reverse mode raises ``ValueError(message)`` if it asks for it.
    """
    if not is_known(where):
        return void_derivative(x, where)
    return _guard(x, lambda tangent, _: _spoil(tangent, message=message)[0], (), 1) if where else x


def void_derivative(x: Any, where: Any, order: int = 1) -> Any:
    """Return ``x``, with a derivative of NaN where ``where`` holds."""

    def spoil(tangent: Array, where: Array) -> Array:
        return tangent * jnp.where(where, jnp.nan, 1).astype(tangent.dtype)

    return _guard(x, spoil, where, order)


def _guard(x: Any, refuse: Callable[[Array, Any], Array], where: Any, order: int) -> Any:
    def rule(_: Array, leaf: Array, where: Any, tangent: Array) -> Array:
        if order == 1:
            return refuse(tangent, where)
        # The factor is 1, and differentiating it is refused.
        return tangent * (1 + 0 * _guard(leaf, refuse, where, order - 1))

    # Known values have no derivative, and staying in NumPy keeps them known.
    return jax.tree.map(lambda v: v if is_known(v) else with_tangent(rule, v, v, where), x)


def _not_a_number(tangent: Array, **_: str) -> list[Array]:
    return [tangent * np.nan]


def _fail(cotangents: list, _: list, *, message: str) -> list:
    if cotangents[0] is not None:
        raise ValueError(message)
    return [None]


_spoil: Callable[..., list] = internals.elementwise_primitive(
    "refused_tangent",
    evaluate=_not_a_number,
    lower=lambda context, *x, **_: internals.lowered(context, _not_a_number, x),
    jvp=lambda x, dx, **settings: (_spoil(*x, **settings), _spoil(*dx, **settings)),
    transpose=_fail,
)
