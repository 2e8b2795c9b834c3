"""Paths under a short rate and quantos, by many small steps in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import hestonjax as hj
from benchmarks.markets import integral


class FinePaths(NamedTuple):
    """By path and date. The first two have a last axis of assets."""

    spot: np.ndarray
    integrated_variance: np.ndarray
    discount: np.ndarray


def _motions(model, assets):
    """A root of the correlation of the spots' motions, the variances' own, and the rate's."""
    count, rho = len(assets), np.array([x.rho for x in assets])
    matrix = np.eye(2 * count + 1)
    if count > 1:
        matrix[:count, :count] += model.correlation * (1 - np.eye(count))
    with_spots = np.array([x.short_rate.correlation if x.short_rate else 0 for x in assets])
    row = np.append(with_spots, -with_spots * rho / np.sqrt(1 - rho**2))
    matrix[-1, :-1] = matrix[:-1, -1] = row
    return np.linalg.cholesky(matrix), rho[:, None]


def fine_paths(model, dates, n_paths=2**17, steps_a_year=96):
    """By Euler's scheme, so the variance should stay clear of 0. Every time lies on a step."""
    assets, dt = getattr(model, "assets", [model]), 1 / steps_a_year
    (root, rho), random, count = _motions(model, assets), np.random.default_rng(0), len(assets)

    def column(read):
        return np.array([read(x) for x in assets], float)[:, None]

    kappa, theta, sigma = (
        column(lambda x, n=n: getattr(x, n)) for n in ("kappa", "theta", "sigma")
    )
    pull = column(lambda x: x.quanto.correlation * x.quanto.volatility if x.quanto else 0)
    rates = assets[0].short_rate or hj.HullWhite(reversion=1, volatility=0)
    ones = np.ones(n_paths)
    spot, variance = column(lambda x: x.spot) * ones, column(lambda x: x.v0) * ones
    shift, log_ratio, total, found = 0 * ones, 0 * ones, 0 * spot, []
    for time in dt * np.arange(1, round(dates[-1] / dt) + 1):
        normals = root @ random.normal(0, dt**0.5, (len(root), n_paths))
        of_spots, volatility = normals[:count], np.sqrt(np.maximum(variance, 0))
        later = shift * np.exp(-rates.reversion * dt) + rates.volatility * normals[-1]
        duration = -np.expm1(-rates.reversion * (time - dt / 2)) / rates.reversion
        excess = (shift + later + (rates.volatility * duration) ** 2) * dt / 2
        growth = column(lambda x, t=time: integral(x.rate, t) - integral(x.rate, t - dt))
        growth = growth + excess - (column(lambda x: x.dividend) + pull * volatility) * dt
        spot = spot * np.exp(growth + volatility * (of_spots - volatility * dt / 2))
        noise = rho * of_spots + np.sqrt(1 - rho**2) * normals[count:-1]
        variance = variance + kappa * (theta - volatility**2) * dt + sigma * volatility * noise
        shift, log_ratio, total = later, log_ratio - excess, total + volatility**2 * dt
        for at, cash in enumerate(x.cash_dividends for x in assets):
            if cash and np.isclose(cash.times, time).any():
                spot[at] = np.maximum(spot[at] - cash.amounts, 0)
        if np.isclose(dates, time).any():
            paying = (assets[0].quanto or assets[0]).rate
            found.append((spot.T.copy(), total.T, np.exp(log_ratio - integral(paying, time))))
    return FinePaths(*(np.stack(x, axis=1) for x in zip(*found, strict=True)))


def put_by_fine_steps(model, strike, maturity, n_paths=2**17, n_steps=1024):
    """With exact variances and the trapezium rule. Given those, the forward is lognormal.

    Returns the put's mean and standard error, with the forward as a control.
    """
    random, dt, variance = np.random.default_rng(0), maturity / n_steps, np.full(n_paths, model.v0)
    rates = model.short_rate or hj.HullWhite(reversion=1, volatility=0)
    times = np.linspace(0, maturity, n_steps + 1)
    of_bond = rates.volatility * -np.expm1(-rates.reversion * (maturity - times)) / rates.reversion
    weights = dt * np.where((times > 0) & (times < maturity), 1, 0.5)
    scale = model.sigma**2 * -np.expm1(-model.kappa * dt) / (4 * model.kappa)
    sums = np.zeros((3, n_paths))
    for number, (weight, bond) in enumerate(zip(weights, of_bond, strict=True)):
        if number:
            centre = np.maximum(variance * np.exp(-model.kappa * dt) / scale, 1e-300)
            freedom = 4 * model.kappa * model.theta / model.sigma**2
            variance = scale * random.noncentral_chisquare(freedom, centre)
        sums += weight * np.array([variance, root := np.sqrt(variance), bond * root])
    total, roots, cross = sums
    noise = (variance - model.v0 - model.kappa * (model.theta * maturity - total)) / model.sigma
    growth = np.exp(model.rho * noise - model.rho**2 * total / 2)
    forward = model.spot * np.exp((model.rate - model.dividend) * maturity) * growth
    if model.quanto:
        forward = forward * np.exp(-model.quanto.correlation * model.quanto.volatility * roots)
    left = (1 - model.rho**2) * total + 2 * rates.correlation * cross + weights @ of_bond**2
    deviation = np.sqrt(np.maximum(left, 1e-30))
    score = np.log(strike / forward) / deviation + deviation / 2
    puts = strike * ndtr(score) - forward * ndtr(score - deviation)
    puts -= np.cov(puts, growth)[0, 1] / growth.var() * (growth - 1)
    puts *= np.exp(-(model.quanto or model).rate * maturity)
    return puts.mean(), puts.std() / np.sqrt(n_paths)
