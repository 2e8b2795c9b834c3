import ast
import dataclasses
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.cases import CASES
from hestonjax.models.heston import checked_model
from hestonjax.models.parameters import parameter
from hestonjax.models.timeline import build_timeline
from hestonjax.support.checks import POSITIVE, Checks
from hestonjax.support.records import pytree

pytestmark = pytest.mark.core

PACKAGE = Path(hj.__file__).parent
# From the top down. A layer may import only the layers after it.
LAYERS = [
    *(
        "__main__",
        "cli",
        "__init__",
        "api",
        "io",
        "history",
        "portfolio",
        "calibration",
        "pricing",
        "estimators",
    ),
    *("simulation", "dynamics", "fourier", "schemes", "models", "sampling", "products"),
    *("autodiff", "execution", "support"),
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
            top, second = [*name.replace("__version__", "__init__").split("."), "__init__"][:2]
            assert top not in ("tablegen", "mpmath", "tests", "benchmarks"), (path, name)
            assert (top, second) != ("jax", "_src"), (path, name)
            if top == "hestonjax":
                assert LAYERS.index(second) >= LAYERS.index(layer), (path, name)


def files_that_import(*prefixes):
    found = (
        path for path in PACKAGE.rglob("*.py") for x in imports(path) if x.startswith(prefixes)
    )
    return {path.relative_to(PACKAGE).as_posix() for path in found}


def test_what_each_part_may_not_know():
    assert files_that_import("jax.extend", "jax.interpreters") == {"support/jax_internals.py"}
    for folder, unknown in {
        ("products/",): ("hestonjax.support.fusion",),
        ("dynamics/",): ("hestonjax.products",),
        ("io/cells/", "io/files/", "io/sheets/"): ("hestonjax.io.chains", "hestonjax.io.prices"),
        ("io/cells/",): ("hestonjax.io.files", "hestonjax.calibration"),
    }.items():
        assert not [path for path in files_that_import(*unknown) if path.startswith(folder)]


def test_pandas_waits_for_the_first_file():
    program = "import sys, hestonjax; hestonjax.read_quotes; assert 'pandas' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_public_classes_pickle_under_their_public_names():
    for name in hj.__all__:
        if isinstance(cls := getattr(hj, name), type):
            assert pickle.dumps(cls, 0).startswith(f"chestonjax\n{name}\n".encode())


def test_a_model_with_more_fields_is_checked_and_walked_with_no_other_change():
    @pytree
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Extended(hj.Heston):
        extra: float = parameter(POSITIVE)

    model = Extended(**vars(CASES[1].model), extra=hj.Piecewise(ends=[1, 2], values=[1, 2]))
    assert len(build_timeline(checked_model(model, Checks()), [np.array([3.0])]).steps.dt) == 2
    with pytest.raises(ValueError, match="extra must be finite and > 0"):
        hj.simulate(jax.random.key(0), dataclasses.replace(model, extra=0), [1], 1)


def test_no_rule_is_one_that_a_scan_can_drop():
    """JAX 0.10 drops them when it reverses a scan, and second derivatives then go wrong."""
    for path in PACKAGE.rglob("*.py"):
        assert not re.search(r"custom_(jvp|vjp|gradient)", path.read_text(encoding="utf-8")), path


def test_the_public_names():
    """A released name must stay. Add to this list, and never take from it."""
    names = """
        American Asian Autocallable Barrier Basket BasketFixing BasketGreeks BasketPaths Bates
        BatesGreeks Bermudan Calibration Cashflows Digital
        Dividends DoubleNoTouch Estimate European FilteredVariance FitReport Fixing ForwardStart
        FullTruncationEuler GammaExpansion
        Greeks Hessian Heston HistoryFit Leverage LeverageCalibration
        PathPayoff Paths Piecewise PriceHistory
        QuadraticExponential Quotes RoughBates RoughHeston Screen
        SeriesInversion SmoothInversion SquareRoot SquareRootPaths State TiltedInversion
        VarianceBand VarianceOption VarianceSwap calibrate calibrate_leverage
        filter_variance fit_history fit_report
        fourier_price greeks hessian
        implied_volatility load_model log_likelihood log_likelihood_ratio price read_prices
        read_quotes
        sample_integrated_variance save_model simulate simulate_square_root step
        with_cash_dividends
        Accumulator ByTrade Explanation TargetRedemptionForward Trade VegaBuckets
        explain ladder matched_basket quote_vega risk vega_buckets with_rate
        TradeBook read_book read_curve schedule years
        Bounds Cancellable Exposure bounds exposure
        BasketRatePaths HullWhite Quanto RatePaths
        VixFuture VixOption
    """
    assert sorted(hj.__all__) == sorted(names.split())
    reference = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    for name in hj.__all__:
        assert f"`{name}`" in reference and f"::: hestonjax.{name}\n" in reference
