"""The law with log E[exp(-s y)] = P A(s) + x B(s), of which every table is a special case."""

from typing import Any, NamedTuple

import numpy as np

_SERIES_RADIUS = 1e-3


class Law(NamedTuple):
    """Shapes P and x, and the tilt b. The paper's S^P is ``Law(P, 0, 0)``.

    With ``z`` above 0, P gains twice a Bessel variable of order 1 and that argument. Only
    ``contour.distribution`` reads it.
    """

    P: Any
    x: Any
    b: float
    z: Any = 0


def log_sinh_ratio(zeta: Any, math: Any) -> Any:
    """log(zeta / sinh zeta), on one branch for Re zeta >= 0. ``math`` is NumPy or mpmath."""
    return math.log(2 * zeta / (1 - math.exp(-2 * zeta))) - zeta


def minus_zeta_coth(zeta: Any, math: Any) -> Any:
    """-zeta coth zeta."""
    return zeta - 2 * zeta / (1 - math.exp(-2 * zeta))


def exponents(s: Any, law: Law, math: Any) -> tuple[Any, Any]:
    """A(s) and B(s) at complex s. A part whose shape is zero is skipped."""
    b = law.b if math is np else math.mpf(law.b)
    zeta = math.sqrt(b * b + 2 * s)
    first = second = 0
    if np.any(law.P):
        first = log_sinh_ratio(zeta, math) - (log_sinh_ratio(b, math) if b else 0)
    if np.any(law.x):
        second = minus_zeta_coth(zeta, math) - (minus_zeta_coth(b, math) if b else -1)
    return first, second


def tilted_mean(law: Law, tilt_squared: Any) -> np.ndarray:
    """The mean of the law with b^2 replaced by ``tilt_squared``, which may be down to -pi^2."""
    square = np.asarray(tilt_squared, float)
    near_zero = np.abs(square) < _SERIES_RADIUS
    safe = np.where(near_zero, 1.0, square)
    root = np.sqrt(np.abs(safe))
    zeta_coth = root / np.where(safe > 0, np.tanh(root), np.tan(root))
    per_p = (zeta_coth - 1) / safe
    sine = np.where(safe > 0, np.sinh(np.minimum(root, 300)), np.sin(root))
    per_x = (zeta_coth - (root / sine) ** 2) / safe
    series_p = 1 / 3 - square * (1 / 45 - square * (2 / 945 - square / 4725))
    series_x = 2 / 3 - square * (4 / 45 - square * (4 / 315 - square * 8 / 4725))
    return np.where(near_zero, law.P * series_p + law.x * series_x, law.P * per_p + law.x * per_x)
