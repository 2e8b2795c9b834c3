"""Random trades that jump have the derivatives that bumps give, with default settings."""

import numpy as np
import pytest

from benchmarks.random_trades import KINDS, comparisons
from tests.sweeps.sweeping import ERRORS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "precision"),
    [
        ("plain", "float64"),
        *(pytest.param(x, "float64", marks=pytest.mark.exhaustive) for x in KINDS[1:]),
        pytest.param("plain", "float32", marks=pytest.mark.exhaustive),
    ],
    indirect=["precision"],
)
def test_first_derivatives_agree_with_bumps_and_are_as_quiet(kind, precision):
    """Where the Feller condition fails, any derivative along a path has a heavy tail, which a bump
    cuts off. So there only the usual error is held to the bump's."""
    found = list(comparisons(6, kind))
    assert not [x for x in found if not x.miss.max() < ERRORS]
    assert np.all(np.median([x.ratio for x in found], axis=0) < 1.5) and len(found) >= 54
    noisy = [x for x in found if x.feller >= 1 and not x.ratio.max() <= 1.5]
    if kind == "dividends" and [x.label for x in noisy] == ["market 0, d_spot"]:
        pytest.xfail("the cliquet's delta has 2.5 times the error of a bump there")
    assert not noisy
