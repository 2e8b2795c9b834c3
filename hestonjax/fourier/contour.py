"""Chooses the path of integration for one strike.

The path is the hyperbola z(y) = crossing + scale * (i sinh(y) cos(a) + (cosh(y) - 1) sin(a)) of
Boyarchenko and Levendorskii, "Sinh-acceleration" (2019). It crosses the real axis near the saddle
point, so that the integrand is no larger than the price, and leans to the side where the integrand
dies sooner, like the ray of Andersen and Lake, "Robust high-precision option pricing by Fourier
transforms" (2018). Leaning is allowed because every singularity is on the real axis.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.support.elementary import is_double
from hestonjax.support.fusion import materialize

Exponent = Callable[[Array], tuple[Array, Array]]
"""z -> log E[exp(z (X - log strike))], and whether it is infinite."""

# A Gaussian decays within pi / 4 of the vertical, and the far tail on one side of it only. The
# middle of that wedge gives the midpoint rule an error of about exp(-2 pi _ANGLE / step).
_ANGLE = math.pi / 8
# The integrand may be e^_SLACK above its least on the real axis. That keeps the crossing away
# from a moment explosion, which the saddle point itself can hug.
_SLACK = 2.0
_POINTS, _MOST_ROUNDS = 16, 7


class Contour(NamedTuple):
    """``lean`` is from -1 to 1, y runs up to ``reach``, and ``height`` is the exponent at y = 0."""

    crossing: Array
    scale: Array
    lean: Array
    reach: Array
    height: Array

    def at(self, y: Array) -> tuple[Array, Array]:
        """z and dz / dy."""
        across, up = self.scale * self.lean * math.sin(_ANGLE), self.scale * math.cos(_ANGLE)
        grown = jnp.expm1(y)
        bend = grown * grown / (2 + 2 * grown)
        sinh = grown - bend
        return (
            lax.complex(self.crossing + across * bend, up * sinh),
            lax.complex(across * sinh, up * (1 + bend)),
        )


class _Valley(NamedTuple):
    """A search for the real interval where the integrand is near its least.

    The poles at 0 and 1 cut the axis in three, and the log of the integrand is convex on each
    part. Two are searched, a row each: the option's own side, and the middle, which serves when
    moments explode just outside it. ``grid`` holds the next points, as logs of a distance.
    """

    grid: Array
    centre: Array
    radius: Array
    height: Array
    found: Array


def choose_contour(exponent: Exponent, is_call: Array) -> Contour:
    """For the out-of-the-money option. ``exponent`` must carry no derivatives."""
    zero = jnp.zeros((), float)
    ends = np.array([[-7], [-9]]), np.array([[28 if is_double(zero) else 14], [7]])
    grid = _between(*(end.astype(zero.dtype) for end in ends))

    # The last round probes the two leans. One loop serves both, to compile the transform once.
    def advance(state: tuple) -> tuple:
        valley, _, _, count = state
        on_axis = _place(valley.grid, is_call)
        probes, _ = _widest(valley).at(_probes(valley))
        value, exploded = exponent(jnp.where(valley.found, probes, on_axis))
        narrower = _narrow(valley.grid, value.real, exploded, is_call)
        narrower = narrower._replace(found=narrower.found | (count >= _MOST_ROUNDS))
        kept = (jnp.where(valley.found, *pair) for pair in zip(valley, narrower, strict=True))
        return _Valley(*kept), value.real, valley.found, count + 1

    start = (_Valley(grid, zero, zero + 1, zero, zero > 0), grid, False, jnp.int32(1))
    valley, probed, _, _ = lax.while_loop(lambda state: ~state[2], advance, start)

    # The size of the density's integrand, so that the range serves second derivatives too.
    y = _probes(valley)
    excess = probed - valley.height + y - math.log(jnp.finfo(zero.dtype).eps)
    reach = jnp.where(excess < 0, y, y[:, -1:]).min(axis=1, keepdims=True)
    cost = jnp.where(y <= reach, jnp.where(excess < 0, 0, excess), 0).sum(axis=1)
    right = (cost[1] < cost[0]) | jnp.isnan(cost[0])
    return _widest(valley)._replace(
        lean=jnp.where(right, zero + 1, -1), reach=jnp.where(right, reach[1, 0], reach[0, 0])
    )


def steered(contour: Contour, exponent: Exponent) -> Contour:
    """For jumps, whose transform can blow up on the side that the diffusion prefers.

    Of several leans it takes the one that needs the fewest nodes, among those on which the
    integrand dies before it grows. The upright path always serves.
    """
    dtype = contour.scale.dtype
    leans = np.array([-1, -0.25, 0, 0.25, 1], dtype)[:, None]
    y = _farthest(contour.scale) * np.linspace(0.11, 1, 2 * _POINTS, dtype=dtype)[None] ** 2
    z, _ = contour._replace(lean=jnp.asarray(leans)).at(y)
    rise = exponent(materialize(z))[0].real - contour.height
    reach = jnp.where(rise + y < math.log(jnp.finfo(dtype).eps), y, y[:, -1:]).min(axis=1)
    bounded = ((y > reach[:, None]) | (rise < _SLACK)).all(axis=1)
    cost = jnp.where(bounded, reach / (np.abs(leans[:, 0]) + 0.5), jnp.inf)
    best = jnp.where(bounded.any(), cost.argmin(), 2)
    return contour._replace(lean=jnp.asarray(leans[:, 0])[best], reach=reach[best])


def _narrow(grid: Array, value: Array, exploded: Array, is_call: Array) -> _Valley:
    z = _place(grid, is_call)
    size = value - jnp.log(jnp.abs(z * (z - 1)))
    size = jnp.where(exploded | jnp.isnan(size), jnp.inf, size)
    least = size.min(axis=1, keepdims=True)
    # With no finite point, keep the one nearest to the pole.
    near = (size <= least + _SLACK) & ((least < jnp.inf) | (grid == grid[:, :1]))
    negated = jnp.where(near[None], jnp.stack([-grid, grid, -z, z, -value]), -jnp.inf).max(axis=2)
    first, last, left, right, height = -negated[0], negated[1], -negated[2], negated[3], -negated[4]
    spacing = grid[:, 1] - grid[:, 0]
    resolved, outer = last - first > 2.5 * spacing, least[0, 0] <= least[1, 0]
    centre = (left + right) / 2
    radius = jnp.maximum((right - left) / 2, jnp.finfo(z.dtype).eps * jnp.abs(right))
    return _Valley(
        _between((first - spacing)[:, None], (last + spacing)[:, None]),
        centre=jnp.where(outer, centre[0], centre[1]),
        radius=jnp.where(outer, radius[0], radius[1]),
        height=jnp.where(outer, height[0], height[1]),
        # An unresolved outer valley may yet prove the deeper one.
        found=resolved[0] & (outer | resolved[1]),
    )


def _between(low: Any, high: Any) -> Array:
    return low + (high - low) * (np.arange(1, _POINTS + 1, dtype=low.dtype)[None] / (_POINTS + 1))


def _place(grid: Array, is_call: Array) -> Array:
    distance = jnp.exp(grid)
    distance = jnp.where(np.array([[False], [True]]), -distance / (1 + distance), distance)
    return jnp.where(is_call, 1 + distance, -distance)


def _widest(valley: _Valley) -> Contour:
    """Both leans."""
    # The rule's strip of analyticity meets the real axis within 0.39 * scale of the crossing.
    scale = 2 * valley.radius
    leans = jnp.array([[-1], [1]], scale.dtype)
    return Contour(valley.centre, scale, leans, _farthest(scale), valley.height)


def _farthest(scale: Array) -> Array:
    """Where even 1 / z^2 is negligible, or z^4 would overflow."""
    largest = 1e30 if is_double(scale) else 1e9
    return jnp.minimum(jnp.log(largest / scale), -math.log(jnp.finfo(scale.dtype).eps))


def _probes(valley: _Valley) -> Array:
    reach = _widest(valley).reach
    return 2 * jnp.exp(jnp.log(reach / 2) * np.linspace(0, 1, _POINTS, dtype=reach.dtype)[None])
