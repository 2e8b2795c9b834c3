"""Writing a file so that a failure leaves the old one, or none, and never a part."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> None:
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
    trial = _beside(target.resolve())
    try:
        trial.touch()
    except OSError as error:
        raise ValueError(
            f"cannot write {target}: no file can be made in {trial.parent} ({error.strerror})"
        ) from None
    trial.unlink()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path beside ``path``, with its suffix, that replaces it on success."""
    check_writable(path)
    target = Path(path).resolve()
    partial = _beside(target)
    try:
        yield partial
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".partial-{uuid.uuid4().hex[:8]}{target.suffix}")
