"""Each public function under JAX's transformations, against the plain call or differences.

A row maps one number near 1 to another. Add one for each new function.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import hestonjax as hj

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(10)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
POINTS = np.array([0.9, 1.0, 1.1, 1.2])
SMILE = np.array([[0.29, 0.20, 0.16], [0.26, 0.20, 0.17], [0.25, 0.21, 0.18]])
ANY_BATCH = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
EACH = PartitionSpec("devices")


def model(**changes):
    return dataclasses.replace(MODEL, **changes)


def put(strike=100.0):
    return hj.European(strike=strike, maturity=1.0, kind="put")


def own_payoff(x):
    def ramp(path):
        return jnp.where(path.spot[0] > 0, jnp.logaddexp(100 * x - path.spot[-1], 0), 0)

    return hj.price(KEY, MODEL, hj.PathPayoff(ramp, [1.0]), 256).value


def cliquet(before, fixing, _):
    return fixing.spot, jnp.logaddexp(fixing.spot - before, 0)


def fit(x):
    quotes = hj.Quotes(
        spot=100.0,
        strike=[80.0, 100.0, 120.0],
        maturity=np.array([[0.25], [1.0], [2.0]]),
        implied_vol=SMILE * (1 + (x - 1) / 5),
    )
    return hj.calibrate(quotes).model.sigma


def pair(x, combine):
    assets = [MODEL, model(sigma=x / 4)]
    return hj.Basket(assets=assets, correlation=x / 2, combine=combine, steps_per_year=4)


def levered(x):
    values = [x, 1 / x]
    return model(leverage=hj.Leverage(times=[0, 0.3], spots=[80.0, 125.0], values=values))


def process(kappa):
    return hj.SquareRoot(start=0.04, inflow=0.1, kappa=kappa, sigma=0.5)


def square_root_paths(kappa):
    return hj.simulate_square_root(KEY, process(kappa), [0.5, 1], 8)


DRAWN = hj.SquareRootPaths(np.array([0.5, 1]), SMILE[:, :2], SMILE[:, 1:] / 2)


class Row(NamedTuple):
    """``slope`` is the relative distance allowed between the derivative and a difference."""

    function: Callable
    slope: float | None = 1e-5


# Differences at a fixed key serve where the variance path stays as it is. With a control they
# differ by its multiple's slope times a mean that is 0 within the noise.
ROWS = {
    "simulate": Row(lambda x: hj.simulate(KEY, model(rho=-x / 2), [0.5, 1], 64).spot.mean()),
    "sample_integrated_variance": Row(
        lambda x: hj.sample_integrated_variance(KEY, MODEL, x / 20, [0.03, 0.05], 0.5).sum(), None
    ),
    "price": Row(lambda x: hj.price(KEY, model(spot=100 * x), put(), 2**14).value, 0.02),
    "own payoff": Row(own_payoff),
    "greeks": Row(lambda x: hj.greeks(KEY, MODEL, digital(100 * x), 256).d_spot.value),
    "fourier_price": Row(
        lambda x: hj.fourier_price(model(sigma=x / 2), put(100 * x * POINTS)).sum()
    ),
    "implied_volatility": Row(
        lambda x: hj.implied_volatility(8 * x, spot=100.0, strike=105.0, maturity=1.0)
    ),
    "calibrate": Row(fit, 1e-3),
    "step": Row(
        lambda x: hj.step(
            KEY, MODEL, hj.State(time=x, spot=x * POINTS, variance=0.04), 0.5
        ).spot.sum()
    ),
    "simulate_square_root": Row(lambda x: square_root_paths(x - 1).integral.sum(), None),
    "log_likelihood_ratio": Row(
        lambda x: hj.log_likelihood_ratio(DRAWN, process(0.0), process(x)).sum()
    ),
    "hessian": Row(
        lambda x: hj.hessian(
            KEY, MODEL, digital(100 * x), 64, hj.TiltedInversion(), parameters="rho"
        ).matrix.value[0, 0],
        None,
    ),
    "cashflows": Row(
        lambda x: hj.price(KEY, MODEL, hj.Cashflows(cliquet, [0.5, 1.0], 100 * x), 256).value
    ),
    "discontinuous": Row(
        lambda x: (
            hj.price(
                KEY,
                model(spot=100 * x),
                hj.Cashflows(cliquet, [0, 1.0], 0, discontinuous=True),
                256,
            ).value
        ),
        None,
    ),
    "jumps": Row(
        lambda x: (
            hj.price(
                KEY,
                hj.Bates(**vars(MODEL), intensity=1.0, jump_mean=-x / 9, jump_std=0.1),
                digital(100.0),
                256,
            ).value
        )
    ),
    "basket": Row(
        lambda x: hj.price(KEY, pair(x, "worst"), digital(90.0), 64).value,
    ),
    "paths of a basket": Row(lambda x: hj.simulate(KEY, pair(x, "sum"), [0.1, 0.2], 8).level.sum()),
    "leverage": Row(lambda x: hj.price(KEY, levered(x), digital(100.0), 64).value),
    "step with leverage": Row(
        lambda x: hj.step(
            KEY, levered(x), hj.State(time=0.1, spot=99 * POINTS, variance=0.04), 0.5
        ).spot.sum()
    ),
    "early exercise": Row(
        lambda x: (
            hj.price(
                KEY,
                model(spot=100 * x, rate=0.05),
                hj.Bermudan(strike=110.0, dates=[0.5, 1], kind="put"),
                64,
            ).value
        ),
        None,
    ),
    "continuous barrier": Row(
        lambda x: (
            hj.price(
                KEY,
                MODEL,
                hj.DoubleNoTouch(upper=105 + 10 * x, dates=[1], monitoring="continuous"),
                64,
            ).value
        ),
        1e-3,
    ),
    "log_likelihood": Row(lambda x: hj.log_likelihood(model(sigma=x / 3), 1 + POINTS / 9), 1e-4),
    "filter_variance": Row(
        lambda x: hj.filter_variance(model(theta=x / 20), 1 + POINTS / 9).smoothed.mean[1], 1e-3
    ),
}


def digital(strike):
    return hj.Digital(strike=strike, maturity=1.0)


def mesh(axis_type=AxisType.Auto):
    return jax.make_mesh((2,), ("devices",), (axis_type,), devices=jax.devices()[:2])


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


def exported(batched):
    """For a batch of any size."""
    return jax.export.export(jax.jit(batched))(ANY_BATCH).call


def total_gradient(batched):
    return jax.grad(lambda xs: batched(xs).sum())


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
# slow run has one of each row's, in turn. The filter shares the likelihood's, and a basket's
# paths share its price's.
MARKS = {
    ("price", "shard_map"): [pytest.mark.core],
    ("price", "vmap of grad on a mesh"): [pytest.mark.core, pytest.mark.slow],
    ("own payoff", "grad of shard_map of vmap"): [pytest.mark.core, pytest.mark.slow],
    ("simulate", "grad of shard_map of vmap"): [pytest.mark.core, pytest.mark.slow],
}
LEFT_TO_OTHERS = ("filter_variance", "paths of a basket")
EXPORTED = ("price", "simulate_square_root")


def cases(transformations, rows):
    def marks(row, name):
        own = [*(SLOPES if ROWS[row].slope and row != "calibrate" else VALUES)]
        is_its_turn = name == own[[*ROWS].index(row) % len(own)] and row not in LEFT_TO_OTHERS
        return MARKS.get(
            (row, name), [pytest.mark.slow, *[pytest.mark.exhaustive] * (not is_its_turn)]
        )

    pairs = itertools.product(rows, transformations)
    return [pytest.param(*pair, marks=marks(*pair)) for pair in pairs]


@functools.cache
def plain(row, shift=0.0):
    return np.array([ROWS[row].function(x + shift) for x in POINTS])


@pytest.mark.parametrize(("row", "name"), cases(VALUES, ROWS))
def test_values(row, name):
    np.testing.assert_allclose(VALUES[name](ROWS[row].function)(POINTS), plain(row), rtol=1e-7)


@pytest.mark.parametrize(("row", "name"), cases(SLOPES, [r for r in ROWS if ROWS[r].slope]))
def test_slopes(row, name):
    function, tolerance = ROWS[row]
    step = 1e-3 if row == "calibrate" else 1e-5
    difference = (plain(row, step) - plain(row, -step)) / (2 * step)
    np.testing.assert_allclose(SLOPES[name](function)(POINTS), difference, rtol=tolerance)


def test_every_public_function_has_a_row():
    functions = {name for name in hj.__all__ if name.islower()}
    files = {"load_model", "read_prices", "read_quotes", "save_model"}
    assert functions - ROWS.keys() == files | {"calibrate_leverage", "fit_history", "fit_report"}


@pytest.mark.core
@pytest.mark.slow
def test_devices_and_sharded_strikes_on_a_mesh():
    strikes = 100 * POINTS
    expected = hj.price(KEY, MODEL, put(strikes), 256)

    def on_devices(strikes):
        return hj.price(KEY, MODEL, put(strikes), 256, devices=2)

    everywhere = jax.make_mesh((4,), ("devices",))
    with jax.set_mesh(everywhere):
        sharded = jax.device_put(strikes, NamedSharding(everywhere, EACH))
        found = [on_devices(sharded), jax.jit(on_devices)(sharded)]
    np.testing.assert_allclose(found, [expected] * 2, rtol=1e-9)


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
    jax.tree.map(lambda x, a, b: np.testing.assert_allclose(x, a + b, rtol=1e-8), found, *parts)


def last_spot(path, scale):
    return scale * path.spot[-1]


@pytest.mark.core
@pytest.mark.slow
def test_exported_functions_serialise_with_our_records():
    def both(key, model, products, scheme):
        return hj.price(key, model, products, 64, scheme), hj.simulate(key, model, [1], 4, scheme)

    curved = model(rate=hj.Piecewise(ends=[0.5, 1.0], values=[0.01, 0.02]))
    products = [put(), hj.PathPayoff(last_spot, [1.0], 2.0)]
    arguments = (jax.random.PRNGKey(0), curved, products, hj.QuadraticExponential(4))
    stored = jax.export.export(jax.jit(both))(*arguments).serialize()
    found = jax.export.deserialize(stored).call(*arguments)
    jax.tree.map(np.testing.assert_allclose, found, jax.jit(both)(*arguments))

    unnamed = hj.PathPayoff(lambda path: path.spot[-1], [1.0])
    with pytest.raises(ValueError, match="top of a module"):
        jax.export.export(jax.jit(lambda product: product.dates))(unnamed).serialize()


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, marks=pytest.mark.core if row in EXPORTED else pytest.mark.exhaustive)
        for row in ROWS
    ],
)
def test_an_export_serves_a_batch_of_any_size(row):
    found = exported(jax.vmap(ROWS[row].function))(POINTS)
    np.testing.assert_allclose(found, plain(row), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_export_serves_the_gradients_of_any_number_of_models():
    def value(kappa):
        return hj.price(KEY, model(kappa=kappa), digital(100.0), 64).value

    found = exported(total_gradient(jax.vmap(value)))(POINTS)
    np.testing.assert_allclose(found, [jax.grad(value)(x) for x in POINTS], rtol=1e-7)


@pytest.mark.core
@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("strike", lambda x: hj.fourier_price(MODEL, put(x))),
        ("times", lambda x: hj.simulate(KEY, MODEL, x, 8)),
        ("n_paths", lambda x: hj.price(KEY, MODEL, put(), x.shape[0])),
        ("reads", lambda x: hj.price(KEY, MODEL, hj.PathPayoff(last_spot, [1], x), 8)),
    ],
)
def test_other_symbolic_sizes_are_refused_by_name(name, function):
    with pytest.raises(ValueError, match=f"{name} cannot .*symbolic.*vmap"):
        exported(function)


@pytest.mark.slow
def test_implied_volatility_takes_a_symbolic_size():
    def volatility(x):
        return hj.implied_volatility(8 * x, spot=100.0, strike=100 * x, maturity=1.0)

    np.testing.assert_allclose(exported(volatility)(POINTS), volatility(POINTS))
