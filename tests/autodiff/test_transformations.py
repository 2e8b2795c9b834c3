"""jit and vmap, and the rule that a new value never recompiles."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from benchmarks.markets import log_uniform
from hestonjax.execution import compiling
from hestonjax.models.cases import CASES
from tests.assertions import assert_close

KEY = jax.random.key(3)
MODEL = CASES[4].model
CALL = hj.European(strike=100.0, maturity=1.0)


@pytest.mark.core
@pytest.mark.parametrize(
    "scheme",
    [hj.TiltedInversion(), pytest.param(hj.SeriesInversion(), marks=pytest.mark.slow)],
    ids=["tilted", "series"],
)
def test_vmap_over_keys_and_models_with_nan_in_bad_members_alone(scheme):
    changes = [{}, {"kappa": 2.0}, {"v0": -0.01}, {"rho": 1.5}, {"sigma": np.inf}, {"sigma": 1e-4}]
    models = [dataclasses.replace(MODEL, **change) for change in changes]
    batch = jax.tree.map(lambda *values: np.array(values), *models)
    keys = jax.random.split(KEY, len(models))
    found = np.asarray(
        jax.vmap(lambda key, model: hj.price(key, model, CALL, 1024, scheme))(keys, batch)
    )
    over_the_work_limit = isinstance(scheme, hj.SeriesInversion)
    assert np.isnan(found).tolist() == [[False, False, True, True, True, over_the_work_limit]] * 2
    for member in (0, 1):
        single = hj.price(keys[member], models[member], CALL, 1024, scheme)
        assert_close(found[:, member], single, rtol=1e-10)


def test_a_new_value_does_not_recompile(monkeypatch):
    hj.price(KEY, MODEL, CALL, 1024)
    monkeypatch.setattr(compiling, "_compile", lambda *_: pytest.fail("compiled again"))
    model = hj.Heston(spot=90, v0=np.float32(0.1), kappa=jnp.asarray(1), theta=0, sigma=0, rho=-1)
    estimate = hj.price(jax.random.PRNGKey(1), model, hj.European(strike=80, maturity=3), 1024.0)
    assert estimate.value > 10
    with pytest.raises(pytest.fail.Exception, match="compiled again"):  # So the watch works.
        hj.price(KEY, MODEL, hj.European(strike=np.ones((1, 17, 19)), maturity=1.0), 1024)


def test_products_with_the_same_fields_never_share_a_function():
    digital = hj.Digital(strike=100.0, maturity=1.0)
    assert jax.tree.structure(CALL) != jax.tree.structure(digital)
    value = jax.jit(lambda product, scheme: hj.price(KEY, MODEL, product, 1024, scheme).value)
    assert value(CALL, hj.TiltedInversion()) > 6
    assert value(digital, hj.TiltedInversion()) < 1


def test_the_program_does_not_grow_with_the_dates():
    def lines(count):
        product = hj.DoubleNoTouch(lower=80, upper=120, dates=list(np.linspace(0.01, 1, count)))
        function = jax.jit(lambda product: hj.price(KEY, MODEL, product, 1024))
        return function.lower(product).as_text().count("\n")

    assert lines(2000) <= lines(100)


def test_no_nan_or_negative_variance_anywhere_in_the_domain(precision):
    generator = np.random.default_rng(1)

    def spread(low, high, zeros=0.12):
        return log_uniform(generator, low, high) * (generator.random() > zeros)

    for _ in range(500):
        model = hj.Heston(
            spot=100,
            v0=spread(1e-12, 4),
            kappa=spread(1e-8, 200),
            theta=spread(1e-8, 2),
            sigma=spread(1e-12, 10),
            rho=generator.choice([-1, 1, generator.uniform(-1, 1)]),
        )
        steps = np.sort([spread(2e-6, 50), spread(2e-6, 50, 0), spread(2e-6, 50, 0)])
        paths = jax.device_get(hj.simulate(KEY, model, np.cumsum(steps), 512))
        assert all(np.isfinite(field).all() and field.min() >= 0 for field in paths), (model, steps)
        assert np.all(np.diff(paths.integrated_variance) >= 0), (model, steps)


@pytest.mark.core
def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax; before = dict(jax.config.values); import hestonjax;"
        "assert before.items() <= jax.config.values.items();"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
