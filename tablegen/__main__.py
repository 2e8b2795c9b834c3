"""``python -m tablegen``: rebuild the shipped tables, or check them."""

import argparse
import os
import sys
from pathlib import Path

import numpy as np

from tablegen import archive, cells, sum_tables, surface_errors, surface_tables
from tablegen.cell_tables import RECIPES, finest
from tablegen.recorded_tables import RECORDED
from tablegen.runner import Runner
from tablegen.surfaces import SURFACES

_TABLES = (*RECORDED, "sums", *SURFACES)
_POINTS = 3000


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m tablegen", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(_TABLES)} (default: all)")
    parser.add_argument("--check", action="store_true", help="measure the shipped tables' errors")
    parser.add_argument("--recut", action="store_true", help="cut cells from the stored patches")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="default: all cores")
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path(".tablegen-cache"),
        help="where finished jobs wait for a rerun; delete it after changing a fitter",
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.tables) - set(_TABLES):
        parser.error(f"unknown table {min(unknown)!r}: choose from {', '.join(_TABLES)}")
    if options.workers < 1:
        parser.error(f"--workers must be at least 1, got {options.workers}")
    runner = Runner(options.workers, options.cache)
    names = options.tables or _TABLES
    if options.check:
        return 0 if all([_check(name, runner) for name in names]) else 1
    for name in names:
        _rebuild(name, runner, refit=not options.recut)
    return 0


def _rebuild(name: str, runner: Runner, refit: bool) -> None:
    if name in RECORDED:
        archive.write(archive.SHIPPED / f"{name}.npz", RECORDED[name]())
        return
    if name == "sums":
        archive.write(archive.SHIPPED / "sums.npz", sum_tables.build(runner))
        return
    if refit:
        archive.write(archive.FITTED / f"{name}.npz", surface_tables.build(name, runner))
    recipes = {table: recipe for table, recipe in RECIPES.items() if recipe.surface == name}
    for table, arrays in zip(
        recipes, runner.map(cells.build, list(recipes.values()), name), strict=True
    ):
        archive.write(archive.SHIPPED / f"{table}.npz", arrays)
    # The error is that of the look-up, which reads the file.
    path, error = archive.SHIPPED / f"{finest(name)}.npz", surface_errors.measure(name, _POINTS, 0)
    archive.write(path, {**archive.read(path), "error": error})


def _check(name: str, runner: Runner) -> bool:
    if name in RECORDED:
        shipped = archive.read(archive.SHIPPED / f"{name}.npz")
        gaps = (np.abs(x / 1.0 - shipped[part]).max() for part, x in RECORDED[name]().items())
        results = {name: (float(max(gaps)), 1e-6)}
    elif name == "sums":
        results = sum_tables.check(runner)
    else:
        results = {name: (surface_errors.measure(name, _POINTS, 1), surface_errors.BOUNDS[name])}
        single = surface_errors.measure(name, _POINTS // 3, 2, double=False)
        print(f"{name}, float32: {single:.1e}")
    for label, (error, bound) in results.items():
        print(f"{label}: {error:.1e} (bound {bound:g}){'' if error <= bound else ' FAILED'}")
    return all(error <= bound for error, bound in results.values())


if __name__ == "__main__":
    sys.exit(main())
