"""The smooth step, with the variance's noise as near as may be to a given normal, the *driver*."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.tangents import stored
from hestonjax.models.timeline import Step
from hestonjax.sampling.normal import normal_cdf, normal_quantile, normal_uniform
from hestonjax.sampling.quantiles import GAMMA, POISSON_GAMMA
from hestonjax.sampling.surface import Surface, Tables, score
from hestonjax.sampling.tilted import at_one_tilt
from hestonjax.sampling.uniforms import Stream
from hestonjax.sampling.v_family import TILTED_V
from hestonjax.schemes.derivative_rule import with_slopes
from hestonjax.schemes.exact_step import Outcome, Scales
from hestonjax.schemes.smooth_inversion import Draws, SmoothInversion, over, smooth_outcome, tiny
from hestonjax.schemes.step import Transition
from hestonjax.support.elementary import mean_decay, safe_sqrt
from hestonjax.support.fusion import materialize
from hestonjax.support.records import STATIC, Static, pytree

# At large means, the variance of Z and of G that is not linear in their normals tends to these.
_BENDS = (0.5, 0.22)
# The squared correlation of a chi-squared variable with its normal score.
_SQUARE_EXPLAINED = 0.69
# The x family has 8 / 15 of the integral's variance at one shape, and the shape of its part in a
# step without inflow tends to a constant.
_X_SHARE, _X_LIMIT = 8 / 15, 3.0


@pytree
@dataclass(frozen=True)
class DrivenInversion(SmoothInversion):
    """The scheme of every basket.

    The integral reads the tables of float32, which are a third of the cost. Their u-error of 2e-6,
    in the integral given both ends of a short step, is far below the bias of the dependence.
    """

    follows_the_controls: bool = field(default=False, metadata=STATIC)
    """True if the caller asked for ``SmoothInversion``, whose Greeks a bump reproduces."""

    def _surfaces(self, double: bool) -> list[Surface]:
        return [POISSON_GAMMA[double], GAMMA[double], TILTED_V[False], *at_one_tilt(False)]


class Own(NamedTuple):
    """The draws that are independent of the driver: four normals, a sign and a score."""

    normals: list[Array]
    sign: Array
    p_part: Array


def own_draws(stream: Stream, last_as: Callable[[Array], Array] = score) -> Own:
    """``last_as`` gives the last draw from its uniform."""
    uniforms = list(map(stream.drawing(6).uniform, range(6)))
    normals = materialize([normal_quantile(x) for x in uniforms[:4]])
    return Own(normals, jnp.sign(uniforms[4]), last_as(uniforms[5]))


def driven_transition(
    own: Own, tables: Tables | None, step: Step, variance: Array, driver: Array, own_moves: bool
) -> Transition:
    """Derivatives of the ``own`` draws double the cost of a tangent, and count if ``own_moves``."""
    moving = (driver, *own.normals, own.p_part) if own_moves else (driver,)
    scales, start, still, own = lax.stop_gradient((Scales.of(step), variance, driver, own))
    end, read = _outcome(scales, start, still, own, (None,) * 4, tables)
    return with_slopes(_tangent, step, variance, materialize(end), (still, own, read), *moving)


def _outcome(
    scales: Scales, variance: Array, driver: Array, own: Own, read: tuple, tables: Tables | None
) -> tuple[Outcome, tuple]:
    """Each rotation turns two independent normals into two more, so the law is exact whatever the
    shares. They only decide how closely the noise follows the driver.

    Z and G are skewed, so their sum rises with the size of the normal that sets them apart. That
    size therefore takes a share of the driver too.
    """
    shares, end, parts = _shares(scales, variance), driver, []
    for normal in own.normals:
        given = shares.pop()
        end, part = _rotated(end, normal, sum(shares[1:], shares[0]), given)
        parts.append(part)
    (in_z, in_g), skew = shares, parts.pop()
    tail = jnp.maximum(normal_cdf(-skew) / 2, 2.0**-53)
    survival, gamma = _rotated(end, stored(normal_quantile(stored(own.sign * tail))), in_z, in_g)
    gamma, survival, *parts = stored([normal_uniform(x) for x in (gamma, survival, *parts)])
    draws = Draws._make([gamma, survival, own.p_part, *map(score, parts), tables, Static(True)])
    found, read = smooth_outcome(scales, variance, draws, read)
    plain = driver * safe_sqrt(found.average)
    return found._replace(noise=jnp.where(scales.noiseless, plain, found.noise)), read


def _shares(scales: Scales, variance: Array) -> list[Array]:
    """About how much of the noise's variance is linear in each normal: those of Z, G and the skew,
    and then of the integral's V part, x part and x part from the inflow."""
    (flow, b, _), c = scales, stored(scales.c)
    decay, of_g = stored((2 * jnp.exp(-2 * b), 2 * flow * mean_decay(2 * b)))
    of_z = jnp.maximum(variance, tiny(variance)) * decay
    in_z, bent_z = _linear_and_bent(of_z, _BENDS[0] * c)
    in_g, bent_g = _linear_and_bent(of_g, _BENDS[1] * c)
    in_z = in_z + tiny(variance)
    skew = over(bent_z * in_g + bent_g * in_z, in_z + in_g)
    # In the Gaussian limit the two ends leave 1 - tanh(b) / b of it, which is about b^2 / 3.
    of_integral = stored(b * b / (3 + 4 * b * b))
    in_x = over(of_z * _X_LIMIT * c, of_z + _X_LIMIT * c)
    rest = [of_z - in_x * _X_SHARE, in_x * _X_SHARE, of_g * _X_SHARE]
    return [in_z, in_g, *stored([_SQUARE_EXPLAINED * skew**2, *(of_integral * x for x in rest)])]


def _linear_and_bent(whole: Array, limit: Array) -> tuple[Array, Array]:
    """The linear part of a variance, and the root of the rest."""
    share = over(whole, whole + limit)
    return stored((whole * share, safe_sqrt(limit * share)))


def _rotated(first: Array, second: Array, kept: Array, given: Array) -> tuple[Array, Array]:
    """The variance of the ``first`` normal is shared between the results in this proportion."""
    cosine, sine = (safe_sqrt(over(x, kept + given)) for x in (kept, given))
    return stored((cosine * first + sine * second, sine * first - cosine * second))


def _tangent(
    scales: Scales, variance: Array, driver: Array, own: Own, read: tuple, *tangents: Array
) -> Outcome:
    def moved(shift: Array, flow: Array, b: Array, log_ratio: Array, *pushes: Array) -> Outcome:
        new, draws = Scales(flow, b, scales.tau * jnp.exp(log_ratio)), own
        if len(pushes) > 1:
            *normals, p_part = map(jnp.add, (*own.normals, own.p_part), pushes[1:])
            draws = Own(normals, own.sign, p_part)
        return _outcome(new, variance + shift, driver + pushes[0], draws, read, None)[0]

    zero = jnp.zeros_like(scales.b)
    point = (zero, scales.flow, scales.b, *[zero] * (len(tangents) - 3))
    return jax.jvp(moved, point, tangents)[1]
