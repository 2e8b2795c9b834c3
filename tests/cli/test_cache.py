"""The command line's compiled programs, through real processes."""

import json
import os
import subprocess
import sys

import pytest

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
    assert len(set(digests)) == 4


def test_the_least_recently_used_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "LARGEST_BYTES", 25)
    for age, name in enumerate(["new.program", "old.program", "oldest.program", "not ours"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age,) * 2)
    cache._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new.program", "old.program", "not ours"}
