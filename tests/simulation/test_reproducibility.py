"""A path depends on its key and number, and on nothing about how the run is laid out."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.cases import CASES
from hestonjax.simulation import blocks
from tests.assertions import assert_close
from tests.devices import only_on_a_cpu, several

KEY = jax.random.key(42)
MODEL = CASES[4].model
TIMES = [0.01, 1.0]
EXACT = pytest.mark.parametrize(
    "scheme", [hj.TiltedInversion(), hj.SeriesInversion()], ids=["tilted", "series"]
)
# Spot, variance and integrated variance of path 999 at the last time. They hold the versions of JAX
# to each other. New tables move them, as far as tests/release allows.
GOLDEN = {
    hj.TiltedInversion(): [107.12990132120241, 0.0039142208709983676, 0.028234069137103867],
    hj.SeriesInversion(): [118.34316722971214, 0.0039142208709983676, 0.008775710068958989],
}


@pytest.mark.core
@EXACT
def test_golden_values(scheme):
    paths = hj.simulate(KEY, MODEL, TIMES, 1000, scheme)
    assert_close([field[999, -1] for field in paths[1:]], GOLDEN[scheme], rtol=1e-12)


@EXACT
def test_a_path_does_not_depend_on_the_layout(scheme, monkeypatch):
    whole = hj.simulate(KEY, MODEL, TIMES, 1000, scheme)
    monkeypatch.setattr(blocks, "WIDE_BLOCK", 64)
    part = hj.simulate(KEY, MODEL, TIMES, 700, scheme, first_path=123, devices=jax.devices())
    for expected, found in zip(whole[1:], part[1:], strict=True):
        assert_close(found, np.asarray(expected)[123:823], rtol=1e-12)


def test_a_large_block_reads_the_tables_as_a_small_one_does():
    """One sums over beta for each cell, and the other in each lane."""
    for model, _ in CASES.values():
        large, small = (hj.simulate(KEY, model, TIMES, n_paths) for n_paths in (8000, 1000))
        for expected, found in zip(large[1:], small[1:], strict=True):
            assert_close(found, np.asarray(expected)[:1000], rtol=1e-12)


def test_legacy_keys_and_a_leading_zero_give_the_same_paths():
    typed = hj.simulate(KEY, MODEL, TIMES, 1000)
    legacy = hj.simulate(jax.random.PRNGKey(42), MODEL, [0, *TIMES], 1000)
    assert_close(legacy.spot[:, 1:], typed.spot, rtol=1e-12)
    assert not np.any(hj.simulate(jax.random.key(43), MODEL, TIMES, 1000).spot == typed.spot)


@pytest.mark.parametrize("sampling", [pytest.param("antithetic", marks=pytest.mark.slow), "sobol"])
def test_a_price_does_not_depend_on_the_devices(sampling):
    product = hj.European(strike=[90, 110], maturity=1)
    one, three = (
        hj.price(KEY, MODEL, product, 100_002, sampling=sampling, devices=d)
        for d in (None, several(3))
    )
    assert_close(three, one, rtol=1e-9)


_WORKER = """
import sys, jax
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    "127.0.0.1:29500", 2, int(sys.argv[1]),
    coordinator_bind_address="127.0.0.1:29500", cluster_detection_method="deactivate",
)
import hestonjax as hj
from hestonjax.models.cases import CASES
product = hj.European(strike=100, maturity=1)
estimate = hj.price(jax.random.key(42), CASES[4].model, product, 100_000, devices=jax.devices())
print("result", jax.process_count(), float(estimate.value), float(estimate.stderr))
"""
_ISOLATE = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
SET_INTERFACE_FLAGS, UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
command = [sys.executable, "-c", sys.argv[1]]
workers = [subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True) for rank in "01"]
try:
    print(*(worker.communicate(timeout=240)[0] for worker in workers))
finally:
    for worker in workers:
        worker.kill()
"""


@pytest.mark.slow
def test_two_processes_give_the_single_process_price():
    only_on_a_cpu()
    """In a namespace with only loopback, because Gloo picks its own interface."""
    unshare = [
        "unshare",
        "--net",
        "--uts",
        *([] if os.name != "posix" or os.geteuid() == 0 else ["-r"]),
    ]
    if (
        not shutil.which("unshare")
        or subprocess.run([*unshare, "true"], capture_output=True).returncode
    ):
        pytest.skip("cannot make a network and UTS namespace here")
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    run = subprocess.run(
        [*unshare, sys.executable, "-c", _ISOLATE, _WORKER],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
        env=environment,
    )
    results = [line.split()[1:] for line in run.stdout.splitlines() if "result" in line]
    assert len(results) == 2, run.stderr
    single = hj.price(KEY, MODEL, hj.European(strike=100, maturity=1), 100_000)
    assert_close(np.array(results, float), [[2, *single]] * 2, rtol=1e-10)
