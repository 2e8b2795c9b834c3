"""What only ``SmoothInversion`` has: continuity, and a gradient that is the slope at one key."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.cases import CASES
from tests import references
from tests.references import assert_estimate, mean_of

KEY, SMOOTH = jax.random.key(14), hj.SmoothInversion()
EQUITY = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
NAMES = ("v0", "kappa", "theta", "sigma")


@pytest.mark.parametrize("model", [CASES[1].model, CASES[4].model, EQUITY], ids=range(3))
def test_the_joint_law_of_the_variance_and_its_integral(model):
    paths = hj.simulate(KEY, model, [0.3, 1.5], 2**17, SMOOTH)
    process = (model.v0, model.kappa * model.theta, model.kappa, model.sigma)
    for weights in ((20, 0), (0, 20), (10, 40)):
        samples = np.exp(-weights[0] * paths.variance - weights[1] * paths.integrated_variance)
        exact = [references.joint_transform(*process, t, *weights) for t in (0.3, 1.5)]
        assert_estimate(mean_of(samples), exact, 1.3e-3)


def largest_jumps(scheme, model, name):
    """Each path's largest change along a sweep is bisected, until only a jump could be left."""

    def ends(factor):
        changes = {name: factor * getattr(model, name)} if name in NAMES else {}
        times = np.array([0.4, 1.0]) * [factor if name == "first" else 1, 1 if changes else factor]
        paths = hj.simulate(KEY, dataclasses.replace(model, **changes), times, 16, scheme)
        return np.column_stack([np.log(paths.spot), paths.variance, paths.integrated_variance])

    grid = np.linspace(0.5, 1.5, 41)
    values = np.array([ends(factor) for factor in grid])
    for path in range(0, 16, 2):
        at = np.abs(np.diff(values[:, path], axis=0)).max(axis=1).argmax()
        low, high = (grid[at], values[at, path]), (grid[at + 1], values[at + 1, path])
        for _ in range(34):
            middle = ((low[0] + high[0]) / 2, ends((low[0] + high[0]) / 2)[path])
            left, right = (np.abs(middle[1] - side[1]).max() for side in (low, high))
            low, high = (low, middle) if left > right else (middle, high)
        yield np.abs(high[1] - low[1]).max()


@pytest.mark.parametrize("name", [*NAMES, "first", "last"])
def test_no_path_jumps_along_a_sweep(name):
    """In this model the absorption of most paths moves across a date during a sweep."""
    model = dataclasses.replace(EQUITY, kappa=1.0, sigma=0.4)
    assert max(largest_jumps(SMOOTH, model, name)) < 1e-7
    assert max(largest_jumps(hj.TiltedInversion(), model, name)) > 1e-3


def test_an_absorbed_path_meets_one_that_just_survives():
    """With no inflow the end variance is above 0 just where the path survives."""

    def ends(v0):
        paths = hj.simulate(
            KEY, dataclasses.replace(EQUITY, v0=v0, theta=0.0), [0.4, 1.0], 16, SMOOTH
        )
        return np.column_stack([paths.variance[:, 0], paths.integrated_variance[:, 0]])

    for path in range(16):
        low, high = 1e-6, 1.0
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (low, middle) if ends(middle)[path, 0] > 0 else (middle, high)
        assert ends(low)[path, 0] == 0 < ends(high)[path, 0] < 1e-12
        assert ends(low)[path, 1] == pytest.approx(ends(high)[path, 1], rel=1e-7)


@functools.partial(jax.jit, static_argnums=3)
def put(model, steps, maturity, scheme):
    """Constant pieces cut the path into up to 12 steps."""
    rate = hj.Piecewise(ends=jnp.arange(1, 13) / steps * maturity, values=jnp.full(12, model.rate))
    product = hj.European(strike=100.0, maturity=maturity, kind="put")
    return hj.price(KEY, dataclasses.replace(model, rate=rate), product, 2**14, scheme).value


@functools.cache
def gradient(scheme):
    return jax.jit(jax.grad(functools.partial(put, scheme=scheme)))


def worst_difference(model, steps, maturity, scheme):
    """From the gradient, as a share of its standard error, which is above 0.2% of it."""
    slopes, worst = gradient(scheme)(model, steps, maturity), 0
    for name in ("spot", *NAMES, "rho"):
        at, slope = getattr(model, name), getattr(slopes, name)
        for bump in (1e-3, 1e-4, 1e-5, 1e-6):
            moved = (dataclasses.replace(model, **{name: at * (1 + x)}) for x in (bump, -bump))
            up, down = (put(each, steps, maturity, scheme) for each in moved)
            noise = 0.002 * max(abs(slope), abs(1 / at))
            worst = max(worst, abs((up - down) / (2 * bump * at) - slope) / noise)
    return worst


@pytest.mark.slow
@pytest.mark.exhaustive
def test_differences_at_one_key_give_the_gradient():
    for model, steps, maturity in [*((m, 1.0, t) for m, t in CASES.values()), (EQUITY, 12.0, 1.0)]:
        assert worst_difference(model, steps, maturity, SMOOTH) < 0.25
    assert worst_difference(EQUITY, 12.0, 1.0, hj.TiltedInversion()) > 10


@pytest.mark.exhaustive
@pytest.mark.slow
def test_greeks_in_float32_with_sobol_points_as_sigma_falls(float32):
    product = hj.European(strike=100.0, maturity=1.0, kind="put")
    for sigma in (0.3, 0.01, 0.001):
        model = dataclasses.replace(EQUITY, sigma=sigma)
        found = hj.greeks(KEY, model, product, 2**15, SMOOTH, "sobol")
        for name, noise in (("v0", 0.3), ("sigma", 0.05)):
            exact = references.parameter_derivative(
                lambda m: references.european(m, 100, 1), model, name
            )
            assert_estimate(getattr(found, f"d_{name}"), exact, noise, 1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_hessian_against_differences_of_a_reference():
    names, steps = ("v0", "sigma", "spot"), np.array([1e-3, 5e-3, 0.5])

    def exact(shifts):
        moved = {name: getattr(EQUITY, name) + x for name, x in zip(names, shifts, strict=True)}
        return references.european(dataclasses.replace(EQUITY, **moved), 110, 1, "call")

    def second(a, b):
        return (exact(a + b) - exact(a - b) - exact(b - a) + exact(-a - b)) / 4

    matrix = [[second(a, b) for a in np.diag(steps)] for b in np.diag(steps)] / np.outer(
        steps, steps
    )
    call = hj.European(strike=110.0, maturity=1.0)
    found = hj.hessian(KEY, EQUITY, call, 2**17, parameters=names)
    assert_estimate(
        found.matrix, matrix, 0.05 * np.sqrt(np.abs(np.outer(*[np.diag(matrix)] * 2))) + 0.1
    )
    assert_estimate(
        found.gradient, [(exact(x) - exact(-x)) / 2 / x.sum() for x in np.diag(steps)], 0.3
    )
    assert_estimate(found.price, exact(0 * steps), 0.01)


def test_refusals():
    call = hj.European(strike=100.0, maturity=1.0)

    def value(v0):
        return hj.price(KEY, dataclasses.replace(EQUITY, v0=v0), call, 64, SMOOTH).value

    with pytest.raises(ValueError, match="at v0 = 0 SmoothInversion has no derivative"):
        jax.grad(value)(0.0)
    with pytest.raises(ValueError, match="use hessian"):
        jax.eval_shape(jax.grad(jax.grad(value)), 0.04)
    with pytest.raises(ValueError, match="parameters must be distinct names among spot"):
        hj.hessian(KEY, EQUITY, call, 64, parameters=["eta"])
    with pytest.raises(ValueError, match="rule of a Bermudan"):
        hj.hessian(KEY, EQUITY, hj.Bermudan(strike=100, dates=[1]), 64)
