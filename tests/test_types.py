"""What a user's type checker learns from us."""

import re
from importlib import resources
from pathlib import Path

from mypy import api

import hestonjax as hj

SCRIPT = """
import dataclasses
from typing import assert_type

import jax
import numpy as np

import hestonjax as hj

key = jax.random.key(0)
theta = hj.Piecewise(ends=[1, 2], values=np.ones(2))
model = hj.Heston(spot=100, v0=0.04, kappa=2.0, theta=theta, sigma=np.float32(1), rho=-0.7)
call = hj.European(strike=[90, 100.0], maturity=1)
book = [call, hj.Asian(strike=100, fixings=np.arange(1, 5), kind="put")]

assert_type(hj.price(key, dataclasses.replace(model, kappa=1.0), call, 1e6), hj.Estimate)
assert_type(hj.price(key, model, book, 100, hj.SeriesInversion()), list[hj.Estimate])
assert_type(hj.price(key, model, [call, call], 100, sampling="sobol"), list[hj.Estimate])
assert_type(hj.greeks(key, model, call, 100).d_v0.stderr, jax.Array)
assert_type(hj.fourier_price(model, call), jax.Array)
assert_type(hj.simulate(key, model, [1, 2], 100).spot, jax.Array)
assert_type(float(model.spot) * len(book), float)
assert_type(hj.__version__, str)

hj.European(strike=100, maturity=1, kind="Call")  # wrong
hj.price(key, model, call, 100, sampling="sobel")  # wrong
hj.Barrier(strike=100, dates=[1], upper=120, knock="up")  # wrong
hj.Heston(spot="100", v0=0.04, kappa=2, theta=0.04, sigma=1, rho=0)  # wrong
hj.prize  # wrong
"""


def test_mypy_on_a_users_script(tmp_path, monkeypatch):
    assert resources.files(hj).joinpath("py.typed").is_file()
    monkeypatch.setenv("MYPYPATH", str(Path(hj.__file__).parent.parent))
    monkeypatch.chdir(tmp_path)
    report, _, _ = api.run(["--follow-imports=silent", "-c", SCRIPT])
    found = {int(line) for line in re.findall(r":(\d+): error", report)}
    lines = enumerate(SCRIPT.splitlines(), start=1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, report
