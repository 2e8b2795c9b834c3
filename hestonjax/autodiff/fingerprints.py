"""Hashable descriptions of traced functions, which are equal only for equal computations."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from hestonjax.autodiff.replay import is_number
from hestonjax.support.jax_internals import (
    called_by,
    has_forward_rule,
    has_rule,
    is_jaxpr,
    is_literal,
    is_operand_layout,
    is_traced,
    known_indices,
    opened,
    traced_forward_rule,
)

# A rule may call a function that has a rule, and so on without end. Each serves one order more.
_DEEPEST_RULE = 3


def fingerprint(jaxpr: Any, lifted: bool = False, depth: int = _DEEPEST_RULE) -> Hashable:
    """With ``lifted``, what ``numbers_in`` finds counts by its type alone.

    Rules for forward mode count, to this ``depth``. Those for reverse mode do not.
    """
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if not is_literal(atom):
            return numbers.setdefault(atom, len(numbers)), atom.aval
        return atom.aval if lifted and is_number(atom) else _describe(np.asarray(atom.val), depth)

    def settings(eqn: Any) -> Hashable:
        if lifted and known_indices(eqn) is not None:
            return None
        if not has_rule(eqn):
            return _describe(tuple(eqn.params.items()), depth)
        rule = _describe(_rule_of(eqn), depth - 1) if depth and has_forward_rule(eqn) else None
        return _describe(called_by(eqn), depth), rule

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (eqn.primitive, *map(name, (*eqn.invars, *eqn.outvars)), settings(eqn))
        for eqn in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))


def _rule_of(eqn: Any) -> Any:
    """A rule can read numbers that its function does not."""
    try:
        return traced_forward_rule(eqn)
    except Exception as error:  # A payoff need not be differentiable.
        return repr(error)


def _describe(setting: Any, depth: int) -> Hashable:
    if is_jaxpr(setting):
        jaxpr, constants = opened(setting)
        return fingerprint(jaxpr, depth=depth), _describe(constants, depth)
    if is_operand_layout(setting):
        return repr(setting)
    if isinstance(setting, tuple | list):
        return tuple(_describe(part, depth) for part in setting)
    if isinstance(setting, np.ndarray | jax.Array) and not is_traced(setting):
        if not jax.dtypes.issubdtype(setting.dtype, jax.dtypes.prng_key):
            return setting.shape, setting.dtype, np.asarray(setting).tobytes()
        with jax.ensure_compile_time_eval():
            return setting.dtype, _describe(jax.random.key_data(setting), depth)
    # What cannot be compared matches nothing, and so compiles again.
    return setting if isinstance(setting, Hashable) else object()
