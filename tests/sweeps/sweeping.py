"""What the sweeps share: the kinds of market that they run on, and how they report."""

import dataclasses

import jax
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import KINDS, markets

# Thousands of comparisons need more than the usual four standard errors.
ERRORS = 5
PER_YEAR = ("v0", "kappa", "theta", "sigma", "rate", "dividend", "intensity")


def sweep(test):
    """Runs ``test(kind, precision)`` on the simplest and richest markets, in both precisions.

    Each is a new program, so CI takes two and leaves the others to ``exhaustive``.
    """
    settings = [
        ("plain", "float64"),
        ("pieces and jumps", "float32"),
        pytest.param("plain", "float32", marks=pytest.mark.exhaustive),
        pytest.param("pieces and jumps", "float64", marks=pytest.mark.exhaustive),
    ]
    return pytest.mark.slow(
        pytest.mark.parametrize(("kind", "precision"), settings, indirect=["precision"])(test)
    )


def cases(count, kind, **options):
    """Each market with a key."""
    found = markets(count, **KINDS[kind], **options)
    return [(jax.random.key(number), market) for number, market in enumerate(found)]


def in_other_units(market, money, time):
    """Amounts of money and of time become so many times as large."""

    def converted(name, x):
        factor = money if name == "spot" else 1 / time if name in PER_YEAR else 1
        if isinstance(x, hj.Piecewise):
            return hj.Piecewise(ends=x.ends * time, values=x.values * factor)
        return x * factor

    fields = {name: converted(name, x) for name, x in vars(market.model).items()}
    return market._replace(
        model=dataclasses.replace(market.model, **fields), maturity=market.maturity * time
    )


def as_arrays(tree):
    return jax.tree.map(lambda x: np.asarray(x, float), tree)


def faults(number, name, excess, allowed):
    """A line for a check that fails, as one with a NaN does."""
    if np.all(excess <= allowed):
        return []
    with np.errstate(divide="ignore", invalid="ignore"):
        return [f"market {number}, {name}: {np.round(excess / allowed, 2)} of what is allowed"]
