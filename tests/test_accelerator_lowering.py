"""We have no accelerator, so check what can be checked: the programs that would be sent to one."""

import math
import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.autodiff import sealing
from hestonjax.execution import compiling
from hestonjax.models.cases import CASES
from hestonjax.pricing import driver
from hestonjax.simulation import request
from hestonjax.support import jax_internals
from tests.assertions import assert_close
from tests.references import SPX

pytestmark = pytest.mark.core

DAYS = np.arange(1, 253) / 252
ASIAN = hj.Asian(strike=100.0, fixings=[0.5, 1.0])


@pytest.mark.parametrize(
    "scheme",
    [
        hj.TiltedInversion(),
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (hj.SeriesInversion(), hj.SmoothInversion())
        ),
    ],
    ids=["tilted", "series", "smooth"],
)
def test_float32_programs_lower_for_cuda_and_tpu(scheme, float32):
    def everything(key, model):
        def value(model):
            return hj.price(key, model, ASIAN, 4096, scheme).value

        return (
            hj.simulate(key, model, [0.5, 1.0], 4096, scheme),
            value(model),
            jax.grad(value)(model),
        )

    assert_lowers(everything, CASES[4].model)


@pytest.mark.slow
def test_early_exercise_under_jumps_lowers_too(float32):
    put = hj.Bermudan(strike=100.0, dates=[0.5, 1.0], kind="put")
    assert_lowers(lambda key, model: hj.price(key, model, put, 4096), SPX)


def for_cuda(function):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])
    return exported(jax.random.key(0), CASES[1].model).mlir_module()


def shapes_in(text):
    return {tuple(map(int, x.split("x"))) for x in re.findall(r"tensor<([\dx]+)xf64>", text)}


def assert_no_loop_waits_for_data(text):
    """Each loop's condition compares its counter with a constant, or with a dimension's size."""
    conditions = list(re.finditer(r"cond \{\n(.*?)\} do \{", text, re.DOTALL))
    assert conditions and len(conditions) == text.count("stablehlo.while")
    for condition in conditions:
        operations = set(re.findall(r"stablehlo\.(\w+)", condition[1])) - {"constant"}
        assert operations == {"compare", "return"}, condition[1]
        (bound,) = re.findall(r"compare +LT, %iterArg\w*, (%\w+)", condition[1])
        source, before = "convert", text[: condition.end()].rpartition("func.func")[2]
        while source == "convert":
            source, bound = re.findall(rf"{bound} = stablehlo\.(\w+) (%?\w+)", before)[-1]
        assert source in ("constant", "get_dimension_size"), condition[1]


def test_a_loop_that_waits_for_data_is_seen():
    def count(key, model):
        return jax.lax.fori_loop(0, model.spot.astype(int), lambda _, x: 2 * x, model.v0)

    with pytest.raises((AssertionError, IndexError)):
        assert_no_loop_waits_for_data(for_cuda(count))


@pytest.mark.parametrize(
    "product",
    [
        hj.Barrier(strike=100.0, dates=DAYS, lower=80.0),
        pytest.param(
            hj.Barrier(strike=100.0, dates=[1.0], lower=80.0, monitoring="continuous"),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["daily", "continuous"],
)
def test_a_large_run_is_wide_and_has_loops_of_fixed_length(product):
    text = for_cuda(lambda key, model: hj.price(key, model, product, 10**6))
    assert (2**20,) in shapes_in(text) and "complex" not in text
    assert_no_loop_waits_for_data(text)


def test_stored_paths_and_a_step_are_planned_at_lowering_too():
    state = hj.State(time=0.0, spot=np.ones(2**18), variance=0.04)
    for function in (
        lambda key, model: hj.simulate(key, model, [0.5, 1.0], 2**18),
        lambda key, model: hj.step(key, model, state, 0.5),
    ):
        text = for_cuda(function)
        assert (5, 2**18) in shapes_in(text)
        assert_no_loop_waits_for_data(text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda _: hj.Asian(strike=100.0, fixings=DAYS),
        lambda _: hj.Barrier(strike=100.0, dates=DAYS, lower=80.0, knock="in"),
        lambda spot: hj.PathPayoff(lambda path, x: (x * path.spot).max(), DAYS, spot * DAYS),
    ],
    ids=["asian", "knock-in", "in reverse"],
)
def test_no_array_of_a_large_gradient_passes_a_gibibyte(make):
    def value(key, model):
        return hj.price(key, model, make(model.spot), 10**6).value

    assert 8 * max(map(math.prod, shapes_in(for_cuda(jax.grad(value, 1))))) <= 2**30


@pytest.mark.slow
def test_the_rule_of_exercise_adds_by_no_scatter():
    put = hj.American(strike=100.0, maturity=1.0, kind="put")
    text = for_cuda(lambda key, model: hj.price(key, model, put, 10**6))
    bodies = re.findall(r'"stablehlo.scatter".*?\n(.*?)stablehlo.return', text, re.DOTALL)
    assert not any("stablehlo." in body for body in bodies)


@pytest.mark.slow
def test_the_accelerators_plan_gives_the_same_paths_on_a_cpu(monkeypatch):
    digital = hj.Digital(strike=100.0, maturity=1.0)

    key, model = jax.random.key(5), CASES[1].model

    def both(key):
        paths = hj.simulate(key, model, DAYS[:3], 20_000)
        return paths[1:], hj.price(key, model, digital, 20_000)

    usual = jax.tree.leaves(both(key))
    monkeypatch.setattr(jax_internals, "lowers_for_cpu", lambda _: False)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    jax.clear_caches()  # They hold the traces of a CPU's plan, and then those of the other.
    try:
        lowered = jax.jit(both).lower(key)
    finally:
        jax.clear_caches()
    assert (32768,) in shapes_in(lowered.as_text())
    for found, expected in zip(jax.tree.leaves(lowered.compile()(key)), usual, strict=True):
        assert_close(found, expected, rtol=1e-9)


@pytest.mark.parametrize("on_cpu", [True, False])
def test_our_own_programs_carry_no_large_constant(on_cpu, monkeypatch):
    sizes, plan = [], request.plan
    monkeypatch.setattr(request, "plan", lambda *x, **y: plan(*x, **y).on(on_cpu, 1))

    def measured(*arguments):
        lowered = compiling.lowered(*arguments)
        sizes.append(len(lowered.as_text()))
        return lowered

    def only_lowered(build, setting, argument):
        list(build(setting, jax.eval_shape(lambda: argument)))
        raise StopIteration

    monkeypatch.setattr(driver, "lowered", measured)
    monkeypatch.setattr(driver, "programs_for", only_lowered)
    with pytest.raises(StopIteration):
        hj.price(jax.random.key(0), SPX, hj.European(strike=100.0, maturity=1.0), 10**6)
    assert len(sizes) == 3 and sum(sizes) < 2**20


JUMPY = hj.Bates(**vars(CASES[4].model), intensity=1.0, jump_mean=-0.1, jump_std=0.1)
PRICES = 100 * np.exp(0.01 * np.sin(np.arange(20.0) ** 2))
CALLS = hj.European(strike=[90.0, 100.0], maturity=1.0)
IN_COMPLEX_NUMBERS = {
    "fourier_price": lambda x: hj.fourier_price(x, CALLS),
    "in a batch": lambda x: jax.vmap(lambda v0: hj.fourier_price(replace(x, v0=v0), CALLS))(
        x.v0 * np.array([0.01, 1.0])
    ),
    "its gradient": jax.grad(lambda x: hj.fourier_price(x, CALLS).sum()),
    "log_likelihood": lambda x: hj.log_likelihood(x, PRICES),
    "its score": jax.grad(lambda x: hj.log_likelihood(x, PRICES)),
    "an Asian": lambda x: hj.price(jax.random.key(0), x, ASIAN, 64),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.slow, pytest.mark.exhaustive] * (at % 3 > 0))
        for at, x in enumerate(IN_COMPLEX_NUMBERS)
    ],
)
def test_a_tpu_gets_the_same_numbers_with_no_complex128(name, monkeypatch):
    function = IN_COMPLEX_NUMBERS[name]
    usual = jax.tree.leaves(function(JUMPY))
    monkeypatch.setattr(sealing, "lacks_complex128", lambda: True)
    monkeypatch.setattr(jax_internals, "lowers_for_tpu", lambda _: True)
    sealing._jitted_bind.clear_cache()  # Its traces have derivatives that were taken in the open.
    lowered = jax.jit(lambda model: function(model)).lower(JUMPY)
    sealing._jitted_bind.clear_cache()
    assert "complex<f64>" not in lowered.as_text()
    for found, expected in zip(jax.tree.leaves(lowered.compile()(JUMPY)), usual, strict=True):
        assert_close(found, expected, rtol=1e-7, atol=1e-10)


def test_an_export_for_a_tpu_and_a_plain_call_on_one_have_no_complex128(monkeypatch):
    function = IN_COMPLEX_NUMBERS["fourier_price"]
    exported = jax.export.export(jax.jit(lambda x: function(x)), platforms=["tpu"])(JUMPY)
    assert "complex<f64>" not in exported.mlir_module()
    monkeypatch.setattr(compiling, "lacks_complex128", lambda: True)
    lowered = compiling.lowered(lambda x: jnp.exp(1j * x).real, np.ones(2))
    assert "complex" not in lowered.as_text()
    assert_close(lowered.compile()([np.ones(2)]), np.cos(np.ones(2)))


def assert_lowers(function, model):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
    text = exported(jax.random.key(0), model).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"[x<]f64>", text)
    assert set(re.findall(r"custom_call @([\w.]+)", text)) <= {"Sharding"}
