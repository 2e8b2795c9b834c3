"""The loop over the substeps of a ``joint_step``, in that module's notation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.models.correlation import product
from hestonjax.models.timeline import Step
from hestonjax.sampling.brownian_bridge import split
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.driven_inversion import driven_transition
from hestonjax.schemes.smooth_inversion import over, tiny
from hestonjax.schemes.step import Transition
from hestonjax.support.elementary import safe_sqrt
from hestonjax.support.fusion import materialize

# The labels of the assets' streams, after those that one asset forks.
_FIRST_LABEL = 16
_LARGEST_X, _LARGEST_LOSS = 0.4, 0.9


class Inputs(NamedTuple):
    """An asset's sums depend on its own row of each alone."""

    variance: Array
    kappa: Array
    inflow: Array
    sigma: Array
    rho: Array
    dt: Array
    root: Array
    first_excess: Array | None = None
    last_excess: Array | None = None


class _Normals(NamedTuple):
    """Those of one substep."""

    z: Array
    b: Array
    u: Array


class Range(NamedTuple):
    """The substeps that any asset takes, and those of each if the assets may be staggered."""

    begin: Array
    end: Array
    by_asset: tuple[Array, Array] | None = None
    reach: Array | None = None
    """How many substeps beyond its own an asset may read the normals of."""


class Sums(NamedTuple):
    """The end variance, then sums over the substeps: of I, of the integral of sqrt(v) dW, of D N,
    of D, of I - D^2, and of each asset's part of any log weight."""

    variance: Array
    integral: Array
    noise: Array
    own_noise: Array
    deviation: Array
    unshared: Array
    log_weight: Array | None


def streams_of_assets(stream: Stream, count: int) -> tuple[Array, Array]:
    """The key of each at this step, along a first axis."""
    return stream.fork(_FIRST_LABEL + jnp.arange(count, dtype=jnp.uint32)).key


def rotation_by(rho: Array) -> tuple[Array, Array]:
    return rho[:, None], safe_sqrt((1 - rho) * (1 + rho))[:, None]


def pair_of_normals(stream: Stream, key: Any, substep: Array) -> tuple[Array, Array]:
    own = replace(stream, key=key).at_step(2 * substep).drawing(2)
    return materialize(tuple(normal_quantile(own.uniform(slot)) for slot in range(2)))


def _shared_deviation(integral: Array, inputs: Inputs) -> tuple[Array, Array]:
    """D, and I - D^2. Any D up to sqrt(I) keeps the asset's law.

    Only the mean of sqrt(v) over a substep meets N. It is below the root of the mean of v by a
    share of about x = sigma^2 dt^2 / (48 I). The variance's noise follows W too closely near 0, and
    too loosely under fast reversion. D makes up for both, with constants that are fitted to the
    first four baskets of ``benchmarks/basket_reference.py``.
    """
    spread, square = ((inputs.sigma * inputs.dt) ** 2 / 48)[:, None], inputs.rho[:, None] ** 2
    odds, reversion = square / jnp.maximum(1 - square, 0.05), (inputs.kappa * inputs.dt)[:, None]
    x = materialize(over(spread, integral + spread / _LARGEST_X + tiny(integral)))
    excess = 1.5 * x - 2.8 * reversion / (1 + 5 * x)
    loss = materialize(jnp.clip(x * (1 + odds * excess), 0, _LARGEST_LOSS))
    return materialize(safe_sqrt(integral) * (1 - loss)), integral * loss * (2 - loss)


def summed_substeps(
    fixes_normals: bool,
    inputs: Inputs,
    stream: Stream,
    taken: Range,
    inverse_root: Array,
    motions: Array | None,
) -> tuple[Sums, tuple[Array, Array]]:
    """Also the sums of Z and of U."""
    keys, angle = streams_of_assets(stream, len(inputs.rho)), inputs.rho[:, None]
    root, still_rho = (
        lax.stop_gradient((inputs.root, inputs.rho)) if fixes_normals else (inputs.root, inputs.rho)
    )
    rho, s = rotation_by(still_rho)

    def drawn(index: Array, rest: Array | None) -> tuple[_Normals, Array | None]:
        """If a bridge gave the whole step's normals, ``rest`` has those of the substeps to come."""
        both: Any = lax.map(lambda key: pair_of_normals(stream, key, index), keys)
        if rest is not None:
            left = jnp.maximum(taken.end - index, 1).astype(rest.dtype)
            share = 1 / left if taken.reach is None else (taken.reach == 0) / left
            both, rest = materialize(split(rest, jnp.stack(both), share))
        return _Normals(both[0], product(root, both[0]), both[1]), rest

    def added(carry: tuple, index: Array, normals: _Normals, dt: Array, moves: Any = None) -> tuple:
        def advance(key: Any, step: Step, variance: Array, driver: Array) -> Transition:
            own = replace(stream, key=key).at_step(2 * index + 1)
            return driven_transition(own, step, variance, driver)

        def still(_: Any, __: Step, variance: Array, ___: Array) -> Transition:
            return Transition(variance, 0 * variance, 0 * variance)

        (sums, totals), (z, b, u) = carry, normals
        steps = Step(inputs.kappa, inputs.inflow, inputs.sigma, jnp.ones_like(inputs.rho), dt)
        end, integral, noise = lax.map(
            lambda x: advance(*x[1:]) if moves is None else lax.cond(x[0], advance, still, *x[1:]),
            (moves, keys, steps, sums.variance, rho * b + s * u),
        )
        deviation, unshared = _shared_deviation(integral, inputs._replace(dt=dt))
        log_weight = None
        if fixes_normals:
            pull = product(inverse_root, z)
            turn = angle / jnp.where(s > 0, s, 1) * u * (b - pull)
            log_weight = pull * product(inputs.root, z) + turn
        own_noise = deviation * (s * b - rho * u)
        new = Sums(end, integral, noise, own_noise, deviation, unshared, log_weight)
        sums = jax.tree.map(jnp.add, sums, new)._replace(variance=end)
        return sums, (totals[0] + z, totals[1] + u)

    zeros = jnp.zeros_like(inputs.variance)
    start = (
        Sums._make([inputs.variance, *[zeros] * 5, zeros if fixes_normals else None]),
        (zeros, zeros),
    )
    whole = None if motions is None else motions.reshape(2, *zeros.shape)
    if taken.by_asset is not None:
        return _staggered(drawn, added, (start, whole), inputs, taken)

    def add(index: Array, carry: tuple) -> tuple:
        normals, rest = drawn(index, carry[1])
        return added(carry[0], index, normals, inputs.dt), rest

    return lax.fori_loop(taken.begin, taken.end, add, (start, whole))[0]


def _staggered(drawn: Callable, added: Callable, start: tuple, inputs: Any, taken: Any) -> Any:
    """Where a dividend makes one substep longer and its neighbour shorter, their normals are
    rotated. They stay independent, and each Brownian motion keeps its change over the two."""
    (begin, end), first, last = taken.by_asset, taken.begin - taken.reach, taken.end + taken.reach
    nothing = _Normals(*[jnp.zeros_like(inputs.variance)] * 3)

    def add(ahead: Array, carry: tuple) -> tuple:
        (found, rest, before, own), index = carry, ahead - 1
        is_read = (ahead >= 0) & (ahead < last)
        after, rest = lax.cond(is_read, drawn, lambda _, rest: (nothing, rest), ahead, rest)

        def take(found: tuple) -> tuple:
            early = jnp.where(index == begin, inputs.first_excess, 0)
            late = jnp.where(index == end - 1, inputs.last_excess, 0)
            kept = _rotation_for(early + late)[0]
            of_before, of_after = (_rotation_for(x)[1] for x in (early, late))
            normals = jax.tree.map(
                lambda *x: materialize(of_before * x[0] + kept * x[1] + of_after * x[2]),
                *(before, own, after),
            )
            moves = (begin <= index) & (index < end)
            return added(found, index, normals, inputs.dt * (1 + early + late), moves)

        return lax.cond(index >= taken.begin, take, lambda x: x, found), rest, own, after

    return lax.fori_loop(first, taken.end + 1, add, (*start, nothing, nothing))[0]


def _rotation_for(excess: Array) -> tuple[Array, Array]:
    """The factors of a substep's own normal and its neighbour's, if it is longer by this share."""
    longer, shorter = (safe_sqrt(1 + x)[:, None] for x in (excess, -excess))
    return (longer + shorter) / 2, (longer - shorter) / 2
