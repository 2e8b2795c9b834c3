"""Prints results, and writes them to files."""

import contextlib
import json
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hestonjax.cli import plots
from hestonjax.cli.flags import flag, given_in
from hestonjax.io.files.whole_files import check_writable, replacing


def print_json(result: Any) -> None:
    print(json.dumps(result, default=lambda array: np.asarray(array).tolist()))


def print_columns(columns: dict[str, Any]) -> None:
    def text(name: str, value: Any) -> str:
        return (
            value
            if isinstance(value, str)
            else format(value, ".3g" if name.endswith("stderr") else ".8g")
        )

    cells = [[name, *(text(name, v) for v in np.ravel(values))] for name, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def by_asset(greeks: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """A basket's have a row for each asset, or for each pair."""
    lowest = np.ndim(next(iter(greeks.values())).value)
    for name, estimate in greeks.items():
        rank = 0 if estimate is None else np.ndim(estimate.value) - lowest
        for at in np.ndindex(np.shape(estimate.value)[:rank]) if estimate else ():
            if rank < 2 or at[0] < at[1]:
                label = f"[{','.join(map(str, at))}]" if rank else ""
                yield name + label, [np.asarray(x)[at] for x in estimate]


def check_outputs(
    options: Namespace, suffixes: Mapping[str, Sequence[str]], *sources: Path
) -> None:
    """``suffixes`` has those that each flag allows. Any ``--plot`` is checked too."""
    suffixes = {**suffixes, "plot": plots.SUFFIXES}
    taken = {x.resolve(): "the input file" for x in sources}
    for name, path in given_in(options, suffixes).items():
        if path.suffix.lower() not in suffixes[name]:
            raise ValueError(f"{flag(name)} must end in {' or '.join(suffixes[name])}, got {path}")
        if path.resolve() in taken:
            raise ValueError(f"{flag(name)} would overwrite {taken[path.resolve()]} {path}")
        taken[path.resolve()] = f"{flag(name)}'s file"
        check_writable(path)
    if given_in(options, ["plot"]):
        plots.require_matplotlib()


def write_outputs(
    options: Namespace, draw: Callable[[], Any], **writers: Callable[[BinaryIO], object]
) -> None:
    """Those that the flags ask for. No file is replaced until all are complete."""
    with contextlib.ExitStack() as stack:
        for name, path in given_in(options, writers).items():
            writers[name](stack.enter_context(replacing(path)))
        if options.plot:
            file = stack.enter_context(replacing(options.plot))
            draw().savefig(file, format=options.plot.suffix[1:].lower())
