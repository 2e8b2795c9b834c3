import dataclasses
import re
from types import SimpleNamespace

import jax
import jax.flatten_util
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.estimators.asian import ArithmeticAsian
from hestonjax.pricing.book import discounted_known, open_book
from hestonjax.support.checks import Checks
from tests.references import assert_estimate

MODEL = hj.Heston(spot=100.0, v0=0.09, kappa=1.15, theta=0.0348, sigma=0.39, rho=-0.64, rate=0.05)
# Kim, Kim, Kim and Wee (2016), tables 1-3, as in QuantLib's test suite: fixings, maturity, call.
PUBLISHED = [
    (4, 1 / 12, 2.4389),
    (13, 0.25, 3.7881),
    (26, 0.5, 5.2132),
    (52, 1.0, 7.2243),
    (104, 2.0, 9.9948),
    (156, 3.0, 12.0639),
]


@pytest.mark.parametrize(("count", "maturity", "value"), PUBLISHED)
def test_published_geometric_calls(count, maturity, value):
    # Each fixing is repeated within an instant, so that all cases share one compiled shape.
    fixings = np.repeat(np.arange(1, count + 1) * maturity / count, 312 // count)
    call = hj.Asian(strike=100, fixings=fixings + 1e-12 * np.arange(312), average="geometric")
    assert hj.fourier_price(MODEL, call) == pytest.approx(value, abs=1e-4)
    assert_estimate(hj.price(jax.random.key(2), MODEL, call, 2**12), value, 0.01 * value)


def test_the_offset_is_finite_on_the_boundary_and_needs_no_64_bit_type(float32):
    @jax.jit
    def offset(model):
        asian = hj.Asian(strike=np.float32([0, 100, 1e4]), fixings=np.float32([0, 1, 20]))
        other = hj.Asian(strike=np.float32([1]), fixings=np.float32([1, 30]))
        holdings = tuple(ArithmeticAsian(x._contract(Checks())) for x in (asian, other))
        book = open_book(
            model, jax.tree.map(jax.numpy.asarray, holdings), SimpleNamespace(n_paths=1000.0)
        )
        return jax.flatten_util.ravel_pytree(discounted_known(book))[0]

    names = ("v0", "kappa", "theta", "sigma", "rho")
    corners = np.meshgrid([0, 1.0], [0, 50.0], [0, 1.0], [0, 1e-6, 4.0], [-1, 0, 1.0])
    for corner in np.reshape(corners, (5, -1)).T.tolist():
        model = dataclasses.replace(MODEL, **dict(zip(names, corner, strict=True)))
        assert np.isfinite(offset(model)).all(), corner
    lowered = jax.export.export(offset, platforms=["cuda", "tpu"])(MODEL).mlir_module()
    assert not re.search(r"[<x]f64>", lowered)
