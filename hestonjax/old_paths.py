"""Keeps the module paths of 0.1.0 importable, because its pickles name them."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "admission": "simulation.request",
    "blocks": "simulation.blocks",
    "bridge": "simulation.bridge",
    "calibration.column_names": "io.chains.column_names",
    "calibration.date_cells": "io.cells.date_cells",
    "calibration.decoding": "io.cells.decoding",
    "calibration.model_file": "io.files.model_file",
    "calibration.number_cells": "io.cells.number_cells",
    "calibration.quote_fields": "io.chains.quote_fields",
    "calibration.quote_files": "io.chains.quote_files",
    "calibration.quote_table": "io.chains.quote_table",
    "cases": "models.cases",
    "cli.path_files": "io.files.path_files",
    "files": "io.files.safe_writes",
    "model": "models.heston",
    "paths": "products.fixings",
    "pricing.averaging": "pricing.estimate",
    "pricing.broadcasting": "support.checks",
    "progress": "support.progress",
    "records": "support.records",
    "refusal": "autodiff.refusal",
    "sampling.elementary": "support.elementary",
    "tables": "sampling.tables",
    "tangents": "autodiff.tangents",
    "timeline": "models.timeline",
    "validation": "support.checks",
    "walk": "simulation.walk",
}


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        is_moved = package == "hestonjax" and inner in _MOVED
        return importlib.util.spec_from_loader(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        new = _MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"hestonjax.{new}")


def install() -> None:
    # First in line, or a stale folder of bytecode would pass for a namespace package.
    sys.meta_path.insert(0, _Finder())
