"""The law of the integrated variance I over a step, given the variance at both ends.

Its Laplace transform is known (Broadie and Kaya 2006). An inverse Gaussian law is matched to that
at two points, and a polynomial then corrects it so that the transforms agree at six.

The transform is a sum over the count eta of the paper. Near v = 0, and far from the Feller
condition, the first term's law is so much narrower than the others' that no one law fits. So a
table may be for a ``Part`` of the sum, and the first is inverted exactly.
"""

import itertools
import math
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient
from jax.scipy.special import gammaln

from hestonjax.history.bessel import log_bessel_sum
from hestonjax.history.parameters import Parameters
from hestonjax.support.fusion import materialize
from hestonjax.support.loops import entry

# Where the transforms agree, as minus their logs. Those of a narrow law are spread out further.
_MATCHED = np.array([0.1, 0.5, 1.4, 2.8, 5.0, 8.5])
_MATCHED_FIRST = (0, 3)
_QUADRATURE = np.linspace(-1, 1, 24)
_LEAST_CORRECTION = 0.1
# A hyperbola below the first pole, in units of that pole (Boyarchenko and Levendorskii 2019).
_ANGLES = 0.125 * (np.arange(128) + 0.5) + 1j * math.pi / 8
_CONTOUR, _CONTOUR_WEIGHTS = 0.25j + 0.55 * np.sinh(_ANGLES), 0.125 * 0.55 * np.cosh(_ANGLES)
LEAST_SHAPE = 1e-5
"""For a smaller one, that contour would end too soon."""


class Part(IntEnum):
    WHOLE = 0
    FIRST = 1
    REST = 2


class Law(NamedTuple):
    """Its Laplace transform is exp(-t) times the polynomial in t with these ``powers``, where
    t = shape (sqrt(1 + 2 s mean / shape) - 1) is the exponent of an inverse Gaussian's."""

    mean: Array
    shape: Array
    powers: list[Array]


def fitted_law(
    model: Parameters, start: Array, end: Array, dt: Array, added: Array, part: Array
) -> tuple[Array, Law]:
    """Of I plus ``added``. Before it comes the log of the part's mass, over end^(shape - 1)."""
    memory = dt / (1 + model.kappa * dt / 3)
    inflow = (model.shape + 2 * (part == Part.REST)) * model.sigma**2 * dt / 4
    product = start * end + 1e-200
    product, root = (jnp.where(part == Part.FIRST, 0, x) for x in (product, jnp.sqrt(product)))
    own = memory * (start + end + stop_gradient(root) + inflow) / 3
    mean = own + added
    shape = jnp.minimum(18 * mean**2 / (own * (model.sigma * memory) ** 2), 1e10)
    wanted = along_first(np.append(0, _MATCHED), mean) * jnp.sqrt(1 + shape / 12)[None]
    wanted = wanted.at[1].multiply(jnp.minimum(shape, 1))
    points = materialize((wanted + wanted**2 / (2 * shape[None])) / mean[None])
    level, decay, growth = _terms_of_the_transform(model, dt, points)
    bessel = log_bessel_sum(model.shape, product[None] * growth, 1.0 * (part != Part.REST))
    logs = materialize(level + bessel - (start + end)[None] * decay)
    points, exponents = points[1:], logs[:1] - logs[1:] + added * points[1:]

    # For an inverse Gaussian, s / t is linear in t.
    (low, high), ratios = _MATCHED_FIRST, points / exponents
    rise = (ratios[high] - ratios[low]) / (exponents[high] - exponents[low])
    rise = jnp.maximum(rise, 1e-11 / mean)
    mean = 1 / jnp.maximum(ratios[low] - rise * exponents[low], 0.1 / mean)
    mean, shape = materialize((mean, 1 / (2 * mean * rise)))
    own = 2 * points * mean[None] / (1 + jnp.sqrt(1 + 2 * points * (mean / shape)[None]))
    own, excess = materialize((own, jnp.expm1(own - exponents) / own))
    log_mass = logs[0] + model.kappa * (start - end) / model.sigma**2
    return log_mass, Law(mean, shape, [jnp.ones_like(mean), *polynomial_through(own, excess)])


def _terms_of_the_transform(model: Parameters, dt: Array, s: Array) -> tuple[Array, Array, Array]:
    """It is exp(level - (start + end) decay) times the Bessel sum at start end growth."""
    half = jnp.sqrt(model.kappa**2 + 2 * model.sigma**2 * s) * dt / 2
    rest = -jnp.expm1(-2 * half)
    rate = 4 * half / (rest * model.sigma**2 * dt)
    level = model.shape * (jnp.log(rate) - half + model.kappa * dt / 2)
    return level, rate * (1 - rest / 2), rate**2 * jnp.exp(-2 * half)


def tail_rate(model: Parameters, dt: Array) -> Array:
    """At which a return's density falls, once its skew is taken out. It is the first pole."""
    poles = ((2 * math.pi / dt) ** 2 + model.kappa**2) / model.sigma**2
    return jnp.sqrt(poles / model.own_share + model.slope**2)


def log_first_part(
    model: Parameters, starts: Array, ends: Array, dt: Array, added: Array, gaps: Array
) -> Array:
    """By (gap, start, end): the log density of a return so far from its centre, less the skew.

    The transform is a product of a term for each end, so the Fourier sum is one of matrices. The
    result is right only for variances near 0.
    """
    unit = stop_gradient(tail_rate(model, dt))
    # A complex constant would stay in a TPU's program, even where nothing reads it.
    contour, weights = (
        lax.complex(*(jnp.array(part, unit.dtype) for part in (x.real, x.imag)))
        for x in (_CONTOUR, _CONTOUR_WEIGHTS)
    )
    s = model.own_share * (model.slope**2 + (unit * contour) ** 2) / 2
    level, decay, _ = _terms_of_the_transform(model, dt, s)
    first_level, first_decay = stop_gradient((level[0].real, decay[0].real))
    common = (level - first_level - s * added)[None] + 1j * unit * gaps[:, None] * contour[None]
    common = jnp.exp(common) * weights[None]
    before, after = (jnp.exp(-x[:, None] * (decay - first_decay)[None]) for x in (starts, ends))
    sums = jnp.einsum("gk,ik,jk->gij", common, before, after, precision="highest").real
    rest = first_level - gammaln(model.shape) + jnp.log(unit / math.pi)
    rest = rest + (model.kappa / model.sigma**2 - first_decay) * starts[:, None]
    rest = rest - (model.kappa / model.sigma**2 + first_decay) * ends[None]
    return jnp.log(jnp.maximum(sums, 1e-100)) + rest[None]


def polynomial_through(points: Array, values: Array) -> list[Array]:
    """Its coefficients, by Newton's divided differences along the first axis."""
    places = along_first(np.arange(len(points)), points[0])

    def divide(values: Array, gap: Array) -> tuple[Array, None]:
        widths = jnp.where(places >= gap, points - jnp.roll(points, gap, axis=0), 1)
        return jnp.where(
            places >= gap, (values - jnp.roll(values, 1, axis=0)) / widths, values
        ), None

    def expand(values: Array, lowest: Array) -> tuple[Array, None]:
        higher = jnp.where(
            (places >= lowest) & (places < len(points) - 1), jnp.roll(values, -1, axis=0), 0
        )
        return values - entry(points, lowest)[None] * higher, None

    values = lax.scan(divide, values, jnp.arange(1, len(points)))[0]
    return list(lax.scan(expand, values, jnp.arange(len(points) - 1), reverse=True)[0])


def mixed(law: Law, radius: Array, tilt: Array) -> Array:
    """The integral over log I that mixes the Gaussians, by the trapezoid rule about its peak.

    A power of t in the transform is a Hermite polynomial in the density (an Edgeworth series).
    """
    argument, peak = (law.shape * tilt)[None] * radius, radius / tilt[None]
    reach = stop_gradient(2 * jnp.arcsinh(jnp.sqrt(14 / argument)))
    powers = [*law.powers, jnp.zeros_like(law.mean)]
    factors = [(x - n * y)[None] for n, (x, y) in enumerate(itertools.pairwise(powers), 1)]

    def add_node(sums: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
        grown = jnp.exp(reach * node)
        weight, share = jnp.exp(-argument * (grown - 1) ** 2 / (2 * grown)) / grown, peak * grown
        rate, before, hermite, correction = (
            law.shape[None] / share,
            0 * share,
            1 + 0 * share,
            0 * share,
        )
        for n, factor in enumerate(factors):
            correction += factor * hermite
            before, hermite = hermite, rate * ((1 - share) * hermite - n * before)
        return (sums[0] + weight * correction, sums[1] + weight), None

    start = (jnp.zeros_like(radius),) * 2
    corrected, plain = lax.scan(jax.checkpoint(add_node, prevent_cse=False), start, _QUADRATURE)[0]
    width = reach * (_QUADRATURE[1] - _QUADRATURE[0])
    return width * jnp.maximum(corrected, _LEAST_CORRECTION * plain)


def along_first(values: Any, like: Array) -> Any:
    return values.reshape(-1, *[1] * like.ndim)
