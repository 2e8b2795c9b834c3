"""Threads that share a run among the cores, while the main one stays free to see Ctrl-C."""

import collections
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from hestonjax.support import progress
from hestonjax.support.checks import is_double_precision
from hestonjax.support.placement import chosen_device, default_device

_Result = TypeVar("_Result")


def count() -> int:
    """Of the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def in_order(work: Callable[[Any], _Result], tasks: Sequence) -> Iterator[_Result]:
    """``map``, a few tasks ahead. Each should be short, since one that has started runs on."""
    threads = min(count(), len(tasks)) if default_device().platform == "cpu" else 1
    results = map(work, tasks) if threads == 1 else _on_threads(work, tasks, threads)
    for done, result in enumerate(results, 1):
        progress.report(done / len(tasks))
        yield result


def _on_threads(work: Callable[[Any], _Result], tasks: Sequence, threads: int) -> Iterator[_Result]:
    pool, work, later = ThreadPoolExecutor(threads, "hestonjax"), _as_here(work), iter(tasks)
    try:
        pending = collections.deque(
            pool.submit(work, x) for x in itertools.islice(later, 2 * threads)
        )
        while pending:
            result = pending.popleft().result()
            pending.extend(pool.submit(work, x) for x in itertools.islice(later, 1))
            yield result
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_the_background(work: Callable[[], _Result]) -> "Future[_Result]":
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=_as_here(run), name="hestonjax").start()
    return future


def _as_here(work: Callable[..., _Result]) -> Callable[..., _Result]:
    """JAX's settings belong to a thread."""
    double, device = is_double_precision(), chosen_device()

    def with_settings(*arguments: Any) -> _Result:
        with jax.enable_x64(double), jax.default_device(device):
            return work(*arguments)

    return with_settings
