"""Keeps compiled programs on disk, so that another process neither traces nor compiles them.

JAX's own cache is a global setting, and is keyed by the traced program, whose tracing alone takes
seconds. No fault here may stop a call: at worst it compiles again. An entry is code, so it is run
only if no other user can have written it.
"""

import contextlib
import os
import pickle
import threading
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable

from hestonjax.execution.digests import digest
from hestonjax.execution.private_files import (
    NotPrivate,
    private_folder,
    read_private,
    write_private,
)
from hestonjax.support.jax_internals import pickling_types

LARGEST_BYTES = 512 * 2**20
_SUFFIX = ".program"
_objections: list[object] = []
_storing = threading.Lock()


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    _objections.append(None)
    try:
        yield
    finally:
        _objections.pop()


def path_for(key: Any) -> Path | None:
    """None if it cannot be kept. HESTONJAX_CACHE_DIR moves the cache, or turns it off if empty."""
    chosen = os.environ.get("HESTONJAX_CACHE_DIR")
    if chosen == "" or _objections or jax.process_count() > 1:
        return None
    try:
        folder = private_folder(Path(chosen or platformdirs.user_cache_path("hestonjax")))
        return folder / (digest(key) + _SUFFIX)
    except NotPrivate as reason:
        warnings.warn(
            f"the cache of programs is off, since {reason}: "
            "change that, or set HESTONJAX_CACHE_DIR to a folder of your own",
            stacklevel=1,
        )
    except Exception:  # Such as a read-only home, or a program that has no name.
        pass
    return None


def load(path: Path) -> list | None:
    try:
        entry = read_private(path)
        checksum, content = entry[:4], memoryview(entry)[4:]
        if checksum != _checksum(content):
            return None
        if b"lapack_" in entry:
            _link_lapack()
        programs = [_loaded(*stored) for stored in pickle.loads(content)]
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return programs


def store(path: Path, programs: list) -> None:
    # A program that came from JAX's own cache would be stored without its code.
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    # It may fail for a full disk, or a payoff that calls back.
    with contextlib.suppress(Exception), _storing, pickling_types():
        content = pickle.dumps([(_places(x), serialize_executable.serialize(x)) for x in programs])
        write_private(path, _checksum(content) + content)
        _trim(path.parent)


def _link_lapack() -> None:
    """JAX finds LAPACK's functions when it first lowers a call to one. A program that was lowered
    in another process would jump to a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _loaded(places: tuple[str, list[int]], parts: tuple) -> Any:
    (backend, numbers), (code, inputs, results) = places, parts
    devices = [jax.devices(backend)[number] for number in numbers]
    return serialize_executable.deserialize_and_load(code, inputs, results, backend, devices)


def _places(program: Any) -> tuple[str, list[int]]:
    devices = program.runtime_executable().local_devices()
    backend = devices[0].platform
    return backend, [jax.devices(backend).index(device) for device in devices]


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
