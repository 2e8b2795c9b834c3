"""Hashable descriptions of traced functions, which are equal only for equal computations."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from hestonjax.autodiff.programs import is_floating


def fingerprint(jaxpr: Any, lifted: bool = False) -> Hashable:
    """With ``lifted``, floating literals count by their type alone. Custom rules do not count."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return numbers.setdefault(atom, len(numbers)), atom.aval
        return atom.aval if lifted and is_number(atom) else describe(np.asarray(atom.val))

    def settings(eqn: Any) -> Hashable:
        return describe(eqn.params["call_jaxpr"] if has_rule(eqn) else tuple(eqn.params.items()))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (eqn.primitive, *map(name, (*eqn.invars, *eqn.outvars)), settings(eqn))
        for eqn in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))


def describe(setting: Any) -> Hashable:
    if isinstance(setting, ClosedJaxpr | Jaxpr):
        jaxpr, constants = opened(setting)
        return fingerprint(jaxpr), describe(constants)
    if isinstance(setting, tuple | list):
        return tuple(map(describe, setting))
    if isinstance(setting, np.ndarray | jax.Array) and not isinstance(setting, jax.core.Tracer):
        return setting.shape, setting.dtype, np.asarray(setting).tobytes()
    # What cannot be compared matches nothing, and so compiles again.
    return setting if isinstance(setting, Hashable) else object()


def opened(traced: Any) -> tuple[Any, Sequence]:
    return (traced.jaxpr, traced.consts) if isinstance(traced, ClosedJaxpr) else (traced, ())


def is_number(atom: Any) -> bool:
    return isinstance(atom, Literal) and is_floating(atom.aval)


def has_rule(eqn: Any) -> bool:
    """Whether it calls a function with a derivative rule of its own, such as ``jnp.logaddexp``."""
    return eqn.primitive.name.startswith("custom_") and "call_jaxpr" in eqn.params
