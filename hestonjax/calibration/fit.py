"""``calibrate``: the constant parameters that best fit a surface of implied volatilities."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.autodiff.tangents import with_tangent
from hestonjax.calibration.least_squares import Minimum, minimize, solve_positive
from hestonjax.calibration.quotes import Quotes
from hestonjax.calibration.search_box import (
    FITTED,
    MOST_STARTS,
    Box,
    checked_box,
    starting_point,
    to_coordinates,
    to_parameters,
)
from hestonjax.calibration.surface import (
    Surface,
    checked_quotes,
    forward_curve,
    model_volatility,
    surface_of,
)
from hestonjax.fourier.inversion import elementwise
from hestonjax.models.heston import Heston
from hestonjax.support.annotations import Checked, Numbers, Scalar
from hestonjax.support.checks import Checks, nan_unless, peek, whole_number
from hestonjax.support.elementary import is_double


class Calibration(NamedTuple):
    """``model`` has the quotes' spot and rate curves, so it can go straight to ``price``.

    ``residuals`` are the model's volatilities less the quoted ones, as fractions in the quotes'
    shape, and NaN where the quote is. ``sum_of_squares`` weights them, and is what the fit lowers.
    """

    model: Heston
    residuals: Array
    sum_of_squares: Array
    converged: Array


def calibrate(
    quotes: Quotes,
    *,
    start: Heston | Mapping[str, Scalar] | None = None,
    fixed: Mapping[str, Scalar] | None = None,
    bounds: Mapping[str, Numbers] | None = None,
    weights: Numbers | None = None,
    n_starts: int = 1,
) -> Calibration:
    """Fit v0, kappa, theta, sigma and rho by least squares. The Feller condition is not imposed.

    ``start`` and ``fixed`` map any of those names to values, and ``bounds`` to (lowest, highest).
    ``start`` may also be a model. ``weights`` multiply the squared residuals, and replace the
    quotes' own. With ``n_starts`` above 1, the best of that many fits from spread-out starts wins.

    A quote whose ``implied_vol`` is NaN is left out with a warning. The result can be
    differentiated in the quotes, weights, bounds and fixed values. Those derivatives are NaN if the
    fit did not converge or the quotes do not determine the parameters.
    """
    checks = Checks()
    checked = checked_quotes(quotes, weights, checks)
    box = checked_box(start, fixed, bounds, checks)
    n_starts = whole_number("n_starts", n_starts, 1, MOST_STARTS)
    _check_count(checked, box, checks)
    curves = {
        name: forward_curve(name, getattr(quotes, name), checked, checks)
        for name in ("rate", "dividend")
    }
    parameters, *outcome = call_kernel(Kernel(_calibrate), (checked, box, n_starts, checks.valid))
    return Calibration(Heston(spot=checked.spot, **parameters, **curves), *outcome)


def _check_count(quotes: Quotes, box: Box, checks: Checks) -> None:
    volatility = peek(quotes.implied_vol)
    usable = ((volatility == volatility) & (peek(quotes.weight) > 0)).sum()
    free = (peek(box.lower) < peek(box.upper)).sum()
    checks.require(
        (usable >= free) & (usable > 0),
        lambda: (
            f"fitting {free} parameters needs at least {max(free, 1)} quotes with a volatility and "
            f"a weight above 0, got {usable}: add quotes, or hold parameters with fixed"
        ),
    )


def _calibrate(argument: tuple[Checked, Box, Array, Array]) -> tuple:
    quotes, box, n_starts, valid = argument
    surface = nan_unless(valid, surface_of(quotes))
    found, converged = _best_fit(*lax.stop_gradient((surface, box)), n_starts)
    parameters = nan_unless(valid, with_tangent(_optimum_tangent, found, (surface, box), converged))
    residuals = _residuals(parameters, surface)
    return (
        dict(zip(FITTED, parameters, strict=True)),
        jnp.where(jnp.isnan(quotes.implied_vol), jnp.nan, residuals.reshape(quotes.strike.shape)),
        (surface.weight * residuals**2).sum(),
        converged & valid,
    )


def _residuals(parameters: Array, surface: Surface) -> Array:
    at_quote = functools.partial(model_volatility, parameters)
    return elementwise(at_quote, surface.maturity, surface.log_strike) - surface.volatility


def _best_fit(surface: Surface, box: Box, n_starts: Array) -> tuple[Array, Array]:
    lower, upper = to_coordinates(box.lower), to_coordinates(box.upper)
    # The search needs fewer digits than a price. The residuals that are reported use the full rule.
    nodes = 80 if is_double(lower) else 48

    def at_quote(point: Array, quote: Surface) -> Array:
        fitted = model_volatility(to_parameters(point), quote.maturity, quote.log_strike, nodes)
        return jnp.sqrt(quote.weight) * (fitted - quote.volatility)

    def linearize(point: Array) -> tuple[Array, Array]:
        # One reverse pass a quote is cheaper than five forward ones.
        return jax.vmap(jax.value_and_grad(at_quote), (None, 0))(point, surface)

    def attempt(number: Array, best: Minimum) -> Minimum:
        size = (surface.weight * surface.volatility**2).sum()
        new = minimize(linearize, starting_point(box, surface, number), lower, upper, size)
        wins = (new.cost < best.cost) | (number == 0)
        return Minimum(*(jnp.where(wins, *pair) for pair in zip(new, best, strict=True)))

    best = lax.fori_loop(0, n_starts, attempt, Minimum(lower, lower[0], jnp.array(False)))
    # The bounds themselves, and not their round trip through the coordinates.
    inside = jnp.clip(to_parameters(best.point), box.lower, box.upper)
    at_bound = jnp.where(best.point <= lower, box.lower, box.upper)
    return jnp.where((lower < best.point) & (best.point < upper), inside, at_bound), best.converged


def _optimum_tangent(parameters: Array, problem: tuple, converged: Array, tangents: tuple) -> Array:
    """The cost's gradient stays 0 in the free parameters, and the others follow their bounds."""
    (surface, box), (d_surface, d_box) = problem, tangents
    free = (box.lower < parameters) & (parameters < box.upper)
    d_held = jnp.where(free, 0, jnp.where(parameters <= box.lower, d_box.lower, d_box.upper))

    def cost(parameters: Array, terms: Array) -> Array:
        quote = Surface(*terms)
        fitted = model_volatility(parameters, quote.maturity, quote.log_strike)
        return quote.weight * (fitted - quote.volatility) ** 2

    def slopes(inputs: Array) -> Array:
        return jax.jacfwd(cost)(inputs[:5], inputs[5:])

    # One Hessian a quote, in the parameters and that quote's terms, serves both sides. Forward
    # mode twice compiles much sooner than forward over reverse.
    terms = jnp.stack(surface, axis=1)
    inputs = jnp.concatenate([jnp.broadcast_to(parameters, (len(terms), 5)), terms], axis=1)
    hessians = lax.map(jax.jacfwd(slopes), inputs)
    curvature = hessians[:, :, :5].sum(axis=0)
    push = (hessians[:, :, 5:] * jnp.stack(d_surface, axis=1)[:, None]).sum(axis=(0, 2))
    push = jnp.where(free, push + (curvature * d_held[None]).sum(axis=1), 0)
    inverse = _inverse_if_determined(curvature, free, parameters)
    moved = d_held - (inverse * push[None]).sum(axis=1)
    return nan_unless(converged, moved)


def _inverse_if_determined(curvature: Array, free: Array, parameters: Array) -> Array:
    """Over the free parameters. It is NaN if rounding decides it, as on a flat surface."""
    identity = jnp.eye(len(free), dtype=curvature.dtype)
    matrix = jnp.where(free[:, None] & free[None, :], curvature, identity)
    inverse = jax.vmap(solve_positive, (None, 0))(matrix, identity)
    _, scale = jax.jvp(to_parameters, (to_coordinates(parameters),), (jnp.ones_like(parameters),))
    stiffest = jnp.where(free, jnp.diag(matrix) * scale**2, 0).max()
    condition = stiffest * jnp.diag(inverse) / scale**2
    limit = 0.01 / jnp.finfo(curvature.dtype).eps
    return nan_unless((~free | ((condition > 0) & (condition < limit))).all(), inverse)
