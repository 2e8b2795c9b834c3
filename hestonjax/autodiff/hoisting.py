"""Takes out of two nested loops the work that does not depend on them. XLA leaves much in."""

from collections.abc import Callable
from typing import Any

import jax

from hestonjax.support.jax_internals import bind_again, is_literal

# Storing one of these costs less than computing it again. Other wide results fuse into readers.
_LOOPS = ("scan", "while", "cond")
_COSTLY = (*_LOOPS, "exp", "log", "sqrt", "div", "hestonjax_materialize")


def hoisted(
    function: Callable[[Any, Any], Any], outer: Any, inner: Any, wide: int | None
) -> tuple[Callable[[Any], Callable[[Any], Any]], Any]:
    """``staged``, such that ``staged(x)(y)`` is ``function(x, y)``, and the types of that.

    Both arguments are scalars like ``outer`` and ``inner``. What needs neither is done now, and
    what needs only the first in the first call. An array is ``wide`` if an axis is so long.
    With None, only loops are taken out, which leaves the fewest kernels to compile.
    """
    traced, types = jax.make_jaxpr(function, return_shape=True)(outer, inner)
    jaxpr = traced.jaxpr
    stages = _stages(jaxpr, wide)

    def after(stage: int, values: dict) -> dict:
        for eqn in stages[stage]:
            results = bind_again(eqn, _read(values, eqn.invars), eqn.params)
            values.update(zip(eqn.outvars, results, strict=True))
        return values

    fixed = after(0, dict(zip(jaxpr.constvars, traced.consts, strict=True)))

    def staged(x: Any) -> Callable[[Any], Any]:
        so_far = after(1, fixed | {jaxpr.invars[0]: x})

        def rest(y: Any) -> Any:
            results = _read(after(2, so_far | {jaxpr.invars[1]: y}), jaxpr.outvars)
            return jax.tree.unflatten(jax.tree.structure(types), results)

        return rest

    return staged, types


def _stages(jaxpr: Any, wide: int | None) -> list[list]:
    """The operations to do before both loops, in the outer one, and in the inner one."""
    ready, earliest = {jaxpr.invars[0]: 1, jaxpr.invars[1]: 2}, []
    for eqn in jaxpr.eqns:
        earliest.append(max((ready.get(x, 0) for x in _variables(eqn.invars)), default=0))
        ready.update(dict.fromkeys(eqn.outvars, earliest[-1]))
    needed = dict.fromkeys(_variables(jaxpr.outvars), 2)
    stages: list[list] = [[], [], []]
    for eqn, stage in zip(reversed(jaxpr.eqns), reversed(earliest), strict=True):
        uses = [needed[x] for x in eqn.outvars if x in needed]
        if not uses and not eqn.effects:
            continue
        if uses and not _is_worth_storing(eqn, wide):
            stage = min(uses)
        stages[stage].append(eqn)
        needed.update({x: min(stage, needed.get(x, stage)) for x in _variables(eqn.invars)})
    return [operations[::-1] for operations in stages]


def _is_worth_storing(eqn: Any, wide: int | None) -> bool:
    if wide is None:
        return eqn.primitive.name in _LOOPS
    is_narrow = all(size < wide for x in eqn.outvars for size in x.aval.shape)
    return is_narrow or eqn.primitive.name in _COSTLY


def _variables(atoms: list) -> list:
    return [atom for atom in atoms if not is_literal(atom)]


def _read(values: dict, atoms: list) -> list:
    return [atom.val if is_literal(atom) else values[atom] for atom in atoms]
