"""A step of several assets together. docs/baskets.md gives the derivation.

The step is cut into equal substeps. In each, every asset takes its own exact smooth step, driven by
a normal that is correlated with the other assets' (Dimitroff, Lorenz and Szimayer 2011):

    W = rho B + s U,    N = s B - rho U,    s = sqrt(1 - rho^2),
    B = root Z,    U = variance root Y.

W drives the variance. The spot's own noise, of variance I, is D N and an independent rest. If
the U are correlated across assets, so are that rest and all the other draws of the smooth step.
Arrays have the assets first, and then the paths.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.tangents import with_tangent
from hestonjax.models.correlation import product
from hestonjax.models.staggering import count_substeps
from hestonjax.models.timeline import Pieces, Step
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.substeps import (
    Inputs,
    Range,
    Roots,
    Sums,
    pair_of_normals,
    rotation_by,
    streams_of_assets,
    summed_substeps,
)
from hestonjax.support.elementary import safe_sqrt

MOST_SUBSTEPS = 10_000_000
_MATRICES = ("root", "variance_root")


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
    inputs = Inputs(variance, *step._replace(dt=jnp.where(runs, dt, 1)), roots.root)
    inputs = inputs._replace(variance_root=roots.variance_root)
    last, of_span = (count * runs).astype(jnp.int32), stream
    taken = Range(0 * last, last)
    if pieces is not None:
        inputs = inputs._replace(first_excess=pieces.first_excess, last_excess=pieces.last_excess)
        begin, end = ((x * runs).astype(jnp.int32) for x in (pieces.begin, pieces.end))
        taken = Range(begin.min(), end.max(), (begin, end), pieces.is_staggered.astype(jnp.int32))
        of_span = stream.at_step(stream.step - pieces.number)
    fixed = (of_span, taken, lax.stop_gradient(roots), getattr(stream, "motions", None))
    sums, normals = summed_substeps(fixes_normals, False, lax.stop_gradient(inputs), *fixed)
    sums = with_tangent(
        functools.partial(_tangent, fixes_normals), sums, inputs, fixed, sparse=True
    )
    z, y = (x / jnp.sqrt(count) for x in normals)
    rho, s = rotation_by(step.rho)
    normal = s * product(roots.root, z) - rho * mixed(roots.variance_root, y)
    score, log_weight = s * product(roots.inverse, z) - rho * mixed(roots.variance_inverse, y), None
    if fixes_normals:
        normal, score = lax.stop_gradient((normal, score))
        log_determinant = _log_determinant(roots.root, roots.inverse)
        if roots.variance_root is not None:
            log_determinant += _log_determinant(roots.variance_root, roots.variance_inverse)
        log_weight = sums.log_weight.sum(axis=0) - count * runs * log_determinant
        log_weight -= lax.stop_gradient(log_weight)
    rest = lax.map(
        lambda key: pair_of_normals(stream, key, last)[0], streams_of_assets(stream, len(rho))
    )
    rest = mixed(roots.rest_root, rest)
    diffusion = rho * sums.noise + s * (sums.own_noise + safe_sqrt(sums.unshared) * rest)
    scale = s * sums.deviation / jnp.sqrt(count)
    integral = jnp.where(moves & ~runs, jnp.nan, sums.integral)
    return JointStep(sums.variance, integral, diffusion, scale, normal, score, log_weight)


def mixed(matrix: Array | None, rows: Array) -> Array:
    """The product of the two, where None stands for the identity."""
    return rows if matrix is None else product(matrix, rows)


def _log_determinant(root: Array, inverse: Any) -> Array:
    """Only its derivative is right."""
    return (root * lax.stop_gradient(inverse)).sum()


def _tangent(
    fixes_normals: bool, sums: Sums, inputs: Inputs, fixed: tuple, changes: Inputs
) -> Sums:
    """The loop has no fixed length, and so no reverse mode. But one direction serves all the assets
    at once, so its whole Jacobian is cheap, and reverse mode need store only that."""
    moving = {name: x for name, x in changes._asdict().items() if x is not None}
    count, dtype = len(inputs.root), inputs.root.dtype
    rows = [name for name in moving if name not in _MATRICES]
    matrices = [name for name in moving if name in _MATRICES]
    starts = {name: len(rows) + at * count for at, name in enumerate(matrices)}

    def moved(shift: Array) -> Sums:
        new = {name: getattr(inputs, name) + shift[at] for at, name in enumerate(rows)}
        for name, at in starts.items():
            new[name] = getattr(inputs, name) + shift[None, at : at + count]
        own_moves = "variance_root" in moving
        return summed_substeps(fixes_normals, own_moves, inputs._replace(**new), *fixed)[0]

    directions = jnp.eye(len(rows) + count * len(matrices), dtype=dtype)
    jacobian = jax.vmap(lambda x: jax.jvp(moved, (jnp.zeros(len(x), dtype),), (x,))[1])(directions)

    def change(slopes: Array) -> Array:
        """The parameters are the same on every path, so their part is a product of matrices."""
        first = int("variance" in moving)
        terms = [slopes[0] * moving["variance"]] if first else []
        if shared := [moving[name].reshape(count, -1) for name in (*rows[first:], *matrices)]:
            both = slopes[first:], jnp.concatenate(shared, axis=1)
            terms.append(jnp.einsum("kap,ak->ap", *both, precision=lax.Precision.HIGHEST))
        return sum(terms[1:], terms[0])

    return jax.tree.map(change, jacobian)
