"""Reads a whole file within a limit, and writes one so that a failure leaves the old one."""

import os
import tempfile
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

from hestonjax.support.atomic_writes import atomic_writer

FilePath = str | os.PathLike[str]


def read_bytes(path: FilePath, megabytes: int) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file name, got a {type(path).__name__}")
    limit = megabytes * 10**6
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size  # That of a pipe is 0.
            if size <= limit and len(data := file.read(size or limit + 1)) <= limit:
                return data
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    raise ValueError(f"{path} is larger than the limit of {megabytes:,} MB")


def check_writable(path: FilePath) -> None:
    """Find out before a long run, not after it."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"cannot write {target}: it is a folder")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {target}: it is not a regular file")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {target}: the folder {target.parent} does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"cannot write {target}: permission denied")
    # A file is written beside its target and renamed. Only a trial shows that the folder allows it.
    folder = target.resolve().parent
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(
            f"cannot write {target}: no file can be made in {folder} ({error.strerror})"
        ) from None


def replacing(path: FilePath) -> AbstractContextManager[BinaryIO]:
    """A file that takes the place of ``path`` on success. It keeps a link, and the old mode."""
    check_writable(path)
    return atomic_writer(Path(path).resolve())
