"""Rough Heston's prices from its fractional Riccati equation, with no code of the package.

With h the fractional integral of F = z (z - 1) / 2 + (rho sigma z - kappa) h + sigma^2 h^2 / 2, the
cumulant is the integral of kappa theta h + v0 F (El Euch and Rosenbaum 2019). Both are taken as
level in each cell, and solved for implicitly, which is stable at any frequency.
"""

import numpy as np
from scipy.special import gamma

import hestonjax as hj

_CELLS = 192


def _at(parameter, times):
    if not isinstance(parameter, hj.Piecewise):
        return parameter + 0 * times
    return np.asarray(parameter.values)[np.searchsorted(parameter.ends[:-1], times)]


def cumulant(model, dates, weights, z):
    """Of the sum of the log returns up to each date, times these weights, beyond their carry."""
    curves = [x for x in (model.kappa, model.theta, model.sigma) if isinstance(x, hj.Piecewise)]
    knots = np.unique(np.minimum(np.hstack([0, dates, *(x.ends[:-1] for x in curves)]), dates[-1]))
    shares = np.sin(np.linspace(0, np.pi / 2, max(_CELLS // len(knots[1:]), 32) + 1)[1:]) ** 2
    edges = np.append(0, knots[:-1, None] + np.diff(knots)[:, None] * shares[None])[::-1]
    middles, widths, a = (edges[1:] + edges[:-1]) / 2, -np.diff(edges), model.hurst + 0.5
    twice = np.maximum(edges[None] - edges[:, None], 0) ** (a + 1) / gamma(a + 2)
    kernel = -np.diff(np.diff(twice, axis=0), axis=1) / widths[:, None]
    terms = (_at(x, middles) for x in (model.kappa, model.theta, model.sigma))
    exposures = np.asarray(weights)[np.searchsorted(dates, middles)]
    forces, total = np.zeros((len(widths), len(z)), complex), 0
    for at, (kappa, theta, sigma, w) in enumerate(zip(*terms, exposures, strict=True)):
        source, pull, own = (
            w * z * (w * z - 1) / 2,
            kappa - model.rho * sigma * w * z,
            kernel[at, at],
        )
        past = (kernel[at, :at] @ forces[:at].view(float)).view(complex)
        constant, linear = past + own * source, 1 + own * pull
        h = 2 * constant / (linear + np.sqrt(linear**2 - 2 * own * sigma**2 * constant))
        forces[at] = source - pull * h + sigma**2 * h * h / 2
        total = total + widths[at] * (kappa * theta * h + model.v0 * forces[at])
        if isinstance(model, hj.Bates):
            mean, variance = model.jump_mean, model.jump_std**2
            gain = np.expm1(w * z * (mean + w * z * variance / 2))
            gain -= w * z * np.expm1(mean + variance / 2)
            total = total + widths[at] * model.intensity * gain
    return total


def puts(model, dates, weights, strikes, deviation):
    """On the exponential of that sum, undiscounted, by Lewis's integral."""
    edges = np.geomspace(0.1, 4 + 2 / deviation, 12)
    edges = np.unique(np.hstack([0, edges, np.arange(4, 400, 3) / deviation]))
    nodes, masses = np.polynomial.legendre.leggauss(10)
    u = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    measure = (np.diff(edges)[:, None] * masses / 2).ravel() / (u * u + 0.25) / np.pi
    logs = cumulant(model, np.asarray(dates), weights, 0.5 + 1j * u)
    waves = np.exp(logs - 1j * u * np.log(strikes)[:, None]).real
    return strikes - np.sqrt(strikes) * (waves @ measure), float(np.exp(logs[-1].real))
