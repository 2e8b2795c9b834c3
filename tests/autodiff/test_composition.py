"""Each public function under JAX's transformations, against the plain call or differences."""

import itertools

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import hestonjax as hj
from tests.assertions import assert_close
from tests.autodiff.rows import KEY, MODEL, POINTS, ROWS, model, plain, put, total_gradient
from tests.devices import several

pytestmark = pytest.mark.usefixtures("unoptimised")

EACH = PartitionSpec("devices")


def mesh(axis_type=AxisType.Auto):
    return jax.make_mesh((2,), ("devices",), (axis_type,), devices=several(2))


def in_scan(function):
    return lambda xs: jax.lax.scan(lambda carry, x: (carry, function(x)), 0.0, xs)[1]


def in_shard_map(function):
    return jax.shard_map(jax.vmap(function), mesh=mesh(), in_specs=EACH, out_specs=EACH)


def on_a_mesh(function):
    def run(xs):
        with jax.set_mesh(mesh(AxisType.Explicit)):
            results = jax.jit(jax.vmap(function))(jax.device_put(xs, EACH))
        assert results.sharding.spec == EACH
        return results

    return run


def strictly(function):
    def run(xs):
        with jax.numpy_dtype_promotion("strict"):
            return jax.jit(in_scan(function))(xs)

    return run


VALUES = {
    "jit of vmap": lambda f: jax.jit(jax.vmap(f)),
    "scan, strict promotion": strictly,
    "shard_map": lambda f: jax.jit(in_shard_map(f)),
    "vmap on a mesh": on_a_mesh,
}
SLOPES = {
    "grad of scan, strict promotion": lambda f: total_gradient(strictly(f)),
    "grad of shard_map of vmap": lambda f: jax.jit(total_gradient(in_shard_map(f))),
    "vmap of grad on a mesh": lambda f: on_a_mesh(jax.grad(f)),
    "grad of vmap": lambda f: total_gradient(jax.vmap(f)),
}
# Compiling them all takes an hour. So the default run has one, the newest JAX has a few, and the
# slow run has one of each row's, in turn, but for the rows that compile longest.
MARKS = {
    ("price", "shard_map"): [pytest.mark.core],
    ("price", "vmap of grad on a mesh"): [pytest.mark.core, pytest.mark.slow],
    ("own payoff", "grad of shard_map of vmap"): [pytest.mark.core, pytest.mark.slow],
    ("simulate", "grad of shard_map of vmap"): [pytest.mark.core, pytest.mark.slow],
}
LONGEST = {"filter_variance", "log_likelihood", "basket", "paths of a basket", "step with leverage"}
LONGEST |= {"simulate", "step", "greeks", "rough", "rough transform", "rough step"}


def cases(transformations, rows):
    def marks(row, name):
        own = [*(SLOPES if ROWS[row].slope and row != "calibrate" else VALUES)]
        is_its_turn = name == own[[*ROWS].index(row) % len(own)] and row not in LONGEST
        return MARKS.get(
            (row, name), [pytest.mark.slow, *[pytest.mark.exhaustive] * (not is_its_turn)]
        )

    pairs = itertools.product(rows, transformations)
    return [pytest.param(*pair, marks=marks(*pair)) for pair in pairs]


@pytest.mark.parametrize(("row", "name"), cases(VALUES, ROWS))
def test_values(row, name):
    assert_close(VALUES[name](ROWS[row].function)(POINTS), plain(row), rtol=1e-7)


@pytest.mark.parametrize(("row", "name"), cases(SLOPES, [r for r in ROWS if ROWS[r].slope]))
def test_slopes(row, name):
    function, tolerance = ROWS[row]
    step = 1e-3 if row == "calibrate" else 1e-5
    difference = (plain(row, step) - plain(row, -step)) / (2 * step)
    assert_close(SLOPES[name](function)(POINTS), difference, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.exhaustive] * ("scan" not in x)) for x in SLOPES]
)
def test_slopes_across_a_jump(name):
    """No difference at one key reproduces them, so the plain gradient is the reference."""
    function = ROWS["discontinuous"].function
    expected = np.array([jax.grad(function)(x) for x in POINTS])
    assert expected.min() > 0
    assert_close(SLOPES[name](function)(POINTS), expected, rtol=1e-7)


def test_every_public_function_has_a_row():
    functions = {name for name in hj.__all__ if name.islower()}
    files = {"load_model", "read_prices", "read_quotes", "save_model"}
    files |= {"read_book", "read_curve", "schedule", "years"}
    untraced = {"calibrate_leverage", "fit_history", "fit_report", "matched_basket", "vega_buckets"}
    untraced |= {"risk", "ladder", "explain", "quote_vega", "exposure", "bounds"}
    assert functions - ROWS.keys() == files | untraced


@pytest.mark.core
@pytest.mark.slow
def test_devices_and_sharded_strikes_on_a_mesh():
    strikes = 100 * POINTS
    expected = hj.price(KEY, MODEL, put(strikes), 256)

    def on_devices(strikes):
        return hj.price(KEY, MODEL, put(strikes), 256, devices=2)

    everywhere = jax.make_mesh((4,), ("devices",), devices=several(4))
    with jax.set_mesh(everywhere):
        sharded = jax.device_put(strikes, NamedSharding(everywhere, EACH))
        found = [on_devices(sharded), jax.jit(on_devices)(sharded)]
    assert_close(found, [expected] * 2, rtol=1e-9)


@pytest.mark.core
@pytest.mark.slow
def test_traced_dates_and_curves_pass_the_checks_on_a_mesh():
    def everything(x):
        curved = model(kappa=hj.Piecewise(ends=x * np.array([0.4, 1]), values=[1.0, 2.0]))
        dates = x * np.array([0.5, 1])
        quotes = hj.Quotes(spot=100, strike=100, maturity=dates, rate=dates / 10, implied_vol=x / 5)
        held = {"kappa": 1, "sigma": 1, "rho": 0}
        paths = hj.simulate(KEY, curved, dates, 8, hj.FullTruncationEuler())
        return paths.spot, hj.calibrate(quotes, fixed=held).model.rate.values

    with jax.set_mesh(mesh(AxisType.Explicit)), jax.numpy_dtype_promotion("strict"):
        for batched in (jax.vmap(everything), jax.shard_map(jax.vmap(everything), out_specs=EACH)):
            spots, rates = jax.eval_shape(batched, jax.device_put(POINTS, EACH))
            assert (spots.shape, rates.shape) == ((4, 8, 2), (4, 2))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_keys_that_vary_give_one_gradient_of_a_shared_model():
    """Twenty strikes take it through reverse mode, where the devices' parts must add up once."""
    keys, strikes = jax.random.split(KEY), np.linspace(80, 120, 20)

    def value(key, model, strikes):
        return hj.price(key, model, put(strikes), 256, devices=2).value.sum()

    def sharded(*shared):
        def part(keys, *shared):
            return jax.lax.psum(value(keys[0], *shared), "devices")

        specs = (EACH, PartitionSpec(), PartitionSpec())
        return jax.shard_map(part, mesh=mesh(), in_specs=specs, out_specs=specs[1])(keys, *shared)

    found = jax.jit(jax.grad(sharded, (0, 1)))(MODEL, strikes)
    parts = [jax.grad(value, (1, 2))(key, MODEL, strikes) for key in keys]
    jax.tree.map(lambda x, a, b: assert_close(x, a + b, rtol=1e-8), found, *parts)
