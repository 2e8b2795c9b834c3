"""What a reader assumed. Every note goes in the report, and most are warnings too."""

import warnings
from collections.abc import Iterable

import numpy as np


class Routine(str):
    """A note of what is usual, which brings no warning."""


def warn_of(notes: Iterable[str], source: str) -> None:
    """The warnings point to the code that called the public reader."""
    for note in notes:
        if not isinstance(note, Routine):
            warnings.warn(f"{source}: {note}", stacklevel=4)


def listed(lines: np.ndarray, most: int = 20) -> str:
    more = f" and {len(lines) - most} more" if len(lines) > most else ""
    return f"row{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:most]))}{more}"
