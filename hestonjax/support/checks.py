"""Argument checks. A bad concrete value raises; a bad traced one becomes NaN."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.support.durations import in_years
from hestonjax.support.jax_internals import concrete_value, is_traced
from hestonjax.support.meshes import gathered


class Range(NamedTuple):
    """Allowed values. Each must also be finite."""

    description: str
    contains: Callable[[Any], Any]


FINITE = Range("finite", lambda x: x == x)
POSITIVE = Range("finite and > 0", lambda x: x > 0)
NON_NEGATIVE = Range("finite and >= 0", lambda x: x >= 0)
CORRELATION = Range("between -1 and 1", lambda x: abs(x) <= 1)
HURST = Range("above 0 and at most 0.5", lambda x: (x > 0) & (x <= 0.5))

_key_data = jax.jit(jax.random.key_data)  # Several times as fast.
_SHAPES = {0: "a scalar (batch it with jax.vmap)", 1: "a non-empty list or 1-D array"}


def peek(x: Any) -> Any:
    """The value as a NumPy array if it is known now, as it is under ``grad`` alone."""
    if is_known(x):
        return np.asarray(x)
    known = concrete_value(x)
    return x if known is None else np.asarray(known)


def peek_tree(tree: Any) -> Any:
    """``peek`` at each leaf that is traced."""
    return jax.tree.map(lambda x: x if is_known(x) else peek(x), tree)


def is_known(x: Any) -> bool:
    return not is_traced(x)


def namespace(*values: Any) -> Any:
    """NumPy if it can serve, so that checks on known values neither compile nor get traced."""
    return np if all(map(is_known, values)) else jnp


class Checks:
    """Checks the arguments of one call. ``valid`` gathers the outcomes that are traced.

    Only a call that is ``elementwise`` can be exported with arguments of symbolic shape.
    """

    def __init__(self, elementwise: bool = False) -> None:
        self.valid: Any = True
        self._elementwise = elementwise

    def require(self, holds: Any, message: Callable[[], str]) -> None:
        if not is_known(holds):
            self.valid = self.valid & jnp.all(holds)
        elif not np.all(holds):
            raise ValueError(message())

    def number(self, name: str, value: Any, allowed: Range, ndim: int | None = None) -> Array:
        """``value`` as an array of the working precision."""
        array = as_floats(name, value)
        if (
            type(value) is float
            and not ndim
            and allowed.contains(x := float(array))
            and abs(x) < np.inf
        ):
            return array
        if array.ndim and not self._elementwise:
            check_fixed_shape(name, array.shape)
        if ndim is not None and (array.ndim != ndim or not array.size):
            raise ValueError(f"{name} must be {_SHAPES[ndim]}, got shape {array.shape}")
        seen = peek(array)
        good = allowed.contains(seen) & (abs(seen) < np.inf)
        self.require(
            good, lambda: f"{name} must be {allowed.description}, got {seen[~good].flat[0]:g}"
        )
        return array

    def years(self, name: str, value: Any, allowed: Range, ndim: int | None = None) -> Array:
        """``number``, for a time, which may be a duration."""
        return self.number(name, in_years(name, value), allowed, ndim)

    def increasing(self, name: str, value: Any, allowed: Range = NON_NEGATIVE) -> Array:
        """A list of times."""
        array = self.years(name, value, allowed, ndim=1)
        seen = peek(array)
        rising = seen[1:] > seen[:-1]

        def message() -> str:
            at = int(np.argmin(rising))
            return f"{name} must be strictly increasing, got {seen[at]:g} then {seen[at + 1]:g}"

        self.require(rising, message)
        return array


def nan_unless(valid: Any, values: Any) -> Any:
    """By a product and not a selection, so that derivatives are NaN too."""
    factor = jnp.where(valid, 1, jnp.nan).astype(jnp.result_type(float))
    return jax.tree.map(lambda x: x * factor, values)


def check_fixed_shape(name: str, shape: tuple) -> None:
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise ValueError(
            f"{name} cannot have a symbolic size, got shape {shape}: fix its size, and batch over "
            "the symbolic axis with jax.vmap"
        )


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    """A static integer. Whole floats such as 1e6 are accepted."""
    if not is_known(value):
        raise ValueError(f"{name} fixes array shapes, so it cannot be traced: mark it static")
    if jax.export.is_symbolic_dim(value):
        raise ValueError(f"{name} cannot be symbolic, got {value}: batch with jax.vmap instead")
    try:
        whole = int(value)
    except (TypeError, ValueError, OverflowError):
        whole = None
    if (
        _is_no_bare_number(value)
        or whole is None
        or whole != value
        or not lowest <= whole <= highest
    ):
        raise ValueError(f"{name} must be a whole number from {lowest} to {highest}, got {value!r}")
    return whole


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def key_words(key: Any) -> Array:
    """The 32-bit words of a typed or legacy key."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    words = (_key_data if is_known(key) else jax.random.key_data)(key) if typed else key
    if typed and not key.shape and words.shape not in ((2,), (4,)):
        raise ValueError(
            f"the key type {jax.random.key_impl(key)} is not supported, since its keys do not have "
            "2 or 4 words: use jax.random.key(seed, impl='threefry2x32')"
        )
    if getattr(words, "dtype", None) != np.uint32 or words.shape not in ((2,), (4,)):
        found = f"an array of shape {key.shape} and type {dtype}" if dtype else repr(key)
        raise ValueError(
            f"key must be one key, such as jax.random.key(0) (batch it with jax.vmap), got {found}"
        )
    return words


def is_double_precision() -> bool:
    return jax.enable_x64.value


def is_real(array: Any) -> bool:
    """NumPy counts a duration as an integer."""
    is_whole = jnp.issubdtype(array.dtype, jnp.integer) and array.dtype.kind != "m"
    return is_whole or jnp.issubdtype(array.dtype, jnp.floating)


def as_floats(name: str, value: Any) -> Any:
    dtype = np.dtype(np.float64 if is_double_precision() else np.float32)
    if type(value) is float and abs(value) < 1e38:  # The commonest case, several times sooner.
        return np.asarray(value, dtype)
    leaves = [x for x in jax.tree.leaves(value) if type(x) is not float]
    try:
        array = None if any(map(_is_no_bare_number, leaves)) else namespace(*leaves).asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or not is_real(array):
        raise ValueError(f"{name} must be a real number or an array of them, got {value!r}")
    with np.errstate(over="ignore"):
        return array.astype(dtype) if is_known(array) else gathered(array.astype(dtype))


def as_years(name: str, value: Any) -> Any:
    """``as_floats``, for times, which may be durations."""
    return as_floats(name, in_years(name, value))


def _is_no_bare_number(value: Any) -> bool:
    """Whether a cast would drop its meaning: a truth, a date, a duration, a mask or a unit."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if isinstance(value, bool) or kind in ("b", "m", "M"):
        return True
    is_masked = isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)
    return is_masked or any(hasattr(type(value), name) for name in ("unit", "units"))


def broadcast_shape(arrays: Mapping[str, Any]) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in arrays.items() if x.shape)
        raise ValueError(f"the shapes must broadcast together, got {shapes}") from None
