"""The smooth functions behind the rejection-free look-ups, and the coordinates they are fitted in.

Each is a function of

    s = sqrt(log(1 + pivot / size)),  from 0 (infinite size) to 5.4 or so (size 1e-12),
    t = +-sqrt(-log(4 u (1 - u))),    which is about the normal score of u over sqrt(2),
    beta = pi / sqrt(b^2 + pi^2),     from 0 (infinite tilt) to 1 (none).

The size is the gamma shape, the Poisson mean, or for a tilted family its shape times pi / beta.
The V family has coordinates of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np
from scipy import special

from tablegen import contour, float_roots, poisson_gamma, v_family
from tablegen.incomplete_gamma import gamma_lower
from tablegen.law import Law, tilted_mean

_WORKING_DIGITS = 50
_CONTOUR_DIGITS = 15
# Narrow where the Levy bulk of a small shape meets its exponential tail, near t = s - 1.
_S_EDGES = (0.0, 0.6, 1.2, 1.8, 2.4, 3.1, 4.0, 5.6)
# Graded, for the faint feature near z = 1 that moves to larger a as b grows, and
# towards a = 0, where the right tail changes its form.
_V_EDGES = (0.0, 0.8, 1.2, 1.6, 2.0, 2.5, 3.0, 3.6, 4.3, 5.1, 5.6, 5.9, 6.0)
# Narrow where a Gaussian left tail turns into a flat density, near t^2 = lam.
_Z_EDGES = (0.0, 0.4, 0.55, 0.65, 0.75, 0.85, 1.0, 1.2, 1.5, 1.8, 2.4, 3.1, 4.0, 5.6)


class Sample(NamedTuple):
    """Values of a surface, and the u-error that a unit error in each would cause."""

    value: np.ndarray
    weight: np.ndarray


class Surface(NamedTuple):
    """``evaluate(size, s, signed tail probability, b, precise)``, and how to fit it."""

    evaluate: Callable[[np.ndarray, np.ndarray, np.ndarray, float, bool], Sample]
    pivot: float
    largest_error: float
    most_nodes: tuple[int, int, int]
    smallest_beta: float = 0.0
    s_edges: tuple[float, ...] = _S_EDGES
    u_error: float = 2e-11
    probes: tuple[int, int, int] = (3, 3, 3)
    """Lines across each axis, on which the degrees along the others are read."""

    def sample(self, s: np.ndarray, t: np.ndarray, beta: float, precise: bool) -> Sample:
        """With ``precise``, float64 roots are corrected in mpmath."""
        s, t = np.broadcast_arrays(s, t)
        b = float(np.pi * np.sqrt((1 - beta) * (1 + beta)) / beta)
        with mp.workdps(_WORKING_DIGITS):
            return self.evaluate(self.pivot / np.expm1(s * s), s, signed_tail(t), b, precise)


def signed_tail(t: np.ndarray) -> np.ndarray:
    return np.copysign(np.exp(-t * t) / (2 + 2 * np.sqrt(-np.expm1(-t * t))), t)


def exact_u(uniform: float) -> Any:
    return 1 - mp.mpf(uniform) if uniform > 0 else -mp.mpf(uniform)


def exact_mean(law: Law) -> Any:
    if not law.b:
        return (mp.mpf(law.P) + 2 * mp.mpf(law.x)) / 3
    b = mp.mpf(law.b)
    return law.P * (mp.coth(b) - 1 / b) / b + law.x * (mp.coth(b) / b - mp.csch(b) ** 2)


def tilted_law(family: str, size: Any, b: float) -> Law:
    shape = size / np.hypot(b, np.pi)
    return Law(shape, 0.0, b) if family == "P" else Law(0.0, shape, b)


def _tilted(family: str) -> Callable[..., Sample]:
    def evaluate(size: Any, s: Any, uniform: Any, b: float, precise: bool) -> Sample:
        """log(y / mean) / s."""
        law = tilted_law(family, size, b)
        y = float_roots.quantiles(law, uniform)
        weight = s * y * contour.float_distribution(law, y).density
        if not precise:
            return Sample(np.log(y / tilted_mean(law, b * b)) / s, weight)
        paths = contour.choose_contour(law, y, _CONTOUR_DIGITS)
        value = np.empty_like(y)
        for at in np.ndindex(y.shape):
            path = contour.Contour(paths.abscissa[at], paths.step[at])
            value[at] = _log_ratio(tilted_law(family, size[at], b), y[at], uniform[at], path)
        return Sample(value / s, weight)

    return evaluate


def _log_ratio(law: Law, root: Any, uniform: Any, path: contour.Contour) -> Any:
    """log(quantile / mean), by one Newton step from a float64 root."""
    found = contour.distribution(law, root, _CONTOUR_DIGITS, path)
    return mp.log(_corrected(root, uniform, found) / exact_mean(law))


def _corrected(root: Any, uniform: Any, found: contour.Distribution) -> Any:
    excess = uniform - found.upper if uniform > 0 else found.lower + uniform
    return root - excess / found.density


def _shift(size: Any, s: Any, uniform: Any, b: float, precise: bool) -> Sample:
    """log(D / mean of the law at P = 2) / s, where D = (F(P) - F(P + 2)) / f(P).

    Only derivatives use it, and float64 is six digits better than they need.
    """
    law = tilted_law("P", size, b)
    y = float_roots.quantiles(law, uniform)
    here = contour.float_distribution(law, y)
    moved = contour.float_distribution(Law(law.P + 2, 0.0, b), y)
    gap = np.where(uniform > 0, moved.upper - here.upper, here.lower - moved.lower)
    ratio = gap / here.density / tilted_mean(Law(2.0, 0.0, b), b * b)
    return Sample(np.log(ratio) / s, np.zeros_like(y))


def _gamma(shape: Any, s: Any, uniform: Any, b: float, precise: bool) -> Sample:
    """(log(G / shape) - log(u) / shape) / s. The second term is the limit at tiny shapes."""
    tail = np.abs(uniform)
    log_u = np.where(uniform > 0, np.log1p(-tail), np.log(tail))
    # log Gamma(1 + a) / a, by its series where 1 + a would round.
    series = -np.euler_gamma + shape * (np.pi**2 / 12 - shape * special.zeta(3) / 3)
    limit = np.where(shape < 1e-4, series, special.gammaln(1 + shape) / shape)
    root = np.where(
        uniform > 0, special.gammainccinv(shape, tail), special.gammaincinv(shape, tail)
    )
    with np.errstate(divide="ignore"):
        rest = np.where(log_u / shape + limit < -40, limit, np.log(root) - log_u / shape)
    if precise:
        rest = np.vectorize(_gamma_rest, otypes=[float])(shape, uniform, rest)
    else:
        rest -= np.log(shape)
    log_root = rest + np.log(shape) + log_u / shape
    return Sample(rest / s, s * np.exp(shape * log_root - root - special.gammaln(shape)))


def _gamma_rest(shape: float, uniform: float, start: float) -> Any:
    u = exact_u(uniform)
    log_root = _root(lambda x: gamma_lower(shape, mp.exp(x)) - u, start + mp.log(u) / shape)
    return log_root - mp.log(u) / shape - mp.log(shape)


def _poisson(mean: Any, s: Any, uniform: Any, b: float, precise: bool) -> Sample:
    """(a - mean) s, where Prob(Gamma(a) > mean) = u. The count is the whole part of a."""

    def excess(shape: np.ndarray) -> np.ndarray:
        below, above = special.gammainc(shape, mean), special.gammaincc(shape, mean)
        return np.where(uniform > 0, uniform - below, above + uniform)

    low, high = np.full(mean.shape, -60.0), np.log(mean + 20 * np.sqrt(mean) + 50)
    for _ in range(60):
        middle = (low + high) / 2
        too_high = excess(np.exp(middle)) > 0
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    root = np.exp(low)
    # Below 1 the count is 0 whatever the root is.
    weight = (root > 0.5) * (excess(root + 1e-4) - excess(root)) / 1e-4 / s
    if precise:
        return Sample(np.vectorize(_poisson_offset, otypes=[float])(mean, uniform, low) * s, weight)
    return Sample((root - mean) * s, weight)


def _poisson_offset(mean: float, uniform: float, start: float) -> Any:
    u = exact_u(uniform)
    return mp.exp(_root(lambda x: 1 - gamma_lower(mp.exp(x), mean) - u, mp.mpf(start))) - mean


def _poisson_gamma(lam: Any, s: Any, uniform: Any, b: float, precise: bool) -> Sample:
    """log(Z / its mean) / s, given that Z is above 0."""
    root, density = poisson_gamma.float_quantiles(lam, uniform)
    value = np.log(root * -np.expm1(-lam) / lam)
    if precise:
        value = np.vectorize(_poisson_gamma_log_ratio, otypes=[float])(lam, root, uniform)
    return Sample(value / s, s * density * -np.expm1(-lam))


def _poisson_gamma_log_ratio(lam: float, root: float, uniform: float) -> Any:
    return mp.log(
        _corrected(root, uniform, poisson_gamma.distribution(lam, root)) * -mp.expm1(-lam) / lam
    )


def _tilted_v(_: Any, s: Any, uniform: Any, b: float, precise: bool) -> Sample:
    """Here s = 6 (1 + a^2 / 4)^(-1/16), and the third coordinate is the root of beta."""
    a = 2 * np.sqrt(np.expm1(-16 * np.log(s[:, :1] / 6)))
    # The caller's b is that of a beta equal to the coordinate.
    own_b = b * np.sqrt(2 + (b / np.pi) ** 2)
    return Sample(*v_family.scaled_logs(a, own_b, uniform))


def _root(function: Callable[[Any], Any], start: Any) -> Any:
    return mp.findroot(function, (start, start + 1e-10), tol=1e-18, verify=False)


# The shift enters a derivative with weight exp(-2 b), so its table stops at b = 8.
SURFACES = {
    "poisson": Surface(_poisson, 16.0, 1e-7, (40, 40, 1)),
    "gamma": Surface(_gamma, 4.0, 1e-8, (32, 32, 1)),
    "tilted_p": Surface(_tilted("P"), 4.0, 2e-8, (16, 16, 36)),
    "tilted_x": Surface(_tilted("x"), 4.0, 2e-8, (24, 22, 44)),
    "shift": Surface(_shift, 4.0, 1e-6, (14, 12, 14), float(np.pi / np.hypot(8, np.pi))),
    "poisson_gamma": Surface(_poisson_gamma, 16.0, 1e-8, (36, 36, 1), s_edges=_Z_EDGES),
    "tilted_v": Surface(
        _tilted_v, 1.0, 1e-7, (24, 20, 160), s_edges=_V_EDGES, u_error=5e-10, probes=(4, 3, 24)
    ),
}
