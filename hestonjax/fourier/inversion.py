"""Options on exp(X) from the cumulant function of X, by the midpoint rule along a contour.

With k the log strike, the integral of E[exp(z (X - k))] / (2 pi i) against e^k / (z (z - 1)) is the
call right of both poles and the put left of them (Lewis 2001; Lee 2004). Against 1 / z it is
Prob(X > k) right of 0. The value does not depend on the contour, so derivatives hold it fixed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.long_sums import long_sum
from hestonjax.fourier.complex_functions import reciprocal
from hestonjax.fourier.contour import Contour, choose_contour, steered
from hestonjax.fourier.transform import LogReturn, cumulant
from hestonjax.support.checks import nan_unless
from hestonjax.support.elementary import is_double

MOST_NODES = (96, 256)
"""By precision: (float32, float64)."""
MOST_REFINED_NODES = 2**20
_BLOCK = 256
# Below this exponent the price is 0 in any precision, and rounding could overflow the terms. Its
# logarithm is then taken from the saddle point alone.
REMOTE = -3000.0


class Integral(NamedTuple):
    """The integrals are ``vanilla`` and ``digital`` times exp(``height``)."""

    vanilla: Array
    digital: Array
    height: Array
    crossing: Array
    certain: Array


def vanilla(law: LogReturn, log_mean: Array, forward: Array, strike: Array, is_call: Any) -> Array:
    """The mean of a call or put on forward * exp(X - log_mean), log_mean being log E[exp(X)]."""
    log_strike = log_strike_of(forward, strike)
    return vanilla_from(integrate(law, log_mean, log_strike), forward, strike, is_call)


def put_and_masses_below(
    laws: LogReturn, masses: Array, log_mean: Array, forward: Array, strike: Array
) -> tuple[Array, Array]:
    """The put under the first of a stack of laws, and each law's mass where that put pays.

    The laws differ in their tilts and blurs, and have these total ``masses``.
    """
    log_strike = log_strike_of(forward, strike)
    axes = LogReturn(None, None, None, 0, 0)  # type: ignore[arg-type]
    integrals = jax.vmap(integrate, (axes, None, None))(laws, log_mean, log_strike)
    tails = integrals.digital * jnp.exp(integrals.height)
    below = jnp.where(integrals.crossing > 0, masses, 0) - tails
    put = vanilla_from(jax.tree.map(lambda x: x[0], integrals), forward, strike, False)
    return put, jnp.where(strike > 0, below, 0)


def vanilla_from(integral: Integral, forward: Array, strike: Array, is_call: Any) -> Array:
    log_strike = log_strike_of(forward, strike)
    high = log_strike >= 0
    # The strike's power is taken inside, so that a far strike neither overflows nor underflows.
    share = integral.vanilla * jnp.exp(integral.height + jnp.where(high, log_strike, 0))
    share = _clip(share + _is_between_poles(integral), jnp.where(integral.certain, 0, 1))
    time_value = jnp.where(strike > 0, share * jnp.where(high, forward, strike), 0)
    intrinsic = jnp.where(is_call, forward - strike, strike - forward)
    return time_value + jnp.where((high & (strike > 0)) == is_call, 0, intrinsic)


def digital_from(integral: Integral, forward: Array, strike: Array, is_call: Any) -> Array:
    """Prob(forward * exp(X) > strike) for a call, or the rest, where E[exp(X)] = 1."""
    log_strike = log_strike_of(forward, strike)
    is_above = integral.crossing > 0
    tail = jnp.where(is_above, 1, -1) * integral.digital * jnp.exp(integral.height)
    tail = jnp.where(integral.certain & (log_strike == 0), 0, _clip(tail, 1))
    chance = jnp.where(is_above == is_call, tail, 1 - tail)
    return jnp.where(strike > 0, chance, is_call)


def log_share_from(integral: Integral, log_strike: Array) -> Array:
    """log(out-of-the-money option / its upper bound) where E[exp(X)] = 1. It never underflows."""
    height = integral.height + jnp.where(log_strike >= 0, log_strike, 0)
    between = _is_between_poles(integral)
    rest = 1 + integral.vanilla * jnp.exp(jnp.where(between, height, 0))
    return jnp.log(jnp.where(between, rest, integral.vanilla)) + jnp.where(between, 0, height)


def elementwise(function: Callable[..., Any], *arrays: Array) -> Any:
    """Map a function of scalars over arrays that broadcast, a block at a time to bound memory."""
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    shape, size = arrays[0].shape, arrays[0].size
    if size <= _BLOCK:
        return jax.tree.map(lambda x: x.reshape(shape), jax.vmap(function)(*map(jnp.ravel, arrays)))
    # Padding, where a batch_size would compile the remainder a second time.
    blocks = [jnp.pad(x.ravel(), (0, -size % _BLOCK), "edge").reshape(-1, _BLOCK) for x in arrays]
    on_block = jax.checkpoint(lambda block: jax.vmap(function)(*block), prevent_cse=False)
    return jax.tree.map(lambda x: x.ravel()[:size].reshape(shape), lax.map(on_block, blocks))


def contour_for(law: LogReturn, log_mean: Array, log_strike: Array) -> Contour:
    law, threshold = lax.stop_gradient((law, log_strike + log_mean))

    def exponent(z: Array) -> tuple[Array, Array]:
        value, exploded = cumulant(law, z, coarse=True)
        return value - z * threshold, exploded

    contour = choose_contour(exponent, log_strike >= 0)
    return contour if law.jumps is None else steered(contour, exponent)


@jax.jit
def integrate(law: LogReturn, log_mean: Array, log_strike: Array) -> Integral:
    """At one strike, on its own contour."""
    nodes, inputs = MOST_NODES[is_double(log_strike)], (law, log_strike + log_mean)
    contour = contour_for(law, log_mean, log_strike)
    remote = contour.height + jnp.maximum(lax.stop_gradient(log_strike), 0) < REMOTE
    if law.jumps is None:
        sums, saddle, certain = _nodes(0, inputs, (contour, contour.reach / nodes, remote))
    else:
        sums, saddle, certain = _refined(inputs, contour, remote)
    return Integral(
        vanilla=jnp.where(remote, 1, sums[0]),
        digital=sums[1],
        height=jnp.where(remote, saddle, contour.height),
        crossing=contour.crossing,
        certain=certain,
    )


def _nodes(block: Any, inputs: tuple[LogReturn, Array], path: tuple) -> tuple[Array, Array, Array]:
    """Over a block of nodes: the sums, the first exponent, and whether X is certain.

    The sums are the vanilla's and the digital's. With jumps the vanilla's doubt and sizes follow.
    """
    (law, threshold), (contour, step, remote) = inputs, path
    places = np.arange(MOST_NODES[is_double(step)], dtype=step.dtype)
    z, slope = contour.at(step * (places + 0.5 + len(places) * jnp.asarray(block, step.dtype)))
    value, _ = cumulant(law, z)
    exponents = value - z * threshold
    # The half below the real axis is the conjugate of this one.
    measure = slope * reciprocal(z) * (step / math.pi)
    terms = jnp.exp(jnp.where(remote, 0, exponents - contour.height)) * measure
    vanilla = terms * reciprocal(z - 1)
    sums = [vanilla.imag.sum(), terms.imag.sum()]
    if law.jumps is not None:
        fixed = lax.stop_gradient(vanilla)
        sums += [(fixed.real * (-1) ** places).sum(), jnp.abs(fixed).sum()]
    return jnp.stack(sums), exponents[0].real, (value == 0).all()


def _refined(inputs: tuple[LogReturn, Array], contour: Contour, remote: Array) -> tuple:
    """Jumps of nearly one size make the integrand oscillate, so the step halves until it serves."""
    nodes, still = MOST_NODES[is_double(contour.reach)], lax.stop_gradient(inputs)

    def halve(state: tuple) -> tuple:
        blocks = jnp.maximum(2 * state[0], 1)
        path = (contour, contour.reach / (nodes * blocks.astype(contour.reach.dtype)), remote)

        def add(block: Array, total: tuple) -> tuple:
            sums, first, certain = _nodes(block, still, path)
            return total[0] + sums, jnp.where(block == 0, first, total[1]), certain

        return blocks, lax.fori_loop(jnp.int32(0), blocks, add, start[1]), path

    def is_rough(state: tuple) -> Array:
        blocks, (sums, *_), _ = state
        unresolved = ~remote & is_unresolved(sums[0], sums[2], sums[3])
        return (blocks == 0) | (unresolved & (blocks * nodes < MOST_REFINED_NODES))

    zero = jnp.zeros_like(contour.reach)
    start = (jnp.int32(0), (jnp.zeros(4, zero.dtype), zero, zero > 0), (contour, zero, remote))
    blocks, (sums, saddle, certain), path = lax.while_loop(is_rough, halve, start)

    def term(block: Array, inputs: tuple, path: tuple) -> Array:
        return _nodes(block, inputs, path)[0][:2]

    # A law with padding has no reverse mode anyway, and forward mode alone compiles far sooner.
    found = long_sum(term, blocks, inputs, path, sums[:2], reverses=inputs[0].n_real is None)
    height = contour.height + jnp.maximum(still[1], 0)
    return nan_unless(remote | is_tolerable(sums[2], sums[3], height), found), saddle, certain


def is_unresolved(total: Array, doubt: Array, sizes: Array) -> Array:
    """``doubt`` is the change on doubling the step, and ``sizes`` sums those of the terms."""
    share = 1e-10 if is_double(total) else 1e-4
    return jnp.abs(doubt) > share * jnp.abs(total) + 100 * jnp.finfo(total.dtype).eps * sizes


def is_tolerable(doubt: Array, sizes: Array, height: Array) -> Array:
    """Where refining has ended: whether the error is negligible beside the option's bound."""
    error = (jnp.abs(doubt) + jnp.finfo(doubt.dtype).eps * sizes) * jnp.exp(height)
    return error < (1e-9 if is_double(doubt) else 2e-4)


def log_strike_of(forward: Array, strike: Array) -> Array:
    return jnp.log(jnp.where(strike > 0, strike, forward) / forward)


def _is_between_poles(integral: Integral) -> Array:
    return (integral.crossing > 0) & (integral.crossing < 1)


def _clip(value: Array, highest: Array | float) -> Array:
    """Remove rounding beyond the bounds, and keep the derivatives."""
    fixed = lax.stop_gradient(value)
    return jnp.clip(fixed, 0, highest) + (value - fixed)
