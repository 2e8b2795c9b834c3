"""What ``hestonjax check`` compares a device with. None of it runs on JAX."""

import math
from typing import Any

import numpy as np
from scipy import integrate, stats

from hestonjax.sampling import tables


def call_price(model: Any, strike: float, maturity: float) -> float:
    """By Lewis's (2001) integral, for constant parameters."""
    kappa, sigma, rho = model.kappa, model.sigma, model.rho
    forward = model.spot * math.exp((model.rate - model.dividend) * maturity)

    def integrand(u: float) -> float:
        pull = kappa - rho * sigma * (0.5 + 1j * u)
        root = np.sqrt(pull**2 + sigma**2 * (u * u + 0.25))
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * maturity)
        loading = (pull - root) * (1 - decay) / (1 - ratio * decay)
        level = (pull - root) * maturity - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        exponent = (kappa * model.theta * level + model.v0 * loading) / sigma**2
        return np.exp(exponent + 1j * u * math.log(forward / strike)).real / (u * u + 0.25)

    integral = integrate.quad(integrand, 0, np.inf, epsabs=1e-12, epsrel=1e-12, limit=1000)[0]
    undiscounted = forward - math.sqrt(forward * strike) / math.pi * integral
    return math.exp(-model.rate * maturity) * undiscounted


def chance_of_variances(variances: np.ndarray, model: Any, time: float) -> float:
    """The p-value of Kolmogorov's test against the noncentral chi-square law."""
    decay = math.exp(-model.kappa * time)
    scale = model.sigma**2 * (1 - decay) / (4 * model.kappa)
    freedom = 4 * model.kappa * model.theta / model.sigma**2
    law = stats.ncx2(freedom, model.v0 * decay / scale, scale=scale)
    return float(stats.kstest(variances, law.cdf).pvalue)


def recorded_spots() -> np.ndarray:
    """The last spots of ``self_check.some_paths``, as a CPU drew them in float64."""
    return tables.load("spots")["spots"]
