"""The command line's compiled programs, through real processes."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.cli import cache

# A digital in float32 by Euler's scheme compiles soonest.
LINE = "price --product digital --scheme euler --steps-per-year 4 --float32 --json --case"


def start(home, *words, **settings):
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = {**kept, "HOME": str(home), "JAX_LOG_COMPILES": "1", **settings}
    command = [sys.executable, "-m", "hestonjax", *LINE.split(), *words]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def finish(process):
    """The result, and how many programs were compiled."""
    printed, log = process.communicate()
    assert process.returncode == 0, log
    return json.loads(printed), log.count(b"Finished XLA compilation")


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
    assert [finish(start(home, "4")) for _ in range(2)] == [(result, 2), (result, 0)]


@pytest.mark.slow
def test_it_runs_with_the_cache_off_or_out_of_reach(warm, tmp_path):
    home, result = warm
    (tmp_path / "file").touch()  # Nothing can be written below a file, even by root.
    assert finish(start(tmp_path / "file", "4")) == (result, 2)
    assert finish(start(home, "4", "--no-cache")) == (result, 2)
    assert finish(start(tmp_path, "4", HESTONJAX_CACHE_DIR="")) == (result, 2)
    assert not entries(tmp_path)


def test_an_upgrade_reads_no_old_entry(monkeypatch):
    digests = [cache._digest(None, [1.0])]
    for package in (cache.hestonjax, cache.jax, cache.jaxlib):
        monkeypatch.setattr(package, "__version__", "99")
        digests.append(cache._digest(None, [1.0]))
    for version in ("cuda 12", "cuda 13"):
        device = SimpleNamespace(device_kind="A", client=SimpleNamespace(platform_version=version))
        monkeypatch.setattr(cache.jax, "devices", lambda device=device: [device])
        digests.append(cache._digest(None, [1.0]))
    assert len(set(digests)) == 6


def test_the_least_recently_used_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "LARGEST_BYTES", 25)
    for age, name in enumerate(["new.program", "old.program", "oldest.program", "not ours"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age,) * 2)
    cache._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new.program", "old.program", "not ours"}


@pytest.fixture
def compilations(monkeypatch):
    """Of a command that runs one small program twice, with its cache in a given folder."""
    compile_ = cache._compile

    def count(folder):
        made = []
        monkeypatch.setattr(cache, "_compile", lambda *x: made.append(x) or compile_(*x))
        with cache.keeping_programs(folder):
            assert [call_kernel(Kernel(abs), np.float32(x)) for x in (-1, -2)] == [1, 2]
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


def give_away(path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.lchown(path, 12345, -1)


def link_from_elsewhere(path):
    path.symlink_to(path.rename(path.parent.parent / "elsewhere"))


@pytest.mark.parametrize(
    "expose",
    [lambda x: x.chmod(0o620), lambda x: x.chmod(0o602), give_away, link_from_elsewhere],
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
        ("real/cache", lambda x: x.chmod(0o770)),
        ("real/cache", lambda x: x.chmod(0o1777)),
        ("real", lambda x: x.chmod(0o757)),
        ("sticky", lambda x: x.chmod(0o777)),
        ("real/cache", give_away),
        ("real", give_away),
        ("sticky/link", give_away),
    ],
)
def test_a_folder_that_others_can_change_is_unused(compilations, tmp_path, capsys, part, expose):
    for name, bits in (("sticky", 0o1777), ("real", 0o755)):
        (tmp_path / name).mkdir()
        (tmp_path / name).chmod(bits)
    (tmp_path / "sticky/link").symlink_to("../real")
    folder = tmp_path / "sticky/link/cache"
    assert [compilations(folder), compilations(folder), capsys.readouterr().err] == [1, 0, ""]
    (entry,) = entries(tmp_path / "real")
    written = entry.stat().st_mtime_ns
    expose(tmp_path / part)
    assert compilations(folder) == 2
    (said,) = capsys.readouterr().err.splitlines()
    assert "is off" in said and str(tmp_path.resolve() / part) in said
    assert [path.stat().st_mtime_ns for path in entry.parent.iterdir()] == [written]


def test_a_loop_of_links_only_means_compiling(compilations, tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    assert compilations(tmp_path / "loop") == 2
