"""The exact step with its derivative, for every scheme that draws (eta, G, y).

Autodiff would miss the Poisson count. Raising lam moves probability from eta to eta + 1; the
rule writes that flow as a shift of G and of the P summand, with eta held fixed:

    dG   = G_a dh + [G / (h + eta + lam) + eta / (h + eta - 1 + lam)] dlam
    dy_x = y_x,shape dx + y_x,b db
    dy_P = y_P,shape dh + y_P,b db + (G + lam) / (h + eta + lam) * D dlam

The partial derivatives are those of the quantile functions, and D = (F(P) - F(P + 2)) / f(P). It
is unbiased for any payoff that is continuous in the path, and no loop is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.autodiff.tangents import with_tangent
from hestonjax.models.timeline import Step
from hestonjax.sampling import slopes
from hestonjax.sampling.tilted import P_FAMILY, X_FAMILY, Family
from hestonjax.sampling.uniforms import Stream
from hestonjax.sampling.variate import Variate
from hestonjax.schemes.exact_step import (
    BridgeScheme,
    Draw,
    Outcome,
    Scales,
    deviations,
    draw,
    outcome,
)
from hestonjax.schemes.step import Transition
from hestonjax.support.elementary import mean_decay, safe_ratio
from hestonjax.support.fusion import computed_apart, materialize

N_INPUTS = 4
_SECOND_ORDER = (
    "second derivatives in v0, kappa, theta, sigma or the dates are not available by nesting "
    "autodiff through simulation: use hessian, or differentiate fourier_price"
)


def exact_transition(
    scheme: BridgeScheme, stream: Stream, step: Step, variance: Array
) -> Transition:
    scales, start = lax.stop_gradient((Scales.of(step), variance))
    drawn = draw(scheme, stream, scales, start)
    end = materialize(outcome(scales, start, drawn))
    return with_slopes(_tangent, step, variance, end, (drawn, end))


class Recorded(NamedTuple):
    """A step's outcome. Its Jacobian, if there is one, has a first axis of the rule's inputs."""

    end: Outcome
    jacobian: Outcome | None


def recorded_step(
    scheme: BridgeScheme, stream: Stream, step: Step, variance: Array, with_jacobian: bool
) -> Recorded:
    """The step of ``exact_transition``, in a form that another program can differentiate."""
    scales = Scales.of(step)
    drawn = draw(scheme, stream, scales, variance)
    end = materialize(outcome(scales, variance, drawn))
    if not with_jacobian:
        return Recorded(end, None)
    return Recorded(end, _jacobian(_tangent, scales, variance, (drawn, end), N_INPUTS))


def replayed_transition(step: Step, variance: Array, recorded: Recorded) -> Transition:
    """``step`` and ``variance`` must have the values that the recording had."""
    return _attached(_replayed_rule, step, variance, recorded.end, recorded.jacobian)


def with_slopes(
    tangent: Callable[..., Outcome],
    step: Step,
    variance: Array,
    end: Outcome,
    extras: tuple,
    *others: Array,
) -> Transition:
    """``tangent(scales, variance, *extras, d_variance, d_flow, d_b, d_log_tau)`` is the end's.

    It also takes the tangents of any ``others`` that move.
    """
    fixed = lax.stop_gradient(Scales.of(step).tau), extras
    return _attached(functools.partial(_rule, tangent), step, variance, end, fixed, *others)


def _attached(
    rule: Callable, step: Step, variance: Array, end: Outcome, fixed: Any, *others: Array
) -> Transition:
    scales = Scales.of(step)
    # The tangent of log tau stays in range where that of tau would not. The law is continuous at
    # the floor on tau, so its derivative there is the one just above.
    log_tau = 2 * jnp.log(jnp.where(step.sigma > 0, step.sigma, 1)) + jnp.log(step.dt)
    end = with_tangent(rule, end, (variance, scales.flow, scales.b, log_tau, *others), fixed)
    return Transition(end.variance, step.dt * end.average, step.rho * jnp.sqrt(step.dt) * end.noise)


def _rule(tangent: Callable, end: Outcome, inputs: tuple, fixed: tuple, tangents: tuple) -> Outcome:
    variance, flow, b, *_ = refuse_derivative(inputs, _SECOND_ORDER)
    # With the Jacobian formed once, reverse mode stores 12 numbers a step and no more.
    jacobian = _jacobian(tangent, Scales(flow, b, fixed[0]), variance, fixed[1], len(inputs))
    return _replayed_rule(end, inputs, jacobian, tangents)


def _jacobian(
    tangent: Callable, scales: Scales, variance: Array, extras: tuple, n_inputs: int
) -> Outcome:
    tangent_of = functools.partial(tangent, scales, variance, *extras)
    return computed_apart(lambda: jax.vmap(tangent_of)(*jnp.eye(n_inputs, dtype=variance.dtype)))


def _replayed_rule(end: Outcome, inputs: tuple, jacobian: Outcome, tangents: tuple) -> Outcome:
    return Outcome._make(
        sum(row * d for row, d in zip(rows, tangents, strict=True)) for rows in jacobian
    )


def poisson_weights(scales: Scales, variance: Array, drawn: Draw) -> tuple[Array, Array]:
    """The factors of dlam in dG and of D dlam in dy_P, each less 1, formed from deviations."""
    count, lam = drawn.eta, scales.lam(variance)
    total = scales.h + count.value + lam
    lower_class = safe_ratio(count.value, scales.h + lam + (count.value - 1))
    in_gamma = safe_ratio(drawn.gamma.deviation + count.deviation + lower_class, total)
    return in_gamma, safe_ratio(drawn.gamma.deviation, total)


def _tangent(
    scales: Scales,
    variance: Array,
    drawn: Draw,
    end: Outcome,
    d_variance: Array,
    d_flow: Array,
    d_b: Array,
    d_log_tau: Array,
) -> Outcome:
    """Tangents are those of c lam, c h, tau x and tau y, which all stay of order 1."""
    flow, b, tau = scales
    share = mean_decay(2 * b)
    d_log_c = d_log_tau + jax.jvp(mean_decay, (2 * b,), (2 * d_b,))[1] / share
    c_d_lam = jnp.exp(-2 * b) * (d_variance - variance * (2 * d_b + d_log_c))
    tau_d_h = d_flow - flow * d_log_tau
    c_d_h = 2 * share * tau_d_h

    gamma_weight, shift_weight = materialize(poisson_weights(scales, variance, drawn))
    gamma_slope = slopes.gamma_slope(scales.h + drawn.eta.value, drawn.gamma, drawn.gamma_uniform)
    end_deviation, average_deviation = deviations(scales, drawn)
    d_end = end.variance * d_log_c + gamma_slope.value * c_d_h + (1 + gamma_weight) * c_d_lam
    d_end_deviation = (
        end_deviation * d_log_c + gamma_slope.deviation * c_d_h + gamma_weight * c_d_lam
    )

    shapes, integral = drawn.shapes, drawn.integral
    x_score, p_score = integral.scores or (
        slopes.score_of(X_FAMILY, shapes.x, b, integral.x_part),
        slopes.score_of(P_FAMILY, shapes.P, b, integral.p_part),
    )

    def summand(family: Family, shape: Array, y: Variate, t: Array, tau_d_shape: Array) -> Variate:
        in_shape, in_b = slopes.tilted_slopes(family, shape, b, t, y)
        return jax.tree.map(
            lambda y, in_shape, in_b: (
                tau * y * d_log_tau + in_shape * tau_d_shape + tau * in_b * d_b
            ),
            *(y, in_shape, in_b),
        )

    tau_d_x = (d_variance + d_end) / 2 - tau * shapes.x * d_log_tau
    d_parts = summand(X_FAMILY, shapes.x, integral.x_part, x_score, tau_d_x).plus(
        summand(P_FAMILY, shapes.P, integral.p_part, p_score, tau_d_h)
    )
    x_mean, d_x_mean = jax.jvp(X_FAMILY.mean, (b,), (d_b,))
    p_mean, d_p_mean = jax.jvp(P_FAMILY.mean, (b,), (d_b,))
    shift, shift_excess = slopes.relative_shift(shapes.P, b, p_score)
    d_mean_shift = p_mean / share * c_d_lam

    count_deviation = 2 * tau * drawn.eta.deviation
    d_average = d_parts.value + (1 + shift_weight) * shift * d_mean_shift
    d_average_deviation = (
        d_parts.deviation
        + (shift_weight * shift + shift_excess) * d_mean_shift
        + (x_mean * d_end_deviation + end_deviation * d_x_mean) / 2
        + count_deviation * (p_mean * d_log_tau + d_p_mean)
    )
    d_bracket = d_end_deviation + 2 * b * d_average_deviation + 2 * average_deviation * d_b
    d_noise = d_bracket * (0.5 / jnp.sqrt(tau)) - end.noise / 2 * d_log_tau
    return Outcome(d_end, d_average, d_noise)
