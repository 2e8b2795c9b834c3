"""What the sweeps share: the kinds of market that they run on, and how they report."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import KINDS, markets

# Thousands of comparisons need more than the usual four standard errors.
ERRORS = 5
PER_YEAR = ("v0", "kappa", "theta", "sigma", "rate", "dividend", "intensity")


def sweep(test, in_ci=2):
    """Runs ``test(kind, precision)`` on the simplest and richest markets, in both precisions.

    Each is a new program, so CI takes the first few and leaves the others to ``exhaustive``.
    """
    rich = "pieces and jumps"
    pairs = [("plain", "float64"), (rich, "float32"), ("plain", "float32"), (rich, "float64")]
    settings = [
        pytest.param(*pair, marks=[pytest.mark.exhaustive] * (number >= in_ci))
        for number, pair in enumerate(pairs)
    ]
    return pytest.mark.slow(
        pytest.mark.parametrize(("kind", "precision"), settings, indirect=["precision"])(test)
    )


short_sweep = functools.partial(sweep, in_ci=1)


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

    fields = {name: converted(name, x) for name, x in vars(market.model).items() if x is not None}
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
