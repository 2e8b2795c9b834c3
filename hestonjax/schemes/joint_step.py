"""A step of several assets together. docs/baskets.md gives the derivation.

The step is cut into equal substeps. In each, every asset takes its own exact smooth step, driven by
a normal that is correlated with the other assets' (Dimitroff, Lorenz and Szimayer 2011):

    W = rho B + s U,    N = s B - rho U,    s = sqrt(1 - rho^2),    B = root Z.

W drives the variance. The spot's own noise, of variance I, is D N and an independent rest.
Arrays have the assets first, and then the paths.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.tangents import with_tangent
from hestonjax.models.correlation import product
from hestonjax.models.timeline import Step
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.driven_inversion import driven_transition
from hestonjax.schemes.smooth_inversion import over, tiny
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
    steps_per_year: Array,
    fixes_normals: bool,
) -> JointStep:
    """If it ``fixes_normals``, W and N have no derivatives, and the log weight makes up for it."""
    # The slack keeps a date that is a rounding past the grid from costing a substep.
    wanted = lax.stop_gradient(jnp.ceil(step.dt[0] * steps_per_year - 1e-3))
    runs = (step.dt[0] > 0) & (wanted <= MOST_SUBSTEPS) & ~jnp.isnan(variance[0, 0])
    count = jnp.where(runs, jnp.maximum(wanted, 1), 1)
    dt = jnp.where(runs, step.dt / count, 1)
    inputs = _Inputs(variance, step.kappa, step.inflow, step.sigma, step.rho, dt, roots.root)
    fixed = (stream, (count * runs).astype(jnp.int32), lax.stop_gradient(roots.inverse))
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
    rest = lax.map(
        lambda key: _normals(stream, key, fixed[1])[0], streams_of_assets(stream, len(rho))
    )
    diffusion = rho * sums.noise + s * (sums.own_noise + safe_sqrt(sums.unshared) * rest)
    scale = s * sums.deviation / jnp.sqrt(count)
    integral = jnp.where((step.dt[0] > 0) & ~runs, jnp.nan, sums.integral)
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
    fixes_normals: bool, inputs: _Inputs, stream: Stream, count: Array, inverse_root: Array
) -> tuple[_Sums, tuple[Array, Array]]:
    """Also the sums of Z and of U."""
    keys, angle = streams_of_assets(stream, len(inputs.rho)), inputs.rho[:, None]
    root, still_rho = (
        lax.stop_gradient((inputs.root, inputs.rho)) if fixes_normals else (inputs.root, inputs.rho)
    )
    rho, s = _rotation(still_rho)
    steps = Step(inputs.kappa, inputs.inflow, inputs.sigma, jnp.ones_like(inputs.rho), inputs.dt)

    def add(index: Array, carry: tuple[_Sums, tuple]) -> tuple[_Sums, tuple]:
        def advance(asset: tuple) -> Any:
            return driven_transition(
                replace(stream, key=asset[0]).at_step(2 * index + 1), *asset[1:]
            )

        (sums, totals), (z, u) = carry, lax.map(lambda key: _normals(stream, key, index), keys)
        b = product(root, z)
        end, integral, noise = lax.map(advance, (keys, steps, sums.variance, rho * b + s * u))
        deviation, unshared = _shared_deviation(integral, inputs)
        log_weight = None
        if fixes_normals:
            pull = product(inverse_root, z)
            turn = angle / jnp.where(s > 0, s, 1) * u * (b - pull)
            log_weight = pull * product(inputs.root, z) + turn
        new = _Sums(
            end, integral, noise, deviation * (s * b - rho * u), deviation, unshared, log_weight
        )
        return jax.tree.map(jnp.add, sums, new)._replace(variance=end), (
            totals[0] + z,
            totals[1] + u,
        )

    zeros = jnp.zeros_like(inputs.variance)
    start = _Sums(
        inputs.variance, zeros, zeros, zeros, zeros, zeros, zeros if fixes_normals else None
    )
    return lax.fori_loop(0 * count, count, add, (start, (zeros, zeros)))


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
