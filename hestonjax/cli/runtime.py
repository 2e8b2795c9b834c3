"""The process around a command: precision, cores, signals and the progress bar."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from hestonjax.support import progress

_QUIET_SECONDS = 1.0
# A program with a progress bar cannot be cached, so only a run that outlasts compiling gets one.
_WATCHED_STEPS = 1e8


@contextlib.contextmanager
def configured(single: bool) -> Iterator[None]:
    """Termination raises like Ctrl-C, so that a half-written file is removed."""
    # The user's own setting stands, and so do the devices of a backend that has started.
    if jax.config.values["jax_num_cpu_devices"] < 0:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores or 1)
    with jax.enable_x64(not single), _handling(signal.default_int_handler, signal.SIGTERM):
        yield


def compute(function: Callable[[], Any], steps: float = 0) -> Any:
    """Run to the end, with a progress bar if it takes many ``steps`` and someone is watching."""
    with contextlib.ExitStack() as stack:
        # Python sees no signal while XLA runs, and there is nothing to clean up yet.
        stack.enter_context(_handling(signal.SIG_DFL, signal.SIGINT, signal.SIGTERM))
        if steps >= _WATCHED_STEPS and sys.stderr.isatty():
            stack.enter_context(progress.watching(stack.enter_context(_bar())))
        return jax.device_get(function())


@contextlib.contextmanager
def _bar() -> Iterator[Callable[[float], None]]:
    from tqdm import tqdm  # Most runs have no bar, and need not wait for the import.

    bars: list[tqdm] = []
    lock = threading.Lock()

    def advance(share: float) -> None:
        with lock:
            if not bars:  # The clock starts at the first block, after compilation.
                layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
                bars.append(tqdm(total=1.0, delay=_QUIET_SECONDS, leave=False, bar_format=layout))
            bars[0].update(min(share, 1 - bars[0].n))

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
