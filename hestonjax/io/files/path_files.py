"""Writes paths as .npz or .csv."""

from pathlib import Path
from typing import Any

import numpy as np

from hestonjax.products.fixings import BasketPaths, Paths

SUFFIXES = (".npz", ".csv")
_VALUES_PER_WRITE = 300_000


def write_paths(paths: Paths | BasketPaths, first_path: int, target: Path, suffix: str) -> None:
    if suffix == ".npz":
        with target.open("wb") as file:
            np.savez(file, **paths._asdict())
        return
    columns = _columns(paths)
    n_paths, n_times = paths.spot.shape[:2]
    digits = "%.17g" if paths.spot.dtype == np.float64 else "%.9g"
    batch = max(1, _VALUES_PER_WRITE // (n_times * len(columns)))
    with target.open("w", newline="") as text:
        text.write(",".join(["path", "time", *columns]) + "\n")
        for start in range(0, n_paths, batch):
            numbers = first_path + np.arange(start, min(start + batch, n_paths))
            values = (field[start : start + batch] for field in columns.values())
            cells = np.broadcast_arrays(numbers[:, None], paths.times, *values)
            rows = np.stack(cells, axis=-1).reshape(-1, len(cells))
            np.savetxt(text, rows, fmt=["%d", *[digits] * (len(cells) - 1)], delimiter=",")


def _columns(paths: Paths | BasketPaths) -> dict[str, Any]:
    """A basket has a column for each asset, numbered from 0."""
    columns: dict[str, Any] = {}
    for name, field in zip(paths._fields[1:], map(np.asarray, paths[1:]), strict=True):
        by_asset = {f"{name}_{at}": field[..., at] for at in range(field.shape[-1])}
        columns |= by_asset if field.ndim == 3 else {name: field}
    return columns
