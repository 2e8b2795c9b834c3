"""Keeps compiled programs between runs, so that a repeated command neither traces nor compiles.

JAX's own cache is keyed by the traced program, and tracing alone takes most of a second. No fault
here may stop a command: at worst it compiles again. An entry is code, so it is run only if no
other user can have written it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

import hestonjax
from hestonjax.autodiff.programs import Call
from hestonjax.autodiff.sealing import running_with
from hestonjax.io.files.private_files import NotPrivate, private_folder, read_private, write_private
from hestonjax.support import progress

LARGEST_BYTES = 512 * 2**20
_SUFFIX = ".program"
_COMPILING = "hestonjax: compiling..."


def folder() -> Path | None:
    """HESTONJAX_CACHE_DIR moves it, or turns it off if empty."""
    chosen = os.environ.get("HESTONJAX_CACHE_DIR")
    if chosen is None:
        return platformdirs.user_cache_path("hestonjax")
    return Path(chosen) if chosen else None


def keeping_programs(folder: Path | None) -> contextlib.AbstractContextManager:
    return running_with(functools.partial(_run, functools.cache(lambda: _opened(folder))))


def _opened(folder: Path | None) -> Path | None:
    try:
        return None if folder is None else private_folder(folder)
    except NotPrivate as reason:
        print(
            f"hestonjax: warning: the cache of programs is off, since {reason}: "
            "change that, or set HESTONJAX_CACHE_DIR to a folder of your own",
            file=sys.stderr,
        )
    except OSError:
        pass
    return None


def _run(opened: Callable[[], Path | None], function: Any, call: Call, operands: list) -> Any:
    # A progress bar's callback cannot be stored. Nor can a program that came from JAX's own cache.
    is_unfit = progress.is_watched() or jax.config.values["jax_compilation_cache_dir"]
    if is_unfit or (folder := opened()) is None:
        return _compile(function, call, operands)(*operands)
    path = folder / (_digest(call, operands) + _SUFFIX)
    if (program := _load(path)) is None:
        program = _compile(function, call, operands)
        with contextlib.suppress(OSError, ValueError, NotImplementedError):
            _store(path, program)
    return program(*operands)


def _compile(function: Any, call: Call, operands: list) -> Any:
    with _saying(_COMPILING):
        return function.lower(call, *operands).compile()


@contextlib.contextmanager
def _saying(message: str) -> Iterator[None]:
    """On a terminal, for as long as it holds."""
    say = functools.partial(print, end="\r", file=sys.stderr, flush=True)
    if not sys.stderr.isatty():
        yield
        return
    say(message)
    try:
        yield
    finally:
        say(" " * len(message))


def _digest(call: Call, operands: list) -> str:
    """Of all that a program depends on, so that an upgrade or another machine reads none of it."""
    package = Path(hestonjax.__file__).parent
    files = sorted(path for path in package.rglob("*") if path.suffix in (".py", ".npz"))
    parts = (
        re.sub(r" at 0x\w+", "", repr(call)),
        [(np.shape(x), np.result_type(x)) for x in operands],
        [(path, path.stat().st_size, path.stat().st_mtime_ns) for path in files],
        (hestonjax.__version__, jax.__version__, jaxlib.__version__, sys.version),
        sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_"))),
        [(device.device_kind, device.client.platform_version) for device in jax.devices()],
        _processor(),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _processor() -> str:
    """Machines that share a home folder may differ in their instructions."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()


def _load(path: Path) -> Any:
    try:
        entry = read_private(path)
        checksum, content = entry[:4], memoryview(entry)[4:]
        if checksum != _checksum(content):
            return None
        places, code, inputs, results = pickle.loads(content)
        devices = [jax.devices()[place] for place in places]
        program = serialize_executable.deserialize_and_load(
            code, inputs, results, execution_devices=devices
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return program


def _store(path: Path, program: Any) -> None:
    used = program.runtime_executable().local_devices()
    places = [jax.devices().index(device) for device in used]
    content = pickle.dumps((places, *serialize_executable.serialize(program)))
    write_private(path, _checksum(content) + content)
    _trim(path.parent)


def _checksum(content: bytes | memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def _trim(folder: Path) -> None:
    """Drop the entries that were used longest ago."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(FileNotFoundError):  # Another run may be trimming too.
            entries.append((path.stat().st_mtime_ns, path.stat().st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > LARGEST_BYTES:
            path.unlink(missing_ok=True)
