"""Lets the command line watch a run. Without a watcher, compiled code has no host callback."""

import contextlib
from collections.abc import Callable, Iterator

import jax

_watchers: list[Callable[[float], object]] = []


@contextlib.contextmanager
def watching(watcher: Callable[[float], object]) -> Iterator[None]:
    """Call ``watcher(share of the run)`` for each block of the runs that start and end inside."""
    _watchers.append(watcher)
    try:
        yield
        jax.effects_barrier()
    finally:
        _watchers.remove(watcher)


def is_watched() -> bool:
    return bool(_watchers)


def report(share: jax.Array | float) -> None:
    """Call from traced code."""

    def notify(share: jax.Array) -> None:
        for watcher in _watchers:
            watcher(float(share))

    jax.debug.callback(notify, share)
