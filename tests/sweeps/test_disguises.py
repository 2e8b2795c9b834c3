"""A basket or a leverage that amounts to plain Heston has Fourier's Greeks, with honest errors."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import with_leverage
from tests.references import EQUITY
from tests.sweeps.sweeping import ERRORS, as_arrays, cases, faults
from tests.sweeps.test_greeks import FEWEST_PAYING, PATHS, fields_of, fourier, vanillas

# Where few paths pass a strike, an error is an allowance for one more, and is only roughly right.
RARE_ERRORS = 3 * ERRORS


def in_a_basket(market, _):
    """The other asset is never the worst."""
    other = replace(EQUITY, spot=1e6 * market.model.spot, rate=market.model.rate)
    terms = {"correlation": 0.6, "combine": "worst", "steps_per_year": 1}
    basket = hj.Basket(assets=[market.model, other], **terms)
    return basket, lambda field, x: x[0] if x.ndim > 1 else x


def under_a_leverage(market, number):
    """A constant one, on a variance that is as much smaller."""
    model, scale = market.model, 2 ** np.random.default_rng(number).uniform(-1, 1)
    factors = {"v0": scale**2, "theta": scale**2, "sigma": scale}

    def divided(x, factor):
        return replace(x, values=x.values / factor) if isinstance(x, hj.Piecewise) else x / factor

    leverage = replace(with_leverage(market, number).model.leverage, values=[scale] * 5)
    changes = {name: divided(getattr(model, name), x) for name, x in factors.items()}
    return (
        replace(model, leverage=leverage, **changes),
        lambda field, x: x / factors.get(field.rpartition("d_")[2], 1),
    )


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("disguise", [in_a_basket, under_a_leverage])
@pytest.mark.parametrize(
    ("kind", "precision"),
    [("plain", "float64"), ("pieces and jumps", "float32")],
    indirect=["precision"],
)
def test_greeks_are_fouriers(kind, precision, disguise):
    broken = []
    for number, (key, market) in enumerate(cases(60, kind)):
        model, undisguised = disguise(market, number)
        book = vanillas(market.maturity, market.strikes())
        found = dict(
            zip(book, as_arrays(hj.greeks(key, model, [*book.values()], PATHS)), strict=True)
        )
        above = fourier(market)["digital"].value / market.discount()
        errors = np.where(PATHS * np.minimum(above, 1 - above) < FEWEST_PAYING, RARE_ERRORS, ERRORS)
        for field, parameters in fields_of(market.model).items():
            for name, truth in fourier(market, *parameters).items():
                value, stderr = (undisguised(field, x) for x in getattr(found[name], field))
                allowed = errors * stderr + truth.stderr
                broken += faults(number, f"{name} {field}", abs(value - truth.value), allowed)
    assert not broken, "\n".join(broken)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "precision", "disguise", "number", "name", "parameter"),
    [
        ("plain", "float64", under_a_leverage, 40, "call", "rho"),
        ("plain", "float64", under_a_leverage, 18, "digital", "spot"),
        ("pieces and jumps", "float32", in_a_basket, 53, "digital", "intensity"),
    ],
    indirect=["precision"],
    ids=["a heavy tail", "a variance near 0", "a jump that pays"],
)
def test_errors_allow_for_the_few_paths_that_carry_a_far_strikes_greek(
    kind, precision, disguise, number, name, parameter
):
    market = cases(60, kind)[number][1]
    model, undisguised = disguise(market, number)
    book, field = vanillas(market.maturity, market.strikes()), f"d_{parameter}"
    truth, misses = fourier(market, parameter)[name].value, []
    for key in jax.random.split(jax.random.key(0), 24):
        found = as_arrays(hj.greeks(key, model, [*book.values()], PATHS))[[*book].index(name)]
        value, stderr = (undisguised(field, x) for x in getattr(found, field))
        misses.append(abs(value - truth)[-1] / stderr[-1])
    assert np.sum(np.array(misses) > 4) <= 1
    assert np.median(misses) > 0.1
