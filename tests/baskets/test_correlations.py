"""The correlation of a basket's variances, and baskets that match that of returns."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.basket import checked_model_or_basket
from hestonjax.models.basket_steps import steps_per_year_for
from hestonjax.models.padding import with_room
from hestonjax.support.checks import Checks
from tests.assertions import assert_close
from tests.cli.test_commands import run  # noqa: F401
from tests.references import assert_estimate, mean_of

KEY = jax.random.key(31)
FIRST = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7, rate=0.03)
SECOND = replace(FIRST, v0=0.09, kappa=3.0, theta=0.06, sigma=0.6, rho=-0.5)
PAIR = hj.Basket(assets=[FIRST, SECOND], correlation=0.7, variance_correlation=0.8, combine="worst")
COPIES = replace(PAIR, assets=[FIRST] * 2, correlation=1.0, variance_correlation=1.0)
CALL = hj.European(strike=100.0, maturity=0.5)
DIGITAL = hj.Digital(strike=95.0, maturity=0.5)
# The tests that draw paths share one program, with these days and paths.
DAYS, PATHS, QUARTER = np.arange(64) / 252, 4096, 0.25


def paths_of(basket, times=DAYS, batches=1, key=KEY):
    parts = [hj.simulate(key, basket, times, PATHS, first_path=x * PATHS) for x in range(batches)]
    return [np.concatenate([getattr(x, name) for x in parts]) for name in ("spot", "variance")]


def daily_correlation(spots):
    return np.corrcoef(np.diff(np.log(spots), axis=1).reshape(-1, spots.shape[-1]).T)


def by_euler(basket, years, steps=200, n_paths=2**16):
    """The last spots and variances, in plain NumPy."""
    spot, variance, kappa, theta, sigma, rho, rate = (
        np.array([[getattr(x, name)] for x in basket.assets])
        for name in ("spot", "v0", "kappa", "theta", "sigma", "rho", "rate")
    )
    generator, dt = np.random.default_rng(0), years / steps

    def normals(c):
        return np.array([[1, 0], [c, np.sqrt(1 - c * c)]]) @ generator.normal(size=(2, n_paths))

    for _ in range(steps):
        b, u = normals(basket.correlation), normals(basket.variance_correlation)
        now = np.maximum(variance, 0)
        spot = spot * np.exp((rate - now / 2) * dt + np.sqrt(now * dt) * b)
        noise = np.sqrt(now * dt) * (rho * b + np.sqrt(1 - rho**2) * u)
        variance = variance + kappa * (theta - now) * dt + sigma * noise
    return spot, variance


def test_copies_move_as_one():
    for field in paths_of(COPIES, 4 * DAYS):
        assert_close(field[..., 0], field[..., 1], rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_copies_price_as_their_asset():
    call, digital = hj.price(KEY, COPIES, [CALL, DIGITAL], 2**13)
    assert_estimate(call, hj.fourier_price(FIRST, CALL), 0.04)
    assert_estimate(digital, hj.fourier_price(FIRST, DIGITAL), 0.006)


@pytest.mark.parametrize("of_variances", [0.9, -0.6])
def test_each_asset_keeps_its_law(of_variances):
    """Over one long substep, where the draws beside the driver matter most."""
    basket = replace(PAIR, variance_correlation=of_variances, steps_per_year=1)
    spots = hj.simulate(KEY, basket, [1.0], 2**18).spot[:, 0]
    puts = hj.European(strike=np.array([70.0, 100.0, 125.0]), maturity=1.0, kind="put")
    for asset, own in zip(basket.assets, np.asarray(spots).T, strict=True):
        found = mean_of(np.exp(-0.03) * np.maximum(puts.strike - own[:, None], 0))
        assert_estimate(hj.Estimate(*found), hj.fourier_price(asset, puts), 0.05)


@pytest.mark.slow
def test_paths_and_prices_match_a_plain_simulation():
    def samples(spots, variances):
        return np.stack([abs(spots[0] - spots[1]), 100 * abs(variances[0] - variances[1])], axis=1)

    spots, variances = by_euler(PAIR, 0.5)
    truth, error = mean_of(samples(spots, variances))
    ours = (x[:, -1].T for x in paths_of(PAIR, 2 * DAYS, 8))
    assert_estimate(hj.Estimate(*mean_of(samples(*ours))), truth, 0.05, error)
    truth, error = mean_of(np.exp(-0.015) * (spots.min(axis=0) > 95))
    assert_estimate(hj.price(KEY, PAIR, [CALL, DIGITAL], 2**13)[1], truth, 0.004, error)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_traced_zero_gives_the_paths_of_a_known_one():
    def spots(basket):
        return hj.simulate(KEY, basket, [0.5], 256).spot

    basket = hj.Basket(assets=[FIRST, SECOND], correlation=0.7)
    assert_close(jax.jit(spots)(basket), spots(basket), rtol=1e-9)


def test_a_known_zero_leaves_the_program_as_it_is():
    for zero in (0.0, 0, np.eye(2), jnp.zeros(())):
        checked = checked_model_or_basket(replace(PAIR, variance_correlation=zero), Checks())
        assert checked.variance_correlation is checked.variance_spectrum is None


def test_it_asks_for_more_steps():
    def steps(of_variances):
        basket = replace(PAIR, correlation=0.0, variance_correlation=of_variances)
        return steps_per_year_for(checked_model_or_basket(basket, Checks()), np.ones(1), 1e6)

    assert steps(0.0) == steps(1e-9) == 16 < steps(0.9) == steps(-0.9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (1.5, "between -1 and 1"),
        (None, "a real number"),
        (np.eye(3), "2 by 2"),
        ([[1, 0.2], [0.3, 1]], "symmetric"),
        (np.zeros((2, 2)), "1 on its diagonal"),
    ],
)
def test_a_bad_matrix_is_named(given, message):
    with pytest.raises(ValueError, match=f"variance_correlation must .*{message}"):
        hj.price(KEY, replace(PAIR, variance_correlation=given), CALL, 64)


def test_a_singular_matrix_refuses_what_needs_noise():
    def value(product, **changes):
        return hj.price(KEY, replace(PAIR, **{"variance_correlation": 1.0} | changes), product, 64)

    with pytest.raises(ValueError, match="singular correlation or variance_correlation"):
        hj.greeks(KEY, replace(PAIR, variance_correlation=1.0), DIGITAL, 64)
    with pytest.raises(ValueError, match="singular variance_correlation is on the edge"):
        jax.grad(lambda x: value(CALL, variance_correlation=x).value)(1.0)


def test_files_and_copies_keep_it(tmp_path):
    path = tmp_path / "basket.json"
    hj.save_model(PAIR, path)
    assert hj.load_model(path) == PAIR and json.loads(path.read_text())["version"] == 6
    path.write_text(path.read_text().replace('"version": 6', '"version": 5'))
    with pytest.raises(ValueError, match="unknown field 'variance_correlation'"):
        hj.load_model(path)
    for copy in (hj.with_rate(PAIR, 0.01), with_room(PAIR, 1.0)):
        assert np.min(copy.variance_correlation) == 0.8


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("of_variances", [0.0, 0.8])
def test_derivatives_are_the_slopes_of_bumps(of_variances):
    @jax.jit
    def value(x):
        assets = [FIRST, replace(SECOND, rho=x[2], sigma=x[3])]
        basket = replace(PAIR, assets=assets, correlation=x[0], variance_correlation=x[1])
        return hj.price(KEY, basket, DIGITAL, 256, hj.SmoothInversion()).value

    at = np.array([0.7, of_variances, -0.5, 0.6])
    slopes = [(value(at + x) - value(at - x)) / 2e-6 for x in 1e-6 * np.eye(4)]
    assert_close(jax.grad(value)(at), slopes, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_likelihood_ratio_allows_for_it():
    """No spot comes near its tiny dividend, so the pathwise derivatives without it are the same."""

    def slopes(cash):
        @jax.jit
        @jax.grad
        def slope(x, key):
            assets = [replace(FIRST, cash_dividends=cash), replace(SECOND, rho=x[2])]
            terms = {"correlation": x[0], "variance_correlation": x[1], "steps_per_year": 4}
            asian = hj.Asian(strike=95.0, fixings=[0.125, 0.25], average="geometric")
            return hj.price(key, replace(PAIR, assets=assets, **terms), asian, 2**12).value

        at = np.array([0.6, 0.5, -0.5])
        return mean_of(np.array([slope(at, jax.random.key(seed)) for seed in range(32)]))

    truth, error = slopes(None)
    found = slopes(hj.Dividends(times=[0.125], amounts=1e-6))
    assert_estimate(hj.Estimate(*found), truth, 0.12, error)


@pytest.mark.parametrize(("target", "of_variances"), [(0.85, None), (-0.4, None), (0.6, 0.2)])
def test_returns_have_the_matched_correlation(target, of_variances):
    terms = {"variance_correlation": of_variances, "horizon": QUARTER, "combine": "worst"}
    basket = hj.matched_basket(KEY, PAIR.assets, target, **terms, weights=[1, 2])
    assert (basket.combine, list(basket.weights)) == ("worst", [1, 2])
    assert abs(basket.correlation[0, 1]) > abs(target) + 0.02
    assert_close(basket.variance_correlation, of_variances or basket.correlation**2)
    spots, _ = paths_of(basket, batches=4, key=jax.random.key(1))
    assert abs(daily_correlation(spots)[0, 1] - target) < 0.01


@pytest.mark.parametrize(
    ("target", "rho", "bound"), [(0.99, 0.5, "most .* 0.9"), (-0.99, -0.5, "least .* -0.")]
)
def test_a_target_out_of_reach_is_refused(target, rho, bound):
    with pytest.raises(ValueError, match=rf"assets\[0\] and assets\[1\] cannot .* {bound}"):
        hj.matched_basket(KEY, [FIRST, replace(SECOND, rho=rho)], target, horizon=QUARTER)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_three_assets_are_matched_or_refused_together():
    jumpy = hj.Bates(**vars(SECOND), intensity=2.0, jump_mean=-0.03, jump_std=0.05)
    assets, target = [FIRST, SECOND, jumpy], np.array([[1, 0.7, 0.3], [0.7, 1, 0.5], [0.3, 0.5, 1]])
    basket = hj.matched_basket(KEY, assets, target, horizon=QUARTER)
    spots, _ = paths_of(basket, batches=8, key=jax.random.key(1))
    assert_close(daily_correlation(spots), target, atol=0.01)
    with pytest.raises(ValueError, match="cannot be reached together"):
        hj.matched_basket(KEY, assets, -0.49, horizon=QUARTER)


def histories():
    """Two, each with days that the other lacks, and their correlation on the rest."""
    days = np.busday_offset("2024-01-02", np.arange(300))
    moves = np.array([[1, 0], [0.6, 0.8]]) @ np.random.default_rng(1).normal(size=(2, 300))
    prices, kept = 100 * np.exp(np.cumsum(moves / 100, axis=1)), np.ones((2, 300), bool)
    kept[0, :30] = kept[1, 100::40] = False
    both = [hj.PriceHistory(prices=x[k], dates=days[k]) for x, k in zip(prices, kept, strict=True)]
    return both, np.corrcoef(np.diff(np.log(prices[:, kept.all(axis=0)])))[0, 1]


def test_histories_are_matched_on_their_shared_dates():
    both, target = histories()
    found, expected = (
        hj.matched_basket(KEY, PAIR.assets, x, horizon=QUARTER) for x in (both, target)
    )
    assert_close(found.correlation, expected.correlation, rtol=1e-5)


def test_bad_requests_to_match_are_named():
    (first, second), _ = histories()
    for target, terms, message in [
        (1.2, {}, "between -1 and 1"),
        (0.5, {"interval": 2.0}, "horizon must be at least"),
        (0.5, {"interval": 0.0}, "interval must be"),
        ([first], {}, "one history of prices for each"),
        ([first, replace(second, dates=None)], {}, "cannot be aligned"),
        (
            [first, replace(second, dates=second.dates + np.timedelta64(1000, "D"))],
            {},
            "share 0 dates",
        ),
        ([first, replace(second, dates=second.dates[::-1])], {}, "rising"),
        ([first, replace(second, prices=np.ones(len(second)))], {}, "never vary"),
    ]:
        with pytest.raises(ValueError, match=message):
            hj.matched_basket(KEY, PAIR.assets, target, **terms)
    with pytest.raises(ValueError, match="has no variance"):
        hj.matched_basket(KEY, [FIRST, replace(FIRST, v0=0.0, theta=0.0)], 0.5)
    with pytest.raises(ValueError, match="cannot be under jit"):
        jax.jit(lambda x: hj.matched_basket(KEY, PAIR.assets, x))(0.5)


@pytest.fixture
def files(tmp_path):
    both, target = histories()
    for name, asset, history in zip("ab", PAIR.assets, both, strict=True):
        hj.save_model(asset, tmp_path / f"{name}.json")
        rows = (f"{day},{x:.8f}\n" for day, x in zip(history.dates, history.prices, strict=True))
        (tmp_path / f"{name}.csv").write_text("Date,Close\n" + "".join(rows))
    return target


def test_the_command_takes_it(run, files):  # noqa: F811
    command = "basket a.json b.json --out k.json --correlation 0.5"
    run(f"{command} --variance-correlation 0.3")
    assert hj.load_model("k.json").variance_correlation == 0.3
    assert "leave it out" in run(f"{command} --match a.csv b.csv", code=2)
    Path("a.csv").rename("prices.json")
    kept = Path("prices.json").read_text()
    assert "prices.json" in run(
        "basket a.json b.json --match prices.json b.csv --out prices.json", code=2
    )
    assert Path("prices.json").read_text() == kept
    assert "--variance-correlation for 2" in run(f"{command} --variance-correlation 0 0", code=2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_command_matches_files_and_numbers(run, files):  # noqa: F811
    run("basket a.json b.json --match a.csv b.csv --combine worst --out k.json")
    run(f"basket k.json --return-correlation {files} --out again.json")
    found, again = map(hj.load_model, ("k.json", "again.json"))
    assert again.combine == "worst" and found.correlation[0][1] > files + 0.03
    assert_close(found.correlation, again.correlation, rtol=1e-4)
