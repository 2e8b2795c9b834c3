"""The process around a command: precision, devices, signals and the progress bar."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from hestonjax.execution import cache
from hestonjax.support import progress

_QUIET_SECONDS = 1.0
_COMPILING = "hestonjax: compiling..."


@contextlib.contextmanager
def configured(single: bool, no_cache: bool) -> Iterator[None]:
    """Termination raises like Ctrl-C, so that a half-written file is removed."""
    with (
        jax.enable_x64(not single),
        _handling(signal.default_int_handler, signal.SIGTERM),
        cache.turned_off() if no_cache else contextlib.nullcontext(),
    ):
        yield


def devices() -> list | None:
    """A CPU's cores are used without asking."""
    return None if jax.default_backend() == "cpu" else jax.devices()


def compute(function: Callable[[], Any]) -> Any:
    """Run to the end, with a progress bar if it takes long and someone is watching."""
    with contextlib.ExitStack() as stack:
        # There is nothing to clean up yet, so a signal need not wait for the compiler.
        stack.enter_context(_handling(signal.SIG_DFL, signal.SIGINT, signal.SIGTERM))
        if sys.stderr.isatty():
            watcher = progress.Watcher(stack.enter_context(_bar()), _saying_that_it_compiles)
            stack.enter_context(progress.watching(watcher))
        return jax.device_get(function())


@contextlib.contextmanager
def _saying_that_it_compiles() -> Iterator[None]:
    print(_COMPILING, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print(" " * len(_COMPILING), end="\r", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _bar() -> Iterator[Callable[[float], None]]:
    from tqdm import tqdm  # A script has no bar, and need not wait for the import.

    bars: list[tqdm] = []

    def advance(share: float) -> None:
        if not bars:  # The clock starts at a run's first task, after compilation.
            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            bars.append(tqdm(total=1.0, delay=_QUIET_SECONDS, leave=False, bar_format=layout))
        bars[0].update(share - bars[0].n)
        if share == 1:
            bars.pop().close()

    try:
        yield advance
    finally:
        for bar in bars:
            bar.close()


@contextlib.contextmanager
def _handling(handler: Any, *signals: signal.Signals) -> Iterator[None]:
    allowed = signals if threading.current_thread() is threading.main_thread() else ()
    # A shell ignores Ctrl-C for a job in the background, and that must stand.
    heeded = [number for number in allowed if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)
