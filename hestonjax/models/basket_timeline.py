"""A basket's timeline. Every asset's breakpoints cut the steps of all, until ``staggering``."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.models.basket import CheckedBasket
from hestonjax.models.bates import JUMP_PARAMETERS, Bates, Jumps
from hestonjax.models.dividends import Drops, are_paid_by, dividends_of
from hestonjax.models.leverage import Readings, leverage_of, readings_on
from hestonjax.models.parameters import breakpoints, changing, parameter_of, values_of
from hestonjax.models.rate_curves import quantos_of, short_rate_of
from hestonjax.models.staggering import FEWEST_PAYERS
from hestonjax.models.timeline import (
    Cuts,
    Step,
    Timeline,
    as_paid,
    build_timeline,
    other_parameters,
)

BY_ASSET: Any = Timeline(1, 1, 1, None, None, 1, None, 1, 1, None, 1, None)  # type: ignore[arg-type]
"""The axes that ``vmap`` takes, to give each asset its own timeline."""


def timeline_of(model: Any, schedules: Sequence[Array], n_real: Array | None = None) -> Timeline:
    """The timeline of one asset or of a basket."""
    if isinstance(model, CheckedBasket):
        return basket_timeline(model, schedules, n_real)
    return build_timeline(model, schedules, n_real=n_real)


def basket_timeline(
    basket: CheckedBasket,
    schedules: Sequence[Array],
    n_real: Array | None = None,
    dates_first: bool = False,
) -> Timeline:
    """The basket's timeline. Its arrays by step have a second axis of assets. So do its ``drops``,
    for any schedules.

    With ``dates_first`` there is one schedule, and a dividend that meets a date is due there.
    """
    cuts = Cuts.of(schedules, breakpoints(basket), n_real=n_real)
    dt = jnp.broadcast_to(cuts.dt[:, None], (len(cuts.dt), len(basket.assets)))
    places, changes, at_dividends = iter(cuts.at_changes), [], []
    for asset in basket.assets:
        # Its curves' breakpoints come first, and its dividends last.
        own = [next(places) for _ in breakpoints(asset)]
        changes.append(dict(zip(changing(asset), own, strict=False)))
        at_dividends += own[-1:] if dividends_of(asset) else []

    def on_steps(name: str) -> Array:
        values = [
            values_of(parameter_of(asset, name, np.zeros((), dt.dtype))) for asset in basket.assets
        ]
        return _by_step(values, [own.get(name) for own in changes], len(dt))

    kappa, sigma, rho = map(on_steps, ("kappa", "sigma", "rho"))
    steps, jumps = Step(kappa, kappa * on_steps("theta"), sigma, rho, dt), None
    if any(isinstance(asset, Bates) for asset in basket.assets):
        intensity, mean, std = map(on_steps, JUMP_PARAMETERS)
        jumps = Jumps(intensity * dt, mean, std)
    others = {name: on_steps(name) for name in other_parameters(basket)}
    # The rates are equal. By their mean, each asset has an equal share of the derivative.
    rates, count = others.get("quanto_rate"), len(quantos_of(basket)) or len(basket.assets)
    rate = (on_steps("rate") if rates is None else rates).sum(axis=1, keepdims=True) / count
    rate, dividend = jnp.broadcast_to(rate, dt.shape), on_steps("dividend")
    if rates is not None:
        rate, dividend, others = as_paid(basket.stacked("v0")[None], steps, on_steps, rate, others)
    growth = jnp.exp(jnp.cumsum((rate - dividend) * dt, axis=0))
    drops = _drops(basket, cuts.ends, growth, cuts.at_dates[0] if dates_first else None)
    terms = cuts.at_dates, cuts.changes, jumps, cuts.n_real, drops, _readings(basket, cuts.ends)
    substeps = jnp.full_like(cuts.dt, basket.steps_per_year)
    timeline = Timeline(steps, rate, dividend, *terms, others=others or None, substeps=substeps)
    if len(at_dividends) < FEWEST_PAYERS or short_rate_of(basket):  # That keeps them in step.
        return timeline
    marks = jnp.zeros(len(dt), bool).at[jnp.concatenate(at_dividends)].set(True)
    if len(schedules) > 1 or schedules[0].ndim > 1:
        # One at a product's date is still a stop of its own for the other products.
        ends, dates = cuts.ends[:, None], jnp.concatenate([x.ravel() for x in schedules])[None]
        marks &= ~(are_paid_by(ends, dates) & are_paid_by(dates, ends)).any(axis=1)
    return timeline._replace(ends_at_a_dividend=marks)


def _readings(basket: CheckedBasket, ends: Array) -> Readings | None:
    """Shorter rows repeat their last knot. An asset without leverage has L = 1, and never reads."""
    found = [x and readings_on(x, ends) for x in map(leverage_of, basket.assets)]
    if not any(found):
        return None
    knots = max(x.spots.shape[1] for x in found if x)
    plain = Readings(jnp.zeros(len(ends), bool), *[jnp.ones((len(ends), 1), ends.dtype)] * 2)

    def stacked(*parts: Array) -> Array:
        if parts[0].ndim > 1:
            parts = tuple(jnp.pad(x, [(0, 0), (0, knots - x.shape[1])], "edge") for x in parts)
        return jnp.stack(parts, axis=1)

    return jax.tree.map(stacked, *(x or plain for x in found))


def _by_step(values: list[Array], changes: list[Array | None], n_steps: int) -> Array:
    """A parameter by step and asset, from each asset's values, and the steps that end at any
    changes between them."""
    every = jnp.concatenate([x.reshape(-1) for x in values])
    changed = [(asset, at) for asset, at in enumerate(changes) if at is not None]
    if not changed:
        return jnp.broadcast_to(every, (n_steps, len(values)))
    owners = np.concatenate([np.full(len(at), asset, np.int32) for asset, at in changed])
    ends = jnp.concatenate([at for _, at in changed])
    is_end = jnp.zeros((n_steps, len(values)), jnp.int32).at[ends, owners].set(1)
    firsts = np.cumsum([0, *(x.size for x in values[:-1])], dtype=np.int32)
    return every[firsts[None] + jnp.cumsum(is_end, axis=0, dtype=jnp.int32) - is_end]


def _drops(
    basket: CheckedBasket, ends: Array, growth: Array, at_dates: Array | None
) -> Drops | None:
    """A dividend is due at the first step's end that meets it, so every date there sees it."""
    paying = {at: x for at, asset in enumerate(basket.assets) if (x := dividends_of(asset))}
    if not paying:
        return None
    owners = np.concatenate([np.full(len(x.times), at, np.int32) for at, x in paying.items()])
    every = jax.tree.map(lambda *parts: jnp.concatenate(parts), *paying.values())
    steps = (~are_paid_by(every.times[:, None], ends[None])).sum(axis=1)
    if at_dates is not None:
        times, dates = every.times[:, None], ends[at_dates][None]
        meets = are_paid_by(times, dates) & are_paid_by(dates, times)
        steps = jnp.where(meets.any(axis=1), jnp.asarray(at_dates)[meets.argmax(axis=1)], steps)
    nothing = jnp.zeros_like(growth)
    is_due, amount = (nothing.at[steps, owners].add(x, mode="drop") for x in (1, every.amounts))
    return Drops(is_due > 0, amount, growth)
