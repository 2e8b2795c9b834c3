"""Reads and writes table files."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hestonjax.io.files.whole_files import replacing

SHIPPED = Path(__file__).resolve().parent.parent / "hestonjax" / "sampling" / "tables"
FITTED = Path(__file__).resolve().parent / "fitted"


def write(path: Path, arrays: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    replace_atomically(path, buffer.getvalue())


def read(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as arrays:
        return dict(arrays)


def replace_atomically(path: Path, content: bytes) -> None:
    """An interruption leaves the old file or the new one, never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(content)
