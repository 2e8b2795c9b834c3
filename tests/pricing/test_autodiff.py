"""jax.grad and its kin through price and simulate: values, refusals and memory."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import log_uniform
from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.models.parameters import parameter_names
from tests import references
from tests.assertions import assert_close, assert_equal
from tests.references import assert_estimate, mean_of

PARAMETERS = list(parameter_names(hj.Heston))
KEY = jax.random.key(6)
MODEL = hj.Heston(spot=100.0, v0=0.05, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.6, rate=0.02)
DATES = np.array([0.3, 0.6, 1.0])
PUT = hj.European(strike=100.0, maturity=1.0, kind="put")
EXOTICS = [
    hj.Digital(strike=105.0, maturity=1.0),
    hj.Asian(strike=100.0, fixings=DATES),
    hj.Barrier(strike=95.0, dates=DATES, upper=125.0),
    hj.DoubleNoTouch(lower=85.0, upper=120.0, dates=DATES),
]


@pytest.fixture(scope="module")
def exotic_greeks():
    return hj.greeks(KEY, MODEL, EXOTICS, 2**18)


def plain_exotics(model, times):
    """Plain indicators on paths, so that the differences share no smoothing with the product."""
    spot = hj.simulate(jax.random.key(60), model, times, 2**20).spot
    payoffs = [
        spot[:, -1] > 105,
        jnp.maximum(spot.mean(axis=1) - 100, 0),
        (spot.max(axis=1) < 125) * jnp.maximum(spot[:, -1] - 95, 0),
        (spot.min(axis=1) > 85) & (spot.max(axis=1) < 120),
    ]
    return np.exp(-model.rate * times[-1]) * np.stack(payoffs, axis=1)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_exotic_derivatives_against_central_differences(exotic_greeks):
    steps = dict(zip(PARAMETERS, [0.7, 0.003, 0.1, 0.003, 0.03, 0.03, 0.007, 0.007], strict=True))
    for name, step in [*steps.items(), ("time", 0.02)]:
        if name == "time":
            field, bumped = "time_decay", [(MODEL, DATES - step), (MODEL, DATES + step)]
        else:
            moved = ({name: getattr(MODEL, name) + sign * step} for sign in (1, -1))
            field, bumped = f"d_{name}", [(dataclasses.replace(MODEL, **m), DATES) for m in moved]
        value, stderr = mean_of(
            (plain_exotics(*bumped[0]) - plain_exotics(*bumped[1])) / (2 * step)
        )
        found = np.transpose([getattr(result, field) for result in exotic_greeks])
        assert_estimate(found, value, np.maximum(0.02 * np.abs(value), 1.5 * stderr), stderr)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_reverse_mode_through_price_agrees_with_greeks(exotic_greeks):
    barrier = EXOTICS[2]
    value, (by_model, by_terms) = jax.value_and_grad(
        lambda model, product: hj.price(KEY, model, product, 2**18).value, (0, 1)
    )(MODEL, barrier)
    expected = exotic_greeks[2]
    found = [value, *jax.tree.leaves(by_model), -by_terms.dates.sum()]
    assert_close(found, [estimate.value for estimate in expected[:10]], rtol=1e-8)
    # The price is homogeneous of degree 1 in the spot, the strike and the barrier.
    assert 100 * by_model.spot + 95 * by_terms.strike + 125 * by_terms.upper == pytest.approx(value)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_users_payoff_through_simulate():
    def puts(model, times):
        paths = hj.simulate(KEY, model, times, 2**19, devices=2)
        payoffs = jnp.exp(-model.rate * times[-1]) * jnp.maximum(100 - paths.spot[:, -1], 0)
        return payoffs, paths

    (by_model, by_times), paths = jax.jacfwd(puts, (0, 1), has_aux=True)(MODEL, DATES)
    for name in PARAMETERS:
        exact = references.parameter_derivative(
            lambda m: references.european(m, 100, 1), MODEL, name
        )
        assert_estimate(mean_of(getattr(by_model, name)), exact, max(0.01 * abs(exact), 0.06))
    in_maturity = references.difference(lambda t: references.european(MODEL, 100, t), 1.0)
    assert_estimate(mean_of(by_times), [0, 0, in_maturity], 0.05)
    for differentiated, plain in zip(paths, puts(MODEL, DATES)[1], strict=True):
        assert_close(differentiated, plain, rtol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_gradients_are_finite_inside_the_domain(precision):
    generator = np.random.default_rng(0)
    spread = functools.partial(log_uniform, generator)

    @jax.jit
    @jax.grad
    def gradient(inputs):
        return hj.price(KEY, *inputs, 256).value

    for _ in range(300):
        model = hj.Heston(
            spot=100.0,
            v0=spread(1e-8, 4),
            kappa=spread(1e-4, 50),
            theta=spread(1e-6, 1),
            sigma=spread(1e-7, 5),
            rho=generator.uniform(-0.9999, 0.9999),
            rate=generator.uniform(-0.05, 0.1),
        )
        dates = np.cumsum([spread(1e-3, 1), spread(1e-3, 1)]) * spread(2e-3, 25)
        product = hj.Barrier(
            strike=spread(50, 200), dates=dates, lower=60.0, upper=300.0, knock="in"
        )
        leaves = jax.tree.leaves(gradient((model, product)))
        assert all(np.isfinite(leaf).all() for leaf in leaves), (model, product)


def value_in(name, product=PUT, **change):
    def value(x):
        return hj.price(KEY, dataclasses.replace(MODEL, **{**change, name: x}), product, 64).value

    return value


@pytest.mark.parametrize(
    ("name", "at", "change", "product", "advice"),
    [
        ("sigma", 0.0, {}, PUT, "use a sigma such as"),
        ("theta", 0.0, {}, PUT, "small positive kappa and theta"),
        ("v0", 0.04, {"kappa": 0.0}, PUT, "small positive kappa and theta"),
        ("rho", -1.0, {}, PUT, r"inside \(-1, 1\)"),
    ],
)
def test_boundary_derivatives_that_would_be_wrong_raise(name, at, change, product, advice):
    with pytest.raises(ValueError, match=advice):
        jax.grad(value_in(name, product, **change))(at)
    with pytest.raises(ValueError, match=advice):
        hj.greeks(KEY, dataclasses.replace(MODEL, **{**change, name: at}), product, 64)


def test_other_refusals():
    def trace(function, at):
        return jax.eval_shape(function, at)

    for twice in (jax.hessian, lambda f: jax.grad(jax.grad(f))):
        with pytest.raises(ValueError, match="second derivatives in v0"):
            trace(twice(value_in("v0")), 0.04)
    with pytest.raises(ValueError, match="no noise of its own"):
        trace(jax.grad(value_in("spot", EXOTICS[0], rho=1.0)), 100.0)
    with pytest.raises(ValueError, match="no noise of its own"):
        trace(jax.hessian(value_in("spot", rho=1.0)), 100.0)
    with pytest.raises(ValueError, match="miss its kink"):
        trace(jax.hessian(value_in("rate", hj.VarianceOption(strike=0.04, dates=DATES))), 0.0)
    with pytest.raises(ValueError, match="differentiate simulate"):
        jax.grad(lambda v: hj.sample_integrated_variance(KEY, MODEL, v, 0.04, 1.0))(0.04)
    with pytest.raises(ValueError, match="a date that is 0"):
        jax.grad(lambda t: hj.simulate(KEY, MODEL, t, 8).spot.sum())(np.array([0.0, 1.0]))
    assert trace(jax.hessian(value_in("spot")), 100.0).shape == ()
    own = hj.PathPayoff(lambda path: path.spot[-1], DATES)
    assert trace(lambda key: hj.greeks(key, MODEL, own, 64), KEY).d2_spot.value.shape == ()


def test_a_traced_boundary_gives_nan_in_the_refused_derivative_alone():
    gradient = jax.jit(jax.grad(lambda model: hj.price(KEY, model, PUT, 2**18).value))
    still = dataclasses.replace(MODEL, sigma=0.0)
    found = gradient(still)
    assert [name for name in PARAMETERS if np.isnan(getattr(found, name))] == ["sigma"]
    nearly = dataclasses.replace(MODEL, sigma=2e-3, rho=0.0)
    for name in ("spot", "v0", "theta", "kappa"):
        exact = references.parameter_derivative(
            lambda m: references.european(m, 100, 1), nearly, name
        )
        assert getattr(found, name) == pytest.approx(exact, rel=0.02)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_vanna_by_reverse_mode_twice_keeps_the_rule():
    """The mean of S log S is the spot times log spot plus a term that depends on v0."""

    def entropy(spot, v0):
        model = dataclasses.replace(MODEL, spot=spot, v0=v0, rate=0.0)
        last = hj.simulate(KEY, model, DATES, 2**18).spot[:, -1]
        return (last * jnp.log(last / 100)).mean()

    pull = MODEL.kappa - MODEL.rho * MODEL.sigma
    vanna = jax.grad(jax.grad(entropy), 1)(100.0, 0.05)
    assert vanna == pytest.approx(-np.expm1(-pull) / pull / 2, abs=0.02)


def test_a_traced_second_order_refusal_gives_nan():
    def curvature(x, refused):
        return jax.grad(jax.grad(lambda x: refuse_derivative(x**3, "", refused, order=2)))(x)

    found = jax.vmap(curvature, (None, 0))(2.0, np.array([False, True]))
    assert_equal(found, [12, np.nan], equal_nan=True)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_shared_ends_spoil_only_their_own_derivatives():
    """The 20 numbers of this model are enough to take the path through reverse mode."""
    curves = {
        name: hj.Piecewise(ends=[0.4, 1.0], values=[getattr(MODEL, name)] * 2)
        for name in ("kappa", "theta", "sigma", "rho")
    }
    model = dataclasses.replace(MODEL, **curves)
    found = jax.grad(lambda model: hj.price(KEY, model, PUT, 2**19).value)(model)
    for name in curves:
        exact = references.parameter_derivative(
            lambda m: references.european(m, 100, 1), MODEL, name
        )
        assert getattr(found, name).values.sum() == pytest.approx(exact, rel=0.02, abs=0.02)
        assert np.isnan(getattr(found, name).ends[0])


@pytest.mark.exhaustive
@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths_in_reverse_mode():
    puts = hj.European(strike=np.linspace(80, 120, 20), maturity=1.0, kind="put")

    def temporary_bytes(n_paths):
        gradient = jax.jit(jax.grad(lambda both: hj.price(KEY, *both, n_paths).value.sum()))
        return gradient.lower((MODEL, puts)).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(2**28) < 1.05 * temporary_bytes(2**17)


@pytest.mark.exhaustive
@pytest.mark.core
@pytest.mark.slow
def test_dates_that_tie_across_a_list_have_their_own_derivatives():
    model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)

    @jax.jacfwd
    def slopes(maturities):
        calls = [hj.European(strike=100.0, maturity=maturity) for maturity in maturities]
        return jnp.stack([estimate.value for estimate in hj.price(KEY, model, calls, 2**17)])

    truth = references.difference(lambda t: references.european(model, 100, t), 0.3)
    assert truth == pytest.approx(6.84, abs=0.005)
    for other in (0.1 * 3, 0.3, 0.3 + 1e-9):
        assert_close(slopes(np.array([other, 0.3])), truth * np.eye(2), rtol=0.01)


def test_dates_that_all_but_meet_a_breakpoint_or_each_other_are_refused():
    curved = dataclasses.replace(MODEL, rate=hj.Piecewise(ends=[0.3, 1.0], values=[0.0, 0.1]))
    for model, times in [(curved, [0.1 * 3]), (curved, [0.3 - 1e-9, 1]), (MODEL, [0.3, 0.1 * 3])]:
        with pytest.raises(ValueError, match="no derivative in a date"):
            jax.grad(lambda t, m=model: hj.simulate(KEY, m, t, 8).spot.sum())(np.array(times))


@pytest.mark.core
def test_greeks_refuse_what_price_refuses():
    def result(strike, model=MODEL):
        option = hj.VarianceOption(strike=strike, dates=[1.0], monitoring="continuous")
        return hj.greeks(KEY, model, option, 64)

    def trace(function, at):
        return jax.eval_shape(jax.grad(function), at)

    with pytest.raises(ValueError, match="miss its kink"):
        trace(lambda strike: result(strike).d_v0.value, 0.04)
    assert trace(lambda strike: result(strike).price.value, 0.04).shape == ()
    with pytest.raises(ValueError, match="miss its kink"):
        trace(jax.grad(lambda strike: result(strike).price.value), 0.04)
