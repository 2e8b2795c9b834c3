"""A long-lived process must not fill its memory maps with our programs."""

import mmap
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest

from hestonjax.execution import compiling, memory_maps

pytestmark = pytest.mark.core


def build(_, argument):
    yield compiling.lowered(lambda x: 2 * x, argument)


def program_for(size):
    (program,), leaves = compiling.programs_for(build, None, np.ones(size, np.float32))
    assert program(leaves).sum() == 2 * size
    return weakref.ref(program)


@pytest.mark.parametrize(("share", "kept"), [(0.1, 20), (0.9, 8)])
def test_old_programs_go_only_when_maps_run_short(monkeypatch, compiled, share, kept):
    monkeypatch.setattr(memory_maps, "share_in_use", lambda: share)
    compiling.forget_programs()
    programs = [program_for(size) for size in range(1, 21)]
    assert [x() is not None for x in programs] == [False] * (20 - kept) + [True] * kept
    compiled.clear()
    assert [program_for(size) for size in range(21 - kept, 21)] == programs[-kept:]
    assert not compiled


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not tell")
def test_the_share_counts_maps():
    limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    before = memory_maps.share_in_use()
    maps = [mmap.mmap(-1, mmap.PAGESIZE) for _ in range(1000)]
    assert (memory_maps.share_in_use() - before) * limit == pytest.approx(len(maps), rel=0.2)
