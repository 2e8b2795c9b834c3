"""The steps that a rough variance needs, to keep its bias below a run's error.

The scheme's own transform gives that bias with no noise. It is found for four and for eight even
steps. With more it falls as their number to an *order* of about 1.55 - hurst, up to ``ORDER``.
"""

import math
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
from hestonjax.support.checks import namespace, peek, peek_tree

ORDER, _ORDER_OF_FEW_STEPS = 1.5, 1.7
ERROR_OF_THE_SPEEDS = 3e-6
"""As a share of a price, about. No number of steps removes it."""
_FREQUENCIES = 2.0 ** np.arange(-2, 6)  # Over the deviation of the log return.
# A derivative in the hurst needs the steps too, even at 1/2.
_HIGHEST_HURST = 0.45
_LEAST_VARIANCE, _SHORTEST_SPAN = 1e-6, 1e-6
# A path's noise, as a share of the price of an option at the money. These are low ends over random
# markets: for a European along a bridge, for each further date, and for a plain payoff.
_NOISE, _LEAST_NOISE, _MOST_NOISE, _NOISE_OF_A_DATE, _PLAIN_NOISE = 0.01, 2e-4, 0.05, 2e-3, 0.5
_WITHOUT_A_BRIDGE = 5


def rough_need(
    model: Any,
    schedules: list[Array],
    spans: list[Array],
    n_paths: Any,
    has_replicates: bool | None,
) -> Need:
    """The ``spans`` are by date. ``has_replicates`` is None for stored paths."""
    given = peek_tree((model, schedules, spans, n_paths))
    xp = namespace(*jax.tree.leaves(given))
    model, schedules, spans, n_paths = given if xp is np else lax.stop_gradient(given)
    every = xp.concatenate([x.ravel() for x in spans])
    longest = xp.maximum(every.max(), _SHORTEST_SPAN)
    extremes = xp.stack([xp.where(every > _SHORTEST_SPAN, every, longest).min(), longest])
    found = call_kernel(_BIASES, (_hardest_terms(model, xp), extremes), inner=xp is not np)
    biases, noises, orders = map(peek, found)

    def steps_in_a_span(n_dates: int) -> Array:
        noise: Any = _PLAIN_NOISE
        if has_replicates is not None:
            noise = noises + _NOISE_OF_A_DATE * (n_dates - 1)
            noise = (noise * (1 if has_replicates else _WITHOUT_A_BRIDGE)).clip(max=_PLAIN_NOISE)
        excess = (biases / noise).max() * n_paths**0.5 / ALLOWED_BIAS
        both = excess ** (1 / orders[0]), excess ** (1 / _ORDER_OF_FEW_STEPS)
        return SPLITS * namespace(excess).maximum(*both)

    def steps_a_year(ends: Array) -> Array:
        xp = namespace(ends, biases)
        middles = (ends - xp.diff(ends, prepend=0 * ends[:1]) / 2)[:, None]

        def of_one(dates: Array, own: Array) -> Array:
            each = steps_in_a_span(dates.shape[-1]) / xp.maximum(own, _SHORTEST_SPAN)
            starts = dates - xp.diff(dates, prepend=0 * dates[..., :1])
            starts, dates, each = (x.reshape(1, -1) for x in (starts, dates, each))
            return xp.where((starts < middles) & (middles < dates), each, 0).max(axis=1)

        return xp.stack(list(map(of_one, schedules, spans))).max(axis=0).astype(ends.dtype)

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


def _bias_and_noise(terms: Array, span: Array) -> tuple[Array, Array, Array]:
    """For Europeans of any strike: a bound on the bias at four steps, the noise of a path, and the
    order of the bias."""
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
    order = jnp.minimum(1.55 - hurst, ORDER)
    bias = change / (0.4 * deviation) / (1 - 2**-order)
    spread = (whole.sigma / (1 + whole.kappa * span)) ** 2 * span / variance
    return bias, jnp.clip(_NOISE * (rho**2 + spread), _LEAST_NOISE, _MOST_NOISE), order


def _by_span(argument: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    return jax.vmap(_bias_and_noise, (None, 0))(*argument)


_BIASES = Kernel(_by_span)
