"""The variances of a basket, and the Gaussian shift that is common to all its spots.

Given the variance paths, a step's log returns have a Gaussian part with a covariance S. A shift of
variance 1 / (1' S^-1 1) can be split from them all, and is independent of the rest. The level rises
with it, so estimators can integrate over it as they do over one asset's own noise.

Arrays have the assets first, and then the paths.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.leg import NEGLIGIBLE_VARIANCE, Leg
from hestonjax.dynamics.move import Increment, StepTerms
from hestonjax.models.basket import CheckedBasket
from hestonjax.models.correlation import product
from hestonjax.sampling.normal import normal_quantile
from hestonjax.sampling.uniforms import JUMP_SLOTS, Stream
from hestonjax.schemes.joint_step import JointStep, joint_step, mixed
from hestonjax.schemes.substeps import Roots, rotation_by, sign_leaders, streams_of_assets
from hestonjax.support.elementary import safe_ratio, safe_sqrt


class BasketMove(NamedTuple):
    """The ``Move`` of a basket."""

    terms: StepTerms
    stream: Stream
    joint: JointStep
    roots: Roots
    lacks_shift: Array
    """True if a matrix is singular, or the assets are at different times."""

    @property
    def dt(self) -> Array:
        return self.by_asset(self.terms.step.dt)

    @property
    def variance(self) -> Array:
        return self.joint.variance

    @property
    def driver(self) -> Array:
        return self.joint.variance

    @property
    def integral(self) -> Array:
        return self.joint.integral

    def with_motion(
        self, increment: Increment, covariance: Array, normal: Array, mean: Array
    ) -> tuple[Increment, Array]:
        """The assets' normals are drawn already, so the change is a regression on their scores."""
        loading: Any = increment.loading
        rho, s = rotation_by(self.terms.step.rho)
        slopes, roots = safe_ratio(covariance, loading), self.roots
        of_spots = product(roots.inverse, s * slopes)
        of_variances = mixed(roots.variance_inverse, rho * slopes)
        explained = (of_spots**2 + of_variances**2).sum(axis=0)
        # Next to the edge of the domain, a path's estimates may ask for more than there is.
        room = jnp.where(explained > 1, explained, 1) ** -0.5
        slopes, rest = room[None] * slopes, safe_sqrt(1 - explained)
        pull = s * product(roots.inverse, of_spots) + rho * mixed(
            roots.variance_inverse, of_variances
        )
        change = (slopes * self.joint.score).sum(axis=0) + rest * normal + mean
        drift = increment.drift + slopes * loading * mean
        return increment._replace(drift=drift, revealed=(room[None] * pull, rest, normal)), change

    def by_asset(self, values: Any) -> Any:
        return jax.tree.map(lambda x: x[:, None], values)

    def for_each_asset(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def of_one(own: tuple) -> Any:
            return function(replace(self.stream, key=own[0]).at_step(0), *own[1:])

        return lax.map(of_one, (streams_of_assets(self.stream, len(self.variance)), *arguments))

    def increment(self) -> Increment:
        joint = self.joint
        growth = self.by_asset(self.terms.growth)
        return Increment(growth, joint.diffusion, None, joint.integral, joint.scale)

    def leg(self, increment: Increment) -> Leg:
        log_return, joint = increment.mean, self.joint
        if increment.noise_variance is not None:
            normals = self.for_each_asset(lambda own: normal_quantile(own.for_jumps(JUMP_SLOTS)))
            log_return += safe_sqrt(increment.noise_variance) * normals
        shift, shift_variance = _common_shift(increment.loading, increment.revealed, self)
        weights: Any = jax.tree.leaves((increment.log_weight, joint.log_weight))
        return Leg(
            drift=log_return - shift[None],
            noise_variance=shift_variance,
            noise=shift,
            integral=joint.integral,
            diffusion=increment.diffusion,
            variance=joint.variance,
            loading=increment.loading,
            log_weight=sum(weights[1:], weights[0]) if weights else None,
        )


def basket_moves(basket: CheckedBasket, fixes_normals: bool) -> Callable[..., BasketMove]:
    """The function that draws each step. ``fixes_normals`` is as in ``joint_step``."""
    root = basket.spectrum.root(basket.correlation)
    roots = Roots(root, basket.spectrum.inverse_root(root))
    if (spectrum := basket.variance_spectrum) and (of_product := basket.product_spectrum):
        root = spectrum.root(basket.variance_correlation)
        roots = roots._replace(
            variance_root=root,
            variance_inverse=spectrum.inverse_root(root),
            rest_root=of_product.root(basket.correlation * basket.variance_correlation),
            leaders=sign_leaders(basket.variance_correlation),
        )

    def move(stream: Stream, terms: Any, variance: Array, _: Array) -> BasketMove:
        cuts, lacks_shift = terms.substeps, jnp.asarray(basket.is_singular)
        if terms.pieces is not None:
            cuts, lacks_shift = terms.pieces, lacks_shift | terms.pieces.is_staggered
        joint = joint_step(stream, terms.step, variance, roots, cuts, fixes_normals)
        return BasketMove(terms, stream, joint, roots, lacks_shift)

    return move


def _common_shift(scale: Any, revealed: Any, move: BasketMove) -> tuple[Array, Array]:
    """The shift and its variance. The normals' precision is s C^-1 s + rho D^-1 rho, where
    s = sqrt(1 - rho^2), and C and D are the correlation and the variance correlation.

    Another motion, which is pull . normals + rest * its own normal, adds to that precision.
    """
    least = lax.stop_gradient(scale.min(axis=0))
    exists = (least**2 > NEGLIGIBLE_VARIANCE) & ~move.lacks_shift
    ratios, rho = (
        jnp.where(exists, least, 1)[None] / jnp.where(exists[None], scale, 1),
        move.terms.step.rho[:, None],
    )
    whitened = product(move.roots.inverse, safe_sqrt((1 - rho) * (1 + rho)) * ratios)
    of_variances = mixed(move.roots.variance_inverse, rho * ratios)
    precision, least = (whitened**2 + of_variances**2).sum(axis=0), jnp.where(exists, least, 0)
    score = (ratios * move.joint.score).sum(axis=0)
    if revealed is None:
        share = least / precision
        return share * score, share * least
    pull, rest, normal = revealed
    along = (ratios * pull).sum(axis=0)
    share = safe_ratio(least * rest, rest**2 * precision + along**2)
    return share * (rest * score - along * normal), share * rest * least
