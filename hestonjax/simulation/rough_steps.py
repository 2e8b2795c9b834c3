"""The steps that a rough variance needs, to keep its bias below a run's error.

The scheme's own transform gives that bias with no noise. It is found for four and for eight even
steps, and falls at least like the number of steps to the power ``ORDER``.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.fourier.transform import SPLITS, LogReturn, cumulant
from hestonjax.models.further_steps import ALLOWED_BIAS, Need
from hestonjax.models.memory import Lift
from hestonjax.models.parameters import values_of
from hestonjax.models.timeline import Step, mean_path
from hestonjax.support.checks import is_known, namespace, peek_tree

ORDER = 1.5
_FREQUENCIES = 2.0 ** np.arange(-2, 6)  # Over the deviation of the log return.
# A derivative in the hurst needs the steps too, even at 1/2.
_HIGHEST_HURST = 0.45
_LEAST_NOISE, _LEAST_VARIANCE, _SHORTEST_SPAN = 1e-2, 1e-6, 1e-6


def rough_need(
    model: Any, schedules: Sequence[Array], spans: Sequence[Array], worths: Sequence[Any]
) -> Need:
    """Each schedule's paths are worth so many independent ones. Its ``spans`` are by date."""
    given = peek_tree((model, list(schedules), list(spans), list(worths)))
    xp = namespace(*jax.tree.leaves(given))
    model, schedules, spans, worths = given if xp is np else lax.stop_gradient(given)
    every = xp.concatenate([x.ravel() for x in spans])
    longest = xp.maximum(every.max(), _SHORTEST_SPAN)
    extremes = xp.stack([xp.where(every > _SHORTEST_SPAN, every, longest).min(), longest])
    bias = call_kernel(_BIAS, (_hardest_terms(model, xp), extremes), inner=xp is not np)
    bias = np.asarray(bias) if is_known(bias) else bias

    def steps_a_year(ends: Array) -> Array:
        def of_one(dates: Array, own: Array, worth: Any) -> Array:
            xp = namespace(ends, bias)
            count = (bias * worth**0.5 / ALLOWED_BIAS) ** (1 / ORDER)
            each = count / xp.maximum(own, _SHORTEST_SPAN)
            starts = dates - xp.diff(dates, prepend=0 * dates[..., :1])
            starts, dates, each = (x.reshape(1, -1) for x in (starts, dates, each))
            # A gap lies between two dates, which rounding must not hide.
            middles = ((ends + xp.append(0 * ends[:1], ends[:-1])) / 2)[:, None]
            return xp.where((starts < middles) & (middles < dates), each, 0).max(axis=1)

        found = list(map(of_one, schedules, spans, worths))
        return namespace(*found).stack(found).max(axis=0)

    return Need(steps_a_year, ORDER)


def _hardest_terms(model: Any, xp: Any) -> Array:
    """Of any that change in time."""
    kappa, sigma, thetas, rhos = (
        xp.ravel(values_of(x)) for x in (model.kappa, model.sigma, model.theta, model.rho)
    )
    theta = thetas[abs(xp.sqrt(thetas) - xp.sqrt(model.v0)).argmax()]
    hurst = xp.minimum(model.hurst, _HIGHEST_HURST)
    terms = model.v0, kappa.max(), theta, sigma.max(), rhos[abs(rhos).argmax()], hurst
    return xp.stack(terms).astype(model.v0.dtype)


def _bias_of_one_step(terms: Array, span: Array) -> Array:
    """A bound on it for options of any strike, as a share of the deviation of their samples."""
    v0, kappa, theta, sigma, rho, hurst = terms
    step, lift = Step(kappa, kappa * theta, sigma, rho, span), Lift.of(hurst, span)
    whole = lift.scaled(step)
    inflow = whole.inflow + lift.far.sum() * v0
    variance = mean_path(v0, inflow * span, whole.kappa * span)[1] + _LEAST_VARIANCE
    deviation = jnp.minimum(jnp.sqrt(variance * span), 1)
    u = _FREQUENCIES.astype(span.dtype) / deviation

    def transform(shares: Array) -> Array:
        steps = Step._make(x + 0 * shares for x in step)._replace(dt=span * shares)
        law = LogReturn(v0, steps, 1 + 0 * shares, 0 * shares, hurst=hurst)
        return jnp.exp(cumulant(law, lax.complex(0.5 + 0 * u, u), coarse=True)[0])

    coarser, finer = jax.vmap(transform)(jnp.array([[1, 0], [0.5, 0.5]], span.dtype))
    # Lewis's integral of the change, in log u, over the price of an option at the money.
    change = math.log(2) / math.pi * (abs(coarser - finer) * u / (u * u + 0.25)).sum()
    bias = change / (0.4 * deviation) * SPLITS**ORDER / (1 - 2**-ORDER)
    # An estimator may have no noise but the variance's.
    noise = whole.sigma * jnp.sqrt(span / variance / (1 + abs(whole.kappa) * span) ** 2)
    return bias / jnp.clip(3 * noise, _LEAST_NOISE, 1)


def _largest_bias(argument: tuple[Array, Array]) -> Array:
    return jax.vmap(_bias_of_one_step, (None, 0))(*argument).max()


_BIAS = Kernel(_largest_bias)
