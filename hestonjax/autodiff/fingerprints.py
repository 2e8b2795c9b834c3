"""Hashable descriptions of traced functions, which are equal only for equal computations."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from hestonjax.autodiff.replay import has_forward_rule, has_rule, is_indexing, is_number, opened

# A rule may call a function that has a rule, and so on without end. Each serves one order more.
_DEEPEST_RULE = 3


def fingerprint(jaxpr: Any, lifted: bool = False, depth: int = _DEEPEST_RULE) -> Hashable:
    """With ``lifted``, what ``numbers_in`` finds counts by its type alone.

    Rules for forward mode count, to this ``depth``. Those for reverse mode do not.
    """
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return numbers.setdefault(atom, len(numbers)), atom.aval
        return atom.aval if lifted and is_number(atom) else _describe(np.asarray(atom.val), depth)

    def settings(eqn: Any) -> Hashable:
        if lifted and is_indexing(eqn):
            return None
        if not has_rule(eqn):
            return _describe(tuple(eqn.params.items()), depth)
        rule = _describe(_rule_of(eqn), depth - 1) if depth and has_forward_rule(eqn) else None
        return _describe(eqn.params["call_jaxpr"], depth), rule

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (eqn.primitive, *map(name, (*eqn.invars, *eqn.outvars)), settings(eqn))
        for eqn in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))


def _rule_of(eqn: Any) -> Any:
    """A rule can read numbers that its function does not. JAX keeps this trace of it for later."""
    trace = eqn.params["jvp_jaxpr_fun"].call_wrapped
    are_zero = [False] * (len(eqn.invars) - eqn.params["num_consts"])
    try:
        return trace(*are_zero)
    except Exception as error:  # A payoff need not be differentiable.
        return repr(error)


def _describe(setting: Any, depth: int) -> Hashable:
    if isinstance(setting, ClosedJaxpr | Jaxpr):
        jaxpr, constants = opened(setting)
        return fingerprint(jaxpr, depth=depth), _describe(constants, depth)
    if isinstance(setting, tuple | list):
        return tuple(_describe(part, depth) for part in setting)
    if isinstance(setting, np.ndarray | jax.Array) and not isinstance(setting, jax.core.Tracer):
        if not jax.dtypes.issubdtype(setting.dtype, jax.dtypes.prng_key):
            return setting.shape, setting.dtype, np.asarray(setting).tobytes()
        with jax.ensure_compile_time_eval():
            return setting.dtype, _describe(jax.random.key_data(setting), depth)
    # What cannot be compared matches nothing, and so compiles again.
    return setting if isinstance(setting, Hashable) else object()
