"""Functions that ``jax.export`` stores, also for batches of any size."""

import jax
import pytest

import hestonjax as hj
from tests.assertions import assert_close
from tests.autodiff.rows import KEY, MODEL, POINTS, ROWS, digital, model, plain, put, total_gradient

pytestmark = pytest.mark.usefixtures("unoptimised")

ANY_BATCH = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
EXPORTED = ("price", "simulate_square_root")


def exported(batched):
    """For a batch of any size."""
    return jax.export.export(jax.jit(batched))(ANY_BATCH).call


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
    jax.tree.map(assert_close, found, jax.jit(both)(*arguments))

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
    assert_close(found, plain(row), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_export_serves_the_gradients_of_any_number_of_models():
    def value(kappa):
        return hj.price(KEY, model(kappa=kappa), digital(100.0), 64).value

    found = exported(total_gradient(jax.vmap(value)))(POINTS)
    assert_close(found, [jax.grad(value)(x) for x in POINTS], rtol=1e-7)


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
        return hj.implied_volatility(30 * x, spot=100.0, strike=100 * x, maturity=1.0)

    assert_close(exported(volatility)(POINTS), volatility(POINTS))
