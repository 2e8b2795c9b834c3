"""The gradient of the log likelihood: the mean of that of a path's log density, given the returns.

So the backward recursion sums the derivatives in the tables, which are then pulled back once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.history import transition
from hestonjax.history.lattice import CHUNK, COLUMNS
from hestonjax.history.parameters import Parameters
from hestonjax.history.recursions import Filter, Filtered, room_for_tables
from hestonjax.history.transition import Table
from hestonjax.support.loops import entry, with_entry


class Gradient(NamedTuple):
    """Steps that share their tables have all of their derivative in dt at one of them."""

    model: Parameters
    returns: Array
    dts: Array


class _Sums(NamedTuple):
    """``is_owed`` marks the tiles whose sums are yet to be pulled back."""

    in_tables: Table
    in_slope: Array
    is_owed: Array
    found: Gradient


def gradient(run: Filter, filtered: Filtered, in_returns: bool) -> Gradient:
    """That in the returns is left at 0 unless it is asked for."""
    steps = run.steps

    def visit(sums: _Sums, step: Array, number: Array, table: Table, mass: Array) -> _Sums:
        rows, in_slope = transition.slopes(run.model, table, steps.returns[step], mass)
        found = sums.found
        in_tables = [
            total if row is None else with_entry(total, number, entry(total, number) + row)
            for total, row in zip(sums.in_tables, rows, strict=True)
        ]
        if in_returns:  # The first row is the return's centre.
            total = found.returns[step] - rows[0].sum()
            found = found._replace(returns=with_entry(found.returns, step, total))
        is_owed = with_entry(sums.is_owed, number, jnp.bool_(True))
        return _Sums(in_tables, sums.in_slope + in_slope, is_owed, found)

    def at_date(sums: _Sums, step: Array, *_: Array) -> _Sums:
        """Pulls back the sums of the tables that will not be used again."""

        def pull(both: tuple[Table, Gradient], number: Array, at: Array) -> tuple:
            in_tables, found = both

            def table(model: Parameters, dt: Array) -> Table:
                return run._replace(model=model).table(number, dt)

            in_model, in_dt = jax.vjp(table, run.model, steps.dts[at])[1](entry(in_tables, number))
            found = found._replace(
                model=jax.tree.map(jnp.add, found.model, in_model),
                dts=with_entry(found.dts, at, found.dts[at] + in_dt),
            )
            return with_entry(in_tables, number, [jnp.zeros(x.shape[1:]) for x in in_tables]), found

        is_due = sums.is_owed & (~run.is_shared | (step == 0))
        in_tables, found = run.over_tables(pull, (sums.in_tables, sums.found), step, is_due)
        return _Sums(in_tables, sums.in_slope, sums.is_owed & ~is_due, found)

    nothing = jax.tree.map(jnp.zeros_like, Gradient(run.model, steps.returns, steps.dts))
    length, in_slope = run.capacity.tiles, jnp.zeros((CHUNK, COLUMNS))
    start = _Sums(room_for_tables(length), in_slope, jnp.zeros(length, bool), nothing)
    factors, sums = run.backward(filtered, start, at_date, visit)

    def elsewhere(model: Parameters) -> Array:
        at_start = factors * run._replace(model=model).start()[0]
        return sums.in_slope.sum() * model.slope + at_start.sum()

    in_model = jax.tree.map(jnp.add, sums.found.model, jax.grad(elsewhere)(run.model))
    return sums.found._replace(model=in_model)
