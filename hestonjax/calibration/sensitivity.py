"""How a fit moves with its quotes and bounds, by the implicit function theorem."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.calibration.least_squares import solve_positive
from hestonjax.calibration.search_box import Unknowns
from hestonjax.calibration.surface import FittedQuotes, model_volatility
from hestonjax.fourier.inversion import elementwise
from hestonjax.support.checks import nan_unless


def residual_tangent(_: Array, inputs: tuple, layout: Unknowns, tangents: tuple) -> Array:
    def residuals(parameters: Array, surface: FittedQuotes) -> Array:
        at_quote = functools.partial(model_volatility, layout.model(parameters))
        return elementwise(at_quote, surface.maturity, surface.log_strike) - surface.volatility

    return jax.jvp(residuals, inputs, tangents)[1]


def optimum_tangent(parameters: Array, problem: tuple, converged: Array, tangents: tuple) -> Array:
    """The cost's gradient stays 0 in the free parameters, and the others follow their bounds."""
    (surface, box), (d_surface, d_box) = problem, tangents
    free = (box.lower < parameters) & (parameters < box.upper)
    d_held = jnp.where(free, 0, jnp.where(parameters <= box.lower, d_box.lower, d_box.upper))

    count = len(parameters)

    def cost(parameters: Array, terms: Array) -> Array:
        quote = FittedQuotes(*terms)
        fitted = model_volatility(box.layout.model(parameters), quote.maturity, quote.log_strike)
        return quote.weight * (fitted - quote.volatility) ** 2

    def slopes(inputs: Array) -> Array:
        return jax.jacfwd(cost)(inputs[:count], inputs[count:])

    # One Hessian a quote, in the parameters and that quote's terms, serves both sides. Forward
    # mode twice compiles much sooner than forward over reverse.
    terms = jnp.stack(surface, axis=1)
    inputs = jnp.concatenate([jnp.broadcast_to(parameters, (len(terms), count)), terms], axis=1)
    hessians = lax.map(jax.jacfwd(slopes), inputs)
    curvature = hessians[:, :, :count].sum(axis=0)
    push = (hessians[:, :, count:] * jnp.stack(d_surface, axis=1)[:, None]).sum(axis=(0, 2))
    push = jnp.where(free, push + (curvature * d_held[None]).sum(axis=1), 0)
    inverse = _inverse_if_determined(curvature, free, parameters, box.layout)
    moved = d_held - (inverse * push[None]).sum(axis=1)
    return nan_unless(converged, moved)


def _inverse_if_determined(
    curvature: Array, free: Array, parameters: Array, layout: Unknowns
) -> Array:
    """Over the free parameters. It is NaN if rounding decides it, as on a flat surface."""
    identity = jnp.eye(len(free), dtype=curvature.dtype)
    matrix = jnp.where(free[:, None] & free[None, :], curvature, identity)
    inverse = jax.vmap(solve_positive, (None, 0))(matrix, identity)
    _, scale = jax.jvp(
        layout.to_values, (layout.to_coordinates(parameters),), (jnp.ones_like(parameters),)
    )
    stiffest = jnp.where(free, jnp.diag(matrix) * scale**2, 0).max()
    condition = stiffest * jnp.diag(inverse) / scale**2
    limit = 0.01 / jnp.finfo(curvature.dtype).eps
    return nan_unless((~free | ((condition > 0) & (condition < limit))).all(), inverse)
