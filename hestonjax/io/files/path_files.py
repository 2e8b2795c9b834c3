"""Writes paths as .npz or .csv."""

from pathlib import Path

import numpy as np

from hestonjax.products.fixings import Paths

SUFFIXES = (".npz", ".csv")
_ROWS_PER_WRITE = 100_000


def write_paths(paths: Paths, first_path: int, target: Path, suffix: str) -> None:
    if suffix == ".npz":
        with target.open("wb") as file:
            np.savez(file, **paths._asdict())
        return
    n_paths, n_times = paths.spot.shape
    digits = "%.17g" if paths.spot.dtype == np.float64 else "%.9g"
    batch = max(1, _ROWS_PER_WRITE // n_times)
    with target.open("w", newline="") as text:
        text.write("path,time,spot,variance,integrated_variance\n")
        for start in range(0, n_paths, batch):
            numbers = first_path + np.arange(start, min(start + batch, n_paths))
            values = (field[start : start + batch] for field in paths[1:])
            columns = np.broadcast_arrays(numbers[:, None], paths.times, *values)
            rows = np.stack(columns, axis=-1).reshape(-1, len(columns))
            np.savetxt(text, rows, fmt=["%d", *[digits] * 4], delimiter=",")
