"""Programs and files that worked with any release still work. These checks may only grow."""

import copy
import itertools
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.products.product import Product
from tests.assertions import assert_close
from tests.release import record

RELEASES = sorted(
    Path(__file__).parent.glob("*.*.*/"), key=lambda x: [int(n) for n in x.name.split(".")]
)
INTERFACES = [json.loads((folder / "interface.json").read_text()) for folder in RELEASES]
STREAMS = [dict(np.load(folder / "streams.npz")) for folder in RELEASES]
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
# A u-error of 1e-10, or of 3e-6 in float32, moves a value by more in the tails.
TABLE_ACCURACY = {"float64": 1e-7, "float32": 3e-4}

# The changelog has each of these changes. A default that stays wrong is no promise.
NEW_DEFAULTS = {"discontinuous": (False, None), "rebate": (None, 0.0), "sampling": ("pseudo", None)}
LONGER_TUPLES = {"LeverageCalibration"}
LONG_TO_COMPILE = {"risk", "variance correlation", "short rate and quanto", "rough"}


def check_signatures(found, signatures):
    for name, promised in signatures.items():
        now = {parameter[0]: parameter for parameter in found[name]}
        for place, (argument, kind, default) in enumerate(promised):
            _, kind_now, default_now = now.pop(argument)
            change = tuple(map(repr, NEW_DEFAULTS.get(argument, ())))
            assert default in (None, default_now) or (default, default_now) == change, argument
            assert kind_now in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
            assert kind == "KEYWORD_ONLY" or found[name][place][0] == argument, (name, argument)
        are_optional = all(x is not None or kind == "VAR_KEYWORD" for _, kind, x in now.values())
        assert are_optional or name in LONGER_TUPLES, name


def check_tuples(found, tuples):
    for name, fields in tuples.items():
        assert found[name][: len(fields) if name in LONGER_TUPLES else None] == fields


def check_flags(found, flags):
    for flag, promised in flags.items():
        now = found[flag]
        change = NEW_DEFAULTS.get(flag.rpartition("--")[2], ())
        assert now["nargs"] == promised["nargs"], flag
        assert (promised["default"], now["default"]) in (change, (now["default"],) * 2), flag
        assert now["required"] <= promised["required"], flag
        if now["choices"] is not None:
            assert promised["choices"] and set(promised["choices"]) <= set(now["choices"]), flag
    commands = {flag.rpartition(" ")[0] for flag in flags}
    added = (flag for flag in found.keys() - flags.keys() if flag.rpartition(" ")[0] in commands)
    assert not any(found[flag]["required"] for flag in added)


def check_stream(found, name, precision="float64"):
    assert found.dtype == precision
    tolerance = TABLE_ACCURACY[precision]
    assert name in STREAMS[-1]
    for promised in (streams[name] for streams in STREAMS if name in streams):
        assert_close(found, promised, rtol=tolerance, atol=tolerance * 1e-3)


def assert_holds(found, promised):
    """A record may gain fields."""
    if not isinstance(promised, dict):
        assert found == promised
        return
    for name, value in promised.items():
        old, new = NEW_DEFAULTS.get(name, (value, value))
        assert_holds(found[name], new if value is old else value)


@pytest.mark.core
def test_signatures_tuples_and_flags():
    for promised in INTERFACES:
        check_signatures(record.signatures(), promised["signatures"])
        check_tuples(record.tuple_fields(), promised["tuples"])
        check_flags(record.flags(), promised["flags"])


def marked_by_cost(names):
    def marks(name):
        if name in LONG_TO_COMPILE:
            return [pytest.mark.slow, pytest.mark.exhaustive]
        return [pytest.mark.slow] * ("with jumps" in name)

    return [pytest.param(name, marks=marks(name)) for name in names]


@pytest.mark.parametrize("command", marked_by_cost(INTERFACES[-1]["json"]))
def test_json_keys(command):
    found = record.json_keys(RELEASES[-1], command)
    for promised in INTERFACES:
        assert set(promised["json"].get(command, ())) <= set(found)


@pytest.mark.core
@pytest.mark.parametrize("scheme", record.SCHEMES, ids=lambda scheme: type(scheme).__name__)
def test_a_key_gives_its_released_paths(scheme, precision):
    check_stream(record.paths(scheme), f"{type(scheme).__name__} {precision}", precision)


@pytest.mark.parametrize("name", marked_by_cost(x for x in STREAMS[-1] if "float" not in x))
def test_other_draws_keep_their_streams(name):
    check_stream(record.STREAMS[name](), name)


@pytest.mark.core
@pytest.mark.parametrize(
    "path",
    [x / name for x in RELEASES for name in record.MODEL_FILES if (x / name).exists()],
    ids=lambda path: f"{path.parent.name} {path.name}",
)
def test_a_model_file_opens_and_is_written_as_before(path, tmp_path):
    loaded, built = hj.load_model(path), record.MODEL_FILES[path.name]
    assert (
        loaded == built or built is record.LEVERED
    )  # Its one row of knots is saved for each time.
    for model in (loaded, built):
        hj.save_model(model, tmp_path / path.name)
        found, stored = (json.loads(x.read_text()) for x in (tmp_path / path.name, path))
        assert found == stored | {"version": max(stored["version"], 5)}


@each_release
def test_path_files_keep_their_layout(folder, tmp_path):
    def columns(path):
        if path.suffix == ".npz":
            return dict(np.load(path))
        table = np.genfromtxt(path, delimiter=",", names=True)
        return {name: table[name] for name in table.dtype.names}

    for name in ("paths.npz", "paths.csv"):
        record.run(record.SIMULATE, tmp_path / name)
        found, promised = columns(tmp_path / name), columns(folder / name)
        assert list(found) == list(promised)
        for column, values in promised.items():
            assert_close(found[column], values, rtol=1e-7, strict=True)


@pytest.mark.core
@each_release
def test_pickles_open_whole_and_work(folder):
    """Those from before 0.3.0 were loaded in that release and saved again."""
    records = pickle.loads((folder / "records.pickle").read_bytes())
    contents = INTERFACES[RELEASES.index(folder)]["records"]
    for found, promised in zip(records, contents.values(), strict=True):
        assert type(found) is getattr(hj, promised["class"])
        assert_holds(record.contents(found), promised)
        assert_holds(record.contents(pickle.loads(pickle.dumps(found))), promised)
    inputs = list(itertools.takewhile(lambda found: not isinstance(found, hj.Paths), records))
    for found, built in zip(inputs, record.inputs(), strict=False):
        assert type(found) is type(built)
        if not isinstance(built, hj.Screen):
            assert jax.tree.structure(found) == jax.tree.structure(built)
    model = [found for found in inputs if isinstance(found, hj.Heston)][:2][-1]
    products = [found for found in inputs if isinstance(found, Product)]
    prices = jax.eval_shape(lambda: hj.price(jax.random.key(0), model, products, 64))
    assert len(prices) == len(products) >= 9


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
    promised = INTERFACES[-1][part]
    found = copy.deepcopy(promised)
    check(found, promised)
    change(found)
    with pytest.raises((AssertionError, KeyError)):
        check(found, promised)


def test_a_changed_stream_fails():
    scheme, name = hj.TiltedInversion(), "TiltedInversion float64"
    for changed in (record.paths(scheme, seed=2027), record.paths(scheme) * (1 + 1e-6)):
        with pytest.raises(AssertionError):
            check_stream(changed, name)
