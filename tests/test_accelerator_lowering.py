"""We have no accelerator, so check what can be checked: the programs that would be sent to one."""

import re

import jax
import pytest

import hestonjax as hj
from hestonjax.models.cases import CASES
from tests.references import SPX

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


def assert_lowers(function, model):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
    text = exported(jax.random.key(0), model).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"[x<]f64>", text)
    assert set(re.findall(r"custom_call @([\w.]+)", text)) <= {"Sharding"}
