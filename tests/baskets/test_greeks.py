"""A basket's derivatives, against differences of its prices."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from benchmarks import basket_reference
from benchmarks.baskets import NOTE
from hestonjax.models.parameters import shifted
from tests.assertions import assert_close
from tests.references import CURRENCY, EQUITY, assert_estimate

pytestmark = pytest.mark.slow
KEY = jax.random.key(27)
RICH = hj.Basket(
    assets=[
        replace(
            EQUITY,
            theta=hj.Piecewise(ends=[0.3, 1.0], values=[0.04, 0.06]),
            cash_dividends=hj.Dividends(times=[0.25, 0.4], amounts=[3.0, 2.0]),
        ),
        hj.Bates(**vars(CURRENCY), intensity=1.0, jump_mean=-0.05, jump_std=0.05),
    ],
    correlation=0.5,
    combine="worst",
    steps_per_year=4,
)


def moved(basket, name, number, shift):
    if name == "correlation":
        unit = np.zeros((len(basket.assets),) * 2)
        unit[number] = 1
        matrix = np.where(np.eye(len(unit)), 1, basket.correlation)
        return replace(basket, correlation=matrix + shift * (unit + unit.T))
    if name == "weights":
        return replace(basket, weights=basket.weights + shift * np.eye(len(basket.assets))[number])
    assets = [
        replace(x, **{name: shifted(getattr(x, name), shift)}) if number in (at, ()) else x
        for at, x in enumerate(basket.assets)
    ]
    return replace(basket, assets=assets)


@pytest.mark.exhaustive
def test_a_worst_of_note_agrees_with_large_bumps():
    basket = basket_reference.basket("Feller fails", "worst")
    found = hj.greeks(KEY, basket, NOTE, 100_000)
    assert np.all(found.d_spot.stderr < 0.02 * found.d_spot.value)
    assert np.all(np.diag(found.d_correlation.value) == 0)
    bumps = [*(("spot", x, 1.0) for x in range(3)), ("correlation", (1, 2), 0.03)]
    for name, number, bump in bumps:
        # The paths move smoothly, so a difference's noise is that of a derivative.
        low, high = (
            hj.price(KEY, moved(basket, name, number, x), NOTE, 2**16) for x in (-bump, bump)
        )
        value, stderr = (x[number] for x in getattr(found, f"d_{name}"))
        assert_estimate((value, stderr), (high.value - low.value) / (2 * bump), 0.1 * value, stderr)


@pytest.mark.exhaustive
def test_greeks_are_the_slopes_of_prices_and_a_users_digital_has_them_too():
    dates = [0.25, 0.5]
    book = [
        hj.Digital(strike=92.0, maturity=0.5),
        hj.Barrier(strike=90.0, dates=dates, lower=88.0),
        hj.Asian(strike=95.0, fixings=dates, kind="put"),
    ]
    own = hj.PathPayoff(lambda path: path.level[-1] > 92, dates)
    *found, by_differences = hj.greeks(KEY, RICH, [*book, own], 2**15)
    assert found[0].d_intensity.value[0] == 0

    def check(name, slopes):
        for greeks, slope in zip(found, slopes, strict=True):
            value, stderr = (x[number] for x in getattr(greeks, name))
            assert abs(value - slope) < 4 * stderr + 0.02 * abs(slope), (name, number)

    def values(basket, products=book):
        return np.array([x.value for x in hj.price(KEY, basket, products, 2**17)])

    bumps = {"spot": 0.3, "v0": 5e-4, "kappa": 0.1, "theta": 5e-4, "sigma": 0.01, "rho": 0.02}
    cases = [(name, at, x) for name, x in (bumps | {"weights": 0.003}).items() for at in (0, 1)]
    cases += [("correlation", (0, 1), 0.03), ("rate", (), 0.005), ("dividend", 1, 0.005)]
    for name, number, bump in [*cases, ("jump_mean", 1, 0.005), ("intensity", 1, 0.3)]:
        low, high = (values(moved(RICH, name, number, x)) for x in (-bump, bump))
        check(f"d_{name}", (high - low) / (2 * bump))
        (value, stderr), (truth, error) = (
            getattr(x, f"d_{name}") for x in (by_differences, found[0])
        )
        assert np.all(abs(value - truth) <= 4 * np.hypot(stderr, error)), name
    for number in (0, 1):
        low, middle, high = (values(moved(RICH, "spot", number, x)) for x in (-1.0, 0.0, 1.0))
        check("d2_spot", low + high - 2 * middle)

    def sooner(time):
        first = RICH.assets[0]
        theta = replace(first.theta, ends=np.subtract(first.theta.ends, time))
        paid = replace(first.cash_dividends, times=np.subtract(first.cash_dividends.times, time))
        older = [replace(first, theta=theta, cash_dividends=paid), RICH.assets[1]]
        at = np.subtract(dates, time)
        products = [
            replace(x, **{n: at}) for x, n in zip(book[1:], ("dates", "fixings"), strict=True)
        ]
        return values(replace(RICH, assets=older), [replace(book[0], maturity=at[1]), *products])

    number = ()
    check("time_decay", (sooner(0.03) - sooner(0.0)) / 0.03)


@pytest.mark.exhaustive
def test_the_gradient_of_a_whole_basket_is_the_slope_in_any_direction():
    """So many numbers take reverse mode."""
    basket = jax.tree.map(jnp.asarray, basket_reference.basket("fitted", "worst", 4))

    def value(basket):
        return hj.price(KEY, basket, NOTE, 2048).value

    generator = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: x * generator.normal(size=x.shape), basket)
    direction = replace(
        direction,
        assets=[replace(x, rate=0.01) for x in direction.assets],
        correlation=(1 - np.eye(3)) * (direction.correlation + direction.correlation.T),
    )
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, jax.grad(value)(basket), direction)))
    low, high = (
        value(jax.tree.map(lambda x, d, h=h: x + h * d, basket, direction)) for h in (-1e-6, 1e-6)
    )
    assert_close(slope, (high - low) / 2e-6, rtol=2e-3)
