"""Gamma(eta) with eta ~ Poisson(lam), given that eta is not 0."""

from typing import Any

import mpmath as mp
import numpy as np
from scipy import special

from tablegen.contour import Distribution

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# Terms below exp(-this) are dropped. The tails and the conditioning cancel up to 30 digits.
_DEPTH = 130


def distribution(lam: Any, value: Any) -> Distribution:
    """In mpmath. The variable is at most g when a Poisson(g) count is at least eta.

    The law of that difference is a contour integral on the circle through its saddle point. The
    midpoint rule serves, with the pole at 1 corrected for in closed form.
    """
    lam, value = mp.mpf(lam), mp.mpf(value)
    radius, size = mp.sqrt(lam / value), 2 * mp.sqrt(lam * value)
    count = 2 * int(mp.sqrt(_DEPTH * size / 2) + 20)
    integral = density = mp.mpf(0)
    for index in range(count // 2):
        angle = mp.pi * (2 * index + 1) / count
        if (fall := 2 * size * mp.sin(angle / 2) ** 2) > _DEPTH:
            break
        point, term = radius * mp.expj(angle), mp.exp(-fall)
        integral += term * (point / (point - 1)).real
        density += term * point.real
    scale, alive = 2 * mp.exp(-((mp.sqrt(lam) - mp.sqrt(value)) ** 2)) / count, -mp.expm1(-lam)
    upper = (1 / (1 + radius**-count) - scale * integral) / alive
    return Distribution(1 - upper, upper, scale * density / alive)


def float_quantiles(lam: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles at signed tail probabilities, and the density of their logs."""
    centre, upper = np.sqrt(lam), uniform > 0

    def density(root: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Of the variable's square root, which is all but Gaussian."""
        gaussian = np.exp(-((root - centre) ** 2)) / -np.expm1(-centre * centre)
        return 2 * centre * gaussian * special.i1e(2 * root * centre)

    low, high = np.log(np.maximum(centre - 8, 1e-12)), np.log(centre + 8)
    for _ in range(58):
        root = np.exp((low + high) / 2)
        far = np.where(upper, np.maximum(root, centre) + 7, (np.minimum(root, centre) - 7).clip(0))
        points = (root + far)[..., None] / 2 + (far - root)[..., None] / 2 * _NODES
        tail = np.abs(far - root) / 2 * (density(points, centre[..., None]) @ _WEIGHTS)
        too_low = (tail > np.abs(uniform)) == upper
        low, high = np.where(too_low, np.log(root), low), np.where(too_low, high, np.log(root))
    return root**2, density(root, centre) * root / 2
