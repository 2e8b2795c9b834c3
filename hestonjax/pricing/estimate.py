"""From sums to a mean and its standard error, with the controls' multiples fitted on the way.

The columns of the sums are independent, and each takes its multiples from a regression on all the
others. So the mean has no bias at any number of paths.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.estimators.controls import Control, Known
from hestonjax.pricing.probes import unseen_variance
from hestonjax.pricing.sums import Sums
from hestonjax.support.elementary import is_double, safe_ratio, safe_sqrt

# What finite precision can move a mean by: a few roundings of its terms, and the tables' error as
# a share of the samples' deviation. By precision: (float32, float64).
_ROUNDINGS, _ROUNDINGS_OF_SQUARES = 2.0, 4.0
_TABLE_ERROR = (1e-6, 1e-10)
# A bias estimate counts once it is this many of its own standard errors from 0.
_BIAS_ERRORS = 2.5


class Estimate(NamedTuple):
    """A Monte Carlo estimate. The truth is within two standard errors about 95 times in 100.

    Attributes:
        value: The mean, shaped like the product's strikes and maturities.
        stderr: Its standard error, which is NaN with only one path.

    Examples:
        >>> value, stderr = hj.price(key, model, hj.European(strike=100.0, maturity=1.0), 100_000)
    """

    value: Array
    stderr: Array


class Columns(NamedTuple):
    """The estimate of each column alone, and what would change the whole: a rare path, and each
    probe's jump."""

    values: Array
    rare: Array
    effects: Array | None


def with_guesses(samples: Sequence[Array], known: Known) -> tuple[Array, ...]:
    """Apply the controls' first guesses path by path, so that little cancels in the sums.

    In this module every array starts with an axis of quantities: the price, then its derivatives.
    Beyond the controls come any bias estimate, and any likelihood ratio less 1.
    """
    payoff, *controls = samples
    for control, sample in zip(known.controls, controls, strict=False):
        payoff = payoff + control.guess * sample
    return payoff, *controls


def aligned(known: Known, rank: int, is_stack: bool) -> Known:
    """What is known, at the rank of the samples.

    The amounts have their axis of quantities already.
    """

    def widen(x: Array) -> Array:
        kept = 1 + is_stack
        return jnp.expand_dims(x, (*range(kept, kept + rank - 1 - x.ndim), -1))

    rest = known.with_amounts([None] * len(known.amounts))
    rest = jax.tree.map(lambda x: widen(jnp.asarray(x, float)[None]), rest)
    return rest.with_amounts([widen(amount) for amount in known.amounts])


def estimate(
    sums: Sums, known: Known, counts: Array, by_replicate: bool, follows: bool
) -> tuple[Estimate, Columns]:
    """The estimate, and the columns whose mean by ``counts`` it is.

    With ``by_replicate`` only the columns are independent, and not the paths within them. Any
    multiples are unbiased, so a derivative holds them fixed unless it ``follows`` them.
    """
    controls = known.controls
    counts = jnp.broadcast_to(counts, (1,) * (sums.first[0].ndim - 1) + counts.shape)
    n_samples = _total(counts)
    variances = [_covariance(sums, i, i, n_samples, _total) for i in range(len(sums.first))]
    if by_replicate:
        means = [total / counts for total in sums.first]
        products = {(i, j): means[i] * means[j] for i, j in sums.second}
        sums = sums._replace(first=means, second=products)
        counts = jnp.ones_like(counts)
    n_draws = _total(counts)

    price_sums = jax.tree.map(lambda x: x[:1], sums if follows else lax.stop_gradient(sums))
    slopes = list(map(_cautious, _slopes(price_sums, controls, counts), controls))
    has_bias, extras = known.bias_factor is not None, sums.pivots[1 + len(controls) :]
    means = [*(control.mean for control in controls), *(0 * pivot for pivot in extras)]
    sums = sums.about([sums.pivots[0], *means], counts)
    weights: list = [1.0, *slopes, *[0.0] * has_bias]
    if len(extras) > has_bias:
        # A likelihood ratio has mean 0, so take it times the price less its level in the others.
        pairs = zip(weights, sums.pivots, sums.first, strict=False)
        level: Any = sum(w * (at + safe_ratio(_others(x), _others(counts))) for w, at, x in pairs)
        weights.append(-lax.stop_gradient(level[:1]))
    totals: Any = sum(w * total for w, total in zip(weights, sums.first, strict=True))
    mean = _total(totals) / n_draws
    terms = [(1 + (i < j)) * weights[i] * weights[j] * x for (i, j), x in sums.second.items()]
    squares: Any = sum(terms)
    variance = (_total(squares) / n_draws - mean * mean) / (n_draws - 1)
    # Those terms can all but cancel, as for a likelihood ratio on a payoff that hardly varies.
    lost = _ROUNDINGS_OF_SQUARES * jnp.finfo(mean.dtype).eps * _total(sum(map(jnp.abs, terms)))
    variance = jnp.where(n_draws > 1, jnp.maximum(variance, 0) + lost / n_draws**2, jnp.nan)

    value = sums.pivots[0] + mean + known.offset
    magnitude = jnp.abs(sums.pivots[0] + mean) + jnp.abs(known.offset) + jnp.abs(known.magnitude)
    for k, (control, slope) in enumerate(zip(controls, slopes, strict=True), start=1):
        value -= control.guess * control.mean
        multiple = control.guess + slope.mean(axis=-1, keepdims=True)
        magnitude += jnp.abs(multiple * control.mean)
        if control.cap is not None:
            one_path = (control.cap * control.mean / n_samples) ** 2
            lacked = jnp.minimum(one_path, (_total(sums.first[k]) / n_draws) ** 2)
            variance = jnp.maximum(variance, _as_for_the_price(variance, lacked))
        # A control can leave only rare paths to matter. Allow for one that the run lacks.
        variance += ((multiple - control.plain) / n_samples) ** 2 * variances[k]
    if has_bias:
        at = 1 + len(controls)
        noise = _covariance(sums, at, at, n_draws, _total) / n_draws
        seen = (_total(sums.first[at]) / n_draws) ** 2 - _BIAS_ERRORS**2 * noise
        variance += known.bias_factor**2 * jnp.maximum(seen, 0)
    variance += (_ROUNDINGS * jnp.finfo(value.dtype).eps * magnitude) ** 2
    variance += _TABLE_ERROR[is_double(value)] ** 2 * variances[0]
    variance = _with_rare_path(variance, known.rare / n_samples)
    effects = None
    if sums.effects is not None:
        effects = sum(map(jnp.multiply, weights, sums.effects), jnp.zeros_like(totals)) / n_samples
        variance += unseen_variance(effects, known.jumps)
    columns = Columns(value - mean + safe_ratio(totals, counts), known.rare / n_samples, effects)
    if known.floor is not None:
        # Noise alone can take a price below its floor. Its derivatives stay those of the mean.
        fixed = lax.stop_gradient(value[:1])
        value = value.at[:1].set(
            lax.stop_gradient(jnp.maximum(fixed, known.floor)) + (value[:1] - fixed)
        )
    return Estimate(value[..., 0], safe_sqrt(variance)[..., 0]), columns


def from_columns(found: Columns, counts: Array, jumps: Array | None) -> Estimate:
    """Where the columns are all that is known of the noise. The run expects so many ``jumps``."""
    columns = found.values
    counts = jnp.broadcast_to(counts, columns.shape)
    value = _total(counts * columns) / _total(counts)
    freedom = _total(counts > 0).astype(columns.dtype) - 1
    variance = _total(counts * (columns - value) ** 2) / _total(counts) / freedom
    variance += (_ROUNDINGS * jnp.finfo(value.dtype).eps * value) ** 2
    variance = _with_rare_path(variance, found.rare)
    if found.effects is not None and jumps is not None:
        variance += unseen_variance(found.effects, jumps)
    return Estimate(value[..., 0], jnp.where(freedom > 0, safe_sqrt(variance), jnp.nan)[..., 0])


def _with_rare_path(variance: Array, rare: Array) -> Array:
    return variance + _as_for_the_price(variance, rare**2)


def _as_for_the_price(variance: Array, allowance: Array) -> Array:
    """A path that the run lacks widens each derivative's error at least as much as the price's."""
    return jnp.maximum(allowance, allowance[:1] * safe_ratio(variance, variance[:1]))


def _total(columns: Any) -> Array:
    return columns.sum(axis=-1, keepdims=True)


def _others(columns: Array) -> Array:
    """The total less a column would be mostly rounding, where one path holds nearly all of it."""
    is_other = 1 - jnp.eye(columns.shape[-1], dtype=columns.dtype)
    return jnp.matmul(columns, is_other, precision="highest")


def _covariance(sums: Sums, i: int, j: int, count: Array, over: Any) -> Array:
    first, second = (safe_ratio(over(sums.first[k]), count) for k in (i, j))
    covariance = safe_ratio(over(sums.second[i, j]), count) - first * second
    return jnp.maximum(covariance, 0) if i == j else covariance


def _cautious(slope: Array, control: Control) -> Array:
    multiple = control.guess + slope
    return slope if control.caution is None else slope - control.caution * multiple * (1 - multiple)


def _slopes(sums: Sums, controls: Sequence[Control], counts: Array) -> list[Array]:
    """For each column, the changes to the guesses that least squares on the others gives."""
    size, eps = len(controls), float(jnp.finfo(counts.dtype).eps)
    matrix = {pair: _covariance(sums, *pair, _others(counts), _others) for pair in sums.second}
    for k in range(1, size + 1):
        # A control that hardly varies says nothing, and keeps its guess.
        matrix[k, k] *= 1 + 100 * eps
        matrix[k, k] += eps**0.5 * matrix[0, 0] + (100 * eps * sums.pivots[k]) ** 2
    ranges = [
        (control.lowest - control.guess, control.highest - control.guess) for control in controls
    ]

    def best(k: int, pull: Array) -> Array:
        return jnp.clip(safe_ratio(-pull, matrix[k, k]), *ranges[k - 1])

    if size < 2:
        return [best(1, matrix[0, 1])] if size else []
    assert size == 2, "no product has more controls"
    # Solve both equations. Then each slope answers the other in turn, since either may be clipped.
    factor = safe_ratio(matrix[1, 2], matrix[1, 1])
    second = safe_ratio(factor * matrix[0, 1] - matrix[0, 2], matrix[2, 2] - factor * matrix[1, 2])
    first = best(1, matrix[0, 1] + matrix[1, 2] * jnp.clip(second, *ranges[1]))
    return [first, best(2, matrix[0, 2] + matrix[1, 2] * first)]
