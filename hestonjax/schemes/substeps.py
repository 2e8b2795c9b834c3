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
from hestonjax.sampling.normal import normal_quantile, normal_uniform
from hestonjax.sampling.surface import score
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.driven_inversion import Own, driven_transition, own_draws
from hestonjax.schemes.smooth_inversion import over, tiny
from hestonjax.schemes.step import Transition
from hestonjax.support.elementary import safe_sqrt
from hestonjax.support.fusion import materialize

# The labels of the assets' streams, after those that one asset forks.
_FIRST_LABEL = 16
_LARGEST_X, _LARGEST_LOSS = 0.4, 0.9
# No round number, which a user would bump across.
_SHARES_SIGNS = 0.7071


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
    variance_root: Array | None = None


class Roots(NamedTuple):
    """The symmetric roots of the two correlation matrices, and their inverses.

    All but the first two are None if the U are independent.
    """

    root: Array
    inverse: Array
    variance_root: Array | None = None
    variance_inverse: Array | None = None
    rest_root: Array | None = None
    """The root of the two matrices' elementwise product."""
    leaders: Array | None = None
    """For each asset, the one whose random signs it takes."""


class _Normals(NamedTuple):
    """Those of one substep. ``y`` is None where it would equal ``u``."""

    z: Array
    b: Array
    u: Array
    y: Array | None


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


def sign_leaders(variance_correlation: Array) -> Array:
    """For each asset, the first whose U is close to its own.

    The sign of a correlated normal would make some paths jump at any bump of the matrix.
    """
    return (variance_correlation > _SHARES_SIGNS).argmax(axis=1)


def _correlated_draws(stream: Stream, keys: Any, root: Array, leaders: Any) -> Own:
    """An asset's draws stay independent of each other and of its driver, which keeps its law."""
    own = lax.map(lambda key: own_draws(replace(stream, key=key), normal_quantile), keys)
    *normals, last = (product(root, x) for x in (*own.normals, own.p_part))
    return Own(normals, own.sign[leaders], score(normal_uniform(last)))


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
    own_moves: bool,
    inputs: Inputs,
    stream: Stream,
    taken: Range,
    roots: Roots,
    motions: Array | None,
) -> tuple[Sums, tuple[Array, Array]]:
    """Also the sums of Z and of Y. ``own_moves`` if the variance root has a derivative."""
    keys, angle = streams_of_assets(stream, len(inputs.rho)), inputs.rho[:, None]
    mixing = inputs.root, inputs.variance_root, inputs.rho
    root, variance_root, still_rho = lax.stop_gradient(mixing) if fixes_normals else mixing
    rho, s = rotation_by(still_rho)

    def drawn(index: Array, rest: Array | None) -> tuple[_Normals, Array | None]:
        """If a bridge gave the whole step's normals, ``rest`` has those of the substeps to come."""
        both: Any = lax.map(lambda key: pair_of_normals(stream, key, index), keys)
        if rest is not None:
            left = jnp.maximum(taken.end - index, 1).astype(rest.dtype)
            share = 1 / left if taken.reach is None else (taken.reach == 0) / left
            both, rest = materialize(split(rest, jnp.stack(both), share))
        normals = _Normals(both[0], product(root, both[0]), both[1], None)
        if variance_root is not None:
            normals = normals._replace(u=product(variance_root, normals.u), y=normals.u)
        return normals, rest

    def added(carry: tuple, index: Array, normals: _Normals, dt: Array, moves: Any = None) -> tuple:
        def advance(key: Any, step: Step, variance: Array, driver: Array, own: Any) -> Transition:
            own = own or own_draws(replace(stream, key=key).at_step(2 * index + 1))
            return driven_transition(own, stream.tables, step, variance, driver, own_moves)

        def still(_: Any, __: Step, variance: Array, *___: Any) -> Transition:
            return Transition(variance, 0 * variance, 0 * variance)

        (sums, totals), (z, b, u, y), own = carry, normals, None
        if inputs.variance_root is not None:
            here = stream.at_step(2 * index + 1)
            own = _correlated_draws(here, keys, inputs.variance_root, roots.leaders)
        steps = Step(inputs.kappa, inputs.inflow, inputs.sigma, jnp.ones_like(inputs.rho), dt)
        end, integral, noise = lax.map(
            lambda x: advance(*x[1:]) if moves is None else lax.cond(x[0], advance, still, *x[1:]),
            (moves, keys, steps, sums.variance, rho * b + s * u, own),
        )
        deviation, unshared = _shared_deviation(integral, inputs._replace(dt=dt))
        log_weight = None
        if fixes_normals:
            log_weight = _log_weight(normals, inputs, roots, angle / jnp.where(s > 0, s, 1))
        own_noise = deviation * (s * b - rho * u)
        new = Sums(end, integral, noise, own_noise, deviation, unshared, log_weight)
        sums = jax.tree.map(jnp.add, sums, new)._replace(variance=end)
        return sums, (totals[0] + z, totals[1] + (u if y is None else y))

    zeros = jnp.zeros_like(inputs.variance)
    start = (
        Sums._make([inputs.variance, *[zeros] * 5, zeros if fixes_normals else None]),
        (zeros, zeros),
    )
    whole = None if motions is None else motions[: 2 * len(zeros)].reshape(2, *zeros.shape)
    if taken.by_asset is not None:
        return _staggered(drawn, added, (start, whole), inputs, taken)

    def add(index: Array, carry: tuple) -> tuple:
        normals, rest = drawn(index, carry[1])
        return added(carry[0], index, normals, inputs.dt), rest

    return lax.fori_loop(taken.begin, taken.end, add, (start, whole))[0]


def _log_weight(normals: _Normals, inputs: Any, roots: Any, angle: Array) -> Array:
    """It has the derivatives of the log density of W and N, but for the determinants'."""
    z, b, u, y = normals
    pull = product(roots.inverse, z)
    if y is None:
        return pull * product(inputs.root, z) + angle * u * (b - pull)
    of_u = product(roots.variance_inverse, y)
    of_roots = pull * product(inputs.root, z) + of_u * product(inputs.variance_root, y)
    return of_roots + angle * (of_u * b - pull * u)


def _staggered(drawn: Callable, added: Callable, start: tuple, inputs: Any, taken: Any) -> Any:
    """Where a dividend makes one substep longer and its neighbour shorter, their normals are
    rotated. They stay independent, and each Brownian motion keeps its change over the two."""
    (begin, end), first, last = taken.by_asset, taken.begin - taken.reach, taken.end + taken.reach
    zeros = jnp.zeros_like(inputs.variance)
    nothing = _Normals(zeros, zeros, zeros, None if inputs.variance_root is None else zeros)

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
