"""What is compiled once, and what memory follows. Their timings are in benchmarks.batches."""

import dataclasses

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.pricing.run import Run
from hestonjax.support.checks import Checks
from tests import references
from tests.assertions import assert_close, assert_equal
from tests.devices import only_on_a_cpu
from tests.references import assert_estimate

KEY = jax.random.key(12)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7, rate=0.02)
CALL = hj.European(strike=100.0, maturity=1.0)
# Out of order, with a repeat and with today.
MATURITIES = np.array([2.0, 0.5, 0.0, 0.5, 1.0])
STRIKES = np.array([90.0, 100.0, 115.0])


@pytest.mark.parametrize(
    ("function", "sampling"),
    [
        (hj.price, "pseudo"),
        (hj.price, "sobol"),
        pytest.param(hj.greeks, "pseudo", marks=pytest.mark.slow),
    ],
)
def test_a_new_number_of_paths_does_not_recompile(function, sampling, monkeypatch):
    only_on_a_cpu()
    function(KEY, MODEL, CALL, 20_000, sampling=sampling)
    monkeypatch.setattr(Run, "samples", lambda *_: pytest.fail("traced again"))
    for n_paths in (16_385, 2**16, 300_001):
        result = function(KEY, MODEL, CALL, n_paths, sampling=sampling)
        estimate = getattr(result, "price", result)
        assert_estimate(estimate, references.european(MODEL, 100, 1, "call"), 3 / n_paths**0.5)


@pytest.mark.slow
def test_exactly_the_paths_asked_for_are_counted():
    spots = np.asarray(hj.simulate(KEY, MODEL, [1.0], 9000).spot)[:, 0]
    product = hj.PathPayoff(lambda path: path.spot[0], [1.0])
    for n_paths in (4095, 4096, 4097, 9000):
        expected = np.exp(-0.02) * np.array(references.mean_of(spots[:n_paths]))
        assert_close(hj.price(KEY, MODEL, product, n_paths, sampling="pseudo"), expected, rtol=1e-9)
    spots = np.asarray(hj.simulate(KEY, MODEL, [1.0], 9000, sampling="bridge").spot)[:, 0]
    for n_paths in (4095, 4097):
        expected = np.exp(-0.02) * np.mean([spots[at:n_paths:32].mean() for at in range(32)])
        assert_close(hj.price(KEY, MODEL, product, n_paths).value, expected, rtol=1e-9)


@pytest.mark.core
def test_maturities_broadcast_like_a_list_of_products():
    grid = hj.price(KEY, MODEL, hj.European(strike=STRIKES[:, None], maturity=MATURITIES), 2**16)
    truth = [
        [references.european(MODEL, k, t, "call") if t else max(100 - k, 0) for t in MATURITIES]
        for k in STRIKES
    ]
    assert_estimate(grid, truth, 0.02, 1e-12)
    book = hj.price(
        KEY, MODEL, [hj.European(strike=STRIKES, maturity=t) for t in MATURITIES], 2**16
    )
    assert_close(np.transpose(book, (1, 2, 0)), grid, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("strike", "maturity"),
    [((), (4,)), ((4,), (4,)), ((3,), (2, 1)), ((2, 1, 3), (4, 1)), ((3,), (1,))],
)
def test_each_result_meets_its_own_strike_and_maturity(strike, maturity):
    generator = np.random.default_rng(0)
    product = hj.Digital(strike=generator.random(strike), maturity=generator.random(maturity))
    members, restore = product._contract(Checks()).members()
    found = restore(members.strike + 10 * members.maturity[:, None])
    assert_equal(found, np.add(product.strike, 10 * product.maturity))


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("with_asians", [False, True])
def test_a_stack_of_exotics_on_their_own_calendars(with_asians):
    calendars = [np.array([0.2, 0.5]), np.array([0.5, 1.0]), np.array([0.1, 0.3])]
    book = [hj.Barrier(strike=100.0, dates=dates, lower=92.0, knock="in") for dates in calendars]
    if with_asians:
        book += [hj.Asian(strike=95.0 + 5 * n, fixings=x) for n, x in enumerate(calendars)]
    for product, found in zip(book, hj.greeks(KEY, MODEL, book, 2**16), strict=True):
        value, stderr = np.transpose(hj.greeks(jax.random.key(1), MODEL, product, 2**16))
        assert_estimate(np.transpose(found), value, 1.5 * stderr * np.sqrt(5), stderr)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_one_strike_against_many_maturities_has_a_gradient():
    """It fans out into enough moving numbers for reverse mode, in the dates as well."""
    maturities = np.linspace(0.25, 2, 20)

    def gradient(pricer):
        total = lambda k, t: pricer(hj.European(strike=k, maturity=t)).sum()  # noqa: E731
        return jax.grad(total)(100.0, maturities), jax.grad(total, 1)(100.0, maturities)

    found = gradient(lambda calls: hj.price(KEY, MODEL, calls, 2**16).value)
    for ours, exact in zip(
        found, gradient(lambda calls: hj.fourier_price(MODEL, calls)), strict=True
    ):
        assert_close(ours, exact, rtol=0.02)


def lowered(function, *arguments, platform="cpu"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))


@pytest.mark.slow
def test_a_book_holds_one_copy_of_each_kind():
    def loops_and_gathers(size):
        book = [hj.Asian(strike=100.0, fixings=[t, t + 1]) for t in np.linspace(0.1, 1, size)]
        text = lowered(lambda book: hj.price(KEY, MODEL, book, 64), book).as_text()
        return text.count("stablehlo.while"), text.count("stablehlo.gather")

    assert loops_and_gathers(30) == loops_and_gathers(2)


def over(name, slope=False):
    def value(x):
        return hj.price(KEY, dataclasses.replace(MODEL, **{name: x}), CALL, 100_000).value

    return jax.vmap(jax.grad(value) if slope else value)


@pytest.mark.parametrize(
    "batched", [over("spot"), over("kappa", slope=True)], ids=["spots", "models"]
)
@pytest.mark.slow
def test_memory_follows_the_paths_in_flight(batched):
    memory = lowered(batched, np.linspace(1, 100, 1000)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 200 * 2**20


def test_a_batch_of_models_is_one_wide_program_on_an_accelerator():
    def is_wide(platform):
        text = lowered(over("kappa"), np.linspace(1, 2, 7), platform=platform).as_text()
        return "tensor<7x131072xf64>" in text

    assert is_wide("cuda") and not is_wide("cpu")
