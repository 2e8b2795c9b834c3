"""Compiled programs on disk, through real processes too."""

import functools
import json
import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.execution import cache, compiling, digests
from hestonjax.support.checks import Checks
from hestonjax.support.elementary import safe_sqrt
from tests.assertions import assert_equal
from tests.devices import only_on_a_cpu

# A digital in float32 by Euler's scheme compiles soonest.
LINE = "price --product digital --scheme euler --steps-per-year 4 --float32 --json --case"


def python(home, *words, **settings):
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = {**kept, "HOME": str(home), "JAX_LOG_COMPILES": "1", **settings}
    return subprocess.Popen(
        [sys.executable, *words], env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def start(home, *words, **settings):
    return python(home, "-m", "hestonjax", *LINE.split(), *words, **settings)


def finish(process):
    """The result, and how many programs we compiled. A price has three, and Fourier one."""
    printed, log = process.communicate()
    assert process.returncode == 0, log
    return json.loads(printed), log.count(b"Finished XLA compilation of jit(program)")


def entries(home):
    return sorted(home.rglob("*.program"))


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    """A home in which two first runs raced each other, and their result."""
    home = tmp_path_factory.mktemp("home")
    first, second = map(finish, [start(home, "4"), start(home, "4")])
    assert first[0] == second[0] and len(entries(home)) == 2
    return home, first[0]


@pytest.mark.core
@pytest.mark.slow
def test_other_numbers_compile_nothing(warm):
    only_on_a_cpu()
    home, result = warm
    assert finish(start(home, "4")) == (result, 0)
    other, compiled = finish(start(home, "3", "--strike", "90", "--paths", "5e5", "--seed", "1"))
    assert compiled == 0 and other["fourier"] != result["fourier"]
    assert other["value"] == pytest.approx(other["fourier"], abs=0.05)


@pytest.mark.slow
def test_damaged_entries_are_replaced(warm):
    home, result = warm
    cut, changed = entries(home)
    cut.write_bytes(cut.read_bytes()[:1000])
    content = bytearray(changed.read_bytes())
    content[len(content) // 2] ^= 1
    changed.write_bytes(content)
    assert [finish(start(home, "4")) for _ in range(2)] == [(result, 4), (result, 0)]


@pytest.mark.exhaustive
@pytest.mark.slow
def test_it_runs_with_the_cache_off_or_out_of_reach(warm, tmp_path):
    home, result = warm
    (tmp_path / "file").touch()  # Nothing can be written below a file, even by root.
    assert finish(start(tmp_path / "file", "4")) == (result, 4)
    assert finish(start(home, "4", "--no-cache")) == (result, 4)
    assert finish(start(tmp_path, "4", HESTONJAX_CACHE_DIR="")) == (result, 4)
    assert not entries(tmp_path)


SCRIPT = """
import json, jax, jax.numpy as jnp
before = dict(jax.config.values)
import hestonjax as hj
key, scheme = jax.random.key(0), hj.FullTruncationEuler(2)
model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
payoff = hj.PathPayoff(lambda path: jax.nn.relu(jnp.cumsum(path.spot)[-1] - 190), [0.5, 1])
value = lambda x: hj.price(key, hj.Heston(**vars(model) | {"spot": x}), payoff, 64, scheme).value
found = value(99.0), jax.grad(value)(99.0), hj.simulate(key, model, [1], 2, scheme).spot[0, 0]
assert jax.config.values == before
print(json.dumps(list(map(float, found))))
"""


@pytest.mark.core
@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_no_setting_changes(tmp_path):
    (result, compiled), again = (finish(python(tmp_path, "-c", SCRIPT)) for _ in range(2))
    assert compiled == 5 and again == (result, 0)


def test_an_upgrade_reads_no_old_entry(monkeypatch):
    names = [digests.digest(None)]
    for owner, name in (
        (digests, "_PACKAGE"),
        (jax, "__version__"),
        (digests.jaxlib, "__version__"),
    ):
        monkeypatch.setattr(owner, name, "99")
        names.append(digests.digest(None))
    for version in ("cuda 12", "cuda 13"):
        device = SimpleNamespace(device_kind="A", client=SimpleNamespace(platform_version=version))
        monkeypatch.setattr(jax, "devices", lambda device=device: [device])
        names.append(digests.digest(None))
    with jax.default_matmul_precision("highest"):
        names.append(digests.digest(None))
    assert len(set(names)) == 7


def with_rule(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
    return function


def name_of(payoff):
    contract = hj.PathPayoff(lambda path: payoff(path.spot), [0.5, 1.0])._contract(Checks())
    return digests.digest(jax.tree.structure(contract))


@pytest.mark.core
def test_a_changed_payoff_has_another_name_and_an_unchanged_one_the_same():
    def payoffs():
        return [
            *(jnp.max, jnp.min, jnp.sum, jnp.cumsum, jnp.sort, jax.nn.relu, jax.nn.softplus),
            *(lambda x, n=n: x**n for n in (2, 3)),
            *(lambda x, n=n: jax.jit(lambda y: y - n)(x) for n in (1.0, 2.0)),
            *(lambda x, n=n: jax.jit(lambda y: y * np.array([1, n]))(x) for n in (1.0, 2.0)),
            *(lambda x, n=n: jax.lax.scan(lambda a, b: (n * a + b, a), 0.0, x)[0] for n in (1, 2)),
            *(lambda x, n=n: jnp.where(x > 1, x[jnp.argmax(x)], x @ x) * x.astype(n) for n in "fi"),
            *map(with_rule, (1.0, 2.0)),
        ]

    first, second = (list(map(name_of, payoffs())) for _ in range(2))
    assert first == second and len(set(first)) == len(first)


@pytest.mark.core
def test_code_that_no_version_covers_is_never_kept():
    class Own(hj.TiltedInversion):
        pass

    for unknown in (Own(), name_of, lambda: 0, object()):
        with pytest.raises(digests.Nameless):
            digests.digest(unknown)
    with pytest.raises(digests.Nameless):
        name_of(lambda x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"))


def test_the_least_recently_used_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "LARGEST_BYTES", 25)
    for age, name in enumerate(["new.program", "old.program", "oldest.program", "not ours"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age,) * 2)
    cache._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new.program", "old.program", "not ours"}


@pytest.fixture
def compilations(monkeypatch):
    """Of a new process that runs one small program twice, with its cache in a given folder."""
    compile_ = compiling._compile

    def count(folder):
        made = []
        monkeypatch.setattr(compiling, "_compile", lambda *x: made.append(x) or compile_(*x))
        monkeypatch.setattr(compiling, "_recent", functools.cache(compiling._programs.__wrapped__))
        monkeypatch.setenv("HESTONJAX_CACHE_DIR", str(folder))
        assert [call_kernel(Kernel(safe_sqrt), np.float32(x)) for x in (1, 4)] == [1, 2]
        return len(made)

    shared = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    yield count
    jax.config.update("jax_compilation_cache_dir", shared)


def mode(path):
    return path.lstat().st_mode & 0o7777


@pytest.mark.core
@pytest.mark.parametrize("umask", [0o002, 0o000, 0o277])
def test_entries_are_private_whatever_the_umask(compilations, tmp_path, umask):
    folder, usual = tmp_path / "new" / "cache", os.umask(umask)
    try:
        assert [compilations(folder), compilations(folder)] == [1, 0]
    finally:
        os.umask(usual)
    assert list(map(mode, [folder.parent, folder, *folder.iterdir()])) == [0o700, 0o700, 0o600]


@pytest.mark.parametrize(("members", "counts"), [([], [1, 0]), (["another"], [1, 1])])
@pytest.mark.filterwarnings("ignore:the cache of programs is off")
def test_folders_made_under_a_umask_of_002_serve_if_the_group_is_the_users_own(
    compilations, tmp_path, monkeypatch, members, counts
):
    (tmp_path / "home").mkdir()
    (tmp_path / "home").chmod(0o775)
    number = (tmp_path / "home").stat().st_gid
    user = SimpleNamespace(pw_name="quant", pw_gid=number)
    group = SimpleNamespace(gr_name="quant", gr_gid=number, gr_mem=members)
    monkeypatch.setattr("pwd.getpwuid", lambda _: user)
    monkeypatch.setattr("grp.getgrgid", lambda _: group)
    assert [compilations(tmp_path / "home/cache") for _ in counts] == counts


def random_bits(key):
    return jax.random.bits(key, (4,))


def test_a_setting_that_changes_a_trace_changes_the_program():
    key = jax.random.PRNGKey(0)
    for setting in (True, False, True):
        with jax.threefry_partitionable(setting):
            assert_equal(call_kernel(Kernel(random_bits), key), random_bits(key))


@pytest.mark.parametrize("variable", ["LIBTPU_INIT_ARGS", "XLA_FLAGS"])
def test_a_compilers_flags_change_the_name(monkeypatch, variable):
    before = digests.digest(0)
    monkeypatch.setenv(variable, "--xla_cpu_enable_fast_math=false")
    assert digests.digest(0) != before


SLOPE_OF_A_LINE = """
import jax, jax.numpy as jnp, hestonjax as hj
model = hj.Heston(spot=1.0, v0=0.0, kappa=0.0, theta=0.0, sigma=0.0, rho=0.0)
slope = hj.PathPayoff(lambda path: jnp.polyfit(path.times, path.spot * path.times, 1)[0], [1, 2, 3])
print(hj.price(jax.random.key(0), model, slope, 64, hj.FullTruncationEuler(1)).value)
"""


@pytest.mark.core
@pytest.mark.slow
def test_a_payoff_that_calls_lapack_runs_from_the_disk(tmp_path):
    first, second = (finish(python(tmp_path, "-c", SLOPE_OF_A_LINE)) for _ in range(2))
    assert first[0] == second[0] == pytest.approx(1, abs=1e-4)
    assert first[1] > second[1] == 0


FORKED = """
import multiprocessing, jax, hestonjax as hj
model = hj.Heston(spot=1.0, v0=0.04, kappa=1.0, theta=0.04, sigma=0.1, rho=0.0)
def work(_):
    swap = hj.VarianceSwap(strike=0, dates=[1], monitoring="continuous")
    return float(hj.fourier_price(model, swap))
def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(work, [0]).get(60)[0]
print(in_a_fork())
jax.devices()
in_a_fork()
"""


@pytest.mark.core
@pytest.mark.slow
def test_a_forked_worker_works_until_jax_has_started_and_then_fails_at_once(tmp_path):
    printed, log = python(tmp_path, "-c", FORKED).communicate()
    assert float(printed) == pytest.approx(0.04)
    assert b"RuntimeError: this process was forked" in log and b"'spawn'" in log


def give_away(path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.lchown(path, 12345, -1)


def share_with_a_group(path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.chown(path, -1, 12345)
    path.chmod(mode(path) | 0o020)


def link_from_elsewhere(path):
    path.symlink_to(path.rename(path.parent.parent / "elsewhere"))


@pytest.mark.parametrize(
    "expose",
    [share_with_a_group, lambda x: x.chmod(0o602), give_away, link_from_elsewhere],
    ids=["group", "others", "owner", "link"],
)
def test_an_entry_that_others_could_write_is_replaced_unread(compilations, tmp_path, expose):
    compilations(tmp_path / "cache")
    (entry,) = entries(tmp_path)
    expose(entry)
    assert [compilations(tmp_path / "cache") for _ in range(2)] == [1, 0]
    assert mode(entry) == 0o600


@pytest.mark.parametrize(
    ("part", "expose"),
    [
        ("real/cache", share_with_a_group),
        ("real", share_with_a_group),
        ("real/cache", lambda x: x.chmod(0o1777)),
        ("real", lambda x: x.chmod(0o757)),
        ("sticky", lambda x: x.chmod(0o777)),
        ("real/cache", give_away),
        ("real", give_away),
        ("sticky/link", give_away),
    ],
)
def test_a_folder_that_others_can_change_is_unused(compilations, tmp_path, part, expose):
    for name, bits in (("sticky", 0o1777), ("real", 0o755)):
        (tmp_path / name).mkdir()
        (tmp_path / name).chmod(bits)
    (tmp_path / "sticky/link").symlink_to("../real")
    folder = tmp_path / "sticky/link/cache"
    with warnings.catch_warnings(action="error"):
        assert [compilations(folder), compilations(folder)] == [1, 0]
    (entry,) = entries(tmp_path / "real")
    written = entry.stat().st_mtime_ns
    expose(tmp_path / part)
    with pytest.warns(UserWarning, match=f"is off, since .*{tmp_path.resolve() / part}"):
        assert compilations(folder) == 1
    assert [path.stat().st_mtime_ns for path in entry.parent.iterdir()] == [written]


def test_a_loop_of_links_only_means_compiling(compilations, tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    assert compilations(tmp_path / "loop") == 1
