"""The plain form of each contract is the oracle for its tuned estimator."""

import dataclasses

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.dynamics.leg import Property
from hestonjax.dynamics.registry import DYNAMICS, dynamics_of
from hestonjax.support.records import pytree
from tests import contracts
from tests.dynamics.toys import Levered
from tests.references import EQUITY, assert_estimate

pytestmark = pytest.mark.slow

KEY = jax.random.key(22)
HESTON = dataclasses.replace(EQUITY, rate=0.05, dividend=0.02)
BATES = hj.Bates(**vars(HESTON), intensity=0.5, jump_mean=-0.1, jump_std=0.15)
ON_DATES = {name: x for group in contracts.on_dates() for name, x in group.items()}


def undeclared(model):
    """The same paths, of which an estimator may assume nothing."""
    cls, dynamics = pytree(type("Undeclared", (type(model),), {})), dynamics_of(model)
    DYNAMICS[cls] = dynamics._replace(properties=dynamics.properties & Property.IGNORES_SPOT)
    return cls(**vars(model))


@pytest.mark.parametrize(
    ("model", "book"),
    [
        (HESTON, ON_DATES),
        pytest.param(Levered(**vars(HESTON), skew=-0.8), ON_DATES, marks=pytest.mark.exhaustive),
        pytest.param(HESTON, contracts.watched(), marks=pytest.mark.exhaustive),
        pytest.param(BATES, ON_DATES, marks=pytest.mark.exhaustive),
    ],
    ids=["heston", "levered", "continuous", "bates"],
)
def test_a_tuned_estimator_agrees_and_is_no_noisier(model, book):
    tuned, plain = (hj.price(KEY, x, [*book.values()], 2**18) for x in (model, undeclared(model)))
    for name, ours, (value, stderr) in zip(book, tuned, plain, strict=True):
        assert np.all(stderr < 0.01 * abs(value)), name
        assert_estimate(ours, value, 1.05 * stderr, stderr)
