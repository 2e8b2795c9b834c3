"""The joint density of a step's log return and its end variance, given its start variance.

Given both variances and the integral I, the return is Gaussian. If I were inverse Gaussian, the
return would be normal inverse Gaussian, which has the right exponential tails. So the density is
written as that one, times the exponential of a polynomial that makes up the difference.

Those are found once for each pair of variances, and make a *table* of ``ROWS`` numbers. The density
at any return then costs one exponential.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient
from jax.scipy.special import gammaln

from hestonjax.history import integral_law
from hestonjax.history.integral_law import Law, Part, along_first, polynomial_through
from hestonjax.history.parameters import Parameters
from hestonjax.support.elementary import horner
from hestonjax.support.fusion import materialize

# The polynomial is right at these shares of a span of the exponent.
_TABULATED = np.array([0.0, 0.03, 0.12, 0.3, 0.58, 1.0])
_SPAN = 8.0
# Those of the first part are at these exponents of its tail.
_TABULATED_FIRST = np.array([0.0, 0.6, 2.2, 5.2, 8.8, 11.5])
_TO_POWERS = np.linalg.inv(np.vander(_TABULATED, increasing=True))
# An inverse Gaussian with a smaller shape is too skewed for its correction to hold.
_SKEWED = 5.0
ROWS = 6 + len(_TABULATED)

Table = list[Array]
"""The centre, the precision, the steepness, the origin and scale of the polynomial's variable, the
rate in the prefactor, and the polynomial's powers. They stay apart, since a slice
of one stacked array would not vectorise."""


def tabulate(
    model: Parameters,
    starts: Array,
    ends: Array,
    log_weights: Array,
    dt: Array,
    jumps: Array,
    part: Array,
) -> Table:
    """By (start, end), for a step with so many jumps and for this ``Part``.

    The weights are those of a quadrature over the ends, for the measure v^(shape - 1) dv.
    """
    # A jump's variance counts as more of I.
    added = jumps * model.jump_std**2 / model.own_share
    start, end = jnp.broadcast_arrays(starts[:, None], ends[None])
    log_mass, law = integral_law.fitted_law(model, start, end, dt, added, part)

    def with_exact_corner(rows: Table) -> Table:
        exact = _of_the_first_part(model, starts, ends, dt, added, rows[0])
        return [jnp.where(law.shape < _SKEWED, *pair) for pair in zip(exact, rows, strict=True)]

    rows = lax.cond(part == Part.FIRST, with_exact_corner, list, _of_the_law(model, law, log_mass))
    expected = model.intensity * dt
    log_chance = jumps * jnp.log(jnp.where(jumps > 0, expected, 1)) - expected - gammaln(jumps + 1)
    rows[5] += log_weights[None] + log_chance
    compensator = expected * jnp.expm1(model.jump_mean + model.jump_std**2 / 2)
    centre = model.rho * (end - start - model.kappa * model.theta * dt) / model.sigma
    centre += model.drift * dt - compensator + jumps * model.jump_mean
    return [centre - model.slope * model.own_share * added, *rows]


def _of_the_law(model: Parameters, law: Law, log_mass: Array) -> Table:
    """All the rows but the centre."""
    variance = model.own_share * law.mean
    typical = model.slope**2 * variance / 2
    tilt = jnp.sqrt(1 + 2 * typical / law.shape)
    steepness, spread = law.shape * tilt, _SPAN * jnp.sqrt(1 + law.shape / 12)
    lowest = stop_gradient(jnp.maximum(typical - spread / 2, 0))
    span = stop_gradient(spread + jnp.minimum(typical, spread / 2))
    radius = 1 + (lowest[None] + span[None] * along_first(_TABULATED, span)) / steepness[None]
    mixed = integral_law.mixed(law, radius, tilt)
    # The prefactor is about x exp(x) K1(x), at x = steepness radius.
    rise = stop_gradient(math.pi / 2 * steepness)
    logs = jnp.log(mixed * radius / jnp.sqrt(1 + rise[None] * radius))
    level = jnp.log(tilt * jnp.sqrt(law.shape / variance) / (2 * math.pi))
    powers: list = [sum(map(jnp.multiply, row, logs)) for row in _TO_POWERS]
    powers[0] += level + log_mass - 2 * typical / (1 + tilt)
    return [1 / (variance * law.shape), steepness, lowest, 1 / span, rise, *powers]


def _of_the_first_part(
    model: Parameters, starts: Array, ends: Array, dt: Array, added: Array, precision: Array
) -> Table:
    """Likewise, with the true rate in the tails. Only its pairs near 0 are used."""
    rate, largest = integral_law.tail_rate(model, dt), stop_gradient(4 * model.sigma**2 * dt)
    gaps = _TABULATED_FIRST / rate
    starts, ends, added = (jnp.minimum(x, largest) for x in (starts, ends, added / dt))
    logs = integral_law.log_first_part(model, starts, ends, dt, added * dt, gaps)
    squares, steepness = along_first(gaps, precision) ** 2 * precision[None], rate / precision**0.5
    radius = jnp.sqrt(1 + squares)
    exponents = steepness[None] * squares / (1 + radius)
    logs += exponents + jnp.log1p(squares)
    scale = stop_gradient(1 / exponents[-1])
    powers = polynomial_through(exponents * scale[None], logs)
    return [precision, steepness, 0 * scale, scale, 0 * scale, *powers]


def density(model: Parameters, table: Table, log_return: Array, shift: Array) -> Array:
    """Times exp(``shift``), which keeps a crash from underflowing."""
    gap, _, radius, inverse, exponent, place = _terms(table, log_return)
    log = model.slope * gap - exponent + horner(table[6:], place) + shift
    factor = jnp.sqrt(1 + table[5] * radius) * (1 + radius) * inverse
    return materialize(jnp.exp(jnp.minimum(log, 400)) * factor)


def slopes(model: Parameters, table: Table, log_return: Array, mass: Array) -> tuple[Table, Array]:
    """The derivatives of ``mass`` times the log density, for each pair: in the table, and in
    ``model.slope``. The rows that only choose the form of the fit have None."""
    gap, square, radius, inverse, _, place = _terms(table, log_return)
    _, precision, steepness, _, scale, rise, *powers = table
    mass, place = materialize((mass, place))
    bend = horner([n * x for n, x in enumerate(powers)][1:], place) * scale
    in_exponent = jnp.where((place > 0) & (place < 1), bend, 0) - 1
    in_radius = steepness * in_exponent + rise / (2 + 2 * rise * radius)
    to_radius = inverse * (1 + radius) * radius  # That is 1 / radius.
    in_square = materialize(mass * to_radius * (in_radius / 2 - to_radius))
    rows: list = [
        -(model.slope * mass + 2 * in_square * precision * gap),
        in_square * gap**2,
        mass * in_exponent * square * inverse * radius**2,
        *[None] * 3,
        *(mass * place**n for n in range(len(powers))),
    ]
    return rows, mass * gap


class _Terms(NamedTuple):
    gap: Array
    square: Array
    radius: Array
    inverse: Array
    exponent: Array
    place: Array


def _terms(table: Table, log_return: Array) -> _Terms:
    centre, precision, steepness, lowest, scale, *_ = table
    gap = log_return - centre
    square = gap**2 * precision
    radius = jnp.sqrt(1 + square)
    inverse = 1 / ((1 + radius) * (1 + square))
    exponent = steepness * square * (1 + square) * inverse
    place = jnp.clip((exponent - lowest) * scale, 0, 1)
    return _Terms(gap, square, radius, inverse, exponent, place)
