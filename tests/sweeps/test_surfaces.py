"""Exact quotes are fitted by the default call."""

import numpy as np
import pytest

from benchmarks import surfaces


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "precision"),
    [
        ("plain", "float64"),
        ("jumps", "float64"),
        ("plain", "float32"),
        ("pieces", "float64"),
        ("pieces and jumps", "float64"),
    ],
    indirect=["precision"],
)
@pytest.mark.filterwarnings("ignore:the search")
def test_exact_quotes_are_fitted(kind, precision):
    errors = np.array([outcome.error for outcome in surfaces.sweep(kind, surfaces.COUNTS[kind])])
    assert np.isfinite(errors).all()
    assert np.mean(errors <= surfaces.tolerance(kind)) >= (0.95 if "jumps" in kind else 1)
