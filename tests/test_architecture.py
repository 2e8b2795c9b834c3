import ast
import re
from pathlib import Path

import pytest

import hestonjax as hj

pytestmark = pytest.mark.core

PACKAGE = Path(hj.__file__).parent
# From the top down. A layer may import only the layers after it.
LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "calibration",
    "pricing",
    "products",
    "bridge",
    "simulation",
    "admission",
    "blocks",
    "guards",
    "paths",
    "walk",
    "fourier",
    "timeline",
    "schemes",
    "cases",
    "model",
    "closures",
    "fingerprints",
    "refusal",
    "validation",
    "sampling",
    "sealing",
    "programs",
    "tangents",
    "meshes",
    "tables",
    "records",
    "progress",
    "files",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = Path(path.relative_to(PACKAGE).parts[0]).stem
        for name in imports(path):
            top, second = [*name.split("."), "__init__"][:2]
            assert top not in ("tablegen", "mpmath", "tests", "benchmarks"), (path, name)
            assert (top, second) != ("jax", "_src"), (path, name)
            if top == "hestonjax":
                assert LAYERS.index(second) >= LAYERS.index(layer), (path, name)


def test_no_rule_is_one_that_a_scan_can_drop():
    """JAX 0.10 drops them when it reverses a scan, and second derivatives then go wrong."""
    for path in PACKAGE.rglob("*.py"):
        assert not re.search(r"custom_(jvp|vjp|gradient)", path.read_text(encoding="utf-8")), path


def test_the_public_names():
    """A released name must stay. Add to this list, and never take from it."""
    names = """
        Asian Barrier Calibration Digital DoubleNoTouch Estimate European ForwardStart
        FullTruncationEuler GammaExpansion Greeks Heston PathPayoff Paths Piecewise
        QuadraticExponential Quotes SeriesInversion TiltedInversion VarianceOption VarianceSwap
        calibrate fourier_price greeks implied_volatility load_model price read_quotes
        sample_integrated_variance save_model simulate
    """
    assert sorted(hj.__all__) == names.split()
    reference = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    for name in hj.__all__:
        assert getattr(hj, name).__doc__
        assert f"`{name}" in reference
