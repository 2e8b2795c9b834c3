"""Writes paths as .npz or .csv."""

from typing import Any, BinaryIO

import numpy as np

from hestonjax.products.fixings import BasketPaths, Paths

SUFFIXES = (".npz", ".csv")
_VALUES_PER_WRITE = 300_000


def write_paths(paths: Paths | BasketPaths, first_path: int, file: BinaryIO, suffix: str) -> None:
    if suffix == ".npz":
        np.savez(file, **paths._asdict())
        return
    columns = _columns(paths)
    n_paths, n_times = paths.spot.shape[:2]
    digits = "%.17g" if paths.spot.dtype == np.float64 else "%.9g"
    batch = max(1, _VALUES_PER_WRITE // (n_times * len(columns)))
    file.write(",".join(["path", "time", *columns]).encode() + b"\n")
    for start in range(0, n_paths, batch):
        numbers = first_path + np.arange(start, min(start + batch, n_paths))
        values = (field[start : start + batch] for field in columns.values())
        cells = np.broadcast_arrays(numbers[:, None], paths.times, *values)
        rows = np.stack(cells, axis=-1).reshape(-1, len(cells))
        np.savetxt(file, rows, fmt=["%d", *[digits] * (len(cells) - 1)], delimiter=",")


def _columns(paths: Paths | BasketPaths) -> dict[str, Any]:
    """A basket has a column for each asset, numbered from 0."""
    columns: dict[str, Any] = {}
    for name, field in zip(paths._fields[1:], map(np.asarray, paths[1:]), strict=True):
        by_asset = {f"{name}_{at}": field[..., at] for at in range(field.shape[-1])}
        columns |= by_asset if field.ndim == 3 else {name: field}
    return columns
