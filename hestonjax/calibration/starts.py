"""Where the searches of a fit start."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.calibration.search_box import UNKNOWNS, Box, Unknowns
from hestonjax.calibration.surface import FittedQuotes
from hestonjax.models.bates import JUMP_PARAMETERS

# Each kind of jump has a minimum of its own. The first guess alone finds the best for most quotes.
_JUMP_GUESSES = (
    # The jumps' share of the variance, intensity, mean / root mean square, and rho.
    (0.5, 0.05, -0.7, -0.3),  # Rare, and of any size.
    (0.9, 1.0, -0.95, -0.3),  # Most of the risk.
    (0.3, 0.1, -0.97, -0.3),  # Rare, and nearly of one size.
    (0.3, 2.0, -0.8, -0.7),  # Frequent and small.
)
_LARGEST_JUMP = 1.2


def count_guesses(layout: Unknowns) -> int:
    return len(_JUMP_GUESSES) if "intensity" in layout.names else 3 if layout.ends else 1


def guesses_differ(box: Box) -> Array:
    """Whether a parameter of the jumps, or one with pieces, was left without a start."""
    varied = np.isin(box.layout.names, [*JUMP_PARAMETERS, *box.layout.ends])
    return (jnp.isnan(box.start) & varied).any()


def starting_point(box: Box, surface: FittedQuotes, number: Array) -> Array:
    """First the user's start, completed by each guess in turn. Later ones surround the guesses."""
    layout, dtype = box.layout, box.start.dtype
    guess = _guess(layout, surface, number % count_guesses(layout))
    completed = jnp.where(jnp.isnan(box.start), guess, box.start)
    # Kronecker's sequence is evenly spread at every length, and needs no key.
    roots = dict(zip(UNKNOWNS, np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23]), strict=True))
    steps = np.array([roots[name] for name in layout.names], dtype)
    place, spread = 2 * (number.astype(dtype) * steps % 1) - 1, layout.each("spread", guess)
    other = jnp.where(spread > 1, guess * spread**place, spread * place)
    chosen = jnp.where(number < count_guesses(layout), completed, other)
    # Quotes whose squares overflow give no guess.
    return layout.to_coordinates(jnp.clip(jnp.nan_to_num(chosen), box.lower, box.upper))


def _guess(layout: Unknowns, surface: FittedQuotes, number: Array) -> Array:
    short, long = (_variance_near_the_money(surface, power) for power in (-1, 1))
    guess = {"v0": short, "kappa": 2, "theta": long, "sigma": 3 * jnp.sqrt(long), "rho": -0.3}
    guess |= {"hurst": 0.25}
    if "intensity" in layout.names:
        share, intensity, lean, rho = jnp.array(_JUMP_GUESSES, short.dtype)[number]
        size = jnp.minimum(jnp.sqrt(share * long / intensity), _LARGEST_JUMP)
        v0, theta = (1 - share) * short, (1 - share) * long
        guess |= {"v0": v0, "theta": theta, "sigma": 2 * jnp.sqrt(theta), "rho": rho}
        guess |= {"intensity": intensity, "jump_mean": lean * size}
        guess |= {"jump_std": jnp.sqrt(1 - lean**2) * size}
    level = jnp.array([guess[name] for name in layout.names], short.dtype)
    # Neighbouring pieces can trade their values, so later guesses zigzag: one way, then the other.
    pieced = np.isin(layout.names, [name for name in layout.ends if UNKNOWNS[name].spread > 1])
    high = (number + np.arange(len(level), dtype=np.int32)) % 2 == 0
    return jnp.where(pieced & (number > 0), jnp.where(high, 2 * level, level / 2), level)


def _variance_near_the_money(surface: FittedQuotes, power: int) -> Array:
    """A mean that favours long maturities for a ``power`` of 1, and short ones for -1."""
    counts = surface.weight > 0
    variance = jnp.maximum(jnp.where(counts, surface.volatility, 0) ** 2, 1e-6)
    closeness = 1 / (1 + surface.log_strike**2 / (variance * surface.maturity)) ** 2
    weight = jnp.where(counts, closeness * surface.maturity**power, 0)
    return (weight * variance).sum() / weight.sum()
