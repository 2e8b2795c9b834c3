"""What the contracts that users write have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.closures import Captured, Operations, split
from hestonjax.autodiff.discontinuities import plainly_jumps
from hestonjax.products.product import Continuity, Contract
from hestonjax.support.checks import check_fixed_shape
from hestonjax.support.meshes import gathered
from hestonjax.support.records import STATIC, WHOLE

_BY_ASSET = ("spot", "variance", "integrated_variance")
_TRACED = (
    "A payoff's inputs are traced by JAX: use jnp.where in place of if, jax.numpy in place of "
    "NumPy, and jnp.array in place of a list that you index."
)


@dataclass(frozen=True, kw_only=True)
class TracedContract(Contract):
    """The first result of its ``operations`` is what is paid."""

    operations: Operations = field(metadata=STATIC)
    captured: Captured = field(metadata=WHOLE)
    judged: Continuity = field(metadata=STATIC)

    @property
    def continuity(self) -> Continuity:
        return self.judged


def traced(function: Callable[..., Any], *types: Any) -> tuple[Operations, Captured]:
    try:
        operations, captured = split(function, *types)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note(_TRACED)
        raise
    for array in jax.tree.leaves(captured):
        check_fixed_shape("an array that a payoff reads", array.shape)
    return operations, jax.tree.map(gathered, captured)


def type_of_field(name: str, like: Any, n_assets: int | None) -> jax.ShapeDtypeStruct:
    """Of a path or a fixing, where one asset's would be ``like`` this."""
    by_asset = (n_assets,) if n_assets and name in _BY_ASSET else ()
    return jax.ShapeDtypeStruct(
        (*like.shape, *by_asset), np.int32 if name == "index" else like.dtype
    )


def continuity_of(discontinuous: Any, operations: Operations, fields: Sequence[str]) -> Continuity:
    """``fields`` names the first arguments."""
    if not isinstance(discontinuous, bool | np.bool_):
        raise ValueError(f"discontinuous must be True or False, got {discontinuous!r}")
    if discontinuous:
        return Continuity.DISCONTINUOUS
    spots = tuple(at for at, name in enumerate(fields) if name in ("spot", "level"))
    return Continuity.UNDECLARED if plainly_jumps(operations, spots) else Continuity.UNKNOWN


def as_payment(value: Any, dtype: Any) -> Array:
    """A list or tuple of amounts counts as an array."""
    try:
        payment = jnp.asarray(value)
    except (TypeError, ValueError):
        payment = None
    if payment is None or jnp.iscomplexobj(payment):
        raise ValueError(f"a payment must be a real number or an array of them, got {shown(value)}")
    return payment.astype(dtype)


def shown(tree: Any) -> str:
    """With the type and shape of each array, in place of a tracer."""
    described = jax.tree.map(
        lambda x: jax.typeof(x).str_short() if isinstance(x, Array) else x, tree
    )
    return repr(described)
