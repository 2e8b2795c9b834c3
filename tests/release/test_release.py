"""Programs and files that worked with 0.1.0 still work. These checks may only grow."""

import copy
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import hestonjax as hj
from tests.release import record

FOLDER = Path(__file__).parent / "0.1.0"
PROMISED = json.loads((FOLDER / "interface.json").read_text())
STREAMS = dict(np.load(FOLDER / "streams.npz"))
# A u-error of 1e-10, or of 3e-6 in float32, moves a value by more in the tails.
TABLE_ACCURACY = {"float64": 1e-7, "float32": 3e-4}


def check_signatures(found):
    for name, promised in PROMISED["signatures"].items():
        now = {parameter[0]: parameter for parameter in found[name]}
        for place, (argument, kind, default) in enumerate(promised):
            _, kind_now, default_now = now.pop(argument)
            assert default in (None, default_now), (name, argument)
            assert kind_now in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
            assert kind == "KEYWORD_ONLY" or found[name][place][0] == argument, (name, argument)
        assert all(default is not None for *_, default in now.values()), name


def check_tuples(found):
    assert {name: found[name] for name in PROMISED["tuples"]} == PROMISED["tuples"]


def check_flags(found):
    for flag, promised in PROMISED["flags"].items():
        now = found[flag]
        assert (now["nargs"], now["default"]) == (promised["nargs"], promised["default"]), flag
        assert now["required"] <= promised["required"], flag
        if now["choices"] is not None:
            assert promised["choices"] and set(promised["choices"]) <= set(now["choices"]), flag
    assert not any(found[flag]["required"] for flag in found.keys() - PROMISED["flags"].keys())


def check_stream(found, name, precision="float64"):
    assert found.dtype == precision
    tolerance = TABLE_ACCURACY[precision]
    np.testing.assert_allclose(found, STREAMS[name], rtol=tolerance, atol=tolerance * 1e-3)


def assert_holds(found, promised):
    """A record may gain fields."""
    if not isinstance(promised, dict):
        assert found == promised
        return
    for name, value in promised.items():
        assert_holds(found[name], value)


@pytest.mark.core
def test_signatures_tuples_and_flags():
    check_signatures(record.signatures())
    check_tuples(record.tuple_fields())
    check_flags(record.flags())


def test_json_keys():
    found = record.json_keys(FOLDER)
    for command, keys in PROMISED["json"].items():
        assert set(keys) <= set(found[command]), command


@pytest.mark.core
@pytest.mark.parametrize("scheme", record.SCHEMES, ids=lambda scheme: type(scheme).__name__)
def test_a_key_gives_its_released_paths(scheme, precision):
    check_stream(record.paths(scheme), f"{type(scheme).__name__} {precision}", precision)


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_sampling_modes_keep_their_streams(sampling):
    check_stream(record.mean_spots(sampling), sampling)


def test_the_bridge_keeps_its_stream():
    check_stream(record.bridge_draws(), "bridge")


@pytest.mark.core
def test_a_model_file_opens_and_is_written_as_before(tmp_path):
    assert hj.load_model(FOLDER / "model.json") == record.MODEL
    hj.save_model(record.MODEL, tmp_path / "model.json")
    assert (tmp_path / "model.json").read_text() == (FOLDER / "model.json").read_text()


def test_path_files_keep_their_layout(tmp_path):
    def columns(path):
        if path.suffix == ".npz":
            return dict(np.load(path))
        table = np.genfromtxt(path, delimiter=",", names=True)
        return {name: table[name] for name in table.dtype.names}

    for name in ("paths.npz", "paths.csv"):
        record.run(record.SIMULATE, tmp_path / name)
        found, promised = columns(tmp_path / name), columns(FOLDER / name)
        assert list(found) == list(promised)
        for column, values in promised.items():
            np.testing.assert_allclose(found[column], values, rtol=1e-7, strict=True)


@pytest.mark.core
def test_pickles_open_whole_and_work():
    records = pickle.loads((FOLDER / "records.pickle").read_bytes())
    for found, promised in zip(records, PROMISED["records"].values(), strict=True):
        assert type(found) is getattr(hj, promised["class"])
        assert_holds(record.contents(found), promised)
        assert_holds(record.contents(pickle.loads(pickle.dumps(found))), promised)
    for found, built in zip(records, record.inputs(), strict=False):
        assert jax.tree.structure(found) == jax.tree.structure(built)
    model, products = records[0], records[1:10]
    assert len(jax.eval_shape(lambda: hj.price(jax.random.key(0), model, products, 64))) == 9


@pytest.mark.parametrize(
    ("part", "check", "change"),
    [
        ("signatures", check_signatures, lambda found: found.pop("greeks")),
        ("signatures", check_signatures, lambda found: found["Heston"].pop()),
        ("signatures", check_signatures, lambda found: found["price"].reverse()),
        ("signatures", check_signatures, lambda found: found["Asian"].append(["new", "", None])),
        ("tuples", check_tuples, lambda found: found["Estimate"].append("bias")),
        ("tuples", check_tuples, lambda found: found["Paths"].reverse()),
        ("flags", check_flags, lambda found: found.pop("price --seed")),
        ("flags", check_flags, lambda found: found["price --paths"].update(default=1)),
        ("flags", check_flags, lambda found: found["simulate --scheme"]["choices"].pop()),
    ],
)
def test_a_changed_interface_fails(part, check, change):
    found = copy.deepcopy(PROMISED[part])
    check(found)
    change(found)
    with pytest.raises((AssertionError, KeyError)):
        check(found)


def test_a_changed_stream_fails():
    scheme, name = hj.TiltedInversion(), "TiltedInversion float64"
    for changed in (record.paths(scheme, seed=2027), record.paths(scheme) * (1 + 1e-6)):
        with pytest.raises(AssertionError):
            check_stream(changed, name)
