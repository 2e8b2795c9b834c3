"""Calls that no transformation surrounds: what they compile, and that they equal traced ones."""

import dataclasses
import signal
import threading
import time

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.execution import workers
from hestonjax.support import progress
from tests import references
from tests.assertions import assert_close, assert_equal
from tests.devices import only_on_a_cpu
from tests.references import EQUITY, SPX, assert_estimate

KEY = jax.random.key(23)
CALL = hj.European(strike=100.0, maturity=1.0)
PIECES = dataclasses.replace(
    SPX,
    kappa=hj.Piecewise(ends=[0.31, 9], values=[2.0, 0.7]),
    rate=hj.Piecewise(ends=[0.5, 0.6, 5, 9], values=[0.03, -0.01, 0.02, 0.5]),
)


def months(count):
    return np.arange(1, count + 1) / 12


def coupons(state, fixing, _):
    return state + fixing.spot, state / (1 + fixing.index)


def trades(count, strike, kind):
    dates, terms = months(count), {"strike": strike, "kind": kind}
    watched = {"dates": dates[-1:], "monitoring": "continuous", "lower": 85.0}
    note = {"trigger": np.linspace(110, 95, count), "coupon": 0.01, "protection": 80.0}
    return {
        "european": hj.European(maturity=dates[-1], **terms),
        "asian": hj.Asian(fixings=dates, **terms),
        "digital": hj.Digital(maturity=dates[-1], **terms),
        "geometric": hj.Asian(fixings=dates, average="geometric", past_fixings=[97.0], **terms),
        "knock-out": hj.Barrier(dates=dates, lower=85.0, rebate=1.0, **terms),
        "knock-in": hj.Barrier(dates=dates, upper=115.0, knock="in", **terms),
        "continuous": hj.Barrier(**watched, **terms),
        "autocallable": hj.Autocallable(strike=strike, dates=dates, **note),
        "variance": hj.VarianceOption(strike=strike / 2000, dates=dates, kind=kind),
        "forward start": hj.ForwardStart(moneyness=strike / 100, reset=0.5, maturity=2, kind=kind),
        "bermudan": hj.Bermudan(strike=100.0, dates=dates, kind=kind),
        "cashflows": hj.Cashflows(coupons, dates, 0.0),
    }


def names(usual, slow=()):
    """The rest are exhaustive."""
    rest = [pytest.mark.slow, pytest.mark.exhaustive]
    return [
        pytest.param(name, marks=[] if name in usual else rest[:1] if name in slow else rest)
        for name in trades(2, 1.0, "put")
    ]


@pytest.mark.parametrize("name", names(["european", "asian"], ["knock-out", "continuous"]))
def test_a_small_edit_compiles_nothing(name, compiled):
    hj.price(KEY, EQUITY, trades(11, 100.0, "call")[name], 10_000)
    compiled.clear()
    other = dataclasses.replace(EQUITY, kappa=3.0)
    for count, strike, kind, n_paths in [
        (11, 100.0, "put", 10_000),
        (11, np.array([90.0, 100, 110]), "call", 10_000),
        (14, 100.0, "call", 40_000),
        (14, np.full((2, 2), 90.0), "put", 1000),
    ]:
        found = hj.price(KEY, other, trades(count, strike, kind)[name], n_paths)
        assert found.value.shape == (() if name in ("bermudan", "cashflows") else np.shape(strike))
    assert not compiled


@pytest.mark.core
def test_other_paths_and_dates_of_simulate_compile_nothing(compiled):
    only_on_a_cpu()
    hj.simulate(KEY, EQUITY, months(12), 10_000)
    compiled.clear()
    for count, n_paths in ((1, 200_001), (252, 1000), (65, 2049)):
        assert hj.simulate(KEY, EQUITY, months(count), n_paths).spot.shape == (n_paths, count)
    assert not compiled


@pytest.mark.parametrize(
    ("model", "sampling"),
    [(EQUITY, "pseudo"), pytest.param(PIECES, "sobol", marks=names([])[0].marks)],
    ids=["plain", "pieces"],
)
@pytest.mark.parametrize("name", names(["european"], ["asian", "continuous"]))
def test_padding_changes_no_price(name, model, sampling):
    def price():
        product = trades(9, np.array([[90.0, 100, 110]]), "put")[name]
        return hj.price(KEY, model, product, 40_001, sampling=sampling)

    assert_close(price(), jax.jit(price)(), rtol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("name", names([], ["digital"]))
def test_padding_changes_no_greek(name):
    def greeks():
        return hj.greeks(KEY, EQUITY, trades(9, np.array([90.0, 110]), "call")[name], 5000)

    found, expected = map(jax.tree.leaves, (greeks(), jax.jit(greeks)()))
    assert_close(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (EQUITY, hj.FullTruncationEuler(12)),
        pytest.param(PIECES, hj.TiltedInversion(), marks=pytest.mark.slow),
    ],
    ids=["euler", "pieces"],
)
def test_windows_join_into_the_paths_of_one_program(model, scheme):
    def paths():
        return hj.simulate(KEY, model, np.arange(150) / 100, 4100, scheme, first_path=2**32 - 4100)

    for found, expected in zip(paths(), jax.jit(paths)(), strict=True):
        assert_close(found, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.core
def test_the_number_of_cores_changes_no_bit(monkeypatch):
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(workers, "count", lambda cores=cores: cores)
        price = hj.price(KEY, EQUITY, CALL, 2_000_000, tolerance=0.005)
        results.append((*price, *hj.simulate(KEY, EQUITY, months(40), 10_000)))
    for one, three in zip(*results, strict=True):
        assert_equal(one, three)


def test_threads_take_the_callers_precision(float32):
    found = hj.price(KEY, EQUITY, CALL, 1_000_000)
    assert found.value.dtype == np.float32
    assert_estimate(found, references.european(EQUITY, 100, 1, "call"), 0.005)


@pytest.mark.parametrize(
    "long_call",
    [
        lambda: hj.price(KEY, EQUITY, CALL, 2**32),
        lambda: hj.simulate(KEY, EQUITY, np.arange(1, 2001) / 250, 50_000),
    ],
    ids=["price", "simulate"],
)
def test_ctrl_c_stops_a_long_call_and_the_next_one_works(long_call):
    only_on_a_cpu()
    shares, before = [], hj.price(KEY, EQUITY, CALL, 300_000)

    def interrupt_once(share):
        if not shares:
            arguments = (threading.main_thread().ident, signal.SIGINT)
            threading.Timer(0.01, signal.pthread_kill, arguments).start()
        shares.append(share)

    watcher = progress.Watcher(interrupt_once, progress._watchers[0].compiling)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), progress.watching(watcher):
            long_call()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert shares[-1] < 0.5
    assert hj.price(KEY, EQUITY, CALL, 300_000) == before
    deadline = time.time() + 60
    while any(thread.name.startswith("hestonjax") for thread in threading.enumerate()):
        assert time.time() < deadline
        time.sleep(0.01)
