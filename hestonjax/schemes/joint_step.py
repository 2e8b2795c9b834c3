"""A step of several assets together. docs/baskets.md gives the derivation.

The step is cut into equal substeps. In each, every asset takes its own exact smooth step, driven by
a normal that is correlated with the other assets' (Dimitroff, Lorenz and Szimayer 2011):

    W = rho B + s U,    N = s B - rho U,    s = sqrt(1 - rho^2),    B = root Z.

W drives the variance. The spot's own noise, of variance I, is D N and an independent rest.
Arrays have the assets first, and then the paths.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.tangents import with_tangent
from hestonjax.models.correlation import product
from hestonjax.models.staggering import count_substeps
from hestonjax.models.timeline import Pieces, Step
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.driven_inversion import driven_transition
from hestonjax.schemes.smooth_inversion import over, tiny
from hestonjax.schemes.step import Transition
from hestonjax.support.elementary import safe_sqrt
from hestonjax.support.fusion import materialize

MOST_SUBSTEPS = 10_000_000
# The labels of the assets' streams, after those that one asset forks.
_FIRST_LABEL = 16
_LARGEST_X, _LARGEST_LOSS = 0.4, 0.9


class Roots(NamedTuple):
    """The symmetric root of the correlation matrix, and its inverse."""

    root: Array
    inverse: Array


class JointStep(NamedTuple):
    """An asset's log return is growth + ``diffusion`` - ``integral`` / 2.

    A part of the diffusion is ``scale`` times the ``normal`` N of the whole step. Given all else
    those normals are jointly Gaussian, and ``score`` is minus the gradient of their log density.
    """

    variance: Array
    integral: Array
    diffusion: Array
    scale: Array
    normal: Array
    score: Array
    log_weight: Array | None
    """If W and N were held still: 0, with the derivatives of their log density."""


class _Inputs(NamedTuple):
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


class _Range(NamedTuple):
    """The substeps that any asset takes, and those of each if the assets may be staggered."""

    begin: Array
    end: Array
    by_asset: tuple[Array, Array] | None = None
    reach: Array | None = None
    """How many substeps beyond its own an asset may read the normals of."""


class _Sums(NamedTuple):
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


def joint_step(
    stream: Stream,
    step: Step,
    variance: Array,
    roots: Roots,
    cuts: Array | Pieces,
    fixes_normals: bool,
) -> JointStep:
    """``cuts`` is the number of substeps a year, unless the assets take ``Pieces`` of a span.

    If it ``fixes_normals``, W and N have no derivatives, and the log weight makes up for it.
    """
    moves, pieces = (step.dt > 0).any(), cuts if isinstance(cuts, Pieces) else None
    wanted = cuts.n_substeps if isinstance(cuts, Pieces) else count_substeps(step.dt[0], cuts)
    runs = moves & (wanted <= MOST_SUBSTEPS) & ~jnp.isnan(variance[0, 0])
    count = jnp.where(runs, wanted, 1)
    dt = step.dt / count if pieces is None else jnp.full_like(step.dt, pieces.substep)
    inputs = _Inputs(variance, *step._replace(dt=jnp.where(runs, dt, 1)), roots.root)
    last, of_span = (count * runs).astype(jnp.int32), stream
    taken = _Range(0 * last, last)
    if pieces is not None:
        inputs = inputs._replace(first_excess=pieces.first_excess, last_excess=pieces.last_excess)
        begin, end = ((x * runs).astype(jnp.int32) for x in (pieces.begin, pieces.end))
        taken = _Range(begin.min(), end.max(), (begin, end), pieces.is_staggered.astype(jnp.int32))
        of_span = stream.at_step(stream.step - pieces.number)
    fixed = (of_span, taken, lax.stop_gradient(roots.inverse))
    sums, normals = _substeps(fixes_normals, lax.stop_gradient(inputs), *fixed)
    sums = with_tangent(
        functools.partial(_tangent, fixes_normals), sums, inputs, fixed, sparse=True
    )
    z, u = (x / jnp.sqrt(count) for x in normals)
    rho, s = _rotation(step.rho)
    normal = s * product(roots.root, z) - rho * u
    score, log_weight = s * product(roots.inverse, z) - rho * u, None
    if fixes_normals:
        normal, score = lax.stop_gradient((normal, score))
        log_determinant = (lax.stop_gradient(roots.inverse) * roots.root).sum()
        log_weight = sums.log_weight.sum(axis=0) - count * runs * log_determinant
        log_weight -= lax.stop_gradient(log_weight)
    rest = lax.map(lambda key: _normals(stream, key, last)[0], streams_of_assets(stream, len(rho)))
    diffusion = rho * sums.noise + s * (sums.own_noise + safe_sqrt(sums.unshared) * rest)
    scale = s * sums.deviation / jnp.sqrt(count)
    integral = jnp.where(moves & ~runs, jnp.nan, sums.integral)
    return JointStep(sums.variance, integral, diffusion, scale, normal, score, log_weight)


def _rotation(rho: Array) -> tuple[Array, Array]:
    return rho[:, None], safe_sqrt((1 - rho) * (1 + rho))[:, None]


def _normals(stream: Stream, key: Any, substep: Array) -> tuple[Array, Array]:
    own = replace(stream, key=key).at_step(2 * substep).drawing(2)
    return materialize(tuple(normal_quantile(own.uniform(slot)) for slot in range(2)))


def _shared_deviation(integral: Array, inputs: _Inputs) -> tuple[Array, Array]:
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


def _substeps(
    fixes_normals: bool, inputs: _Inputs, stream: Stream, taken: _Range, inverse_root: Array
) -> tuple[_Sums, tuple[Array, Array]]:
    """Also the sums of Z and of U."""
    keys, angle = streams_of_assets(stream, len(inputs.rho)), inputs.rho[:, None]
    root, still_rho = (
        lax.stop_gradient((inputs.root, inputs.rho)) if fixes_normals else (inputs.root, inputs.rho)
    )
    rho, s = _rotation(still_rho)

    def drawn(index: Array) -> _Normals:
        z, u = lax.map(lambda key: _normals(stream, key, index), keys)
        return _Normals(z, product(root, z), u)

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
        new = _Sums(end, integral, noise, own_noise, deviation, unshared, log_weight)
        sums = jax.tree.map(jnp.add, sums, new)._replace(variance=end)
        return sums, (totals[0] + z, totals[1] + u)

    zeros = jnp.zeros_like(inputs.variance)
    start = (
        _Sums._make([inputs.variance, *[zeros] * 5, zeros if fixes_normals else None]),
        (zeros, zeros),
    )
    if taken.by_asset is None:
        return lax.fori_loop(*taken[:2], lambda at, x: added(x, at, drawn(at), inputs.dt), start)
    return _staggered(drawn, added, start, inputs, taken)


def _staggered(drawn: Callable, added: Callable, start: tuple, inputs: Any, taken: Any) -> Any:
    """Where a dividend makes one substep longer and its neighbour shorter, their normals are
    rotated. They stay independent, and each Brownian motion keeps its change over the two."""
    (begin, end), first, last = taken.by_asset, taken.begin - taken.reach, taken.end + taken.reach
    nothing = _Normals(*[jnp.zeros_like(inputs.variance)] * 3)

    def add(ahead: Array, carry: tuple) -> tuple:
        (found, before, own), index = carry, ahead - 1
        after = lax.cond((ahead >= 0) & (ahead < last), drawn, lambda _: nothing, ahead)

        def take(found: tuple) -> tuple:
            early = jnp.where(index == begin, inputs.first_excess, 0)
            late = jnp.where(index == end - 1, inputs.last_excess, 0)
            kept, (of_before, of_after) = (
                _rotation_for(early + late)[0],
                (_rotation_for(x)[1] for x in (early, late)),
            )
            normals = jax.tree.map(
                lambda *x: materialize(of_before * x[0] + kept * x[1] + of_after * x[2]),
                *(before, own, after),
            )
            moves = (begin <= index) & (index < end)
            return added(found, index, normals, inputs.dt * (1 + early + late), moves)

        return lax.cond(index >= taken.begin, take, lambda x: x, found), own, after

    return lax.fori_loop(first, taken.end + 1, add, (start, nothing, nothing))[0]


def _rotation_for(excess: Array) -> tuple[Array, Array]:
    """The factors of a substep's own normal and its neighbour's, if it is longer by this share."""
    longer, shorter = (safe_sqrt(1 + x)[:, None] for x in (excess, -excess))
    return (longer + shorter) / 2, (longer - shorter) / 2


def _tangent(
    fixes_normals: bool, sums: _Sums, inputs: _Inputs, fixed: tuple, changes: _Inputs
) -> _Sums:
    """The loop has no fixed length, and so no reverse mode. But one direction serves all the assets
    at once, so its whole Jacobian is cheap, and reverse mode need store only that."""
    moving = {name: x for name, x in changes._asdict().items() if x is not None}
    count, dtype = len(inputs.root), inputs.root.dtype
    rows = [name for name in moving if name != "root"]

    def moved(shift: Array) -> _Sums:
        new = {name: getattr(inputs, name) + shift[at] for at, name in enumerate(rows)}
        if "root" in moving:
            new["root"] = inputs.root + shift[None, len(rows) :]
        return _substeps(fixes_normals, inputs._replace(**new), *fixed)[0]

    directions = jnp.eye(len(rows) + count * ("root" in moving), dtype=dtype)
    jacobian = jax.vmap(lambda x: jax.jvp(moved, (jnp.zeros(len(x), dtype),), (x,))[1])(directions)

    def change(slopes: Array) -> Array:
        terms = [slopes[at] * moving[name].reshape(count, -1) for at, name in enumerate(rows)]
        if "root" in moving:
            terms.append((slopes[len(rows) :] * moving["root"].T[..., None]).sum(axis=0))
        return sum(terms[1:], terms[0])

    return jax.tree.map(change, jacobian)
