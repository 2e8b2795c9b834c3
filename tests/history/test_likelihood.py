"""The likelihood and the filter, against Fourier inversion and a particle filter."""

import dataclasses

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import hestonjax as hj
from benchmarks.history import DAY, INDEX, MODELS, history, particle_filter
from benchmarks.markets import markets
from hestonjax.history.bessel import log_bessel_sum
from tests.assertions import assert_close
from tests.references import assert_estimate, mean_of, riccati

WILD = dataclasses.replace(INDEX, kappa=1.0, theta=0.04, sigma=0.7)  # Far from Feller's condition.
JUMPING = hj.Bates(**vars(INDEX), intensity=12.0, jump_mean=-0.02, jump_std=0.03)
PRICES = 100 * np.exp(np.cumsum(np.random.default_rng(25).standard_t(5, 301) * 0.009))


def log_density(model, log_return, dt, is_stationary=False, tilt=0.0):
    """Of one return, by inverting its moments along the line with the real part ``tilt``."""
    shape, scale = (
        2 * model.kappa * model.theta / model.sigma**2,
        model.sigma**2 / (2 * model.kappa),
    )
    rate, size, std = (getattr(model, x, 0) for x in ("intensity", "jump_mean", "jump_std"))
    drift = model.rate - model.dividend - rate * np.expm1(size + std**2 / 2)

    def log_moment(z):
        level, loading = riccati(model, dt, z)
        start = -shape * np.log(1 - scale * loading) if is_stationary else loading * model.v0
        return level + start + rate * dt * np.expm1(z * size + (z * std) ** 2 / 2)

    def integrand(u):
        return np.exp(log_moment(tilt + 1j * u) - peak - 1j * u * gap)

    peak, gap, top = log_moment(tilt).real if tilt else 0.0, log_return - drift * dt, 1.0
    while abs(integrand(top)) > 1e-12:
        top *= 1.5
    nodes = top * np.linspace(0, 1, 2**18 + 1) ** 2
    return np.log(integrate.simpson(integrand(nodes).real, x=nodes) / np.pi) + peak - tilt * gap


def one_step(model, log_return, dt, start="v0"):
    return hj.log_likelihood(model, np.exp([0, log_return]), dt, start=start)


def test_the_bessel_function():
    x = np.array([0, 1e-8, 0.3, 20, 63, 65, 500, 1e6])
    for shape in (1e-4, 0.3, 1, 7.5, 16.9, 17.1, 4000):
        truths = [float(mp.log(mp.hyp0f1(shape, at) / mp.gamma(shape))) for at in x]
        assert_close(log_bessel_sum(shape, x, 1.0), truths, 1e-13, 3e-8)


@pytest.mark.parametrize("dt", [DAY, 1 / 52, 1 / 12], ids=["daily", "weekly", "monthly"])
@pytest.mark.parametrize("model", [INDEX, MODELS["kappa 2, sigma 0.3"], JUMPING], ids=range(3))
def test_one_steps_density(model, dt):
    for score in (-1, 0, 1):
        at = score * np.sqrt(model.v0 * dt)
        assert one_step(model, at, dt) == pytest.approx(log_density(model, at, dt), abs=1e-4)
    truth = log_density(model, at, dt, is_stationary=True)
    assert one_step(model, at, dt, "stationary") == pytest.approx(truth, abs=1e-4)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("jumps", [False, True])
def test_one_steps_density_on_any_market(jumps):
    misses = []
    for number, (model, _, scores) in enumerate(markets(60, jumps=jumps)):
        dt = (DAY, 1 / 52, 1 / 12)[number % 3]
        for at in scores[1:4] * np.sqrt(model.v0 * dt):
            misses.append(abs(one_step(model, at, dt) - log_density(model, at, dt)))
    assert np.quantile(misses, 0.9) < 1e-4 and max(misses) < 3e-3, np.quantile(misses, [0.9, 1])


@pytest.mark.parametrize("v0", [0.0, 1e-5, 1e-3])
def test_one_steps_density_from_next_to_no_variance(v0):
    model = dataclasses.replace(WILD, v0=v0)
    for at in np.array([-3, -1, 0, 0.5]) * np.sqrt((v0 + 1e-4) * DAY) + model.rate * DAY:
        assert one_step(model, at, DAY) == pytest.approx(log_density(model, at, DAY), abs=0.01)


@pytest.mark.parametrize(("sigma", "tilt", "error"), [(0.6, -400, 0.1), (0.001, -6000, 1e-3)])
def test_a_crash_does_not_underflow(sigma, tilt, error):
    model = dataclasses.replace(INDEX, v0=0.01, theta=0.01, sigma=sigma)
    tilts = np.linspace(1.2 * tilt, 0.5 * tilt, 200)
    bounds = [
        sum(np.multiply(riccati(model, DAY, z), [1, model.v0])).real - z * np.log(0.8)
        for z in tilts
    ]
    truth = log_density(model, np.log(0.8), DAY, tilt=tilts[np.argmin(bounds)])
    assert truth < -50 and one_step(model, np.log(0.8), DAY) == pytest.approx(truth, abs=error)


@pytest.mark.core
def test_steps_of_several_lengths():
    """With next to no noise in the variance, the returns are independent and Gaussian."""
    model = dataclasses.replace(INDEX, sigma=2e-4, rho=0.0)
    for dt in (np.resize([1, 1, 1, 1, 3], 300) / 365, np.linspace(0.5, 2, 300) * DAY):
        means, deviations = (0.02 - model.theta / 2) * dt, np.sqrt(model.theta * dt)
        truth = stats.norm.logpdf(np.diff(np.log(PRICES)), means, deviations).sum()
        assert hj.log_likelihood(model, PRICES, dt, 0.02) == pytest.approx(truth, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [INDEX, *(pytest.param(x, marks=pytest.mark.exhaustive) for x in (WILD, JUMPING))],
    ids=["plain", "wild", "jumps"],
)
def test_minute_bars_with_their_nights(model):
    minutes = np.where(np.arange(800) % 390 == 389, 100.0, 1.0) * DAY / 489
    prices = np.asarray(hj.simulate(jax.random.key(1), model, np.cumsum([0, *minutes]), 1).spot[0])
    found = hj.log_likelihood(model, prices, minutes, start="v0")
    runs = [particle_filter(jax.random.key(n), model, prices, 2**14, minutes)[0] for n in range(12)]
    assert_estimate(mean_of(np.array(runs)), found, 0.1)
    one = hj.log_likelihood(model, prices[:2], minutes[:1], start="v0")
    assert one == pytest.approx(
        log_density(model, np.log(prices[1] / prices[0]), minutes[0]), abs=1e-4
    )


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [JUMPING, *(x for x in (INDEX, WILD))],
    ids=["jumps", "plain", "wild"],
)  # fmt: skip
def test_the_filter_agrees_with_particles(model):
    prices = history(model, 120, seed=3)
    runs = [particle_filter(jax.random.key(n), model, prices, 2**15) for n in range(10)]
    logs, means = (np.array(x) for x in zip(*runs, strict=True))
    assert_estimate(mean_of(logs), hj.log_likelihood(model, prices, start="v0"), 0.15, 0.02)
    found = hj.filter_variance(model, prices, start="v0").filtered.mean
    assert_close(found[1:], means.mean(axis=0), rtol=0.03)
    assert found[0] == model.v0


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("model", [INDEX, WILD], ids=["plain", "wild"])
def test_the_bands_hold_the_variance_as_often_as_they_say(model):
    paths = hj.simulate(jax.random.key(5), model, np.arange(401) * DAY, 30)
    inside, errors = [], []
    for prices, truth in zip(np.asarray(paths.spot), np.asarray(paths.variance), strict=True):
        bands = hj.filter_variance(model, prices, start="v0", level=0.8)
        inside.append([np.mean((x.lower <= truth) & (truth <= x.upper)) for x in bands])
        errors.append([np.mean((x.mean - truth) ** 2) for x in bands])
    assert_estimate(mean_of(inside), 0.8, 0.03)
    assert np.mean(errors, axis=0)[1] < 0.7 * np.mean(errors, axis=0)[0]
    shape, scale = (
        2 * model.kappa * model.theta / model.sigma**2,
        model.sigma**2 / (2 * model.kappa),
    )
    first = [x[0] for x in hj.filter_variance(model, prices[:2]).filtered]
    assert_close(first, [model.theta, *stats.gamma.ppf([0.05, 0.95], shape, scale=scale)], 0.02)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("model", [JUMPING, WILD], ids=["jumps", "wild"])
def test_derivatives_in_everything(model):
    dts = np.resize([1.0, 1.0, 3.0], 40) * DAY
    start, unravel = jax.flatten_util.ravel_pytree((model, PRICES[:41], dts))

    def likelihood(x):
        return hj.log_likelihood(*unravel(x), start="v0")

    found, generator = jax.grad(likelihood)(start), np.random.default_rng(0)
    # Steps that agree to a millionth count as one length, so a bump in dt must be well above that.
    for part, size in ((slice(-81), 1e-6), (slice(-81, -40), 1e-6), (slice(-40, None), 1e-3)):
        move = np.zeros(len(start))
        move[part] = size * start[part] * generator.normal(size=len(start))[part]
        difference = (likelihood(start + move) - likelihood(start - move)) / 2
        assert float(found @ move) == pytest.approx(float(difference), rel=2e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_hessian_under_jit_and_vmap_over_several_blocks(float32):
    prices = np.exp(np.cumsum(np.resize(np.diff(np.log(PRICES)) * [[1], [-1]], 8300)))

    def likelihood(x):
        return hj.log_likelihood(dataclasses.replace(INDEX, sigma=x[0], rho=x[1]), prices)

    at, moves = jnp.array([0.6, -0.75]), 1e-3 * np.vstack([np.eye(2), -np.eye(2)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))(at[None] + moves)
    assert values.dtype == jnp.float32
    assert_close((values[:2] - values[2:]) / 2e-3, slopes.mean(axis=0), rtol=0.02)
    assert_close(jax.hessian(likelihood)(at), (slopes[:2] - slopes[2:]) / 2e-3, rtol=0.01)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"rho": -0.99999}, {}, "cannot resolve this model"),
        ({"rho": 1.0}, {}, r"\|rho\| below 1"),
        ({"kappa": 0.0}, {}, "kappa and theta above 0"),
        ({"sigma": 0.0}, {}, "sigma to be at least"),
        ({"theta": 1e-6, "sigma": 1e-4}, {}, "cannot resolve these prices"),
        ({"kappa": hj.Piecewise(ends=[1, 2], values=[1, 2])}, {}, "kappa changes in time"),
        ({"rate": hj.Piecewise(ends=[1, 2], values=[0, 1])}, {}, "pass drift"),
        ({"cash_dividends": hj.Dividends(times=1, amounts=1)}, {}, "leave out cash_dividends"),
        ({}, {"dt": np.ones(301)}, "one for each of 300 returns"),
        ({}, {"start": "flat"}, "start must be one of"),
        ({}, {"prices": np.diff(PRICES)}, "levels, not returns"),
        ({}, {"prices": [1.0]}, "at least 2"),
    ],
    ids=range(12),
)
def test_what_cannot_be_right_is_refused_by_cause(changes, options, message):
    with pytest.raises(ValueError, match=message):
        hj.log_likelihood(dataclasses.replace(INDEX, **changes), **{"prices": PRICES} | options)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_traced_model_that_cannot_be_resolved_gives_nan_alone():
    def likelihood(rho):
        return hj.log_likelihood(dataclasses.replace(INDEX, rho=rho), PRICES)

    found = jax.jit(jax.vmap(likelihood))(np.array([-0.75, -0.99999, 2.0]))
    assert_close(found, [hj.log_likelihood(INDEX, PRICES), np.nan, np.nan], equal_nan=True)
