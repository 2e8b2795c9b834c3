"""A put's bias under ``SeriesInversion`` at each truncation level, without Monte Carlo noise.

The truncated X1 has a log-transform that is still linear in x, so the scheme's own characteristic
function has a closed form, and Fourier inversion gives the price that it converges to.
"""

import numpy as np

from benchmarks.harness import print_table
from hestonjax.models.cases import CASES, Case
from tablegen.law import Law, exponents, tilted_mean
from tests.references import lewis_put

LEVELS = range(7)
STRIKES = (70.0, 85.0, 100.0, 115.0, 140.0)


def truncated_exponent(s: complex, b: float, levels: int) -> complex:
    """B(s) with the levels beyond ``levels`` replaced by their moment-matched gamma variable."""
    halving = 2.0 ** -(levels + 1 + np.floor(np.log2(np.hypot(b, np.pi) / np.pi)))
    law, square = Law(0, 1, b * halving), (b * halving) ** 2
    mean = tilted_mean(law, square)
    scale = (tilted_mean(law, square - 1e-4) - tilted_mean(law, square + 1e-4)) / 1e-4 / mean
    gamma = -mean / scale * np.log(1 + s * halving**2 * scale)
    tail = exponents(s * halving**2, law, np)[1]
    return exponents(s, Law(0, 1, b), np)[1] + (gamma - tail) / halving


def put(case: Case, levels: int | None, strike: float) -> float:
    """``None`` keeps every level."""
    model, dt = case
    kappa, sigma, rho, v0 = model.kappa, model.sigma, model.rho, model.v0
    b, tau, h = kappa * dt / 2, sigma**2 * dt / 4, 2 * kappa * model.theta / sigma**2
    c = -(sigma**2) * np.expm1(-2 * b) / (2 * kappa)

    def moment(z: complex) -> complex:
        s = -tau * dt * (z * (rho * kappa / sigma - 0.5) + z * z * (1 - rho**2) / 2)
        per_p, per_x = exponents(s, Law(1, 1, b), np)
        per_x = per_x if levels is None else truncated_exponent(s, b, levels)
        room = 1 - c * (z * rho / sigma + per_x / (2 * tau))
        start = v0 * per_x / (2 * tau) - z * rho / sigma * (v0 + kappa * model.theta * dt)
        counts = v0 * np.exp(-2 * b) / c * (np.exp(2 * per_p) / room - 1)
        return np.exp(start + counts + h * (per_p - np.log(room)))

    growth = np.exp(model.rate * dt)
    return lewis_put(moment, model.spot * growth, strike, tolerance=1e-9) / growth


def bias(case: Case, levels: int, strike: float = 100.0) -> float:
    return put(case, levels, strike) - put(case, None, strike)


def largest_bias(case: Case, levels: int) -> float:
    return max(abs(bias(case, levels, strike)) for strike in STRIKES)


if __name__ == "__main__":
    rows = (
        [n, *(f"{largest_bias(case, levels):.0e}" for levels in LEVELS)]
        for n, case in CASES.items()
    )
    print_table(
        "Largest bias of a put over the strikes, by levels", ["case", *map(str, LEVELS)], rows
    )
