from dataclasses import replace

import jax.numpy as jnp
import pytest

import hestonjax as hj

pytestmark = pytest.mark.core

# Users keep such files, so every later release must open this one. Do not update it.
VERSION_1 = """\
{
  "format": "hestonjax-model",
  "version": 1,
  "spot": 100.0,
  "v0": 0.04,
  "kappa": 1.5,
  "theta": {"ends": [0.5, 2.0], "values": [0.04, 0.06]},
  "sigma": 0.3,
  "rho": -0.7,
  "rate": {"ends": [1.0], "values": [-0.005]},
  "dividend": 0.0
}
"""
MODEL = hj.Heston(
    spot=100,
    v0=0.04,
    kappa=1.5,
    theta=hj.Piecewise(ends=[0.5, 2], values=[0.04, 0.06]),
    sigma=0.3,
    rho=-0.7,
    rate=hj.Piecewise(ends=[1], values=[-0.005]),
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_version_1_opens(path, encoding):
    path.write_text(VERSION_1, encoding=encoding, newline="\r\n")
    assert hj.load_model(path) == MODEL


@pytest.mark.parametrize("jumps", [{}, {"intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.2}])
def test_cash_dividends_need_version_3(path, jumps):
    dividends = hj.Dividends(times=[0.25, 0.75], amounts=[1.5, 0.1 + 0.2])
    model = (hj.Bates if jumps else hj.Heston)(
        **vars(MODEL) | {"cash_dividends": dividends}, **jumps
    )
    hj.save_model(model, path)
    path.write_text(text := path.read_text().replace('"version": 5', '"version": 3'))
    assert '"cash_dividends": {"times": [0.25, 0.75], "am' in text
    assert hj.load_model(path) == model
    path.write_text(text.replace("[1.5,", "[-1.5,"))
    with pytest.raises(ValueError, match=r"cash_dividends\.amounts must be finite and >= 0"):
        hj.load_model(path)


@pytest.mark.parametrize("jumps", [{}, {"intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.2}])
def test_a_hurst_needs_version_8(path, jumps):
    parts = {
        "cash_dividends": hj.Dividends(times=[0.25], amounts=[1.5]),
        "leverage": hj.Leverage(times=[0.0], spots=[[90.0, 110.0]], values=[[1.1, 0.9]]),
        "short_rate": hj.HullWhite(reversion=0.05, volatility=0.01),
    }
    for own in ({}, parts):
        cls = hj.RoughBates if jumps else hj.RoughHeston
        hj.save_model(model := cls(**vars(MODEL) | own, **jumps, hurst=0.1 + 0.2), path)
        assert hj.load_model(path) == model
        text = path.read_text()
        assert '"version": 8' in text
    for old, new, message in [
        ('"version": 8', '"version": 7', "has a hurst, which needs version 8, got 7"),
        ("0.30000000000000004", "0.6", "hurst must be"),
        ("0.30000000000000004", '{"ends": [1], "values": [0.1]}', "hurst must be a number"),
    ]:
        path.write_text(text.replace(old, new))
        with pytest.raises(ValueError, match=message):
            hj.load_model(path)


def test_a_baskets_file_cannot_hold_a_rough_asset(path):
    hj.save_model(hj.Basket(assets=[MODEL, MODEL], correlation=0.5), path)
    text = path.read_text().replace('"version": 5', '"version": 8')
    path.write_text(text.replace('"v0"', '"hurst": 0.1, "v0"'))
    with pytest.raises(ValueError, match=r"(?i)rough"):
        hj.load_model(path)


def test_the_written_format(path):
    hj.save_model(MODEL, str(path))
    assert path.read_text() == VERSION_1.replace('"version": 1', '"version": 5')


def test_round_trip_is_exact(path, precision):
    curve = hj.Piecewise(ends=[1 / 365, 1 / 3], values=[1e-300, 0.1 + 0.2])
    model = replace(MODEL, v0=2 / 3, sigma=curve, kappa=jnp.asarray(1.1))
    hj.save_model(model, path)
    assert hj.load_model(path) == replace(model, kappa=float(model.kappa))


def test_a_bad_model_leaves_the_old_file(path):
    path.write_text(VERSION_1)
    with pytest.raises(ValueError, match="v0 must be"):
        hj.save_model(replace(MODEL, v0=float("nan")), path)
    assert path.read_text() == VERSION_1
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", "1,5", "line 6, column 14: not valid JSON"),
        ("hestonjax-model", "other", "not a model file"),
        ('"version": 1', '"version": 99, "jumps": 0', "version 99.*upgrade"),
        ('"version": 1', '"version": 2', "lacks the field 'intensity'"),
        ('"version": 1', '"version": true', "version must be a whole number"),
        ('"version": 1,', "", "version must be a whole number"),
        ('"kappa"', '"kapa"', "lacks the field 'kappa' and has the unknown field 'kapa'"),
        ('"v0"', '"rho"', "'rho' appears twice"),
        ("-0.7", "-7", "rho must be between -1 and 1, got -7"),
        ("0.3", "NaN", "sigma must be finite"),
        ("0.3", '"0.3"', "sigma must be a number"),
        ("100.0", '{"ends": [1], "values": [1]}', "spot must be a number"),
        ("0.06", "true", "theta.values must be a list of numbers"),
        ("0.5, 2.0", "2.0, 0.5", "theta.ends must be strictly increasing"),
        ("0.5, 2.0", "0.5", "theta needs one value for each end"),
        ('"ends": [1.0], ', "", "rate lacks the field 'ends'"),
    ],
)
def test_faults_are_explained(path, old, new, message):
    path.write_text(VERSION_1.replace(old, new))
    with pytest.raises(ValueError, match=rf"model\.json.*{message}"):
        hj.load_model(path)


def test_files_that_hold_no_model(path):
    with pytest.raises(ValueError, match=r"cannot read .*model\.json"):
        hj.load_model(path)
    for text, message in (("", "is empty"), ("[]", "not a model"), ("[" * 10**6, "too deeply")):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            hj.load_model(path)


def test_jumps_need_version_2(path):
    plain = {"spot": 100.0, "v0": 0.04, "kappa": 1.0, "theta": 0.05, "sigma": 0.3, "rho": -0.5}
    intensity = hj.Piecewise(ends=[1.0, 2.0], values=[0.1, 0.3])
    bates = hj.Bates(intensity=intensity, jump_mean=-0.1, jump_std=0.2, **plain)
    for version, model in enumerate((hj.Heston(**plain), bates), 1):
        hj.save_model(model, path)
        assert hj.load_model(path) == model
        path.write_text(path.read_text().replace('"version": 5', f'"version": {version}'))
        assert hj.load_model(path) == model
