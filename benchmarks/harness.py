"""Timing and reporting that the benchmarks share."""

import os
import platform
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

os.environ.setdefault("HESTONJAX_CACHE_DIR", "")  # Or a first call would not show its compiling.


def processor() -> str:
    """The CPU's name, and whether it has 512-bit vectors."""
    facts = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    name = re.search(r"model name\s*: (.*)", facts)
    return (name[1] if name else platform.machine()) + " with AVX-512" * ("avx512f" in facts)


def use_all_cores() -> None:
    """Turn on float64. A plain call shares its work among the cores by itself."""
    jax.config.update("jax_enable_x64", True)
    print(f"{os.cpu_count()} cores, JAX {jax.__version__}, {processor()}")


def use_one_core() -> None:
    """Turn on float64, and pin this process and its children to one core. It needs Linux."""
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)
    print(f"One core, JAX {jax.__version__}, {processor()}")


def first_call_time(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """The fastest of ``repeats`` calls, after one that compiles and warms up."""
    return best_times([function], repeats)[0]


def best_times(functions: Sequence[Callable[[], Any]], repeats: int = 5) -> list[float]:
    """The functions take turns, so that a slow spell of the machine meets them all."""
    rounds = [[first_call_time(function) for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def peak_mebibytes() -> float:
    """Of this process. ``ru_maxrss`` would include the peak of the one that started it."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, a row as soon as it is ready."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
