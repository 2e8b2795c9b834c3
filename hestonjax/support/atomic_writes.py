"""The one way in which a file is replaced: whole, or not at all."""

import uuid
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

from boltons.fileutils import atomic_save


def atomic_writer(path: Path, mode: int | None = None) -> AbstractContextManager[BinaryIO]:
    """Without a ``mode``, the file keeps that of the one that it replaces."""
    # A name of its own lets several processes write one file at once.
    partial = f".partial-{uuid.uuid4().hex[:8]}{path.suffix}"
    return atomic_save(str(path), part_file=partial, file_perms=mode)
