"""Closed forms and integrals that share no code with the package."""

import dataclasses
import functools

import mpmath as mp
import numpy as np
from scipy import integrate

import hestonjax as hj

# Malham, Shen and Wiese's Cases 1-4 at the money (Glasserman and Kim 2011).
CASE_CALLS = {1: 13.08467, 2: 16.64922, 3: 33.59682, 4: 6.80611}
# Their double-no-touch estimates by number of dates, each with a standard error of 0.0005.
PAPER_NO_TOUCH = {
    2: 0.65891,
    4: 0.63105,
    8: 0.60544,
    16: 0.58364,
    32: 0.56563,
    64: 0.54983,
    128: 0.53743,
}
ONE_DATE_NO_TOUCH = 0.69089  # By Fourier inversion.
PAPER_ASIAN = (9.703, 0.002)  # By a long gamma expansion.
# Broadie and Kaya (2006), whose five-year call at the money is worth 20.1642.
BROADIE_KAYA = hj.Bates(
    **{"spot": 100.0, "v0": 0.008836, "kappa": 3.99, "theta": 0.014, "sigma": 0.27, "rho": -0.79},
    **{
        "rate": 0.0319,
        "intensity": 0.11,
        "jump_mean": np.log(0.88) - 0.15**2 / 2,
        "jump_std": 0.15,
    },
)
EQUITY = hj.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, sigma=0.6, rho=-0.7)
CURRENCY = hj.Heston(spot=100.0, v0=0.0064, kappa=1.5, theta=0.0081, sigma=0.25, rho=-0.1)
# The README's fit to the S&P 500, whose jumps are rare and large.
SPX = hj.Bates(
    **{"spot": 100.0, "v0": 0.069280319, "kappa": 2.1994146, "theta": 0.058033486},
    **{"sigma": 0.63224083, "rho": -0.78396584},
    **{"intensity": 0.026658292, "jump_mean": -0.94914383, "jump_std": 0.71599319},
)


def no_touch(dates):
    """The best reference for the paper's double no-touch, and its standard error."""
    return (ONE_DATE_NO_TOUCH, 0.0) if dates == 1 else (PAPER_NO_TOUCH[dates], 0.0005)


def assert_estimate(estimate, truth, largest_stderr, truth_error=0.0):
    """Within four standard errors, and with a standard error small enough to mean something."""
    value, stderr = (np.asarray(part, float) for part in estimate)
    assert np.all(stderr <= largest_stderr), f"standard error {stderr} above {largest_stderr}"
    distance = np.abs(value - truth)
    assert np.all(distance <= 4 * np.hypot(stderr, truth_error)), f"{value} +- {stderr} for {truth}"


def mean_of(samples):
    samples = np.asarray(samples, float)
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def riccati(model, time, z):
    """C and D in E[(S_t / forward)^z] = exp(C + D v0) (Heston 1993; Albrecher et al. 2007)."""
    pull = model.kappa - model.rho * model.sigma * z
    root = np.sqrt(pull**2 - model.sigma**2 * (z * z - z) + 0j)
    ratio, decay = (pull - root) / (pull + root), np.exp(-root * time)
    log_term = np.log((1 - ratio * decay) / (1 - ratio))
    level = model.kappa * model.theta * ((pull - root) * time - 2 * log_term)
    return level / model.sigma**2, (pull - root) * (1 - decay) / (
        1 - ratio * decay
    ) / model.sigma**2


def lewis_put(moment, forward, strike, tolerance=1e-12):
    """The undiscounted put from z -> E[(S / forward)^z] (Lewis 2001)."""

    def integrand(u):
        return (moment(0.5 + 1j * u) * (forward / strike) ** (1j * u)).real / (u * u + 0.25)

    integral = integrate.quad(integrand, 0, np.inf, epsabs=tolerance, epsrel=tolerance, limit=2000)[
        0
    ]
    return strike - np.sqrt(forward * strike) / np.pi * integral


def european(model, strike, maturity, kind="put"):
    def moment(z):
        level, loading = riccati(model, maturity, z)
        return np.exp(level + loading * model.v0)

    forward = model.spot * np.exp((model.rate - model.dividend) * maturity)
    put = lewis_put(moment, forward, strike)
    return np.exp(-model.rate * maturity) * (put + (forward - strike) * (kind == "call"))


def digital_put(model, strike, maturity):
    return difference(lambda at: european(model, at, maturity), strike, step=1e-2)


def difference(function, at, step=1e-4):
    """Central, or one-sided and of the same order at 0."""
    if at == 0:
        return (4 * function(step / 10) - 3 * function(0.0) - function(step / 5)) / (step / 5)
    return (function(at + step) - function(at - step)) / (2 * step)


def parameter_derivative(function, model, name):
    def moved(value):
        return function(dataclasses.replace(model, **{name: value}))

    value = getattr(model, name)
    return (
        difference(moved, value) if name == "v0" else difference(lambda x: moved(value + x - 1), 1)
    )


def mean_variance(model, time):
    return model.theta + (model.v0 - model.theta) * np.exp(-model.kappa * np.asarray(time))


def mean_integral(model, time):
    reverted = -np.expm1(-model.kappa * np.asarray(time)) / model.kappa
    return model.theta * np.asarray(time) + (model.v0 - model.theta) * reverted


def integral_transform(model, time, s):
    """E[exp(-s I)]: the bond price of Cox, Ingersoll and Ross (1985)."""
    root = mp.sqrt(model.kappa**2 + 2 * model.sigma**2 * s)
    decay = mp.exp(-root * time)
    bottom = (root + model.kappa) * (1 - decay) + 2 * root * decay
    level = (model.kappa - root) * time / 2 + mp.log(2 * root / bottom)
    h = 2 * model.kappa * model.theta / model.sigma**2
    return mp.exp(h * level - 2 * s * (1 - decay) / bottom * model.v0)


def joint_transform(start, inflow, kappa, sigma, time, on_value, on_integral):
    """E[exp(-on_value x - on_integral I)] for a square-root process, from its Riccati equation."""

    def slopes(_, terms):
        loading = terms[1]
        return [inflow * loading, on_integral - kappa * loading - sigma**2 * loading**2 / 2]

    solved = integrate.solve_ivp(slopes, (0, time), [0, on_value], rtol=1e-11, atol=1e-13)
    return np.exp(-solved.y[0, -1] - start * solved.y[1, -1])


def bridge_transform(model, start, end, dt, s):
    """E[exp(-s I) | both ends] (Broadie and Kaya 2006, equation 13)."""
    kappa, theta, sigma = map(mp.mpf, (model.kappa, model.theta, model.sigma))

    def part(rate):
        scale = rate / mp.sinh(rate * dt / 2)
        bessel = mp.besseli(
            2 * kappa * theta / sigma**2 - 1, 2 * mp.sqrt(start * end) / sigma**2 * scale
        )
        return scale * bessel * mp.exp(-(start + end) / sigma**2 * rate * mp.coth(rate * dt / 2))

    return part(mp.sqrt(kappa**2 + 2 * sigma**2 * s)) / part(kappa)


@functools.cache
def bridge_moments(model, start, end, dt):
    """The mean, the standard deviation, and moments 0 to 8 of the standardised integral."""
    with mp.workdps(30):
        series = mp.taylor(lambda s: mp.log(bridge_transform(model, start, end, dt, -s)), 0, 8)
        cumulants = [c * mp.factorial(n) for n, c in enumerate(series)]
        deviation, moments = mp.sqrt(cumulants[2]), [1, 0]
        for n in range(2, 9):
            terms = (
                mp.binomial(n - 1, k - 1) * cumulants[k] / deviation**k * moments[n - k]
                for k in range(2, n + 1)
            )
            moments.append(sum(terms))
        return float(cumulants[1]), float(deviation), np.array(moments, float)
