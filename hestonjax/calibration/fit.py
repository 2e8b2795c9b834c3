"""``calibrate``: the parameters that best fit a surface of implied volatilities."""

import functools
import itertools
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.autodiff.tangents import with_tangent
from hestonjax.calibration.correlated_rate import is_correlated, with_a_correlated_rate
from hestonjax.calibration.least_squares import Local, minimize
from hestonjax.calibration.quotes import QuoteArrays, Quotes
from hestonjax.calibration.search_box import MOST_STARTS, Box, checked_box, checked_layout
from hestonjax.calibration.sensitivity import optimum_tangent, residual_tangent
from hestonjax.calibration.starts import count_guesses, guesses_differ, starting_point
from hestonjax.calibration.stops import CAUSES, Stop
from hestonjax.calibration.surface import (
    FittedQuotes,
    checked_quotes,
    forward_curve,
    in_order,
    model_volatilities,
    surface_of,
)
from hestonjax.models.heston import Heston
from hestonjax.models.short_rate import HullWhite
from hestonjax.support.annotations import Numbers
from hestonjax.support.checks import Checks, is_known, namespace, nan_unless, peek, whole_number
from hestonjax.support.placement import follows_arguments

_ROOM = 2**15
# No other guess is tried once the residuals are this share of the volatilities.
_EXACT = 1e-6
# Starts to try while none has given a finite cost.
_SPARE_STARTS = 3


class Calibration(NamedTuple):
    """What ``calibrate`` gives.

    Attributes:
        model: The fit, with the quotes' spot and rates, so it can go straight to ``price``.
        residuals: The model's volatilities less the quoted ones, as fractions in the quotes' shape.
            They are NaN where the quote is, and infinite where the model gives no volatility.
        sum_of_squares: Their weighted sum of squares. Multiply by 1e4 for volatility points.
        converged: Whether the search ended at a minimum.

    Examples:
        >>> fit = hj.calibrate(quotes, fixed={"kappa": 2.0, "theta": 0.04})
        >>> fit.residuals.shape
        (3,)
    """

    model: Heston
    residuals: Array
    sum_of_squares: Array
    converged: Array


@follows_arguments
def calibrate(
    quotes: Quotes,
    *,
    jumps: bool = False,
    rough: bool = False,
    pieces: Mapping[str, Numbers] | None = None,
    start: Heston | Mapping[str, Numbers] | None = None,
    fixed: Mapping[str, Numbers] | None = None,
    bounds: Mapping[str, Numbers] | None = None,
    weights: Numbers | None = None,
    n_starts: int = 1,
    short_rate: HullWhite | None = None,
) -> Calibration:
    """Fit v0, kappa, theta, sigma and rho to implied volatilities, by least squares.

    The Feller condition is not imposed. The result can be differentiated in the quotes, weights,
    bounds and fixed values. Those derivatives are NaN if the fit did not converge, or if the quotes
    do not determine the parameters.

    Args:
        quotes: ``Quotes``. One whose ``implied_vol`` is NaN is left out, with a warning.
        jumps: Whether to fit a ``Bates``.
        rough: Whether to fit ``hurst`` too, for a ``RoughHeston``, or a ``RoughBates`` with
            ``jumps``.
        pieces: Maps names to the times at which they may change, as ``{"kappa": [0.25]}``. A start
            or fixed value of such a parameter is one number, or one for each piece.
        start: A model, or a dict of some parameters. The rest are guessed from the quotes.
        fixed: Maps names to values to hold.
        bounds: Maps names to (lowest, highest). By default v0, theta and sigma are at most 25,
            kappa and intensity 100, and jump_std 2. rho is within 0.999 of 0, and jump_mean within
            2. hurst is from 0.01 to 0.5.
        weights: They multiply the squared errors, in place of the quotes' own.
        n_starts: How many fits to run from spread-out starts. The best one wins.
        short_rate: A ``HullWhite`` to hold in place, so that its variance is not counted twice. If
            it is correlated with the spot, that part comes from simulation. The fit then takes
            some seconds, and cannot be traced, differentiated or ``rough``.

    Returns:
        A ``Calibration``. A fit that does not converge gives the best parameters found, and a
        warning that says why.

    Raises:
        ValueError: If an argument is out of range. A traced one gives NaN instead. Also if there
            are fewer quotes than free parameters.

    Examples:
        >>> quotes = hj.Quotes(
        ...     spot=100.0, strike=[90, 100, 110], maturity=1.0, implied_vol=[0.23, 0.2, 0.18]
        ... )
        >>> fit = hj.calibrate(quotes, fixed={"kappa": 2.0, "theta": 0.04})
        >>> bool(fit.model.rho < 0)
        True
    """
    checks = Checks()
    checked = checked_quotes(quotes, weights, checks)
    layout = checked_layout(jumps, rough, pieces, short_rate, checks)
    box = checked_box(layout, start, fixed, bounds, checks)
    n_starts = whole_number("n_starts", n_starts, 1, MOST_STARTS)
    _check_count(checked, box, checks)
    curves = {
        name: forward_curve(name, getattr(quotes, name), checked, checks)
        for name in ("rate", "dividend")
    }
    if is_correlated(layout.short_rate):
        found = with_a_correlated_rate(fitted, checked, box, n_starts)
    else:
        found = fitted(checked, box, n_starts, checks.valid)
    model = replace(found.model, **jax.tree.map(jnp.asarray, {"spot": checked.spot, **curves}))
    if is_known(found.stop) and not found.converged:
        warnings.warn(CAUSES[Stop(int(found.stop))], stacklevel=3)
    return Calibration(model, found.residuals, found.sum_of_squares, found.converged)


class Fit(NamedTuple):
    """``curvature`` is the weighted sum of the outer products of the residuals' gradients."""

    model: Heston
    values: Array
    residuals: Array
    sum_of_squares: Array
    converged: Array
    stop: Array
    curvature: Array


def fitted(quotes: QuoteArrays, box: Box, n_starts: int, valid: Any) -> Fit:
    if not all(map(is_known, jax.tree.leaves((quotes, box, valid)))):
        return call_kernel(Kernel(_fit_traced), (quotes, box, n_starts, valid))
    # One program serves a wide range of counts, and its loops skip the padding.
    count = quotes.strike.size
    size = next(size for size in (_ROOM * 8**n for n in itertools.count()) if size >= count)
    surface, places = in_order(surface_of(quotes), size)
    found = call_kernel(Kernel(_fit_sorted), (surface, np.int32(count), box, n_starts))
    return found._replace(
        residuals=jax.device_put(_as_quoted(peek(found.residuals)[places], quotes))
    )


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


def _fit_traced(argument: tuple[QuoteArrays, Box, Array, Array]) -> Fit:
    quotes, box, n_starts, valid = argument
    surface, count = nan_unless(valid, surface_of(quotes)), quotes.strike.size
    padded, places = in_order(lax.stop_gradient(surface), count + -count % min(count, _chunk()))
    found = _fit_sorted((padded, jnp.int32(count), lax.stop_gradient(box), n_starts))
    # A weight of 0 would not remove an unpriced quote's NaN derivatives, so another stands in.
    priced, heaviest = jnp.isfinite(found.residuals[places]), surface.weight.argmax()
    weight = jnp.where(priced, surface.weight, 0)
    stand_ins = jax.tree.map(lambda x: jnp.where(priced, x, x[heaviest]), surface)
    surface = stand_ins._replace(weight=weight)
    parameters = with_tangent(optimum_tangent, found.values, (surface, box), found.converged)
    residuals = with_tangent(
        residual_tangent, found.residuals[places], (parameters, surface), box.layout
    )
    cost = (weight * jnp.where(priced, residuals, 0) ** 2).sum()
    cost = jnp.where(found.stop == Stop.NOT_FINITE, jnp.inf, cost)
    parameters, residuals, cost = nan_unless(valid, (parameters, residuals, cost))
    return found._replace(
        model=box.layout.model(parameters),
        values=parameters,
        residuals=_as_quoted(residuals, quotes),
        sum_of_squares=cost,
        converged=found.converged & valid,
    )


def _as_quoted(residuals: Any, quotes: QuoteArrays) -> Array:
    xp, shaped = namespace(residuals), residuals.reshape(quotes.strike.shape)
    return xp.where(xp.isnan(quotes.implied_vol), np.nan, shaped)


def _chunk() -> int:
    return 128 if jax.default_backend() == "cpu" else 8192


def _fit_sorted(argument: tuple[FittedQuotes, Array, Box, Array]) -> Fit:
    surface, count, box, n_starts = argument
    layout = box.layout
    lower, upper = layout.to_coordinates(box.lower), layout.to_coordinates(box.upper)
    chunk = min(len(surface.weight), _chunk())

    def add_chunk(number: Array, local: Local) -> Local:
        first = number * chunk
        part = FittedQuotes(*(lax.dynamic_slice_in_dim(field, first, chunk) for field in surface))

        def residuals(point: Array) -> tuple[Array, Array]:
            model, left = layout.model(layout.to_values(point)), jnp.minimum(count - first, chunk)
            return (model_volatilities(model, part, left) - part.volatility,) * 2

        jacobian, found = jax.jacfwd(residuals, has_aux=True)(local.point)
        stored = lax.dynamic_update_slice_in_dim(local.residuals, found, first, 0)
        return local.plus(part.weight, found, jacobian)._replace(residuals=stored)

    def linearize(point: Array) -> Local:
        start = Local.empty(point, surface.weight)
        return lax.fori_loop(jnp.int32(0), (count - 1) // chunk + 1, add_chunk, start)

    size = jnp.where(surface.weight > 0, surface.weight * surface.volatility**2, 0).sum()
    n_guesses = count_guesses(layout)

    def attempt(state: tuple) -> tuple:
        number, best, stop = state
        start = Local.empty(starting_point(box, surface, number), surface.weight)
        # Further guesses are dropped early, to be cheap. The starts that were asked for are not.
        rival = jnp.where(number < n_guesses, best.cost, jnp.inf)
        new = minimize(linearize, start, (lower, upper), size, rival)
        wins = (new[0].cost < best.cost) | (number == 0)
        best, stop = jax.tree.map(functools.partial(jnp.where, wins), new, (best, stop))
        guessing = guesses_differ(box) & (best.cost > _EXACT**2 * size)
        return jnp.maximum(number + 1, jnp.where(guessing, 0, n_guesses)), best, stop

    def has_more(state: tuple) -> Array:
        number, _, stop = state
        spare = jnp.where(stop == Stop.NOT_FINITE, _SPARE_STARTS, 0)
        return number < n_guesses + n_starts - 1 + spare

    nothing = Local.empty(lower, surface.weight)._replace(cost=jnp.full_like(size, jnp.inf))
    _, best, stop = lax.while_loop(
        has_more, attempt, (jnp.int32(0), nothing, jnp.int32(Stop.NOT_FINITE))
    )
    # The bounds themselves, and not their round trip through the coordinates.
    inside, scale = jax.jvp(layout.to_values, (best.point,), (jnp.ones_like(lower),))
    at_bound = jnp.where(best.point <= lower, box.lower, box.upper)
    free = (lower < best.point) & (best.point < upper)
    parameters = jnp.where(free, jnp.clip(inside, box.lower, box.upper), at_bound)
    priced = jnp.isfinite(best.residuals) & (stop != Stop.NOT_FINITE)
    return Fit(
        model=layout.model(parameters),
        values=parameters,
        residuals=jnp.where(priced, best.residuals, jnp.inf),
        sum_of_squares=best.cost,
        converged=stop == Stop.CONVERGED,
        stop=stop,
        curvature=best.curvature / jnp.outer(scale, scale),
    )
