import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import hestonjax as hj
from tests import references
from tests.assertions import assert_close
from tests.devices import several
from tests.references import assert_estimate, mean_of

KEY = jax.random.key(15)
MODEL = hj.Heston(spot=100.0, v0=0.05, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.6, rate=0.02)


def walked(model, spot, variance, lanes, scheme):
    """Five steps to 1, of which the second and third cross a breakpoint."""
    start = hj.State(time=0.0, spot=jnp.full(lanes, spot), variance=variance)
    keys = jax.random.split(KEY, 5)
    return jax.lax.scan(
        lambda state, key: (hj.step(key, model, state, 0.2, scheme), None), start, keys
    )[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "scheme",
    [hj.TiltedInversion(), hj.SmoothInversion()],
    ids=repr,
)
@pytest.mark.slow
def test_repeated_steps_match_fourier_prices_and_their_derivatives(scheme):
    def curved(x):
        sigma = hj.Piecewise(ends=[0.3, 1.0], values=jnp.array([0.3, x[2]]))
        rate = hj.Piecewise(ends=[0.5, 1.0], values=[0.01, 0.05])
        return dataclasses.replace(MODEL, spot=x[0], v0=x[1], sigma=sigma, kappa=x[3], rate=rate)

    def puts(x):
        end = walked(curved(x), x[0], x[1], (32, 4096), scheme)
        return np.exp(-0.03) * jnp.maximum(100 - end.spot, 0).mean(axis=1)

    def exact(x):
        return hj.fourier_price(curved(x), hj.European(strike=100.0, maturity=1.0, kind="put"))

    at = np.array([100, 0.05, 0.7, 1.5])
    assert_estimate(mean_of(puts(at)), exact(at), 0.05)
    slopes = [(exact(at + x) - exact(at - x)) / 2e-5 for x in 1e-5 * np.eye(4)]
    assert_estimate(mean_of(jax.jacfwd(puts)(at)), slopes, [0.002, 0.4, 0.06, 0.01])


@pytest.mark.parametrize(
    "scheme",
    [
        hj.TiltedInversion(),
        hj.QuadraticExponential(),
        pytest.param(hj.SeriesInversion(), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_a_step_is_that_of_simulate_and_a_bad_lane_is_nan_alone(scheme):
    spot, variance = np.full((4, 4), 100.0), np.full((4, 4), 0.05)
    spot[0, :2], variance[1, :3] = (0, np.nan), (-0.01, np.nan, np.inf)
    state = hj.State(time=1.0, spot=spot, variance=variance, integrated_variance=2)
    unread = dataclasses.replace(MODEL, spot=-1, v0=None)
    found, paths = (
        hj.step(KEY, unread, state, 0.4, scheme),
        hj.simulate(KEY, MODEL, [0.4, 1], 16, scheme),
    )
    assert found.time == 1.4
    bad = ~((spot > 0) & (variance >= 0) & (variance < np.inf))
    for name, start in (("spot", 0), ("variance", 0), ("integrated_variance", 2)):
        expected = start + getattr(paths, name)[:, 0].reshape(4, 4)
        assert_close(
            getattr(found, name), np.where(bad, np.nan, expected), rtol=1e-12, equal_nan=True
        )


def test_each_lane_has_its_own_start():
    starts = np.array([[0.0], [0.02], [0.3]])
    end = walked(MODEL, 100.0, starts, (3, 20_000), hj.TiltedInversion())
    models = [dataclasses.replace(MODEL, v0=v0) for (v0,) in starts]
    integrals = [references.mean_integral(model, 1.0) for model in models]
    assert_estimate(mean_of(end.integrated_variance.T), integrals, 1e-3)
    assert_estimate(mean_of(end.spot.T), 100 * np.exp(0.02), 0.4)


def test_a_state_of_axes_is_left_as_it_is():
    axes = hj.State(time=None, spot=0, variance=0, integrated_variance=0)
    state = hj.State(time=0.0, spot=np.full((3, 2), 100), variance=0.04)
    found = jax.eval_shape(jax.vmap(lambda state: hj.step(KEY, MODEL, state, 0.1), (axes,)), state)
    assert found.integrated_variance.shape == (3, 2)


@pytest.mark.core
def test_bad_input_and_refusals():
    state = hj.State(time=0.0, spot=100.0, variance=0.04)
    with pytest.raises(ValueError, match="dt must be finite and >= 0, got -1"):
        hj.step(KEY, MODEL, state, -1)
    with pytest.raises(ValueError, match="state must be a State"):
        hj.step(KEY, MODEL, (0.0, 100.0, 0.04), 1)
    with pytest.raises(ValueError, match="must broadcast"):
        hj.State(time=0, spot=[1, 2], variance=[1, 2, 3])
    with pytest.raises(ValueError, match="work limit"):
        hj.step(KEY, dataclasses.replace(MODEL, sigma=1e-5), state, 1, hj.SeriesInversion())
    with pytest.raises(ValueError, match="no derivative in a date that is 0"):
        jax.grad(lambda dt: hj.step(KEY, MODEL, state, dt).spot)(0.0)
    starved = dataclasses.replace(MODEL, theta=0.0)
    with pytest.raises(ValueError, match=r"kappa \* theta = 0"):
        jax.grad(lambda state: hj.step(KEY, starved, state, 1).spot)(state)


SPOTS = np.linspace(90, 110, 32).reshape(4, 8)
EULER = hj.FullTruncationEuler(5)


def on_a_mesh(function, axis_type, spec):
    """``function(SPOTS)``, with the spots sharded over two axes of two devices."""
    with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"), (axis_type,) * 2, devices=several(4))):
        return function(jax.device_put(SPOTS, spec))


def ends(spots, model=MODEL, scheme=EULER):
    start = hj.State(time=0.0, spot=spots, variance=0.04)
    return jax.lax.scan(
        lambda state, key: (hj.step(key, model, state, 0.2, scheme), None),
        start,
        jax.random.split(KEY, 3),
    )[0]


def assert_same(found, expected):
    jax.tree.map(functools.partial(assert_close, rtol=1e-10), found, expected)


@pytest.mark.core
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("axis_type", "spec", "transform"),
    [
        (AxisType.Explicit, ("a", "b"), lambda function: function),
        pytest.param(AxisType.Explicit, (None, "b"), jax.jit, marks=pytest.mark.slow),
        pytest.param(AxisType.Explicit, ("a", "b"), jax.vmap, marks=pytest.mark.slow),
        pytest.param(AxisType.Auto, ("a", "b"), jax.jit, marks=pytest.mark.slow),
    ],
)
def test_sharded_lanes_take_the_same_paths(axis_type, spec, transform):
    found = on_a_mesh(transform(ends), axis_type, PartitionSpec(*spec))
    assert_same(found, transform(ends)(SPOTS))
    assert axis_type is AxisType.Auto or found.variance.sharding.spec == PartitionSpec(*spec)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    "scheme", [pytest.param(hj.TiltedInversion(), marks=pytest.mark.exhaustive), EULER], ids=repr
)
def test_sharded_lanes_give_the_same_gradient(scheme):
    """Euler's scheme has none in the variance, and neither the spot nor the rate moves that."""
    name = "rate" if scheme is EULER else "sigma"

    def total(spots, x):
        return (ends(spots, dataclasses.replace(MODEL, **{name: x}), scheme).spot ** 2).sum()

    gradient = jax.jit(lambda spots: jax.grad(total, (0, 1))(spots, 0.5))
    for axis_type in (AxisType.Explicit, AxisType.Auto):
        assert_same(on_a_mesh(gradient, axis_type, PartitionSpec("a", "b")), gradient(SPOTS))


@pytest.mark.core
def test_a_state_varies_as_a_whole_inside_shard_map():
    each = PartitionSpec("a")
    shape = functools.partial(jax.eval_shape, jax.shard_map(lambda x: ends(x).spot, out_specs=each))
    assert on_a_mesh(shape, AxisType.Explicit, each).shape == SPOTS.shape


@pytest.mark.core
@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_an_export_serves_any_number_of_lanes():
    lanes = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    spots = np.linspace(90, 110, 1400).reshape(700, 2)
    assert_same(jax.export.export(jax.jit(ends))(lanes).call(spots), ends(spots))
