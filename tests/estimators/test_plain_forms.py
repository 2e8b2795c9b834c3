"""The plain form of each contract is the oracle for its tuned estimator."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.dynamics.component import Component, Property
from hestonjax.dynamics.registry import register
from hestonjax.models.parameters import with_each_asset
from hestonjax.support.records import pytree
from tests import contracts
from tests.dynamics.toys import Levered, Shifted
from tests.references import EQUITY, assert_estimate

pytestmark = pytest.mark.slow

KEY = jax.random.key(22)
HESTON = dataclasses.replace(EQUITY, rate=0.05, dividend=0.02)
ON_DATES = {name: x for group in contracts.on_dates() for name, x in group.items()}
JUMPS = {"intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
FIELDS = {
    "jumps": JUMPS,
    "leverage": {"leverage": hj.Leverage(times=[0, 0.2], spots=[80, 120], values=[1.2, 0.9])},
    "cash": {"cash_dividends": hj.Dividends(times=[0.1, 0.5, 1.0], amounts=[2.0, 3.0, 1.0])},
    "shift": JUMPS | {"intensity": 0.0, "shift": 0.01},
    "basket": {},
}
CHOICES = [x for count in range(3) for x in itertools.combinations(FIELDS, count)]


class Undeclared(Component):
    field = "is_undeclared"
    takes_away = Property.GAUSSIAN_STEP | Property.KNOWN_FORWARD | Property.FOURIER


register(Undeclared())


def undeclared(model):
    """The same paths, of which an estimator may assume nothing."""

    def hidden(asset):
        return pytree(type("Hidden", (type(asset),), {"is_undeclared": True}))(**vars(asset))

    return with_each_asset(model, hidden)


def model_with(components):
    fields = {name: x for part in components[::-1] for name, x in FIELDS[part].items()}
    cls = Shifted if "shift" in fields else hj.Bates if "intensity" in fields else hj.Heston
    asset = cls(**vars(HESTON) | fields)
    if "basket" not in components:
        return asset
    return hj.Basket(assets=[asset, HESTON], correlation=0.6, weights=0.5)


def assert_as_its_plain_form(model, book, n_paths, largest_error):
    tuned, plain = (hj.price(KEY, x, [*book.values()], n_paths) for x in (model, undeclared(model)))
    for name, ours, (value, stderr) in zip(book, tuned, plain, strict=True):
        assert np.all(stderr < largest_error * abs(value)), name
        assert_estimate(ours, value, 1.05 * stderr, stderr)


@pytest.mark.parametrize(
    "components",
    [pytest.param(x, marks=[pytest.mark.exhaustive] * bool(x)) for x in CHOICES],
    ids=lambda components: " and ".join(components) or "heston",
)
def test_each_product_on_each_component_and_each_pair(components):
    book, is_basket = dict(ON_DATES), "basket" in components
    if is_basket:  # The manual lists this among the refusals.
        del book["variance option"]
        book["cashflows"] = hj.Cashflows(lambda state, at, _: (state, at.level), contracts.QUARTERS)
    assert_as_its_plain_form(
        model_with(components), book, *(2**16, 0.02) if is_basket else (2**18, 0.01)
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "book"),
    [(Levered(**vars(HESTON), skew=-0.8), ON_DATES), (HESTON, contracts.watched())],
    ids=["levered", "continuous"],
)
def test_a_tuned_estimator_agrees_and_is_no_noisier(model, book):
    assert_as_its_plain_form(model, book, 2**18, 0.01)
