"""Lets the command line watch a call."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

_Result = TypeVar("_Result")


class Watcher(NamedTuple):
    report: Callable[[float], object]
    """Hears what share of a run is done. A call may make several runs."""
    compiling: Callable[[], contextlib.AbstractContextManager]


_watchers = [Watcher(lambda _: None, contextlib.nullcontext)]


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextlib.contextmanager
def in_parts() -> Iterator[Callable[[float], object]]:
    """For a call of many short runs. They go unheard, and it reports for them all."""
    watcher = _watchers[-1]
    with watching(watcher._replace(report=lambda _: None)):
        yield watcher.report


def each(results: Iterable[_Result], work: Sequence[float]) -> Iterator[_Result]:
    """Reports for the calls that make the ``results``, which take so much ``work`` each."""
    with in_parts() as tell:
        for result, done in zip(results, itertools.accumulate(work), strict=True):
            tell(done / sum(work))
            yield result


def report(share: float) -> None:
    _watchers[-1].report(share)


def compiling() -> contextlib.AbstractContextManager:
    return _watchers[-1].compiling()
